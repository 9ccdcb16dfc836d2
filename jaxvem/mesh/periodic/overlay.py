"""This module computes the overlay, or common refinement, of two polygonal meshes of a plane.

Their edges are split where they intersect, and the faces of the resulting planar graph are traced.
"""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int
from scipy.spatial import KDTree

from jaxvem.arrays import ragged
from jaxvem.arrays.ragged import Indices, Ragged
from jaxvem.mesh.geometry import row_sums
from jaxvem.mesh.loops import EdgePoints, insert_edge_points, permutation_cycles

Plane = Complex[np.ndarray, " nodes"]  # the position of each node, as x + iy
Edges = Int[np.ndarray, "edges 2"]


class Overlay(NamedTuple):
    """An overlay is the common refinement of two meshes. Its new nodes follow the given ones."""

    intersections: tuple[Edges, Edges]  # for each new node, the edge of each mesh that it lies on
    on_edges: tuple[EdgePoints, EdgePoints]  # the old and new nodes inside each mesh's edges
    loops: Ragged  # the faces of the refinement, anticlockwise
    parents: list[Indices]  # the face of each mesh that contains each loop, or -1


def overlay(nodes: Plane, meshes: Sequence[Ragged], tolerance: float) -> Overlay:
    """Return the common refinement of two meshes on these nodes.

    The meshes' loops must run anticlockwise, and must use the same node wherever they coincide.
    """
    edges = [np.unique(np.sort(loops.edges()), axis=0) for loops in meshes]
    first, second = _candidate_pairs(nodes, *edges)
    pairings = _relate_edges(nodes, first, second), _relate_edges(nodes, second, first)
    intersect = pairings[0].straddles(tolerance) & pairings[1].straddles(tolerance)
    new = len(nodes) + np.arange(intersect.sum())
    on_first, on_second = (one.points_on_edges(intersect, new, tolerance) for one in pairings)
    start, end = nodes[first[intersect]].T
    nodes = np.r_[nodes, start + on_first.fractions[: len(new)] * (end - start)]
    refined = insert_edge_points(meshes[0], on_first), insert_edge_points(meshes[1], on_second)
    loops, parents = _trace_faces(nodes, refined)
    return Overlay((first[intersect], second[intersect]), (on_first, on_second), loops, parents)


def _candidate_pairs(nodes: Plane, first: Edges, second: Edges) -> tuple[Edges, Edges]:
    """Return the pairs of an edge of each mesh that may intersect, as two aligned lists.

    Two edges can intersect only if their midpoints are no further apart than the longer is long.
    """

    def find_nearby(edges: Edges, others: Edges) -> tuple[Indices, Indices]:
        """Return the index pairs whose midpoints are within the first edge's length, plus 1 %."""
        centres, targets = (nodes[e].mean(axis=1)[:, None].view(float) for e in (edges, others))
        lists = KDTree(targets).query_ball_point(centres, 1.01 * abs(np.diff(nodes[edges])[:, 0]))
        rows = np.repeat(np.arange(len(edges)), np.fromiter(map(len, lists), np.int64))
        return rows, np.fromiter(chain.from_iterable(lists), np.int64)

    pairs = np.hstack([find_nearby(first, second), find_nearby(second, first)[::-1]])
    i, j = np.divmod(ragged.sorted_unique(pairs[0] * len(second) + pairs[1]), len(second))
    return first[i], second[j]


class _EdgePairs(NamedTuple):
    """This class locates the two ends of ``others[i]`` relative to ``edges[i]``."""

    edges: Edges
    others: Edges
    fractions: Float[np.ndarray, "edges 2"]  # the position along the edge, from 0 to 1 within it
    heights: Float[np.ndarray, "edges 2"]  # the signed distance to the left of the edge

    def straddles(self, tolerance: float) -> Bool[np.ndarray, " edges"]:
        """Return whether the other edge has an end strictly on each side of the edge's line."""
        return (self.heights.min(axis=1) < -tolerance) & (self.heights.max(axis=1) > tolerance)

    def points_on_edges(self, intersect: np.ndarray, new: Indices, tolerance: float) -> EdgePoints:
        """Return the nodes that lie inside the edges.

        First come the ``new`` nodes, one for each pair flagged by ``intersect``. Then come the
        T-junctions, where an end of the other edge lies on the edge.
        """
        (first, second), (start, end) = self.heights[intersect].T, self.fractions[intersect].T
        fractions = start + first / (first - second) * (end - start)
        is_end = (self.others[:, :, None] == self.edges[:, None]).any(axis=2)
        touches = (abs(self.heights) <= tolerance) & (abs(self.fractions - 0.5) < 0.5) & ~is_end
        rows, ends = np.nonzero(touches)
        keys = np.column_stack([self.edges[rows], self.others[rows, ends]])
        once = np.unique(keys, axis=0, return_index=True)[1]
        rows, ends = rows[once], ends[once]
        points = np.r_[new, self.others[rows, ends]]
        edges = np.r_[self.edges[intersect], self.edges[rows]]
        return EdgePoints(points, edges, np.r_[fractions, self.fractions[rows, ends]])


def _relate_edges(nodes: Plane, edges: Edges, others: Edges) -> _EdgePairs:
    """Express the ends of each other edge in the local coordinates of its edge."""
    start, chords = nodes[edges[:, :1]], np.diff(nodes[edges])
    local = (nodes[others] - start) / chords
    return _EdgePairs(edges, others, local.real, local.imag * abs(chords))


def _trace_faces(nodes: Plane, meshes: Sequence[Ragged]) -> tuple[Ragged, list[Indices]]:
    """Trace the bounded faces of the planar graph that the edges of both meshes form.

    The edges must meet only at nodes. Each gives two directed *half-edges*, and a face is a cycle
    of the half-edges that have it on their left. Return the faces' loops, and for each mesh the
    face of it that contains each loop, or -1.
    """
    # The half-edge from node i to node j has the key i * len(nodes) + j.
    forward_keys = [loops.edges() @ [len(nodes), 1] for loops in meshes]
    backward_keys = [loops.edges() @ [1, len(nodes)] for loops in meshes]
    keys = ragged.sorted_unique(ragged.concat_indices([*forward_keys, *backward_keys]))
    starts, ends = np.divmod(keys, len(nodes))
    opposite = np.searchsorted(keys, ends * len(nodes) + starts)
    # On arriving at a node, leave by the half-edge that is next clockwise from the way back.
    order = np.lexsort((-np.angle(nodes[ends] - nodes[starts]), starts))
    turns = Ragged(np.flatnonzero(np.diff(starts[order], prepend=-1, append=-1)), order).edges()
    following = np.empty_like(order)
    following[opposite[turns[:, 0]]] = turns[:, 1]
    offsets, half_edges = permutation_cycles(following)
    cycle = ragged.row_indices(offsets)[np.argsort(half_edges)]

    def find_parents(loops: Ragged, mesh_keys: Indices) -> Indices:
        """Return the face of one mesh that contains each cycle, or -1.

        Cycles that are separated only by edges of the other mesh lie in the same face.
        """
        faces = np.full(len(keys), -1)
        faces[np.searchsorted(keys, mesh_keys)] = ragged.row_indices(loops.offsets)
        absent = np.flatnonzero((faces < 0) & (faces[opposite] < 0))
        regions = ragged.label_components(len(offsets) - 1, cycle[absent], cycle[opposite[absent]])
        region_faces = np.full(regions.max() + 1, -1)
        np.maximum.at(region_faces, regions[cycle], faces)
        return region_faces[regions]

    # The bounded faces are the cycles with a positive area, by the shoelace formula.
    origins = nodes[starts[half_edges[offsets[:-1]]]][cycle]
    areas = ((nodes[starts] - origins).conj() * (nodes[ends] - origins)).imag
    inner = np.flatnonzero(row_sums(areas[half_edges], offsets) > 0)
    parents = [find_parents(*pair)[inner] for pair in zip(meshes, forward_keys, strict=True)]
    return Ragged(offsets, starts[half_edges]).take(inner), parents
