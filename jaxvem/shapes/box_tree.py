"""This module searches long thin triangles, by a bounding volume hierarchy of oriented boxes.

Grids and k-d trees suit compact triangles only: a sliver is far from its centroid, and fills little
of an axis-aligned box. All the queries of a batch descend the tree together, in NumPy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import Indices, offsets_of, row_indices, row_positions

SPLITS = 2  # a node is halved this many times, which gives its children
BRANCHES = 2**SPLITS
PADDING = 1e-12  # boxes grow by this fraction of the largest coordinate, to cover rounding errors
MISSING_CHILD = (0, 0, -np.inf, 0, -1)  # its value in each field of a Level


def bundle(corners: Float[np.ndarray, "triangles 3 3"]) -> tuple[Indices, Indices]:
    """Halve a set of triangles recursively into bundles that have similar positions and directions.

    A triangle's features are the midpoint and direction of its longest edge. Each bundle is split
    at the middle of the range of the feature that varies most in it.

    Returns:
        An order of the triangles in which every bundle is consecutive, and for each triangle in
        that order, the depth of the largest bundle that begins with it.
    """
    order = np.arange(len(corners))
    edges = np.roll(corners, -1, axis=1) - corners
    longest = np.linalg.norm(edges, axis=2).argmax(axis=1)
    start, edge = corners[order, longest], edges[order, longest]
    i, j = np.triu_indices(3)  # the products of an edge's components do not depend on its sign
    directions = edge[:, i] * edge[:, j] / (2 * np.linalg.norm(edge, axis=1, keepdims=True))
    features, depths, depth = np.c_[start + edge / 2, directions], np.where(order, -1, 0), 0
    while (is_inner := depths < 0).any():
        active = np.flatnonzero(is_inner | np.roll(is_inner, -1))  # in bundles of two or more
        starts, runs = np.flatnonzero(~is_inner[active]), np.cumsum(~is_inner[active]) - 1
        values, counts = features[order[active]], np.bincount(runs)
        lower, upper = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
        axis = (upper - lower).argmax(axis=1)[runs]
        is_upper = values[np.arange(len(runs)), axis] > ((lower + upper) / 2)[runs, axis]
        is_tied = np.bincount(runs, is_upper) == 0
        is_upper |= is_tied[runs] & (2 * row_positions(runs) >= counts[runs])
        order[active] = order[active[np.argsort(2 * runs + is_upper, kind="stable")]]
        depths[active[starts] + np.bincount(runs, ~is_upper).astype(int)] = (depth := depth + 1)
    return order, depths


class Level(NamedTuple):
    """A level of the tree has a row for each parent, which describes all its children.

    A missing child has a box that is infinitely far from every point.
    """

    axes: Float[np.ndarray, "parents d d*branches"]
    centres: Float[np.ndarray, "parents d*branches"]  # measured along the axes
    halves: Float[np.ndarray, "parents d*branches"]  # half the widths
    triangles: Int[np.ndarray, "parents branches"]  # the middle triangle of each child
    rows: Int[np.ndarray, "parents branches"]  # each child's row in the next level, or -1: a leaf

    def squared_distances(
        self, x: Float[np.ndarray, "n d"], parents: Indices
    ) -> Float[np.ndarray, "n branches"]:
        """Return the squared distance from each point to the box of each child of its parent."""
        excess = np.einsum("nij,ni->nj", self.axes.take(parents, axis=0), x)
        excess -= self.centres.take(parents, axis=0)
        np.abs(excess, out=excess)
        excess -= self.halves.take(parents, axis=0)
        excess = np.maximum(excess, 0, out=excess).reshape(len(x), x.shape[1], BRANCHES)
        return np.einsum("nij,nij->nj", excess, excess)


class BoxTree:
    """This tree bounds bundles of triangles, in the plane or in space, by boxes on principal axes.

    Args:
        corners: The triangles, in the order that ``bundle`` gives.
        depths: The depths that ``bundle`` gives.
    """

    def __init__(self, corners: Float[np.ndarray, "triangles 3 d"], depths: Indices) -> None:
        self.levels: list[Level] = []
        active, padding = np.arange(len(corners)), PADDING * abs(corners).max()
        while len(active):
            depth = SPLITS * len(self.levels)
            starts = np.flatnonzero(depths[active] <= depth + SPLITS)
            counts = np.diff(starts, append=len(active))
            parents = np.cumsum(depths[active[starts]] <= depth) - 1
            axes, centres, halves = _fit_boxes(corners[active], counts)
            rows = np.where(counts > 1, np.cumsum(counts > 1) - 1, -1)
            children = axes, centres, halves + padding, active[starts + counts // 2], rows
            self.levels.append(Level(*map(_by_parent, children, [parents] * 5, MISSING_CHILD)))
            active = active[np.repeat(counts > 1, counts)]

    def containing(self, x: Float[np.ndarray, "n d"]) -> tuple[Indices, Indices]:
        """Return every pair of a point and a triangle whose box contains it."""
        points, nodes, found = np.arange(len(x)), np.zeros(len(x), dtype=np.int64), []
        for level in self.levels:
            hits = np.flatnonzero(level.squared_distances(x.take(points, axis=0), nodes) == 0)
            points, children = points[hits // BRANCHES], children_of(nodes, hits)
            is_leaf = (nodes := level.rows.take(children)) < 0
            found.append((points[is_leaf], level.triangles.take(children[is_leaf])))
            points, nodes = points[~is_leaf], nodes[~is_leaf]
        points, triangles = map(np.concatenate, zip(*found, strict=True))
        return points, triangles


def children_of(parents: Indices, hits: Indices) -> Indices:
    """Convert flat indices into ``squared_distances`` to flat indices into a level's children."""
    return BRANCHES * parents[hits // BRANCHES] + hits % BRANCHES


def _by_parent(values: np.ndarray, parents: Indices, missing: float) -> np.ndarray:
    """Gather the values of each parent's children along the last axis of one row."""
    table = np.full((parents[-1] + 1, BRANCHES, *values.shape[1:]), missing, values.dtype)
    table[parents, row_positions(parents)] = values
    return np.moveaxis(table, 1, -1).reshape(len(table), *values.shape[1:-1], -1)


def _fit_boxes(corners: Float[np.ndarray, "triangles 3 d"], counts: Indices) -> list[np.ndarray]:
    """Return the principal axes of runs of triangles, and their centres and half-widths on them."""
    starts, runs = offsets_of(counts)[:-1], row_indices(offsets_of(counts))
    means = np.add.reduceat(corners.mean(axis=1), starts) / counts[:, None]
    offsets = corners - means[runs, None]
    axes = np.linalg.eigh(np.add.reduceat(offsets.swapaxes(1, 2) @ offsets, starts))[1]
    local = (corners @ axes[runs]).reshape(-1, corners.shape[2])
    lower, upper = np.minimum.reduceat(local, 3 * starts), np.maximum.reduceat(local, 3 * starts)
    return [axes, (lower + upper) / 2, (upper - lower) / 2]
