"""This module searches long thin triangles, by a bounding volume hierarchy of oriented boxes.

Grids and k-d trees suit compact triangles only: a sliver is far from its centroid, and fills little
of an axis-aligned box. All the queries of a batch descend the tree together, in NumPy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import Indices, offsets_of, row_indices, row_positions, run_starts
from jaxvem.shapes.triangles import (
    Corners,
    columns,
    cross_columns,
    dot_columns,
    edge_columns,
    in_batches,
    longest_edges,
    unit,
)

SPLITS = 2  # a node is halved this many times, which gives its children
BRANCHES = 2**SPLITS
MAX_ALIKE = 16  # a bundle of up to this many triangles takes the axes of its middle one
MAX_TASK = (
    20_000  # the bundles that are halved together have about this many triangles, to fit the cache
)
TREE_BATCH = 2000  # the number of points that descend a tree together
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
    order, depths = np.arange(len(corners)), np.where(np.arange(len(corners)), -1, 0)
    # A task holds some whole bundles of two or more triangles: their places, features and depth.
    tasks = [(order.copy(), columns(in_batches(_features, corners)), 0)] * (len(corners) > 1)
    while tasks:
        active, features, depth = tasks.pop()
        starts = np.flatnonzero(depths[active] >= 0)
        if len(active) > MAX_TASK and len(starts) > 1:
            halves = np.s_[: starts[len(starts) // 2]], np.s_[starts[len(starts) // 2] :]
            tasks += [(active[half], features[:, half].copy(), depth) for half in halves]
            continue
        shuffle, sizes = _halve(features, starts)
        order[active], depths[active[starts + sizes[:, 0]]] = order[active[shuffle]], depth + 1
        if (stays := (sizes.ravel() > 1).repeat(sizes.ravel())).any():
            tasks.append((active[stays], features.take(shuffle[stays], axis=1), depth + 1))
    return order, depths


def _halve(
    features: Float[np.ndarray, "features n"], starts: Indices
) -> tuple[Indices, Int[np.ndarray, "runs 2"]]:
    """Return the order that puts the lower half of each run before its upper, and their sizes."""
    n, runs = features.shape[1], np.arange(len(starts))
    counts, places = np.diff(starts, append=n), np.arange(n)
    lower, upper = (f.reduceat(features, starts, axis=1) for f in (np.minimum, np.maximum))
    axis = (upper - lower).argmax(axis=0)
    middles = (lower[axis, runs] + upper[axis, runs]) / 2
    is_upper = features.take(n * axis.repeat(counts) + places) > middles.repeat(counts)
    is_tied = ~np.logical_or.reduceat(is_upper, starts)
    is_upper |= places >= np.where(is_tied, starts + counts // 2, n).repeat(counts)
    halves = 2 * runs.repeat(counts) + is_upper
    return np.argsort(halves, kind="stable"), np.bincount(halves).reshape(-1, 2)


def _features(corners: Corners) -> Float[np.ndarray, "triangles 9"]:
    """Return the midpoint of each triangle's longest edge, and six numbers for its direction."""
    rows, (lengths, longest) = np.arange(len(corners)), longest_edges(corners)
    start, end = corners[rows, longest], corners[rows, (longest + 1) % 3]
    i, j = np.triu_indices(3)  # the products of an edge's components do not depend on its sign
    directions = (end - start)[:, i] * (end - start)[:, j] / (2 * lengths[:, None])
    return np.c_[(start + end) / 2, directions]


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
    """This tree bounds bundles of triangles, in the plane or in space, by oriented boxes.

    Args:
        corners: The triangles, in the order that ``bundle`` gives.
        depths: The depths that ``bundle`` gives.
    """

    def __init__(self, corners: Float[np.ndarray, "triangles 3 d"], depths: Indices) -> None:
        self.levels: list[Level] = []
        active, padding = np.arange(len(corners)), PADDING * abs(corners).max()
        corners = np.ascontiguousarray(corners)
        while len(active):
            depth = SPLITS * len(self.levels)
            starts = np.flatnonzero(depths[active] <= depth + SPLITS)
            counts = np.diff(starts, append=len(active))
            parents = np.cumsum(depths[active[starts]] <= depth) - 1
            axes, centres, halves = _fit_boxes(corners, counts)
            rows = np.where(counts > 1, np.cumsum(counts > 1) - 1, -1)
            children = axes, centres, halves + padding, active[starts + counts // 2], rows
            places = [(parents, row_positions(parents))] * len(children)
            self.levels.append(Level(*map(_by_parent, children, places, MISSING_CHILD)))
            if not (stays := np.repeat(counts > 1, counts)).all():
                active, corners = active[stays], corners.compress(stays, axis=0)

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


def _by_parent(values: np.ndarray, places: tuple[Indices, Indices], missing: float) -> np.ndarray:
    """Gather values into one row for each parent, given each child's parent and its place there."""
    table = np.full((places[0][-1] + 1, *values.shape[1:], BRANCHES), missing, values.dtype)
    table[places[0], ..., places[1]] = values
    return table.reshape(len(table), *values.shape[1:-1], -1)


def _fit_boxes(corners: Float[np.ndarray, "triangles 3 d"], counts: Indices) -> list[np.ndarray]:
    """Return the axes of runs of triangles, and their centres and half-widths on them."""
    starts, large = offsets_of(counts)[:-1], np.flatnonzero(counts > MAX_ALIKE)
    axes = in_batches(lambda rows: _own_axes(corners.take(rows, axis=0)), starts + counts // 2)
    if len(large):
        # The principal axes of a large run are estimated from evenly spaced triangles of it.
        steps = np.outer(counts[large] - 1, np.linspace(0, 1, MAX_ALIKE)).astype(np.int64)
        x = corners.take(starts[large, None] + steps, axis=0).reshape(len(large), -1, axes.shape[1])
        x -= x.mean(axis=1, keepdims=True)
        axes[large] = np.linalg.eigh(x.swapaxes(1, 2) @ x)[1]

    def bound(batch: np.ndarray, runs: Indices) -> tuple[np.ndarray, np.ndarray, Indices]:
        """Return the bounds of the part of each run that is in one batch, and that run."""
        frames, firsts = columns(axes.take(runs, axis=0)), np.flatnonzero(run_starts(runs))
        local = np.einsum("jin,ikn->kjn", frames, columns(batch))
        lower, upper = (f.reduceat(f.reduce(local), firsts, 1).T for f in (np.minimum, np.maximum))
        return lower, upper, runs[firsts]

    lower, upper, runs = in_batches(bound, corners, row_indices(offsets_of(counts)))
    firsts = np.flatnonzero(run_starts(runs))
    lower, upper = np.minimum.reduceat(lower, firsts), np.maximum.reduceat(upper, firsts)
    return [axes, (lower + upper) / 2, (upper - lower) / 2]


def _own_axes(corners: Float[np.ndarray, "n 3 d"]) -> Float[np.ndarray, "n d d"]:
    """Return orthonormal columns along each triangle's longest edge, across it, and normal to it.

    A triangle without area gets some zero columns, and so a box that is unbounded across it.
    """
    edges = edge_columns(columns(corners))
    longest = dot_columns(edges, edges).argmax(axis=0)
    along = unit(edges[:, longest, np.arange(len(corners))].T).T
    if len(along) == 2:
        return np.array([along, [-along[1], along[0]]]).T
    across = unit(cross_columns(cross_columns(edges[:, 0], edges[:, 1]), along).T).T
    return np.array([along, across, cross_columns(along, across)]).T
