"""The common refinement of two polygonal meshes of one plane.

Their edges are cut where they meet, and the faces of the resulting graph are traced out.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Indices, Ragged, components, distinct, joined, owners
from jaxvem.mesh.geometry import row_sums
from jaxvem.mesh.loops import EdgePoints, cycles_of, with_edge_points

Plane = Complex[np.ndarray, " nodes"]
Edges = Int[np.ndarray, "edges 2"]


class Overlay(NamedTuple):
    """New nodes are numbered on from the given ones."""

    meetings: tuple[Edges, Edges]  # for each new node, the edge of each mesh that it lies on
    on_edges: tuple[EdgePoints, EdgePoints]  # the nodes, new or not, within each mesh's edges
    loops: Ragged  # anticlockwise
    parents: tuple[Indices, Indices]  # each loop's face of each mesh, or -1 if it is outside that


def overlay(nodes: Plane, meshes: tuple[Ragged, Ragged], tolerance: float) -> Overlay:
    """The meshes' loops run anticlockwise, and share the nodes that coincide."""
    edges = [np.unique(np.sort(loops.edges()), axis=0) for loops in meshes]
    first, second = (own[rows] for own, rows in zip(edges, _near_pairs(nodes, *edges), strict=True))
    views = _view(nodes, first, second), _view(nodes, second, first)
    meet = views[0].straddles(tolerance) & views[1].straddles(tolerance)
    new = len(nodes) + np.arange(meet.sum())
    on_first, on_second = (view.points_within(meet, new, tolerance) for view in views)
    start, end = nodes[first[meet]].T
    nodes = np.r_[nodes, start + on_first.shares[: len(new)] * (end - start)]
    refined = with_edge_points(meshes[0], on_first), with_edge_points(meshes[1], on_second)
    return Overlay((first[meet], second[meet]), (on_first, on_second), *_faces(nodes, refined))


def _near_pairs(nodes: Plane, first: Edges, second: Edges) -> tuple[Indices, Indices]:
    """Two edges can meet only if their middles are no further apart than the longer is long."""

    def within_reach(own: Edges, others: Edges) -> tuple[Indices, Indices]:
        middles = (nodes[edges].mean(axis=1)[:, None].view(float) for edges in (others, own))
        reaches = 1.01 * abs(np.diff(nodes[own])[:, 0])
        lists = KDTree(next(middles)).query_ball_point(next(middles), reaches)
        rows = np.repeat(np.arange(len(own)), np.fromiter(map(len, lists), np.int64))
        return rows, np.fromiter(chain.from_iterable(lists), np.int64)

    pairs = np.hstack([within_reach(first, second), within_reach(second, first)[::-1]])
    return np.divmod(distinct(pairs[0] * len(second) + pairs[1]), len(second))


class _View(NamedTuple):
    """The two ends of other edges, as each edge sees them."""

    edges: Edges
    others: Edges
    shares: Float[np.ndarray, "edges 2"]  # of the way along the edge
    heights: Float[np.ndarray, "edges 2"]  # to its left

    def straddles(self, tolerance: float) -> Bool[np.ndarray, " edges"]:
        return (self.heights.min(axis=1) < -tolerance) & (self.heights.max(axis=1) > tolerance)

    def points_within(self, meet: np.ndarray, new: Indices, tolerance: float) -> EdgePoints:
        """The ``new`` nodes where edges meet, and then the ends of others that lie on an edge."""
        (first, second), (start, end) = self.heights[meet].T, self.shares[meet].T
        shares = start + first / (first - second) * (end - start)
        is_end = (self.others[:, :, None] == self.edges[:, None]).any(axis=2)
        touches = (abs(self.heights) <= tolerance) & (abs(self.shares - 0.5) < 0.5) & ~is_end
        rows, ends = np.nonzero(touches)
        keys = np.column_stack([self.edges[rows], self.others[rows, ends]])
        once = np.unique(keys, axis=0, return_index=True)[1]
        rows, ends = rows[once], ends[once]
        return EdgePoints(
            points=np.r_[new, self.others[rows, ends]],
            edges=np.r_[self.edges[meet], self.edges[rows]],
            shares=np.r_[shares, self.shares[rows, ends]],
        )


def _view(nodes: Plane, edges: Edges, others: Edges) -> _View:
    start, chords = nodes[edges[:, :1]], np.diff(nodes[edges])
    local = (nodes[others] - start) / chords
    return _View(edges, others, local.real, local.imag * abs(chords))


def _faces(nodes: Plane, meshes: tuple[Ragged, Ragged]) -> tuple[Ragged, tuple[Indices, Indices]]:
    """Of a graph whose edges meet only at nodes. A *half-edge* has its face on its left."""
    own_keys = [loops.edges() @ [len(nodes), 1] for loops in meshes]
    backwards = [loops.edges() @ [1, len(nodes)] for loops in meshes]
    keys = distinct(joined([*own_keys, *backwards]))
    starts, ends = np.divmod(keys, len(nodes))
    opposite = np.searchsorted(keys, ends * len(nodes) + starts)
    # On arriving at a node, leave by the half-edge that is next clockwise from the way back.
    order = np.lexsort((-np.angle(nodes[ends] - nodes[starts]), starts))
    fans = Ragged(np.flatnonzero(np.diff(starts[order], prepend=-1, append=-1)), order).edges()
    following = np.empty_like(order)
    following[opposite[fans[:, 0]]] = fans[:, 1]
    offsets, half_edges = cycles_of(following)
    cycle = owners(offsets)[np.argsort(half_edges)]

    def parents(loops: Ragged, own: Indices) -> Indices:
        """The cycles that none of this mesh's edges parts are in one of its faces."""
        faces = np.full(len(keys), -1)
        faces[np.searchsorted(keys, own)] = owners(loops.offsets)
        foreign = np.flatnonzero((faces < 0) & (faces[opposite] < 0))
        regions = components(len(offsets) - 1, cycle[foreign], cycle[opposite[foreign]])
        found = np.full(regions.max() + 1, -1)
        np.maximum.at(found, regions[cycle], faces)
        return found[regions]

    origins = nodes[starts[half_edges[offsets[:-1]]]][cycle]
    areas = ((nodes[starts] - origins).conj() * (nodes[ends] - origins)).imag
    inner = np.flatnonzero(row_sums(areas[half_edges], offsets) > 0)
    first, second = (parents(*pair)[inner] for pair in zip(meshes, own_keys, strict=True))
    return Ragged(offsets, starts[half_edges]).take(inner), (first, second)
