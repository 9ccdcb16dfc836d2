"""This module answers nearest-point and inside-outside queries on a closed triangulated surface.

It runs on the host, in NumPy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from jaxvem.arrays.ragged import Indices, Ragged, concat_ranges, offsets_of, row_indices

Corners = Float[np.ndarray, "triangles 3 3"]
Points = Float[np.ndarray, "n 3"]
Triangles = Int[np.ndarray, "triangles 3"]

# The number of point-triangle pairs that are tested at once, which stay in the processor's cache.
PAIR_BATCH = 30_000
# Long triangles are bisected until there are about this many, or twice as many as at first.
MIN_TRIANGLES = 40_000
# The triangles with this many nearest centroids are tried first. If the nearest point found is on
# an edge, the larger number is tried.
CANDIDATES, MORE_CANDIDATES = 3, 24
# A point is far if every centroid is more than this many times the longest edge away. Any centroid
# then serves whose distance is within this relative error of the smallest.
FAR_FACTOR, FAR_ERROR = 1.5, 0.2
# Rays run along a direction that no mesh or surface is aligned with, so that they miss every edge.
GENERIC_FRAME = Rotation.from_rotvec([0.0311, 0.0573, 0.0417]).as_matrix()
# A shell is nested in another if about this many samples of it all lie inside the other.
NESTING_SAMPLES = 200


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def open_edges(triangles: Triangles) -> Int[np.ndarray, "edges 2"]:
    """Return the edges that belong to an odd number of the triangles, and so bound them."""
    base, ordered = triangles.max(initial=0) + 1, np.sort(triangles)
    keys = ordered[:, [0, 0, 1]] * base + ordered[:, [1, 2, 2]]
    keys, counts = np.unique(keys, return_counts=True)
    return np.column_stack(np.divmod(keys[counts % 2 == 1], base))


def bisect_triangles(corners: Corners) -> tuple[Corners, Indices]:
    """Bisect the longest triangles repeatedly, so that all of a triangle is near its centroid.

    Return the corners of the new triangles, and the original triangle that each comes from.
    """
    parents, max_count = np.arange(len(corners)), max(MIN_TRIANGLES, 2 * len(corners))
    while True:
        lengths = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
        long = lengths.max(axis=1) > 0.7 * lengths.max()
        if len(corners) + long.sum() > max_count:
            return corners, parents
        # Rotate the corners of each long triangle so that its longest edge runs from a to b.
        order = (lengths[long].argmax(axis=1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(corners[long], order[..., None], axis=1).swapaxes(0, 1)
        halves = np.stack([a, (a + b) / 2, c], axis=1), np.stack([(a + b) / 2, b, c], axis=1)
        corners = np.concatenate([corners[~long], *halves])
        parents = np.r_[parents[~long], parents[long], parents[long]]


class Projection(NamedTuple):
    """A projection holds the nearest point of the surface to each of a list of query points."""

    points: Points
    triangles: Indices  # the triangle that each point lies on
    on_edge: Bool[np.ndarray, " n"]  # whether each point is on an edge of its triangle


class NearestSearch:
    """This class finds nearest points on triangles, using a k-d tree of their centroids."""

    def __init__(self, corners: Corners) -> None:
        self.corners, self.edges = corners, np.roll(corners, -1, axis=1) - corners
        normals = np.cross(self.edges[:, 0], self.edges[:, 1])
        self.normals = normals / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None]
        self.edge_normals = np.cross(self.normals[:, None], self.edges)  # in-plane, inwards
        self.cutoff = FAR_FACTOR * np.sqrt(_dot(self.edges, self.edges).max())
        self.tree = KDTree(corners.mean(axis=1), compact_nodes=False)

    def __call__(self, x: Points) -> Projection:
        """Project x onto the surface: exactly when near it, and approximately when far from it."""
        distances, candidates = self.tree.query(x, CANDIDATES, distance_upper_bound=self.cutoff)
        far = np.isinf(distances[:, 0])
        candidates[far, 0] = self.tree.query(x[far], eps=FAR_ERROR)[1]
        candidates = np.where(np.isinf(distances), candidates[:, :1], candidates)
        nearest = self._project(x, candidates)
        rows = np.flatnonzero(nearest.on_edge & ~far)
        better = self._project(x[rows], self.tree.query(x[rows], MORE_CANDIDATES)[1])
        for array, values in zip(nearest, better, strict=True):
            array[rows] = values
        return nearest

    def _project(self, x: Points, candidates: np.ndarray) -> Projection:
        """Project each point onto the nearest of the triangles in its row of ``candidates``."""
        batches = []
        for rows in np.array_split(np.arange(len(x)), candidates.size // PAIR_BATCH + 1):
            vectors, on_edge = self._displacements(x[rows, None], candidates[rows])
            best = np.arange(len(rows)), _dot(vectors, vectors).argmin(axis=1)
            batches.append((x[rows] - vectors[best], candidates[rows][best], on_edge[best]))
        return Projection(*map(np.concatenate, zip(*batches, strict=True)))

    def _displacements(self, x: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return x minus its nearest point on each triangle, and whether that is on an edge."""
        offsets, edges = x[..., None, :] - self.corners[triangles], self.edges[triangles]
        on_edge = _dot(offsets, self.edge_normals[triangles]).min(axis=-1) <= 0
        fractions = np.clip(_dot(offsets, edges) / _dot(edges, edges), 0, 1)
        to_edges = offsets - fractions[..., None] * edges
        closest = _dot(to_edges, to_edges).argmin(axis=-1)[..., None, None]
        to_edge = np.take_along_axis(to_edges, closest, axis=-2)[..., 0, :]
        normals = self.normals[triangles]
        to_plane = _dot(offsets[..., 0, :], normals)[..., None] * normals
        return np.where(on_edge[..., None], to_edge, to_plane), on_edge


class RayCaster:
    """This class tests whether points are inside a surface, by the parity of a ray's crossings.

    The triangles need no consistent orientation. Each connected component of the surface, or
    *shell*, is counted separately, so two that overlap give their union. One that lies wholly
    inside another is a cavity.
    """

    def __init__(self, corners: Corners, shells: Indices) -> None:
        self.corners, self.shells = corners @ GENERIC_FRAME, shells
        lower, upper = self.corners[..., :2].min(axis=1), self.corners[..., :2].max(axis=1)
        # The plane normal to the rays is divided into square bins, about half as wide as the
        # triangles. Each bin lists the triangles whose bounding boxes overlap it.
        self.origin, extent = lower.min(axis=0), upper.max(axis=0) - lower.min(axis=0)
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
        self.bins = Ragged.from_pairs(bins, triangles, int(self.shape.prod()))
        self.signs = self._shell_signs(corners)

    def _bin_indices(self, x: Float[np.ndarray, "n 2"]) -> np.ndarray:
        """Return the row and column of the bin that contains each point, or is nearest to it."""
        return np.clip((x - self.origin) // self.width, 0, self.shape - 1).astype(np.int64)

    def _shell_signs(self, corners: Corners) -> Float[np.ndarray, " shells"]:
        """Return -1 for each cavity, a shell nested in an odd number of others, and otherwise 1."""
        n_shells = self.shells.max() + 1
        strides = np.maximum(1, np.bincount(self.shells) // NESTING_SAMPLES)
        order = np.argsort(self.shells, kind="stable")
        samples = order[np.arange(len(order)) % strides[self.shells[order]] == 0]
        points, enclosing = self._enclosing_shells(corners[samples].mean(axis=1))
        sample_shells = self.shells[samples]
        keys, counts = np.unique(sample_shells[points] * n_shells + enclosing, return_counts=True)
        inner, outer = np.divmod(keys, n_shells)
        nested = (counts == np.bincount(sample_shells)[inner]) & (inner != outer)
        return (-1.0) ** np.bincount(inner[nested], minlength=n_shells)

    def __call__(self, x: Points) -> Bool[np.ndarray, " n"]:
        """Return whether each point is inside the surface."""
        points, shells = self._enclosing_shells(x)
        return np.bincount(points, self.signs[shells], len(x)) > 0

    def _enclosing_shells(self, x: Points) -> tuple[Indices, Indices]:
        """Return the indices (point, shell) of every pair in which the shell encloses the point."""
        x, n_shells, keys = x @ GENERIC_FRAME, self.shells.max() + 1, []
        bins = self._bin_indices(x[:, :2]) @ [self.shape[1], 1]
        n_batches = self.bins.counts[bins].sum() // PAIR_BATCH + 1
        for rows in np.array_split(np.arange(len(x)), n_batches):
            offsets, triangles = self.bins.take(bins[rows])
            points = rows[row_indices(offsets)]
            crossed = _ray_hits(self.corners[triangles] - x[points, None])
            keys.append(points[crossed] * n_shells + self.shells[triangles[crossed]])
        pairs, counts = np.unique(np.concatenate(keys), return_counts=True)
        return np.divmod(pairs[counts % 2 == 1], n_shells)


def _ray_hits(corners: Corners) -> Bool[np.ndarray, " triangles"]:
    """Return whether the ray from the origin along the positive z axis crosses each triangle.

    The signed areas a, b and c are the ray's unnormalised barycentric coordinates. Two triangles
    get exactly opposite areas for the edge that they share, so no ray slips between them.
    """
    (xa, ya, za), (xb, yb, zb), (xc, yc, zc) = corners.transpose(1, 2, 0)
    a, b, c = xb * yc - xc * yb, xc * ya - xa * yc, xa * yb - xb * ya
    within = ((a > 0) == (b > 0)) & ((b > 0) == (c > 0))
    return within & ((a * za + b * zb + c * zc) * (a + b + c) > 0)
