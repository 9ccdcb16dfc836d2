"""This module holds a labelled triangulation while it is mended, with the topology of its edges.

A *side* is one triangle's use of an edge: side 3 t + i runs from corner i of triangle t to the next
corner. An edge is *open* if it has only one side.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import Indices, label_components, run_starts
from jaxvem.files.polygons import edge_keys, triangle_edges
from jaxvem.shapes.pieces import Pieces
from jaxvem.shapes.rays import RayCaster
from jaxvem.shapes.triangles import (
    Corners,
    Points,
    Triangles,
    area_vectors,
    centroids,
    extent,
    in_batches,
    norm,
    unit,
)


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 hole" or "2 holes"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def smallest_of_each(groups: Indices, values: Float[np.ndarray, " n"]) -> Indices:
    """Return the index of the smallest value in each group that occurs, in the groups' order."""
    order = np.lexsort((values, groups))
    return order[run_starts(groups[order])]


@dataclass(frozen=True, eq=False)
class Triangulation:
    """A triangulation holds triangles on shared points, each with an index into the names."""

    points: Points
    triangles: Triangles
    labels: Indices
    names: tuple[str, ...]

    @cached_property
    def size(self) -> float:
        """Return the longest side of the bounding box."""
        return extent(self.points)

    @cached_property
    def sides(self) -> Int[np.ndarray, "sides 2"]:
        """Return the two vertices of each side."""
        return triangle_edges(self.triangles)

    @cached_property
    def _order(self) -> Indices:
        """Return the sides in an order in which those of one edge are consecutive."""
        return np.argsort(edge_keys(self.sides))

    @cached_property
    def edges(self) -> Indices:
        """Return the number of each side's edge."""
        edges = np.empty(len(self.sides), dtype=np.int64)
        keys = edge_keys(self.sides)[self._order]
        edges[self._order] = np.cumsum(run_starts(keys)) - 1
        return edges

    @cached_property
    def valences(self) -> Indices:
        """Return, for each side, the number of triangles at its edge."""
        return np.bincount(self.edges)[self.edges]

    @cached_property
    def odd_sides(self) -> Indices:
        """Return the sides whose edge has an odd number of triangles. A closed surface has none."""
        return np.flatnonzero(self.valences % 2 == 1)

    @cached_property
    def links(self) -> Int[np.ndarray, "2 links"]:
        """Return pairs of sides that share an edge, enough to connect all the sides of each."""
        pairs = np.stack([self._order[:-1], self._order[1:]])
        return pairs[:, self.edges[pairs[0]] == self.edges[pairs[1]]]

    @cached_property
    def shells(self) -> Indices:
        """Label each triangle with its *shell*: its connected component, across any edges."""
        return label_components(len(self.triangles), *self.links // 3)

    @cached_property
    def patches(self) -> Indices:
        """Label each triangle with its *patch*: its component across edges of two triangles."""
        manifold = self.links[:, self.valences[self.links[0]] == 2]
        return label_components(len(self.triangles), *manifold // 3)

    @cached_property
    def area_vectors(self) -> Float[np.ndarray, "triangles 3"]:
        """Return each triangle's unit normal times its area."""
        return in_batches(lambda rows: area_vectors(self.points.take(rows, axis=0)), self.triangles)

    @cached_property
    def areas(self) -> Float[np.ndarray, " triangles"]:
        """Return the area of each triangle."""
        return norm(self.area_vectors)

    @cached_property
    def caster(self) -> RayCaster:
        """Return the test of which shells enclose a point. The surface must be closed."""
        return RayCaster(Pieces.of(self.points[self.triangles]), self.shells)

    def tangents(self, sides: Indices) -> Points:
        """Return the vector from the start to the end of each of these sides."""
        return self.points[self.sides[sides, 1]] - self.points[self.sides[sides, 0]]

    def conormals(self, sides: Indices) -> Points:
        """Return the unit vector that points from each side into its triangle, normal to it."""
        return unit(np.cross(self.area_vectors[sides // 3], self.tangents(sides)))

    def corners(self, triangles: Indices) -> Corners:
        """Return the corners of these triangles."""
        return self.points.take(self.triangles.take(triangles, axis=0), axis=0)

    def centroids(self, triangles: Indices) -> Points:
        """Return the centroids of these triangles."""
        return centroids(self.corners(triangles))

    def keep(self, rows: np.ndarray) -> "Triangulation":
        """Return only the triangles with these indices or flags."""
        return replace(self, triangles=self.triangles[rows], labels=self.labels[rows])

    def split_sides(self, sides: Indices, vertices: Indices) -> "Triangulation":
        """Insert each vertex into its side, so that the side's triangle becomes a fan."""
        if not len(sides):
            return self
        offsets = self.points[vertices] - self.points[self.sides[sides, 0]]
        order = np.lexsort(((offsets * self.tangents(sides)).sum(axis=1), sides))
        sides, vertices = sides[order], vertices[order]
        triangles, labels = self.triangles.copy(), self.labels
        # Each pass splits one side of every triangle. The fan's first triangle replaces the old
        # one, and ``owners`` follows the other two sides to their new triangles.
        owners = np.repeat(np.arange(len(triangles))[:, None], 3, axis=1)
        for i in range(3):
            parents, new = sides[sides % 3 == i] // 3, vertices[sides % 3 == i]
            rows, j = owners[parents, i], (i + 1) % 3
            is_first, is_last = np.diff(rows, prepend=-1) != 0, np.diff(rows, append=-1) != 0
            fans = triangles[rows]
            fans[:, i], fans[:, j] = new, np.where(is_last, fans[:, j], np.roll(new, -1))
            triangles[rows[is_first], j] = new[is_first]
            # The side that follows side i passes to the last triangle of the fan.
            owners[parents[is_last], j] = len(triangles) + np.flatnonzero(is_last)
            triangles, labels = np.r_[triangles, fans], np.r_[labels, labels[rows]]
        return replace(self, triangles=triangles, labels=labels)
