"""This module divides the triangles of a surface into the pieces that its searches index.

A search finds a compact piece by its centroid, so large triangles are bisected. Slivers would need
too many bisections, and are kept whole for a tree of oriented boxes. It runs on the host, in NumPy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import Indices
from jaxvem.shapes.box_tree import bundle
from jaxvem.shapes.triangles import Corners, Points, area_vectors, centroids, longest_edges, norm

# Long triangles are bisected until there are about this many, or twice as many as at first.
MIN_TRIANGLES = 40_000
# That stops earlier once there are enough, and none is over this many times the median length.
MAX_LENGTH_RATIO = 2
# A sliver is longer than SLIVER_ASPECT times its height, and SLIVER_LENGTH times the side of a
# square with the mean area of the bisected triangles.
SLIVER_ASPECT, SLIVER_LENGTH = 16, 4


def bisect_triangles(
    corners: Corners, lengths: Float[np.ndarray, " triangles"], count: int
) -> tuple[Corners, Indices]:
    """Bisect the longest triangles repeatedly, so that all of a triangle is near its centroid.

    ``lengths`` are those of their longest edges. They grow to about ``count``, or to at most twice
    their number. Return the new corners, and the original triangle that each comes from.
    """
    parents, max_count = np.arange(len(corners)), max(count, 2 * len(corners))
    limit = MAX_LENGTH_RATIO * np.median(lengths) if 2 * len(corners) > count else 0
    while lengths.max() > limit:
        # Each pass bisects every triangle whose longest edge is close to the longest of all.
        long = np.flatnonzero(lengths > 0.7 * lengths.max())
        if len(corners) + len(long) > max_count:
            break
        # Rotate the corners of each long triangle so that its longest edge runs from a to b.
        a, b, c = corners[long, (longest_edges(corners[long])[1] + np.arange(3)[:, None]) % 3]
        first, second = np.stack([a, (a + b) / 2, c], axis=1), np.stack([(a + b) / 2, b, c], axis=1)
        corners, parents = np.r_[corners, second], np.r_[parents, parents[long]]
        lengths = np.r_[lengths, longest_edges(second)[0]]
        corners[long], lengths[long] = first, longest_edges(first)[0]
    return corners, parents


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
        """Divide triangles into about ``count`` pieces, or at most twice as many as they are."""
        areas, lengths = norm(area_vectors(corners)), longest_edges(corners)[0]
        is_sliver = lengths**2 > 2 * SLIVER_ASPECT * areas
        is_sliver &= lengths**2 > SLIVER_LENGTH**2 * areas.sum() / max(count, len(areas))
        slivers, others = np.flatnonzero(is_sliver), np.flatnonzero(~is_sliver)
        order, depths = bundle(corners.take(slivers, axis=0))
        slivers, small = slivers[order], corners.take(others, axis=0)
        if len(others):
            small, parents = bisect_triangles(small, lengths[others], count)
            others = others[parents]
        pieces = np.r_[corners.take(slivers, axis=0), small] if len(slivers) else small
        return cls(pieces, np.r_[slivers, others], depths)

    def samples(self) -> Points:
        """Return points spread over the surface: centroids, and points scattered on the slivers."""
        slivers, areas = self.corners[: self.n_slivers], norm(area_vectors(self.corners))
        counts = np.ceil(MIN_TRIANGLES * areas[: self.n_slivers] / areas.sum()).astype(np.int64)
        weights = np.random.default_rng(0).dirichlet(np.ones(3), counts.sum())
        scattered = np.einsum("ni,nij->nj", weights, np.repeat(slivers, counts, axis=0))
        return np.r_[scattered, centroids(self.corners[self.n_slivers :])]
