"""CGNS: unstructured zones of standard elements or polyhedra, and structured ones."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Int

from jaxvem.errors import MeshError
from jaxvem.files.blocks import joined_blocks
from jaxvem.files.formats.cgns_tree import TreeNode, open_tree
from jaxvem.files.raw_mesh import (
    Loops,
    Numbering,
    RawMesh,
    checked_rows,
    checked_table,
    checked_take,
    counted_rows,
    record_starts,
)
from jaxvem.files.source import within
from jaxvem.files.standard_cells import (
    CUBE_CORNERS,
    HEXAHEDRON,
    LINE,
    POINT,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    WEDGE,
    Kind,
    lattice_corners,
)
from jaxvem.ragged import Indices, Ragged, distinct, grouped, joined

_MIXED, _NGON, _NFACE = 20, 22, 23
_FAMILIES = {  # the number of nodes of each type of element. The corners come first.
    POINT: {2: 1},
    LINE: {3: 2, 4: 3, 24: 4},
    TRIANGLE: {5: 3, 6: 6, 25: 9, 26: 10},
    QUADRILATERAL: {7: 4, 8: 8, 9: 9, 27: 12, 28: 16},
    TETRAHEDRON: {10: 4, 11: 10, 29: 16, 30: 20},
    PYRAMID: {12: 5, 13: 14, 21: 13, 31: 21, 32: 29, 33: 30},
    WEDGE: {14: 6, 15: 15, 16: 18, 34: 24, 35: 38, 36: 40},
    HEXAHEDRON: {17: 8, 18: 20, 19: 27, 37: 32, 38: 56, 39: 64},
}
_TYPES = {code: (kind, n) for kind, sizes in _FAMILIES.items() for code, n in sizes.items()}
_PATCH_TYPES = {"BCSymmetryPlane": "symmetry", "BCAxisymmetricWedge": "wedge"}
_JOINS = ("GridConnectivity_t", "GridConnectivity1to1_t")


def read(path: Path) -> RawMesh:
    with open_tree(path) as root:
        bases = [base for base in root.labelled("CGNSBase_t") if base.labelled("Zone_t")]
        if not bases:
            raise MeshError("The file has no zone, and so no mesh.")
        base = max(bases, key=lambda base: base.integers()[0])  # that of the highest dimension
        families = {family.name: family for family in base.labelled("Family_t")}
        zones = {}
        for zone in base.labelled("Zone_t"):
            with within(f"zone {zone.name!r}"):
                zones[zone.name] = _zone(zone, families)
    raw = joined_blocks(zones)
    raw.ignore(f"all bases but {base.name!r}", (other.name for other in bases if other is not base))
    return raw


def _zone(zone: TreeNode, families: dict[str, TreeNode]) -> RawMesh:
    grid = zone.named("GridCoordinates")
    axes = [node for axis in "XYZ" if grid and (node := grid.named(f"Coordinate{axis}"))]
    if len(axes) < 2:
        raise MeshError("It needs the Cartesian coordinates CoordinateX, CoordinateY and so on.")
    raw = RawMesh(np.stack([axis.values() for axis in axes], axis=1))
    point_counts, cell_counts, _ = zone.integers().reshape(3, -1).tolist()
    if math.prod(point_counts) != len(raw.points):
        raise MeshError(f"It declares {math.prod(point_counts)} points, but has {len(raw.points)}.")
    if zone.text("ZoneType") == "Structured":
        lattice = np.arange(len(raw.points)).reshape(point_counts, order="F")
        _add_lattice(raw, lattice)
        for name, node in _boundaries(raw, zone, families):
            raw.add_patch(name, _lattice_facets(node, lattice))
        return raw
    sections = _add_sections(raw, zone.labelled("Elements_t"))
    if (count := len(distinct((raw.sides or raw.polygons).joined()[1]))) != cell_counts[0]:
        raise MeshError(f"It declares {cell_counts[0]} cells, but its sections hold {count}.")
    for name, node in _boundaries(raw, zone, families):
        _add_boundary(
            raw, name, node, max((ranks[-1] for ranks in sections.values()), default=0) + 1
        )
    _name_sections(raw, sections)
    return raw


def _boundaries(
    raw: RawMesh, zone: TreeNode, families: dict[str, TreeNode]
) -> Iterator[tuple[str, TreeNode]]:
    """The conditions and the periodic joins, with their names. It notes their types in ``raw``."""
    for node in (bc for folder in zone.labelled("ZoneBC_t") for bc in folder.labelled("BC_t")):
        family = families.get(node.text("FamilyName"))
        kind = (family and family.text("FamilyBC")) or node.text()
        # Gmsh names a condition after its surface, and lists the physical groups in the family.
        groups = [group.text() for group in family.labelled("FamilyName_t")] if family else []
        for name in groups or [node.name]:
            raw.types |= {name: _PATCH_TYPES[kind]} if kind in _PATCH_TYPES else {}
            yield name, node
    for folder in zone.labelled("ZoneGridConnectivity_t"):
        for node in folder.labelled(*_JOINS):
            if any(p.labelled("Periodic_t") for p in node.labelled("GridConnectivityProperty_t")):
                raw.types[node.name] = "cyclic"
                yield node.name, node
            else:
                raw.in_blocks = True  # even one zone can be joined to itself, as an O-grid is


def _add_lattice(raw: RawMesh, lattice: Int[np.ndarray, "*lattice"]) -> None:
    kind = HEXAHEDRON if lattice.ndim == 3 else QUADRILATERAL
    table = lattice_corners(lattice, CUBE_CORNERS[: kind.n_corners, : lattice.ndim])
    raw.add_elements(kind, table, np.arange(len(table)))


def _lattice_facets(node: TreeNode, lattice: Int[np.ndarray, "*lattice"]) -> Ragged:
    """The quadrilaterals, or lines, in a range of a structured zone's vertices or faces."""
    lower, upper = np.sort(node.integers("PointRange").reshape(2, -1), axis=0)
    location = node.text("GridLocation", "Vertex")
    if location[0] in "IJK":
        upper += np.arange(lattice.ndim) != "IJK".index(location[0])
    window = lattice[tuple(map(slice, lower - 1, upper))].squeeze()
    if (location != "Vertex" and location[0] not in "IJK") or window.ndim != lattice.ndim - 1:
        raise MeshError(
            f"The range of {node.name!r} is no part of a side. Give it by its vertices."
        )
    corners = CUBE_CORNERS[: 2 * window.ndim, : window.ndim]
    return Ragged.from_table(lattice_corners(window, corners))


def _add_sections(raw: RawMesh, sections: list[TreeNode]) -> dict[str, Indices]:
    """Gives the ranks of each section's elements, which are their numbers less one."""
    by_name, polyhedra, parents = {}, Loops(), []
    for section in sections:
        code, (first, last) = section.integers()[0], section.integers("ElementRange")
        stream, count = section.integers("ElementConnectivity"), last - first + 1
        if not 0 < count <= len(stream):
            raise MeshError(f"The section {section.name!r} does not hold its {count} elements.")
        ranks = by_name[section.name] = np.arange(first - 1, last)
        if code in (_NGON, _NFACE):
            offsets, values = _rows(section, stream, count)
            loops = raw.polygons if code == _NGON else polyhedra
            loops.add(Ragged(offsets, abs(values) - 1), ranks)  # a sign only orients a face
            if code == _NGON and section.named("ParentElements"):
                parents.append((ranks, section.integers("ParentElements").reshape(2, count)))
        elif code == _MIXED:
            _add_mixed(raw, stream, ranks)
        else:
            kind, n_nodes = _type(code)
            raw.add_elements(kind, checked_table(stream, count, n_nodes, section.name) - 1, ranks)
    Numbering(joined(list(by_name.values())) + 1, "element")  # no two ranges may overlap
    _add_polyhedra(raw, polyhedra, parents)
    return by_name


def _type(code: int) -> tuple[Kind, int]:
    if code not in _TYPES:
        raise MeshError(f"Element type {code} is not supported. Mesh at order 1 or 2.")
    return _TYPES[code]


def _rows(section: TreeNode, stream: Indices, count: int) -> Ragged:
    if not section.named("ElementStartOffset"):  # before CGNS 4, each row began with its length
        return counted_rows(stream, count, section.name)
    offsets = checked_table(section.integers("ElementStartOffset"), count + 1, 1, "offsets")
    return checked_rows(offsets.ravel(), stream, section.name)


def _add_mixed(raw: RawMesh, stream: Indices, ranks: Indices) -> None:
    """Each element is its type, and then its nodes."""
    lengths = np.zeros(max(_TYPES) + 2, dtype=np.int64)
    lengths[list(_TYPES)] = [1 + n_nodes for _, n_nodes in _TYPES.values()]
    starts = record_starts(lengths.take(stream, mode="clip"), len(ranks), "mixed elements")
    for code, members in grouped(stream[starts]):
        kind, n_nodes = _type(code)
        table = stream[starts[members, None] + 1 + np.arange(n_nodes)]
        raw.add_elements(kind, table - 1, ranks[members])


def _add_polyhedra(raw: RawMesh, polyhedra: Loops, parents: list[tuple[Indices, Indices]]) -> None:
    """From the faces of each cell or, without those, from the two cells of each face."""
    if not (polyhedra or parents):
        return
    faces, numbers = raw.polygons.joined()
    index = Numbering(numbers, "face (counting from 0)")
    if polyhedra:
        members, ranks = polyhedra.joined()
        raw.add_polyhedra(checked_take(faces, index(members.values), "face"), members.counts, ranks)
        return
    for ranks, cells in parents:  # such cells have no numbers of their own, so they go last
        side, face = np.nonzero(cells)
        raw.sides.add(faces.take(index(ranks[face])), numbers.max() + cells[side, face])


def _add_boundary(raw: RawMesh, name: str, node: TreeNode, n_elements: int) -> None:
    of_elements = node.text("GridLocation", "Vertex") != "Vertex"
    for child in node.labelled("IndexArray_t", "IndexRange_t"):
        if child.name not in ("PointList", "ElementList", "PointRange", "ElementRange"):
            continue
        members = child.integers() - 1
        if child.name.endswith("Range"):
            first, last = np.sort(members).clip(-1, max(n_elements, len(raw.points)))
            members = np.arange(first, last + 1)
        if of_elements or child.name.startswith("Element"):
            raw.add_group(name, members)
        else:
            raw.point_sets[name] = np.r_[raw.point_sets.get(name, members[:0]), members]
            raw.explicit_point_sets.add(name)


def _name_sections(raw: RawMesh, sections: dict[str, Indices]) -> None:
    """A section names its elements where no condition does."""
    cells = (raw.sides or raw.polygons).joined()[1]
    conditions = {name: distinct(joined(parts)) for name, parts in raw.groups.items()}
    named = joined(list(conditions.values()))
    for name, ranks in sections.items():
        same = [bc for bc, members in conditions.items() if np.array_equal(members, ranks)]
        if same and same[0] != name and same[0].startswith(name):
            # Writers make the condition's name unique by a suffix, as in INLET_2D for INLET.
            raw.groups[name] = raw.groups.pop(same[0])
            raw.types |= {name: raw.types.pop(same[0])} if same[0] in raw.types else {}
        elif not np.isin(ranks, named).any() and (ranks[0] in cells or not raw.point_sets):
            raw.add_group(name, ranks)
