"""This module finds the nearest points on a triangulated surface. It runs on the host, in NumPy.

Compact pieces are found by a k-d tree of their centroids, and slivers by a tree of oriented boxes.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Indices, run_starts
from jaxvem.shapes import triangles as tri
from jaxvem.shapes.box_tree import BRANCHES, TREE_BATCH, BoxTree, children_of
from jaxvem.shapes.pieces import Pieces
from jaxvem.shapes.triangles import Columns, Points, columns, dot_columns, in_batches, norm

# The triangles with the CANDIDATES nearest centroids are tried first. If the nearest point found is
# on an edge, MORE_CANDIDATES are tried.
CANDIDATES, MORE_CANDIDATES = 3, 24
# The distance is exact up to EXACT_RANGE times the surface's size, and to FAR_FACTOR times the
# longest edge of a compact piece. Beyond that, it may be too large by the fraction FAR_ERROR.
EXACT_RANGE, FAR_FACTOR, FAR_ERROR = 0.01, 1.5, 0.2


class Projection(NamedTuple):
    """A projection holds the nearest point of the surface to each of a list of query points."""

    points: Points
    triangles: Indices  # the piece that each point lies on
    on_edge: Bool[np.ndarray, " n"]  # whether each point is on an edge of its piece


class NearestSearch:
    """This class finds the nearest points on the pieces of a surface."""

    def __init__(self, pieces: Pieces) -> None:
        self.corners, self.parents, self.n_slivers = (
            pieces.corners,
            pieces.parents,
            pieces.n_slivers,
        )
        slivers, compact = np.split(self.corners, [self.n_slivers])
        self.box = tri.bounding_box(self.corners)
        self.exact_range = EXACT_RANGE * tri.extent(self.box)
        longest = tri.longest_edges(compact)[0].max(initial=0)
        self.cutoff = max(FAR_FACTOR * longest, self.exact_range)
        self.centroids = KDTree(
            tri.centroids(compact), 16, compact_nodes=False, balanced_tree=False
        )
        self.slivers = BoxTree(slivers, pieces.depths) if self.n_slivers else None

    def __call__(self, x: Points) -> Projection:
        """Project x onto the surface: exactly when near it, and approximately when far from it."""
        if self.centroids.n:
            nearest = self._search_compact(x)
        else:
            # Every piece is a sliver, so the first gives the initial bound on the distance.
            nearest = self._project(x, np.zeros((len(x), 1), dtype=np.int64))
        if self.slivers is None:
            return nearest
        best, distances = nearest.triangles.copy(), norm(x - nearest.points)
        for start in range(0, len(x), TREE_BATCH):
            batch = slice(start, start + TREE_BATCH)
            self._search_slivers(self.slivers, x[batch], best[batch], distances[batch])
        rows = np.flatnonzero(best != nearest.triangles)
        return self._update(nearest, rows, x, best[rows, None])

    def normals(self, pieces: Indices) -> Points:
        """Return the unit normals of these pieces."""
        return tri.unit(tri.area_vectors(self.corners.take(pieces, axis=0)))

    def _search_compact(self, x: Points) -> Projection:
        """Project x onto the compact pieces, by trying those with the nearest centroids."""
        tree = self.centroids
        distances, candidates = tree.query(x, CANDIDATES, distance_upper_bound=self.cutoff)
        if (far := np.isinf(distances[:, 0])).any():
            candidates[far, 0] = tree.query(x[far], eps=FAR_ERROR)[1]
        candidates = np.where(np.isinf(distances), candidates[:, :1], candidates)
        nearest = self._project(x, self.n_slivers + candidates)
        if not len(rows := np.flatnonzero(nearest.on_edge & ~far)):
            return nearest
        candidates = tree.query(x[rows], min(MORE_CANDIDATES, tree.n))[1].reshape(len(rows), -1)
        return self._update(nearest, rows, x, self.n_slivers + candidates)

    def _update(
        self, nearest: Projection, rows: Indices, x: Points, candidates: Int[np.ndarray, "rows k"]
    ) -> Projection:
        """Overwrite these rows of a projection of x by projections onto other candidates."""
        if len(rows):
            for array, values in zip(nearest, self._project(x[rows], candidates), strict=True):
                array[rows] = values
        return nearest

    def _search_slivers(
        self, tree: BoxTree, x: Points, best: Indices, distances: Float[np.ndarray, " n"]
    ) -> None:
        """Update each point's best piece and its distance in place, by branch and bound.

        At each level, the middle sliver of a point's nearest box tightens the bound. Then the
        leaves that are still within it are tried.
        """

        def try_slivers(rows: Indices, slivers: Indices) -> None:
            """Measure the points ``rows`` against their ``slivers``, and keep any improvement."""
            if not len(rows):
                return
            points = x.take(rows, axis=0)
            found = norm(points - self._project(points, slivers[:, None]).points)
            wins = _first_minima(rows, found)
            wins = wins[found[wins] < distances[rows[wins]]]
            best[rows[wins]], distances[rows[wins]] = slivers[wins], found[wins]

        points, nodes = np.arange(len(x)), np.zeros(len(x), dtype=np.int64)
        for level in tree.levels:
            bounds = level.squared_distances(x.take(points, axis=0), nodes)
            hits = np.flatnonzero(bounds < self._reach(distances)[points, None])
            points, bounds = points[hits // BRANCHES], bounds.take(hits)
            children, nearest = children_of(nodes, hits), _first_minima(points, bounds)
            slivers, nodes = level.triangles.take(children), level.rows.take(children)
            try_slivers(points[nearest], slivers[nearest])
            alive = bounds < self._reach(distances)[points]
            leaves = alive & (nodes < 0)
            leaves[nearest] = False
            try_slivers(points[leaves], slivers[leaves])
            alive &= nodes >= 0
            if not len(points := points[alive]):
                break
            nodes = nodes[alive]

    def _reach(self, distances: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Return the squared distance within which a box is worth opening, given the best yet."""
        relaxed = np.maximum(self.exact_range, distances / (1 + FAR_ERROR))
        return np.minimum(distances, relaxed) ** 2

    def _project(self, x: Points, candidates: Int[np.ndarray, "n k"]) -> Projection:
        """Project each point onto the nearest of the pieces in its row of ``candidates``."""
        width = candidates.shape[1]

        def project(points: Points, pieces: np.ndarray) -> tuple[np.ndarray, ...]:
            """Project one batch."""
            corners = columns(self.corners.take(pieces.ravel(), axis=0))
            vectors, on_edge = _displacements(points.T.repeat(width, axis=1), corners)
            best = width * np.arange(len(points))
            best += dot_columns(vectors, vectors).reshape(-1, width).argmin(axis=1)
            return points - vectors.take(best, axis=1).T, pieces.take(best), on_edge[best]

        return Projection(*in_batches(project, x, candidates, size=tri.BATCH // width))


def _displacements(x: Columns, corners: Columns) -> tuple[Columns, Bool[np.ndarray, " n"]]:
    """Return x minus its nearest point on each triangle, and whether that point is on an edge."""
    offsets, edges = x[:, None] - corners, tri.edge_columns(corners)
    normals = tri.cross_columns(edges[:, 0], edges[:, 1])
    normals /= np.maximum(np.sqrt(dot_columns(normals, normals)), tri.TINY)
    on_edge = dot_columns(tri.cross_columns(edges, offsets), normals[:, None]).min(axis=0) <= 0
    to_plane = dot_columns(offsets[:, 0], normals) * normals
    fractions = dot_columns(offsets, edges) / np.maximum(dot_columns(edges, edges), tri.TINY)
    offsets -= fractions.clip(0, 1) * edges
    first, second, third = dot_columns(offsets, offsets)
    closest = np.where(third < np.minimum(first, second), 2, second < first)
    to_edge = offsets.reshape(3, -1).take(closest * len(first) + np.arange(len(first)), axis=1)
    return np.where(on_edge, to_edge, to_plane), on_edge


def _first_minima(groups: Indices, values: Float[np.ndarray, " n"]) -> Indices:
    """Return the index of the smallest value in each run of equal groups."""
    is_start = run_starts(groups)
    minima = np.minimum.reduceat(values, np.flatnonzero(is_start))[np.cumsum(is_start) - 1]
    rows = np.flatnonzero(values == minima)
    return rows[run_starts(groups[rows])]
