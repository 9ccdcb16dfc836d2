"""This module answers nearest-point and inside-outside queries on a closed triangulated surface.

Compact triangles are found by a k-d tree and a grid, and slivers by a tree of oriented boxes. It
runs on the host, in NumPy.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from jaxvem.arrays.ragged import (
    Indices,
    Ragged,
    concat_indices,
    concat_ranges,
    offsets_of,
    row_indices,
)
from jaxvem.shapes.box_tree import BRANCHES, BoxTree, bundle, children_of

Corners = Float[np.ndarray, "triangles 3 3"]
Points = Float[np.ndarray, "n 3"]
Triangles = Int[np.ndarray, "triangles 3"]

# The number of point-triangle pairs that are tested at once, which stay in the processor's cache.
PAIR_BATCH = 30_000
# Long triangles are bisected until there are about this many, or twice as many as at first.
MIN_TRIANGLES = 40_000
# The triangles with the CANDIDATES nearest centroids are tried first. If the nearest point found is
# on an edge, MORE_CANDIDATES are tried.
CANDIDATES, MORE_CANDIDATES = 3, 24
# A point is far if every centroid is more than FAR_FACTOR times the longest edge away. Any centroid
# then serves whose distance is within the relative error FAR_ERROR of the smallest.
FAR_FACTOR, FAR_ERROR = 1.5, 0.2
# A sliver is longer than SLIVER_ASPECT times its height, and SLIVER_LENGTH times the side of a
# square with the mean area of the bisected triangles.
SLIVER_ASPECT, SLIVER_LENGTH = 16, 4
# The distance to slivers is exact up to this fraction of the surface's size.
EXACT_RANGE = 0.01
TREE_BATCH = 2000  # the number of points that descend a tree of slivers together
# Rays run along a direction that no mesh or surface is aligned with, so that they miss every edge.
GENERIC_FRAME = Rotation.from_rotvec([0.0311, 0.0573, 0.0417]).as_matrix()
# A shell is nested in another if about this many samples of it all lie inside the other.
NESTING_SAMPLES = 200


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the scalar products along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def open_edges(triangles: Triangles) -> Int[np.ndarray, "edges 2"]:
    """Return the edges that belong to an odd number of the triangles, and so bound them."""
    base, ordered = triangles.max(initial=0) + 1, np.sort(triangles)
    keys = ordered[:, [0, 0, 1]] * base + ordered[:, [1, 2, 2]]
    keys, counts = np.unique(keys, return_counts=True)
    return np.column_stack(np.divmod(keys[counts % 2 == 1], base))


def bisect_triangles(corners: Corners, count: int) -> tuple[Corners, Indices]:
    """Bisect the longest triangles repeatedly, so that all of a triangle is near its centroid.

    They grow to about ``count``, or to twice their number.
    Return the corners of the new triangles, and the original triangle that each comes from.
    """
    parents, max_count = np.arange(len(corners)), max(count, 2 * len(corners))
    while True:
        lengths = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
        # Each pass bisects every triangle whose longest edge is close to the longest of all.
        long = lengths.max(axis=1) > 0.7 * lengths.max()
        if len(corners) + long.sum() > max_count:
            return corners, parents
        # Rotate the corners of each long triangle so that its longest edge runs from a to b.
        order = (lengths[long].argmax(axis=1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(corners[long], order[..., None], axis=1).swapaxes(0, 1)
        halves = np.stack([a, (a + b) / 2, c], axis=1), np.stack([(a + b) / 2, b, c], axis=1)
        corners = np.concatenate([corners[~long], *halves])
        parents = np.r_[parents[~long], parents[long], parents[long]]


def _areas(corners: Corners) -> Float[np.ndarray, " triangles"]:
    """Return the area of each triangle."""
    return np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)), axis=1) / 2


class Pieces(NamedTuple):
    """The pieces of a surface are its slivers in bundles, and then its bisected triangles."""

    corners: Corners
    parents: Indices  # the original triangle that each piece comes from
    depths: Indices  # those that ``bundle`` gives for the slivers

    @property
    def n_slivers(self) -> int:
        """Return the number of slivers."""
        return len(self.depths)

    @classmethod
    def of(cls, corners: Corners, count: int = MIN_TRIANGLES) -> "Pieces":
        """Divide triangles into about ``count`` pieces, or a few times as many as they are."""
        areas, edges = _areas(corners), np.roll(corners, -1, axis=1) - corners
        squares = dot(edges, edges).max(axis=1)
        is_sliver = squares > 2 * SLIVER_ASPECT * areas
        is_sliver &= squares > SLIVER_LENGTH**2 * areas.sum() / max(count, len(areas))
        slivers, others = np.flatnonzero(is_sliver), np.flatnonzero(~is_sliver)
        order, depths = bundle(corners[slivers])
        slivers = slivers[order]
        small, parents = (
            bisect_triangles(corners[others], count) if len(others) else (corners[:0], others)
        )
        return cls(np.r_[corners[slivers], small], np.r_[slivers, others[parents]], depths)

    def samples(self) -> Points:
        """Return points spread over the surface: centroids, and points scattered on the slivers."""
        slivers, areas = self.corners[: self.n_slivers], _areas(self.corners)
        counts = np.ceil(MIN_TRIANGLES * areas[: self.n_slivers] / areas.sum()).astype(np.int64)
        weights = np.random.default_rng(0).dirichlet(np.ones(3), counts.sum())
        scattered = np.einsum("ni,nij->nj", weights, np.repeat(slivers, counts, axis=0))
        return np.r_[scattered, self.corners[self.n_slivers :].mean(axis=1)]


class Projection(NamedTuple):
    """A projection holds the nearest point of the surface to each of a list of query points."""

    points: Points
    triangles: Indices  # the piece that each point lies on
    on_edge: Bool[np.ndarray, " n"]  # whether each point is on an edge of its piece


class NearestSearch:
    """This class finds the nearest points on the pieces of a surface."""

    def __init__(self, pieces: Pieces) -> None:
        corners, self.parents, self.n_slivers = pieces.corners, pieces.parents, pieces.n_slivers
        self.corners, self.edges = corners, np.roll(corners, -1, axis=1) - corners
        normals = np.cross(self.edges[:, 0], self.edges[:, 1])
        self.normals = normals / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None]
        self.edge_normals = np.cross(self.normals[:, None], self.edges)  # in-plane, inwards
        self.squares = np.maximum(dot(self.edges, self.edges), 1e-300)
        self.cutoff = FAR_FACTOR * np.sqrt(self.squares[self.n_slivers :].max(initial=0))
        self.exact_range = EXACT_RANGE * np.ptp(corners, axis=(0, 1)).max()
        self.centroids = KDTree(corners[self.n_slivers :].mean(axis=1), compact_nodes=False)
        self.slivers = BoxTree(corners[: self.n_slivers], pieces.depths) if self.n_slivers else None

    def __call__(self, x: Points) -> Projection:
        """Project x onto the surface: exactly when near it, and approximately when far from it."""
        if self.centroids.n:
            nearest = self._search_compact(x)
        else:
            # Every piece is a sliver, so the first gives the initial bound on the distance.
            nearest = self._project(x, np.zeros((len(x), 1), dtype=np.int64))
        if self.slivers is None:
            return nearest
        best, distances = nearest.triangles, np.linalg.norm(x - nearest.points, axis=1)
        for start in range(0, len(x), TREE_BATCH):
            rows = slice(start, start + TREE_BATCH)
            self._search_slivers(self.slivers, x[rows], best[rows], distances[rows])
        return self._project(x, best[:, None])

    def _search_compact(self, x: Points) -> Projection:
        """Project x onto the compact pieces, by trying those with the nearest centroids."""
        tree = self.centroids
        distances, candidates = tree.query(x, CANDIDATES, distance_upper_bound=self.cutoff)
        far = np.isinf(distances[:, 0])
        candidates[far, 0] = tree.query(x[far], eps=FAR_ERROR)[1]
        candidates = np.where(np.isinf(distances), candidates[:, :1], candidates)
        nearest = self._project(x, self.n_slivers + candidates)
        rows = np.flatnonzero(nearest.on_edge & ~far)
        better = self._project(x[rows], self.n_slivers + tree.query(x[rows], MORE_CANDIDATES)[1])
        for array, values in zip(nearest, better, strict=True):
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
            vectors = self._displacements(x[rows], slivers)[0]
            found = np.sqrt(dot(vectors, vectors))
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

    def _project(self, x: Points, candidates: np.ndarray) -> Projection:
        """Project each point onto the nearest of the pieces in its row of ``candidates``."""
        batches = []
        for rows in np.array_split(np.arange(len(x)), candidates.size // PAIR_BATCH + 1):
            vectors, on_edge = self._displacements(x[rows, None], candidates[rows])
            best = np.arange(len(rows)), dot(vectors, vectors).argmin(axis=1)
            batches.append((x[rows] - vectors[best], candidates[rows][best], on_edge[best]))
        return Projection(*map(np.concatenate, zip(*batches, strict=True)))

    def _displacements(self, x: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return x minus its nearest point on each triangle, and whether that is on an edge."""
        offsets, edges = x[..., None, :] - self.corners[triangles], self.edges[triangles]
        on_edge = dot(offsets, self.edge_normals[triangles]).min(axis=-1) <= 0
        fractions = np.clip(dot(offsets, edges) / self.squares[triangles], 0, 1)
        to_edges = offsets - fractions[..., None] * edges
        closest = dot(to_edges, to_edges).argmin(axis=-1)[..., None, None]
        to_edge = np.take_along_axis(to_edges, closest, axis=-2)[..., 0, :]
        normals = self.normals[triangles]
        to_plane = dot(offsets[..., 0, :], normals)[..., None] * normals
        return np.where(on_edge[..., None], to_edge, to_plane), on_edge


def _first_minima(groups: Indices, values: Float[np.ndarray, " n"]) -> Indices:
    """Return the index of the smallest value in each run of equal groups."""
    is_start = np.diff(groups, prepend=-1) != 0
    minima = np.minimum.reduceat(values, np.flatnonzero(is_start))[np.cumsum(is_start) - 1]
    rows = np.flatnonzero(values == minima)
    return rows[np.diff(groups[rows], prepend=-1) != 0]


class RayCaster:
    """This class tests whether points are inside a surface, by the parity of a ray's crossings.

    The triangles need no consistent orientation. Each connected component of the surface, or
    *shell*, is counted separately, so two that overlap give their union. One that lies wholly
    inside another is a cavity.
    """

    def __init__(self, pieces: Pieces, shells: Indices) -> None:
        """Index the pieces of a surface, given the shell of each of its original triangles."""
        self.corners, self.shells = pieces.corners @ GENERIC_FRAME, shells[pieces.parents]
        shadows, n_slivers = self.corners[..., :2], pieces.n_slivers
        self.slivers = BoxTree(shadows[:n_slivers], pieces.depths) if n_slivers else None
        # A single empty bin serves if there is no compact piece.
        self.origin, self.width, self.shape = np.zeros(2), 1.0, np.ones(2, dtype=np.int64)
        self.bins = Ragged(np.zeros(2, dtype=np.int64), self.shells[:0])
        if n_slivers < len(shadows):
            self._fill_bins(shadows[n_slivers:], n_slivers)
        self.signs = self._shell_signs(pieces.corners) if shells.any() else np.ones(1)

    def _fill_bins(self, shadows: Float[np.ndarray, "n 3 2"], first_piece: int) -> None:
        """Divide the plane normal to the rays into square bins, about half as wide as the pieces.

        Each bin lists the compact pieces whose bounding boxes overlap it.

        ``shadows`` are those pieces projected onto the plane, and ``first_piece`` is the index of
        the first among all the pieces.
        """
        lower, upper = shadows.min(axis=1), shadows.max(axis=1)
        self.origin, extent = lower.min(axis=0), upper.max(axis=0) - lower.min(axis=0)
        # The second term limits the bins to about 16 for each piece, however small the pieces.
        mean_square = ((upper - lower) ** 2).mean() + extent.max() ** 2 / len(lower) / 4
        self.width = np.sqrt(mean_square / 4)
        self.shape = (extent // self.width).astype(np.int64) + 1
        first = self._bin_indices(lower)
        counts = self._bin_indices(upper) - first + 1
        triangles = row_indices(offsets_of(counts.prod(axis=1)))
        steps = np.divmod(
            concat_ranges(0 * counts[:, 0], counts.prod(axis=1)), counts[triangles, 1]
        )
        bins = (first[triangles] + np.column_stack(steps)) @ [self.shape[1], 1]
        self.bins = Ragged.from_pairs(bins, first_piece + triangles, int(self.shape.prod()))

    def _bin_indices(self, x: Float[np.ndarray, "n 2"]) -> np.ndarray:
        """Return the row and column of the bin that contains each point, or is nearest to it."""
        return np.clip((x - self.origin) // self.width, 0, self.shape - 1).astype(np.int64)

    def _shell_signs(self, corners: Corners) -> Float[np.ndarray, " shells"]:
        """Return -1 for each cavity, a shell nested in an odd number of others, and otherwise 1."""
        n_shells = self.shells.max() + 1
        strides = np.maximum(1, np.bincount(self.shells) // NESTING_SAMPLES)
        order = np.argsort(self.shells, kind="stable")
        samples = order[np.arange(len(order)) % strides[self.shells[order]] == 0]
        points, enclosing = self.enclosing_shells(corners[samples].mean(axis=1))
        sample_shells = self.shells[samples]
        keys, counts = np.unique(sample_shells[points] * n_shells + enclosing, return_counts=True)
        inner, outer = np.divmod(keys, n_shells)
        nested = (counts == np.bincount(sample_shells)[inner]) & (inner != outer)
        return (-1.0) ** np.bincount(inner[nested], minlength=n_shells)

    def __call__(self, x: Points) -> Bool[np.ndarray, " n"]:
        """Return whether each point is inside the surface."""
        points, shells = self.enclosing_shells(x)
        return np.bincount(points, self.signs[shells], len(x)) > 0

    def enclosing_shells(self, x: Points) -> tuple[Indices, Indices]:
        """Return the indices (point, shell) of every pair in which the shell encloses the point."""
        x, n_shells, keys = x @ GENERIC_FRAME, self.shells.max() + 1, []
        for points, triangles in self._candidates(x[:, :2]):
            crossed = _ray_hits(self.corners[triangles] - x[points, None])
            keys.append(points[crossed] * n_shells + self.shells[triangles[crossed]])
        pairs, counts = np.unique(concat_indices(keys), return_counts=True)
        return np.divmod(pairs[counts % 2 == 1], n_shells)

    def _candidates(self, x: Float[np.ndarray, "n 2"]) -> Iterator[tuple[Indices, Indices]]:
        """Yield batches of the pairs (point, piece) in which the point's ray may hit the piece."""
        bins = self._bin_indices(x) @ [self.shape[1], 1]
        n_pairs = (self.bins.offsets[bins + 1] - self.bins.offsets[bins]).sum()
        for rows in np.array_split(np.arange(len(x)), n_pairs // PAIR_BATCH + 1):
            offsets, triangles = self.bins.take(bins[rows])
            yield rows[row_indices(offsets)], triangles
        if self.slivers is not None:
            for start in range(0, len(x), TREE_BATCH):
                points, triangles = self.slivers.containing(x[start : start + TREE_BATCH])
                yield start + points, triangles


def _ray_hits(corners: Corners) -> Bool[np.ndarray, " triangles"]:
    """Return whether the ray from the origin along the positive z axis crosses each triangle.

    The signed areas a, b and c are the ray's unnormalised barycentric coordinates. Two triangles
    get exactly opposite areas for the edge that they share, so no ray slips between them.
    """
    (xa, ya, za), (xb, yb, zb), (xc, yc, zc) = corners.transpose(1, 2, 0)
    a, b, c = xb * yc - xc * yb, xc * ya - xa * yc, xa * yb - xb * ya
    within = ((a > 0) == (b > 0)) & ((b > 0) == (c > 0))
    return within & ((a * za + b * zb + c * zc) * (a + b + c) > 0)
