"""This module edits the vertex loops of many faces at once. It runs on the host, in NumPy."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import (
    Indices,
    Ragged,
    concat_ranges,
    label_components,
    offsets_of,
    row_indices,
    successors,
)
from jaxvem.mesh.geometry import (
    FaceCells,
    FaceFlags,
    HostPoints,
    dot,
    face_geometry,
    row_maxima,
    row_minima,
)
from jaxvem.mesh.triangulate import split_faces

# A corner that turns by less than this angle is straight.
MIN_TURN = 1e-6
# A direction that no mesh is aligned with, used to pick a face's first corner and orientation.
GENERIC_DIRECTION = np.array([0.7236, 0.5527, 0.4133])
# Rounded to this fraction of their size, two faces that differ by a translation become equal.
QUANTUM = 2.0**-32


class Faces(NamedTuple):
    """This tuple holds faces that are being edited, with the two cells of each.

    The normal of each loop points out of its first cell.
    """

    loops: Ragged
    cells: FaceCells
    origins: Indices  # a tag that a face's parts inherit, such as its old index or boundary label

    @classmethod
    def join(cls, *parts: "Faces") -> "Faces":
        """Concatenate several sets of faces."""
        loops, cells, origins = zip(*parts, strict=True)
        return cls(Ragged.join(list(loops)), np.concatenate(cells), np.concatenate(origins))

    def where(self, chosen: FaceFlags) -> "Faces":
        """Return the faces that are flagged."""
        rows = np.flatnonzero(chosen)
        return self.with_loops(self.loops.take(rows), rows)

    def with_loops(self, loops: Ragged, parents: Indices) -> "Faces":
        """Return faces with new loops, each with the cells and the origin of its parent face."""
        return Faces(loops, self.cells[parents], self.origins[parents])

    def renumber_cells(self, new_cells: Indices) -> "Faces":
        """Return the faces after each cell c is renumbered to ``new_cells[c]``.

        A cell that becomes -1 is removed, and cells that get the same number are merged. Faces with
        the same cell on both sides are dropped, and a face that loses its first cell is reversed.
        """
        cells = np.append(new_cells, -1)[self.cells]
        faces = self._replace(cells=cells).where(cells[:, 0] != cells[:, 1])
        flipped = faces.cells[:, 0] < 0
        cells = np.where(flipped[:, None], faces.cells[:, ::-1], faces.cells)
        return Faces(faces.loops.reverse(flipped), cells, faces.origins)


class EdgePoints(NamedTuple):
    """This tuple holds points that lie on edges, with the two ends of each point's edge."""

    points: Indices
    edges: Int[np.ndarray, "points 2"]
    fractions: Float[np.ndarray, " points"]  # each point's fraction of its edge, from the first end


def insert_edge_points(loops: Ragged, new: EdgePoints) -> Ragged:
    """Insert the new points, in order, into every loop that has their edge."""
    base = max(loops.values.max(initial=0), new.edges.max(initial=0)) + 1
    # Key each new point by its edge in both directions, and sort the points along each edge.
    keys = np.r_[new.edges @ [base, 1], new.edges @ [1, base]]
    order = np.lexsort((np.r_[new.fractions, -new.fractions], keys))
    keys, points = keys[order], np.tile(new.points, 2)[order]
    is_end, edges = np.bincount(new.edges.ravel(), minlength=base) > 0, loops.edges()
    corners = np.flatnonzero(is_end[edges].all(axis=1))
    first, last = (np.searchsorted(keys, edges[corners] @ [base, 1], s) for s in ("left", "right"))
    # Each corner is followed by the points first:last of the edge that starts there.
    counts = np.ones(len(edges), dtype=np.int64)
    counts[corners] += last - first
    starts, values = offsets_of(counts), np.repeat(loops.values, counts)
    values[concat_ranges(starts[corners] + 1, last - first)] = points[
        concat_ranges(first, last - first)
    ]
    return Ragged(starts[loops.offsets], values)


def permutation_cycles(following: Indices) -> Ragged:
    """Return the cycles of the permutation i → ``following[i]``, each in order of traversal."""
    labels = label_components(len(following), np.arange(len(following)), following)
    offsets = offsets_of(np.bincount(labels))
    values, places = np.empty_like(following), offsets[:-1]
    entries, ends = np.unique(labels, return_index=True)[1], offsets[1:]
    while len(entries):  # one step around every cycle that is not yet closed
        values[places] = entries
        is_open = places + 1 < ends
        entries, places, ends = following[entries[is_open]], places[is_open] + 1, ends[is_open]
    return Ragged(offsets, values)


def simple_cycles(following: Indices, starts: Indices) -> Ragged:
    """Return the cycles of directed edges, split so that none visits a point twice.

    Edge e begins at the point ``starts[e]``, and is followed by the edge ``following[e]``.

    A cut uses this to trace the closed loops in which its surface meets a cell's boundary.
    """
    following = following.copy()
    while True:
        labels = label_components(len(following), np.arange(len(following)), following)
        keys = labels * (starts.max(initial=0) + 1) + starts[following]
        order = np.argsort(keys, kind="stable")
        repeats = np.flatnonzero(np.diff(keys[order]) == 0)
        if not len(repeats):
            return permutation_cycles(following)
        # Swapping the successors of two edges that end at one point splits their cycle in two.
        # Only one such swap is made in each cycle at a time.
        repeats = repeats[np.unique(labels[order[repeats]], return_index=True)[1]]
        first, second = order[repeats], order[repeats + 1]
        following[first], following[second] = following[second], following[first]


def triangle_fans(rims: Ragged, centres: Indices) -> tuple[Ragged, Indices]:
    """Return a triangle from each edge of each loop to its fan centre, and each triangle's loop."""
    parents = row_indices(rims.offsets)
    return Ragged.from_table(np.column_stack([rims.edges(), centres[parents]])), parents


def corner_turns(points: HostPoints, loops: Ragged) -> Float[np.ndarray, " corners"]:
    """Return the sine of the angle by which each loop turns anticlockwise at each corner."""
    following = successors(loops.offsets)
    edges = points[loops.values[following]] - points[loops.values]
    edges /= np.linalg.norm(edges, axis=1, keepdims=True)
    normals = face_geometry(points, loops).normals[row_indices(loops.offsets)]
    turns = np.empty(len(following))
    turns[following] = dot(np.cross(edges, edges[following]), normals)
    return turns


def strictly_convex(points: HostPoints, loops: Ragged) -> FaceFlags:
    """Flag the faces that turn anticlockwise at every corner, by more than ``MIN_TURN``.

    A cut triangulates any other face that becomes a cap, since a fan could leave it.
    """
    return row_minima(corner_turns(points, loops), loops.offsets) > MIN_TURN


def split_consistently(
    points: HostPoints, loops: Ragged, chosen: FaceFlags
) -> tuple[Ragged, Indices]:
    """Triangulate the chosen faces, with the same diagonals in faces that differ by a translation.

    Each face is given a canonical orientation, first corner and scale, and its coordinates are
    rounded, so that ``split_faces`` breaks ties in the same way. The result is the new loops, and
    the face that each came from.
    """
    rows = np.flatnonzero(chosen)
    subset = loops.take(rows)
    flipped = np.asarray(face_geometry(points, subset).normals) @ GENERIC_DIRECTION < 0
    subset, face = subset.reverse(flipped), row_indices(subset.offsets)
    first = np.lexsort((points[subset.values] @ GENERIC_DIRECTION, face))[subset.offsets[:-1]]
    starts = subset.offsets[:-1][face]
    # Rotate each loop to start at that corner, which is the lowest along the generic direction.
    rotated = starts + (np.arange(len(face)) + first[face] - 2 * starts) % subset.counts[face]
    vertices = subset.values[rotated]
    corners = points[vertices] - points[vertices[starts]]
    corners /= np.sqrt(row_maxima(dot(corners, corners), subset.offsets))[face, None]
    local = Ragged(subset.offsets, np.arange(len(face)))
    triangles, parents = split_faces(np.round(corners / QUANTUM), local, rows >= 0)
    triangles = Ragged(triangles.offsets, vertices[triangles.values]).reverse(flipped[parents])
    unsplit = np.flatnonzero(~chosen)
    parents = np.r_[unsplit, rows[parents]]
    order = np.argsort(parents, kind="stable")
    return Ragged.join([loops.take(unsplit), triangles]).take(order), parents[order]
