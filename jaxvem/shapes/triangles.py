"""Queries on a closed surface of triangles: the nearest point, and what is inside. Host work."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from jaxvem.arrays.ragged import Indices, Ragged, offsets_of, owners, spans

Corners = Float[np.ndarray, "triangles 3 3"]
Points = Float[np.ndarray, "n 3"]

# Pairs of a point and a triangle that are tested at once, which stay in the cache.
PAIR_BATCH = 30_000
# Long triangles are halved until there are this many, or twice as many as were given.
FEWEST_TRIANGLES = 40_000
# The triangles with the nearest centroids are tried first. If the nearest point is then on an edge,
# more are, unless it is this many times the longest edge away and so can hardly come nearer.
CANDIDATES, MORE_CANDIDATES, FAR = 3, 24, 1.5
# Further away, a centroid serves that is within this share of the least distance.
FAR_ERROR = 0.2
# Rays run along a direction that no mesh or surface is aligned with, so that they miss every edge.
GENERIC_FRAME = Rotation.from_rotvec([0.0311, 0.0573, 0.0417]).as_matrix()
# Points of a shell that must all lie in another, for it to be a cavity of that one.
NESTING_SAMPLES = 200


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def halved(corners: Corners) -> tuple[Corners, Indices]:
    """Cut across their longest edges, so that each is near its centroid; and the parent of each."""
    parents, most = np.arange(len(corners)), max(FEWEST_TRIANGLES, 2 * len(corners))
    while True:
        lengths = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
        long = lengths.max(axis=1) > 0.7 * lengths.max()
        if len(corners) + long.sum() > most:
            return corners, parents
        order = (lengths[long].argmax(axis=1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(corners[long], order[..., None], axis=1).swapaxes(0, 1)
        halves = np.stack([a, (a + b) / 2, c], axis=1), np.stack([(a + b) / 2, b, c], axis=1)
        corners = np.concatenate([corners[~long], *halves])
        parents = np.r_[parents[~long], parents[long], parents[long]]


class Nearest(NamedTuple):
    points: Points
    triangles: Indices
    on_edge: Bool[np.ndarray, " n"]


class NearestPoints:
    def __init__(self, corners: Corners) -> None:
        self.corners, self.edges = corners, np.roll(corners, -1, axis=1) - corners
        normals = np.cross(self.edges[:, 0], self.edges[:, 1])
        self.normals = normals / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None]
        self.inwards = np.cross(self.normals[:, None], self.edges)
        self.reach = FAR * np.sqrt(_dot(self.edges, self.edges).max())
        self.tree = KDTree(corners.mean(axis=1), compact_nodes=False)

    def __call__(self, x: Points) -> Nearest:
        """Exact near the surface. Far from it, where a search is slow, it may be a near miss."""
        distances, candidates = self.tree.query(x, CANDIDATES, distance_upper_bound=self.reach)
        far = np.isinf(distances[:, 0])
        candidates[far, 0] = self.tree.query(x[far], eps=FAR_ERROR)[1]
        candidates = np.where(np.isinf(distances), candidates[:, :1], candidates)
        nearest = self._best(x, candidates)
        again = np.flatnonzero(nearest.on_edge & ~far)
        better = self._best(x[again], self.tree.query(x[again], MORE_CANDIDATES)[1])
        for array, values in zip(nearest, better, strict=True):
            array[again] = values
        return nearest

    def _best(self, x: Points, candidates: np.ndarray) -> Nearest:
        batches = []
        for rows in np.array_split(np.arange(len(x)), candidates.size // PAIR_BATCH + 1):
            gaps, on_edge = self._gaps(x[rows, None], candidates[rows])
            best = np.arange(len(rows)), _dot(gaps, gaps).argmin(axis=1)
            batches.append((x[rows] - gaps[best], candidates[rows][best], on_edge[best]))
        return Nearest(*map(np.concatenate, zip(*batches, strict=True)))

    def _gaps(self, x: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From each triangle's nearest point to x, and whether that point is on its border."""
        offsets, edges = x[..., None, :] - self.corners[triangles], self.edges[triangles]
        on_edge = _dot(offsets, self.inwards[triangles]).min(axis=-1) <= 0
        shares = np.clip(_dot(offsets, edges) / _dot(edges, edges), 0, 1)
        to_edges = offsets - shares[..., None] * edges
        closest = _dot(to_edges, to_edges).argmin(axis=-1)[..., None, None]
        to_edge = np.take_along_axis(to_edges, closest, axis=-2)[..., 0, :]
        normals = self.normals[triangles]
        to_plane = _dot(offsets[..., 0, :], normals)[..., None] * normals
        return np.where(on_edge[..., None], to_edge, to_plane), on_edge


class Interior:
    """By the parity of the triangles that a ray crosses, which needs no orientation.

    Each connected *shell* counts by itself, so two that overlap give their union. One that lies
    wholly in another is a cavity.
    """

    def __init__(self, corners: Corners, shells: Indices) -> None:
        self.corners, self.shells = corners @ GENERIC_FRAME, shells
        lower, upper = self.corners[..., :2].min(axis=1), self.corners[..., :2].max(axis=1)
        # The rays' plane is divided into square bins, about half as wide as the triangles.
        self.origin, extent = lower.min(axis=0), upper.max(axis=0) - lower.min(axis=0)
        self.width = np.sqrt(
            (((upper - lower) ** 2).mean() + extent.max() ** 2 / len(lower) / 4) / 4
        )
        self.shape = (extent // self.width).astype(np.int64) + 1
        first, last = self._bins(lower), self._bins(upper)
        counts = last - first + 1
        triangles = owners(offsets_of(counts.prod(axis=1)))
        steps = np.divmod(spans(0 * counts[:, 0], counts.prod(axis=1)), counts[triangles, 1])
        bins = (first[triangles] + np.column_stack(steps)) @ [self.shape[1], 1]
        self.bins = Ragged.from_pairs(bins, triangles, int(self.shape.prod()))
        self.signs = self._shell_signs(corners)

    def _bins(self, x: Float[np.ndarray, "n 2"]) -> np.ndarray:
        return np.clip((x - self.origin) // self.width, 0, self.shape - 1).astype(np.int64)

    def _shell_signs(self, corners: Corners) -> Float[np.ndarray, " shells"]:
        """-1 for a cavity, which lies in an odd number of other shells."""
        n_shells = self.shells.max() + 1
        every = np.maximum(1, np.bincount(self.shells) // NESTING_SAMPLES)
        order = np.argsort(self.shells, kind="stable")
        samples = order[np.arange(len(order)) % every[self.shells[order]] == 0]
        points, around = self._enclosing(corners[samples].mean(axis=1))
        own = self.shells[samples]
        keys, counts = np.unique(own[points] * n_shells + around, return_counts=True)
        inner, outer = np.divmod(keys, n_shells)
        nested = (counts == np.bincount(own)[inner]) & (inner != outer)
        return (-1.0) ** np.bincount(inner[nested], minlength=n_shells)

    def __call__(self, x: Points) -> Bool[np.ndarray, " n"]:
        points, shells = self._enclosing(x)
        return np.bincount(points, self.signs[shells], len(x)) > 0

    def _enclosing(self, x: Points) -> tuple[Indices, Indices]:
        """The pairs of a point and a shell that holds it."""
        x, n_shells, keys = x @ GENERIC_FRAME, self.shells.max() + 1, []
        bins = self._bins(x[:, :2]) @ [self.shape[1], 1]
        n_batches = self.bins.counts[bins].sum() // PAIR_BATCH + 1
        for rows in np.array_split(np.arange(len(x)), n_batches):
            offsets, triangles = self.bins.take(bins[rows])
            points = rows[owners(offsets)]
            crossed = _crossed_above(self.corners[triangles] - x[points, None])
            keys.append(points[crossed] * n_shells + self.shells[triangles[crossed]])
        pairs, counts = np.unique(np.concatenate(keys), return_counts=True)
        return np.divmod(pairs[counts % 2 == 1], n_shells)


def _crossed_above(corners: Corners) -> Bool[np.ndarray, " triangles"]:
    """Whether the ray from the origin along z crosses each.

    Two triangles get exactly opposite areas for the edge that they share, so no ray slips between.
    """
    (xa, ya, za), (xb, yb, zb), (xc, yc, zc) = corners.transpose(1, 2, 0)
    a, b, c = xb * yc - xc * yb, xc * ya - xa * yc, xa * yb - xb * ya
    within = ((a > 0) == (b > 0)) & ((b > 0) == (c > 0))
    return within & ((a * za + b * zb + c * zc) * (a + b + c) > 0)
