"""The faces that the conditions of one CGNS zone name, and the walls among them."""

import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays.ragged import Indices, Ragged, distinct, first_equal, joined, owners
from jaxvem.files.formats.cgns_conditions import Condition
from jaxvem.files.formats.cgns_tree import TreeNode
from jaxvem.files.raw_mesh import INTERFACE, RawMesh, cell_facets
from jaxvem.files.standard_cells import CUBE_CORNERS, lattice_corners
from jaxvem.runtime.errors import MeshError

Lattice = Int[np.ndarray, "*lattice"]  # the index of each point of a structured zone


class ZoneBoundaries:
    """Adds the boundaries to a zone whose elements have been read.

    Args:
        raw: The zone.
        lattice: Its points if it is structured, and otherwise None.
        sections: The ranks of the elements in each section of an unstructured zone.
    """

    def __init__(self, raw: RawMesh, lattice: Lattice | None, sections: dict[str, Indices]) -> None:
        self.raw, self.lattice, self.sections = raw, lattice, sections
        self.facets, self.facet_ranks = (raw.polygons if raw.sides else raw.lines).joined()

    def add(self, conditions: list[Condition], joins: list[TreeNode] | None) -> None:
        """Name the boundary. ``joins`` are the zone's, or None if the file records none at all."""
        conditions = [c for c in conditions if c.patch_type != INTERFACE or self._has_faces(c.node)]
        conditions = [self._with_section_name(condition) for condition in conditions]
        for condition in conditions:
            self._add_condition(condition)
        if joins is not None:
            self._add_walls_between_zones([c for c in conditions if not c.is_join], joins)
        self._name_sections()

    def _add_condition(self, condition: Condition) -> None:
        raw, name = self.raw, condition.name
        raw.types |= {name: condition.patch_type} if condition.patch_type else {}
        if self.lattice is not None:
            raw.add_patch(name, self._facets(condition.node))
        elif _lists_elements(condition.node):
            raw.add_group(name, self._members(condition.node))
        else:
            earlier = raw.point_sets.get(name, joined([]))
            raw.point_sets[name] = np.r_[earlier, self._members(condition.node)]
            raw.explicit_point_sets.add(name)
        if condition.is_impermeable:
            raw.add_baffle(name, self._facets(condition.node))

    def _add_walls_between_zones(self, conditions: list[Condition], joins: list[TreeNode]) -> None:
        """Keep a face of the zone's surface that has a condition of any type, and is in no join."""
        points = [self._points(condition.node) for condition in conditions]
        sides = cell_facets(self.raw)[0]
        sides = sides.take(np.flatnonzero(_within(sides, joined(points))))
        equal = first_equal(sides)
        in_joins = _within(sides, joined([self._points(j) for j in joins if self._has_faces(j)]))
        free = sides.take(np.flatnonzero((np.bincount(equal)[equal] == 1) & ~in_joins))
        for condition, own in zip(conditions, points, strict=True):
            self.raw.add_baffle(condition.name, free.take(np.flatnonzero(_within(free, own))))

    def _has_faces(self, join: TreeNode) -> bool:
        """Tell whether a join says which faces it covers. Others list cells, as overset ones do."""
        location = join.text("GridLocation", "Vertex")
        if self.lattice is None:
            return location != "CellCenter"
        return join.named("PointRange") is not None and _window(join, self.lattice) is not None

    def _members(self, node: TreeNode) -> Indices:
        """Return the ranks of the elements, or else the points, that an unstructured node lists."""
        parts, last_ranks = [], (ranks[-1] + 1 for ranks in self.sections.values())
        most = max([len(self.raw.points), *last_ranks])
        for child in node.children():
            if child.name in ("PointList", "ElementList"):
                parts.append(child.integers() - 1)
            elif child.name in ("PointRange", "ElementRange"):
                first, last = np.sort(child.integers() - 1).clip(-1, most)
                parts.append(np.arange(first, last + 1))
        return joined(parts)

    def _facets(self, node: TreeNode) -> Ragged:
        """Return the faces, or in 2D the lines, that a node lists. A list of points gives none."""
        if self.lattice is None:
            members = self._members(node) if _lists_elements(node) else joined([])
            return self.facets.take(np.flatnonzero(np.isin(self.facet_ranks, members)))
        if (window := _window(node, self.lattice)) is None:
            raise MeshError(
                f"The range of {node.name!r} is no part of a side. Give it by its vertices."
            )
        corners = CUBE_CORNERS[: 2 * window.ndim, : window.ndim]
        return Ragged.from_table(lattice_corners(window, corners))

    def _points(self, node: TreeNode) -> Indices:
        by_points = self.lattice is None and not _lists_elements(node)
        return self._members(node) if by_points else self._facets(node).values

    def _with_section_name(self, condition: Condition) -> Condition:
        """Undo the suffix by which writers make a name unique, as in INLET_2D for INLET."""
        for name, ranks in self.sections.items():
            suffixed = condition.name.startswith(name) and _lists_elements(condition.node)
            if suffixed and np.array_equal(distinct(self._members(condition.node)), ranks):
                return condition._replace(name=name)
        return condition

    def _name_sections(self) -> None:
        """Let each section name its elements, where no condition does."""
        raw = self.raw
        named = joined([part for parts in raw.groups.values() for part in parts])
        cells = (raw.sides or raw.polygons).joined()[1]
        by_points = any(raw.types.get(name) != INTERFACE for name in raw.point_sets)
        for name, ranks in self.sections.items():
            if not np.isin(ranks, named).any() and (ranks[0] in cells or not by_points):
                raw.add_group(name, ranks)


def _lists_elements(node: TreeNode) -> bool:
    in_old_style = node.named("ElementList") or node.named("ElementRange")
    return bool(in_old_style) or node.text("GridLocation", "Vertex") != "Vertex"


def _window(node: TreeNode, lattice: Lattice) -> Lattice | None:
    """Return the points in a range of vertices or faces, or None if they make up no surface."""
    lower, upper = np.sort(node.integers("PointRange").reshape(2, -1), axis=0)
    location = node.text("GridLocation", "Vertex")
    if location[0] in "IJK":
        upper += np.arange(lattice.ndim) != "IJK".index(location[0])
    elif location != "Vertex":
        return None
    window = lattice[tuple(map(slice, lower - 1, upper))].squeeze()
    return window if window.ndim == lattice.ndim - 1 else None


def _within(facets: Ragged, points: Indices) -> Bool[np.ndarray, " facets"]:
    outside = ~np.isin(facets.values, points)
    return np.bincount(owners(facets.offsets), outside, facets.n_rows) == 0
