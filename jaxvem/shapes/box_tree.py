"""This module searches long thin triangles, by a bounding volume hierarchy of oriented boxes.

Grids and k-d trees suit compact triangles only: a sliver is far from its centroid, and fills little
of an axis-aligned box. All the queries of a batch descend the tree together, in NumPy.
"""

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import Indices

BRANCHES = 4  # the number of children of a node, which must be a power of two
PADDING = 1e-12  # boxes grow by this fraction of the largest coordinate, to cover rounding errors


def spatial_order(corners: Float[np.ndarray, "triangles 3 3"]) -> Indices:
    """Order triangles so that each aligned run of 2^k of them is a bundle of similar ones.

    A triangle is described by the midpoint and direction of its longest edge. Each run is sorted by
    the feature that varies most in it, and then halved.
    """
    order = np.arange(n := len(corners))
    edges = np.roll(corners, -1, axis=1) - corners
    longest = np.linalg.norm(edges, axis=2).argmax(axis=1)
    start, edge = corners[order, longest], edges[order, longest]
    i, j = np.triu_indices(3)  # the products of an edge's components do not depend on its sign
    directions = edge[:, i] * edge[:, j] / (2 * np.linalg.norm(edge, axis=1, keepdims=True))
    features = np.c_[start + edge / 2, directions]
    for level in range((n - 1).bit_length(), 1, -1):
        starts, runs = np.arange(0, n, 2**level), np.arange(n) >> level
        lower = np.minimum.reduceat(features, starts)
        spread = np.maximum.reduceat(features, starts) - lower
        axis = spread.argmax(axis=1)[runs]
        keys = (features[np.arange(n), axis] - lower[runs, axis]) / (spread[runs, axis] + 1e-300)
        moves = np.argsort(2 * runs + keys)
        order, features = order[moves], features[moves]
    return order


class BoxTree:
    """This tree bounds runs of triangles, in the plane or in space, by boxes on principal axes.

    Attributes:
        spans: The number of triangles in a node at each level, from the root's children down to 1.
            Node i of a level begins with triangle i × span.
    """

    def __init__(self, corners: Float[np.ndarray, "triangles 3 d"]) -> None:
        self.spans = [1]
        while self.spans[0] * BRANCHES < len(corners):
            self.spans.insert(0, self.spans[0] * BRANCHES)
        self.levels = [_fit_boxes(corners, span) for span in self.spans]

    def squared_distances(
        self, level: int, x: Float[np.ndarray, "n d"], parents: Indices
    ) -> Float[np.ndarray, "n branches"]:
        """Return the squared distance from each point to the box of each child of its parent."""
        axes, centres, halves = (array.take(parents, axis=0) for array in self.levels[level])
        excess = np.einsum("nij,ni->nj", axes, x)
        excess -= centres
        np.abs(excess, out=excess)
        excess -= halves
        excess = np.maximum(excess, 0, out=excess).reshape(len(x), x.shape[1], BRANCHES)
        return np.einsum("nij,nij->nj", excess, excess)

    def containing(self, x: Float[np.ndarray, "n d"]) -> tuple[Indices, Indices]:
        """Return every pair of a point and a triangle whose box contains it."""
        points, nodes = np.arange(len(x)), np.zeros(len(x), dtype=np.int64)
        for level in range(len(self.levels)):
            rows, children = np.nonzero(self.squared_distances(level, x[points], nodes) == 0)
            points, nodes = points[rows], BRANCHES * nodes[rows] + children
        return points, nodes


def _fit_boxes(corners: Float[np.ndarray, "triangles 3 d"], span: int) -> list[np.ndarray]:
    """Return the axes of the box of each run of triangles, and its centre and half-widths on them.

    Each row holds the children of one node. Missing children are infinitely far from every point.
    """
    n, _, d = corners.shape
    starts, runs = np.arange(0, n, span), np.arange(n) // span
    means = np.add.reduceat(corners.mean(axis=1), starts) / np.bincount(runs)[:, None]
    offsets = corners - means[runs, None]
    axes = np.linalg.eigh(np.add.reduceat(offsets.swapaxes(1, 2) @ offsets, starts))[1]
    local = (corners @ axes[runs]).reshape(-1, d)
    lower, upper = np.minimum.reduceat(local, 3 * starts), np.maximum.reduceat(local, 3 * starts)
    halves = (upper - lower) / 2 + PADDING * abs(corners).max()

    def by_parent(array: np.ndarray, fill: float) -> np.ndarray:
        padding = np.full((-len(array) % BRANCHES, *array.shape[1:]), fill)
        children = np.concatenate([array, padding]).reshape(-1, BRANCHES, *array.shape[1:])
        return np.moveaxis(children, 1, -1).reshape(len(children), *array.shape[1:-1], -1)

    return [by_parent(axes, 0), by_parent((lower + upper) / 2, 0), by_parent(halves, -np.inf)]
