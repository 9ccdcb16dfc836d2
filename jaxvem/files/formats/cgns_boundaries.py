"""This module finds the faces that the boundary conditions of one CGNS zone apply to."""

import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays import ragged
from jaxvem.arrays.ragged import Indices, Ragged
from jaxvem.errors import MeshError
from jaxvem.files.formats.cgns_conditions import Condition
from jaxvem.files.formats.cgns_tree import TreeNode
from jaxvem.files.raw_mesh import INTERFACE, RawMesh, cell_facets
from jaxvem.files.standard_cells import CUBE_CORNERS, lattice_corners

Lattice = Int[np.ndarray, "*lattice"]  # the index of each point of a structured zone


class ZoneBoundaries:
    """This class adds the named boundaries to a zone whose elements have been read.

    Args:
        raw: The zone's mesh, which is modified in place.
        lattice: The point index at each position of a structured zone, and otherwise None.
        sections: The element IDs in each section of an unstructured zone.
    """

    def __init__(self, raw: RawMesh, lattice: Lattice | None, sections: dict[str, Indices]) -> None:
        self.raw, self.lattice, self.sections = raw, lattice, sections
        self.facets, self.facet_ids = raw.facets.concatenate()

    def add(self, conditions: list[Condition], joins: list[TreeNode] | None) -> None:
        """Add a named boundary for each of the zone's conditions.

        ``joins`` are the zone's non-periodic connectivity nodes, or None if no zone has any.
        """
        conditions = [c for c in conditions if c.patch_type != INTERFACE or self._has_faces(c.node)]
        conditions = [self._strip_suffix(condition) for condition in conditions]
        for condition in conditions:
            self._add_condition(condition)
        if joins is not None:
            self._add_walls_between_zones([c for c in conditions if not c.is_join], joins)
        self._name_sections()

    def _add_condition(self, condition: Condition) -> None:
        """Add a condition as a patch, a group of elements or a point set, and record its type."""
        raw, name = self.raw, condition.name
        raw.types |= {name: condition.patch_type} if condition.patch_type else {}
        if self.lattice is not None:
            raw.add_patch(name, self._facets(condition.node))
        elif _lists_elements(condition.node):
            raw.add_group(name, self._members(condition.node))
        else:
            raw.add_point_set(name, self._members(condition.node))
            raw.explicit_point_sets.add(name)
        if condition.is_impermeable:
            raw.add_baffle(name, self._facets(condition.node))

    def _add_walls_between_zones(self, conditions: list[Condition], joins: list[TreeNode]) -> None:
        """Mark as baffles the zone's outer faces that have a condition and are in no join.

        They then remain boundaries even where they touch another zone.
        """
        points = [self._points(condition.node) for condition in conditions]
        facets = cell_facets(self.raw)[0]
        facets = facets.select(_all_among(facets, ragged.concat_indices(points)))
        first = ragged.match_polygons(facets)
        join_points = [self._points(join) for join in joins if self._has_faces(join)]
        in_joins = _all_among(facets, ragged.concat_indices(join_points))
        # An outer face belongs to one cell, so it occurs only once among the facets.
        outer = facets.select((np.bincount(first)[first] == 1) & ~in_joins)
        for condition, listed in zip(conditions, points, strict=True):
            self.raw.add_baffle(condition.name, outer.select(_all_among(outer, listed)))

    def _has_faces(self, join: TreeNode) -> bool:
        """Tell whether a join specifies faces. Some, such as overset ones, list cells."""
        location = join.text("GridLocation", "Vertex")
        if self.lattice is None:
            return location != "CellCenter"
        return join.named("PointRange") is not None and _sublattice(join, self.lattice) is not None

    def _members(self, node: TreeNode) -> Indices:
        """Return the element IDs or point indices that a node of an unstructured zone lists."""
        parts = []
        # Ranges are clipped to this limit, so that a damaged one cannot fill the memory.
        limit = max([len(self.raw.points), *(ids[-1] + 1 for ids in self.sections.values())])
        for child in node.children():
            if child.name in ("PointList", "ElementList"):
                parts.append(child.integers() - 1)
            elif child.name in ("PointRange", "ElementRange"):
                first, last = np.sort(child.integers() - 1).clip(-1, limit)
                parts.append(np.arange(first, last + 1))
        return ragged.concat_indices(parts)

    def _facets(self, node: TreeNode) -> Ragged:
        """Return the faces, or in 2D the lines, that a node lists. A list of points gives none."""
        if self.lattice is None:
            members = self._members(node) if _lists_elements(node) else ragged.concat_indices([])
            return self.facets.select(np.isin(self.facet_ids, members))
        if (sublattice := _sublattice(node, self.lattice)) is None:
            raise MeshError(f"The range of {node.name!r} is not a surface. Give it by vertices.")
        corners = CUBE_CORNERS[: 2 * sublattice.ndim, : sublattice.ndim]
        return Ragged.from_table(lattice_corners(sublattice, corners))

    def _points(self, node: TreeNode) -> Indices:
        """Return the indices of the points that a node lists, or that its faces use."""
        by_points = self.lattice is None and not _lists_elements(node)
        return self._members(node) if by_points else self._facets(node).values

    def _strip_suffix(self, condition: Condition) -> Condition:
        """Rename a condition after the section that has the same elements and a prefix of its name.

        Writers add a suffix to make a condition's name unique, as in INLET_2D for INLET.
        """
        node = condition.node
        for name, ids in self.sections.items():
            suffixed = condition.name.startswith(name) and _lists_elements(node)
            if suffixed and np.array_equal(ragged.sorted_unique(self._members(node)), ids):
                return condition._replace(name=name)
        return condition

    def _name_sections(self) -> None:
        """Add a group for each section whose elements no condition names.

        Sections of faces are skipped if the conditions name the boundary by points.
        """
        raw = self.raw
        named = ragged.concat_indices([part for parts in raw.groups.values() for part in parts])
        cells = raw.cells.concatenate()[1]
        by_points = any(raw.types.get(name) != INTERFACE for name in raw.point_sets)
        for name, ids in self.sections.items():
            if not np.isin(ids, named).any() and (ids[0] in cells or not by_points):
                raw.add_group(name, ids)


def _lists_elements(node: TreeNode) -> bool:
    """Tell whether a node lists elements, as opposed to points."""
    in_old_style = node.named("ElementList") or node.named("ElementRange")
    return bool(in_old_style) or node.text("GridLocation", "Vertex") != "Vertex"


def _sublattice(node: TreeNode, lattice: Lattice) -> Lattice | None:
    """Return the sub-lattice that a node's PointRange covers, or None if it is not a surface."""
    lower, upper = np.sort(node.integers("PointRange").reshape(2, -1), axis=0)
    location = node.text("GridLocation", "Vertex")
    if location[0] in "IJK":
        # A range of faces ends one vertex further on, in every direction but their normal.
        upper += np.arange(lattice.ndim) != "IJK".index(location[0])
    elif location != "Vertex":
        return None
    sublattice = lattice[tuple(map(slice, lower - 1, upper))].squeeze()
    return sublattice if sublattice.ndim == lattice.ndim - 1 else None


def _all_among(facets: Ragged, points: Indices) -> Bool[np.ndarray, " facets"]:
    """Tell for each facet whether all its vertices are among ``points``."""
    outside = ~np.isin(facets.values, points)
    return np.bincount(ragged.row_indices(facets.offsets), outside, facets.n_rows) == 0
