"""Editing the loops of vertices of many faces at once. Host work."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.ragged import (
    Indices,
    Ragged,
    components,
    joined,
    offsets_of,
    owners,
    spans,
    successors,
)
from jaxvem.mesh.geometry import dot, face_geometry, row_maxima
from jaxvem.mesh.triangulate import split_faces

HostPoints = Float[np.ndarray, "points 3"]

# A corner that turns by less than this angle is straight.
STRAIGHT = 1e-6
# A direction that no mesh is aligned with, to choose among a face's corners and sides.
GENERIC = np.array([0.7236, 0.5527, 0.4133])
# Rounded to this share of their size, two faces that differ by a translation are equal.
ROUNDING = 2.0**-32


class Faces(NamedTuple):
    """The normal of each loop points out of its first cell. The second is -1 on the boundary."""

    loops: Ragged
    cells: Int[np.ndarray, "faces 2"]
    origins: Indices  # what each came from, in its maker's own numbering

    @classmethod
    def join(cls, *parts: "Faces") -> "Faces":
        loops, cells, origins = zip(*parts, strict=True)
        return cls(Ragged.join(list(loops)), np.concatenate(cells), joined(origins))

    def where(self, chosen: Bool[np.ndarray, " faces"]) -> "Faces":
        rows = np.flatnonzero(chosen)
        return self.divided(self.loops.take(rows), rows)

    def divided(self, loops: Ragged, parents: Indices) -> "Faces":
        """Other loops, each with the cells and the origin of its parent."""
        return Faces(loops, self.cells[parents], self.origins[parents])

    def between(self, new_cells: Indices) -> "Faces":
        """With the cells renumbered. A cell that becomes -1 is removed, and two may become one."""
        cells = np.append(new_cells, -1)[self.cells]
        faces = self._replace(cells=cells).where(cells[:, 0] != cells[:, 1])
        turned = faces.cells[:, 0] < 0
        cells = np.where(turned[:, None], faces.cells[:, ::-1], faces.cells)
        return Faces(faces.loops.reverse(turned), cells, faces.origins)


class EdgePoints(NamedTuple):
    """Points that lie on edges."""

    points: Indices
    edges: Int[np.ndarray, "points 2"]
    shares: Float[np.ndarray, " points"]  # of the way from the edge's first end


def with_edge_points(loops: Ragged, new: EdgePoints) -> Ragged:
    """With the points put into every loop that has their edge."""
    base = max(loops.values.max(initial=0), new.edges.max(initial=0)) + 1
    keys = np.r_[new.edges @ [base, 1], new.edges @ [1, base]]
    order = np.lexsort((np.r_[new.shares, -new.shares], keys))
    keys, points = keys[order], np.tile(new.points, 2)[order]
    is_end, edges = np.bincount(new.edges.ravel(), minlength=base) > 0, loops.edges()
    corners = np.flatnonzero(is_end[edges].all(axis=1))
    first, last = (np.searchsorted(keys, edges[corners] @ [base, 1], s) for s in ("left", "right"))
    counts = np.ones(len(edges), dtype=np.int64)
    counts[corners] += last - first
    starts, values = offsets_of(counts), np.repeat(loops.values, counts)
    values[spans(starts[corners] + 1, last - first)] = points[spans(first, last - first)]
    return Ragged(starts[loops.offsets], values)


def cycles_of(following: Indices) -> Ragged:
    """The cycles of a permutation, each in its own order."""
    labels = components(len(following), np.arange(len(following)), following)
    offsets = offsets_of(np.bincount(labels))
    values, places = np.empty_like(following), offsets[:-1]
    entries, ends = np.unique(labels, return_index=True)[1], offsets[1:]
    while len(entries):  # one step round every cycle that is not yet closed
        values[places] = entries
        goes_on = places + 1 < ends
        entries, places, ends = following[entries[goes_on]], places[goes_on] + 1, ends[goes_on]
    return Ragged(offsets, values)


def simple_cycles(following: Indices, starts: Indices) -> Ragged:
    """Cycles of edges, cut apart wherever one passes twice through a point of ``starts``."""
    following = following.copy()
    while True:
        labels = components(len(following), np.arange(len(following)), following)
        keys = labels * (starts.max(initial=0) + 1) + starts[following]
        order = np.argsort(keys, kind="stable")
        repeats = np.flatnonzero(np.diff(keys[order]) == 0)
        if not len(repeats):
            return cycles_of(following)
        repeats = repeats[np.unique(labels[order[repeats]], return_index=True)[1]]
        first, second = order[repeats], order[repeats + 1]
        following[first], following[second] = following[second], following[first]


def fans(rims: Ragged, hubs: Indices) -> tuple[Ragged, Indices]:
    """A triangle from each edge to its loop's hub, and the loop of each."""
    parents = owners(rims.offsets)
    return Ragged.from_table(np.column_stack([rims.edges(), hubs[parents]])), parents


def strictly_convex(points: HostPoints, loops: Ragged) -> Bool[np.ndarray, " faces"]:
    following = successors(loops.offsets)
    edges = points[loops.values[following]] - points[loops.values]
    edges /= np.linalg.norm(edges, axis=1, keepdims=True)
    normals = face_geometry(points, loops).normals[owners(loops.offsets)]
    return row_maxima(-dot(np.cross(edges, edges[following]), normals), loops.offsets) < -STRAIGHT


def triangulated_alike(
    points: HostPoints, loops: Ragged, chosen: Bool[np.ndarray, " faces"]
) -> tuple[Ragged, Indices]:
    """``split_faces``, with the same diagonals in two faces that differ by a translation."""
    rows = np.flatnonzero(chosen)
    some = loops.take(rows)
    turned = np.asarray(face_geometry(points, some).normals) @ GENERIC < 0
    some, face = some.reverse(turned), owners(some.offsets)
    first = np.lexsort((points[some.values] @ GENERIC, face))[some.offsets[:-1]]
    starts = some.offsets[:-1][face]
    vertices = some.values[
        starts + (np.arange(len(face)) + first[face] - 2 * starts) % some.counts[face]
    ]
    corners = points[vertices] - points[vertices[starts]]
    corners /= np.sqrt(row_maxima(dot(corners, corners), some.offsets))[face, None]
    own = Ragged(some.offsets, np.arange(len(face)))
    triangles, parents = split_faces(np.round(corners / ROUNDING), own, rows >= 0)
    triangles = Ragged(triangles.offsets, vertices[triangles.values]).reverse(turned[parents])
    whole = np.flatnonzero(~chosen)
    parents = np.r_[whole, rows[parents]]
    order = np.argsort(parents, kind="stable")
    return Ragged.join([loops.take(whole), triangles]).take(order), parents[order]
