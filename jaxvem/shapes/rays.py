"""This module tests whether points are inside a closed triangulated surface, by casting rays.

Compact pieces are found by a grid, and slivers by a tree of oriented boxes. It runs on the host, in
NumPy.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array
from scipy.spatial.transform import Rotation

from jaxvem.arrays.ragged import Indices, Ragged, concat_indices, concat_ranges, row_indices
from jaxvem.shapes.box_tree import TREE_BATCH, BoxTree
from jaxvem.shapes.pieces import Pieces
from jaxvem.shapes.triangles import (
    BATCH,
    Columns,
    Corners,
    Points,
    bounding_box,
    centroids,
    columns,
    in_batches,
)

# Rays run along a direction that no mesh or surface is aligned with, so that they miss every edge.
GENERIC_FRAME = Rotation.from_rotvec([0.0311, 0.0573, 0.0417]).as_matrix()
# A shell is nested in another if about this many samples of it all lie inside the other.
NESTING_SAMPLES = 200


class RayCaster:
    """This class tests whether points are inside a surface, by the parity of a ray's crossings.

    The triangles need no consistent orientation. Each connected component of the surface, or
    *shell*, is counted separately, so two that overlap give their union. One that lies wholly
    inside another is a cavity.
    """

    def __init__(self, pieces: Pieces, shells: Indices) -> None:
        """Index the pieces of a surface, given the shell of each of its original triangles."""
        self.corners, self.shells = in_batches(_turn, pieces.corners), shells[pieces.parents]
        shadows, n_slivers = self.corners[..., :2], pieces.n_slivers
        self.n_shells = int(shells.max()) + 1
        self.slivers = BoxTree(shadows[:n_slivers], pieces.depths) if n_slivers else None
        # A single empty bin serves if there is no compact piece.
        self.origin, self.width, self.shape = np.zeros(2), 1.0, np.ones(2, dtype=np.int64)
        self.bins = Ragged(np.zeros(2, dtype=np.int64), self.shells[:0])
        if n_slivers < len(shadows):
            self._fill_bins(shadows[n_slivers:], n_slivers)
        self.signs = self._shell_signs(pieces.corners) if shells.any() else np.ones(1)

    def _fill_bins(self, shadows: Float[np.ndarray, "n 3 2"], first_piece: int) -> None:
        """Divide the plane normal to the rays into square bins, nearly as wide as the pieces.

        Each bin lists the compact pieces whose bounding boxes overlap it.

        ``shadows`` are those pieces projected onto the plane, and ``first_piece`` is the index of
        the first among all the pieces.
        """
        lower, upper = in_batches(lambda s: (columns(s).min(1).T, columns(s).max(1).T), shadows)
        self.origin = bounding_box(lower)[0]
        extent = bounding_box(upper)[1] - self.origin
        # The second term limits the bins to about four for each piece, however small the pieces.
        self.width = np.sqrt(((upper - lower) ** 2).mean() / 2 + extent.prod() / len(lower) / 4)
        self.shape = (extent / self.width).astype(np.int64) + 1

        def overlaps(low: np.ndarray, high: np.ndarray, pieces: Indices) -> tuple[Indices, Indices]:
            """List the bins that each box of a batch overlaps, each with the box's piece."""
            (i, j), (last_i, last_j) = self._bin_indices(low).T, self._bin_indices(high).T
            rows, strips = (
                np.arange(len(i)).repeat(last_i + 1 - i),
                concat_ranges(i, last_i + 1 - i),
            )
            counts = (last_j + 1 - j)[rows]
            return concat_ranges(strips * self.shape[1] + j[rows], counts), pieces[rows].repeat(
                counts
            )

        pairs = in_batches(overlaps, lower, upper, first_piece + np.arange(len(lower)))
        table = csr_array(
            (np.ones(len(pairs[0]), bool), pairs), (self.shape.prod(), len(self.corners))
        )
        self.bins = Ragged(table.indptr, table.indices)

    def _bin_indices(self, x: Float[np.ndarray, "n 2"]) -> np.ndarray:
        """Return the row and column of the bin that contains each point, or is nearest to it."""
        return np.clip((x - self.origin) / self.width, 0, self.shape - 1).astype(np.int64)

    def _shell_signs(self, corners: Corners) -> Float[np.ndarray, " shells"]:
        """Return -1 for each cavity, a shell nested in an odd number of others, and otherwise 1."""
        n_shells = self.n_shells
        strides = np.maximum(1, np.bincount(self.shells) // NESTING_SAMPLES)
        order = np.argsort(self.shells, kind="stable")
        samples = order[np.arange(len(order)) % strides[self.shells[order]] == 0]
        points, enclosing = self.enclosing_shells(centroids(corners[samples]))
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
        x, n_shells, keys = in_batches(_turn, x), self.n_shells, []
        for points, triangles in self._candidates(x[:, :2]):
            corners = columns(self.corners.take(triangles, axis=0))
            crossed = _ray_hits(corners - x.take(points, axis=0).T[:, None])
            keys.append(points[crossed] * n_shells + self.shells[triangles[crossed]])
        pairs, counts = np.unique(concat_indices(keys), return_counts=True)
        return np.divmod(pairs[counts % 2 == 1], n_shells)

    def _candidates(self, x: Float[np.ndarray, "n 2"]) -> Iterator[tuple[Indices, Indices]]:
        """Yield batches of the pairs (point, piece) in which the point's ray may hit the piece."""
        bins = self._bin_indices(x) @ [self.shape[1], 1]
        n_pairs = (self.bins.offsets[bins + 1] - self.bins.offsets[bins]).sum()
        for rows in np.array_split(np.arange(len(x)), n_pairs // (2 * BATCH) + 1):
            offsets, triangles = self.bins.take(bins[rows])
            yield rows[row_indices(offsets)], triangles
        if self.slivers is not None:
            for start in range(0, len(x), TREE_BATCH):
                points, triangles = self.slivers.containing(x[start : start + TREE_BATCH])
                yield start + points, triangles


def _turn(x: Float[np.ndarray, "*n 3"]) -> Float[np.ndarray, "*n 3"]:
    """Return the coordinates of points in the frame whose z axis is the rays' direction."""
    return (x.reshape(-1, 3) @ GENERIC_FRAME).reshape(x.shape)


def _ray_hits(corners: Columns) -> Bool[np.ndarray, " triangles"]:
    """Return whether the ray from the origin along the positive z axis crosses each triangle.

    The signed areas a, b and c are the ray's unnormalised barycentric coordinates. Two triangles
    get exactly opposite areas for the edge that they share, so no ray slips between them.
    """
    (xa, xb, xc), (ya, yb, yc), (za, zb, zc) = corners
    a, b, c = xb * yc - xc * yb, xc * ya - xa * yc, xa * yb - xb * ya
    within = ((a > 0) == (b > 0)) & ((b > 0) == (c > 0))
    return within & ((a * za + b * zb + c * zc) * (a + b + c) > 0)
