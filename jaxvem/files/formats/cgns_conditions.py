"""This module names the boundary conditions and the joins of a CGNS base, and finds their types.

A *join* is a GridConnectivity node, which connects a zone to another zone or to itself.
"""

import re
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

from jaxvem.files.formats.cgns_tree import TreeNode
from jaxvem.files.raw_mesh import AXIS, INTERFACE

# These types defer to the family's condition, or specify none.
_UNSPECIFIED = ("FamilySpecified", "Null", "BCTypeNull", "UserDefined", "BCTypeUserDefined")
# This strips the suffixes of a type that matter only to a compressible solver.
_BROAD_TYPE = re.compile(r"BC(?:Wall(?!Inviscid)|Inflow|Outflow)|.*")
_PATCH_TYPES = {
    "BCSymmetryPlane": "symmetry",
    "BCAxisymmetricWedge": "wedge",
    "BCDegenerateLine": AXIS,
    "BCSymmetryPolar": AXIS,
    "Periodic": "cyclic",
    "Abutting": INTERFACE,
}


class Condition(NamedTuple):
    """A condition is a boundary condition or a join that names part of a zone's boundary."""

    zone: str
    node: TreeNode
    name: str
    kind: str  # the type as CGNS names it, or empty if the file gives none
    family: str = ""
    partner: Hashable = None  # for a join, its donor zone or its periodic transformation

    @property
    def patch_type(self) -> str | None:
        """Return the type for ``RawMesh.types``, or None if it needs no special treatment."""
        return _PATCH_TYPES.get(self.kind)

    @property
    def is_join(self) -> bool:
        """Tell whether this is a join, as opposed to a boundary condition."""
        return self.partner is not None

    @property
    def is_impermeable(self) -> bool:
        """Tell whether this is a wall or a plane of symmetry, which no fluid crosses."""
        return self.kind.startswith(("BCWall", "BCSymmetryPlane"))


def find_joins(zone: TreeNode) -> list[TreeNode]:
    """Return the nodes that say where a zone is joined to another, or to itself."""
    folders = zone.labelled("ZoneGridConnectivity_t")
    return [n for f in folders for n in f.labelled("GridConnectivity_t", "GridConnectivity1to1_t")]


def periodicity(join: TreeNode) -> TreeNode | None:
    """Return the node with a periodic join's translation and rotation, or None for another join."""
    properties = join.labelled("GridConnectivityProperty_t")
    return next((node for folder in properties for node in folder.labelled("Periodic_t")), None)


def read_conditions(base: TreeNode, notices: list[str]) -> list[Condition]:
    """Return the conditions of all zones, named so that conditions with one name have one type.

    A node's name need only be unique within its zone, so every zone may have a BC1. If equal names
    mean different things, boundaries are named after their families, or failing that as
    "zone/name". Either renaming is reported in ``notices``.
    """
    families, zones = dict(_families(base, f"/{base.name}")), base.labelled("Zone_t")
    found = [c for zone in zones for c in (*_conditions(zone, families), *_boundary_joins(zone))]
    if _ambiguous_names(found, lambda c: c.name == c.node.name and c.family):
        found = [c._replace(name=c.family or c.name) for c in found]
        notices.append("named the boundaries by family, since their own names are ambiguous")
    if bad := _ambiguous_names(found, lambda c: (c.kind, c.partner)):
        found = [c._replace(name=f"{c.zone}/{c.node.name}") if c.name in bad else c for c in found]
        notices.append("named boundaries as zone/name where one name has several types")
    return found


def _ambiguous_names(
    conditions: list[Condition], meaning: Callable[[Condition], Hashable]
) -> set[str]:
    """Return the names that are shared by conditions with different values of ``meaning``."""
    meanings: dict[str, Hashable] = {}
    return {c.name for c in conditions if meanings.setdefault(c.name, meaning(c)) != meaning(c)}


def _families(parent: TreeNode, path: str) -> Iterator[tuple[str, list[TreeNode]]]:
    """Yield the path of each family, and a list of that family and its ancestors, nearest first."""
    for family in parent.labelled("Family_t"):
        yield (child_path := f"{path}/{family.name}"), [family]
        yield from ((inner, [*chain, family]) for inner, chain in _families(family, child_path))


def _conditions(zone: TreeNode, families: dict[str, list[TreeNode]]) -> Iterator[Condition]:
    """Yield a zone's boundary conditions. One with no type of its own inherits its family's."""
    for node in (bc for folder in zone.labelled("ZoneBC_t") for bc in folder.labelled("BC_t")):
        family = next((child.text() for child in node.labelled("FamilyName_t")), "")
        paths = [path for path in families if family and path.endswith("/" + family.lstrip("/"))]
        chain = families[min(paths, key=len)] if paths else []
        inherited = [bc.text() for member in chain for bc in member.labelled("FamilyBC_t")]
        kinds = [node.text(), *inherited]
        kind = _BROAD_TYPE.findall(next((k for k in kinds if k not in _UNSPECIFIED), ""))[0]
        # Gmsh names a condition after its surface, and lists the physical groups in the family.
        groups = [group.text() for member in chain[:1] for group in member.labelled("FamilyName_t")]
        for name in groups or [node.name]:
            yield Condition(zone.name, node, name, kind, family.rpartition("/")[2] * (not groups))


def _boundary_joins(zone: TreeNode) -> Iterator[Condition]:
    """Yield the joins that stay on the boundary: periodic and non-matching (abutting) ones."""
    for node in find_joins(zone):
        if periodic := periodicity(node):
            arrays = (periodic.named(name) for name in ("Translation", "RotationAngle"))
            # Motions that agree to four digits count as equal. Adding zero turns -0 into 0.
            motion = tuple(f"{x + 0:.4g}" for array in arrays if array for x in array.values())
            yield Condition(zone.name, node, node.name, "Periodic", partner=motion)
        elif node.text("GridConnectivityType") == "Abutting":
            yield Condition(zone.name, node, node.name, "Abutting", partner=node.text())
