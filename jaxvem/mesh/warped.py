"""This module splits warped faces into triangles, in such a way that their cells stay valid."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxvem.arrays.ragged import Indices, Ragged, row_indices, successors
from jaxvem.mesh.folds import folded_cells
from jaxvem.mesh.geometry import FaceCells, FaceFlags, HostPoints, dot, face_geometry, row_sums
from jaxvem.mesh.loops import triangle_fans
from jaxvem.mesh.triangulate import split_faces


class SplitFaces(NamedTuple):
    """This tuple holds all the points and faces of a mesh after its warped faces are split."""

    points: HostPoints  # the old points, followed by the fan centres
    loops: Ragged
    parents: Indices  # the face that each loop came from


def split_warped_faces(
    points: HostPoints, loops: Ragged, warped: FaceFlags, face_cells: FaceCells
) -> SplitFaces:
    """Split the warped faces along diagonals, or into fans about a new point where diagonals fail.

    Diagonals are preferred, because they add no point. But a diagonal lies off its face by the
    whole warp, which can take it through the far side of a thin cell. A fan stays near the face's
    mean surface, and the fans on the two sides of a thin cell run parallel.
    """
    by_diagonals = SplitFaces(points, *split_faces(points, loops, warped))
    fanned = warped & _clashing_diagonals(by_diagonals, loops)
    can_fan = warped & _can_fan(points, loops)
    changed, deep = warped, _deeper_than_cell(points, loops, face_cells)
    while True:
        result = _replace_by_fans(by_diagonals, loops, fanned)
        cells = face_cells[changed]
        folded = _folded_among(result, face_cells, cells[cells >= 0])
        # Diagonals opposite a fan would inflate a thin cell, even where they do not fold it.
        invalid = np.isin(face_cells, folded) | (deep & np.isin(face_cells, face_cells[fanned]))
        # A new fan can spoil the cell on its other side, so those cells are checked again.
        changed = can_fan & ~fanned & invalid.any(axis=1)
        if not changed.any():
            return result
        fanned = fanned | changed


def _clashing_diagonals(split: SplitFaces, loops: Ragged) -> FaceFlags:
    """Flag the faces with a diagonal that is also an edge or a diagonal of another face.

    Two faces that share a bent chain of edges can pick the same diagonal, which pinches their cell.
    """

    def edge_keys(faces: Ragged) -> Indices:
        """Return an integer for each edge of the faces, which does not depend on its direction."""
        return np.sort(faces.edges()) @ [len(split.points), 1]

    keys, edge, uses = np.unique(edge_keys(split.loops), return_inverse=True, return_counts=True)
    before = np.bincount(np.searchsorted(keys, edge_keys(loops)), minlength=len(keys))
    # A valid diagonal is a new edge, used by the two triangles on its sides and by nothing else.
    clash = (uses > before) & (uses > 2)
    faces = split.parents[row_indices(split.loops.offsets)[clash[edge]]]
    return np.bincount(faces, minlength=loops.n_rows) > 0


def _vertex_means(points: HostPoints, loops: Ragged) -> HostPoints:
    """Return the mean of the vertices of each face."""
    return row_sums(points[loops.values], loops.offsets) / loops.counts[:, None]


def _deeper_than_cell(
    points: HostPoints, loops: Ragged, face_cells: FaceCells
) -> Bool[np.ndarray, "faces 2"]:
    """Flag the half-faces whose warp exceeds their distance from the centre of their cell.

    A face's centre is the mean of its vertices, and a cell's is the mean of its faces' centres.
    """
    centres, has_cell = _vertex_means(points, loops), face_cells >= 0
    faces, cells = np.nonzero(has_cell)[0], face_cells[has_cell]
    sums = np.column_stack([np.bincount(cells, coordinate) for coordinate in centres[faces].T])
    offsets = centres[faces] - sums[cells] / np.bincount(cells)[cells, None]
    deep = np.zeros_like(has_cell)
    deep[has_cell] = face_geometry(points, loops).warps[faces] ** 2 > dot(offsets, offsets)
    return deep


def _can_fan(points: HostPoints, loops: Ragged) -> FaceFlags:
    """Flag the faces whose triangles about the mean vertex all have the same orientation."""
    faces = row_indices(loops.offsets)
    spokes = points[loops.values] - _vertex_means(points, loops)[faces]
    areas = np.cross(spokes, spokes[successors(loops.offsets)])
    forward = dot(areas, row_sums(areas, loops.offsets)[faces]) > 0
    return np.logical_and.reduceat(forward, loops.offsets[:-1])


def _replace_by_fans(split: SplitFaces, loops: Ragged, fanned: FaceFlags) -> SplitFaces:
    """Replace the triangles of the ``fanned`` faces by fans about the means of their vertices."""
    if not fanned.any():
        return split
    faces, others = np.flatnonzero(fanned), np.flatnonzero(~fanned[split.parents])
    rims = loops.take(faces)
    triangles, parents = triangle_fans(rims, len(split.points) + np.arange(len(faces)))
    return SplitFaces(
        np.r_[split.points, _vertex_means(split.points, rims)],
        Ragged.join([split.loops.take(others), triangles]),
        np.r_[split.parents[others], faces[parents]],
    )


def _folded_among(split: SplitFaces, face_cells: FaceCells, cells: Indices) -> Indices:
    """Return those of the ``cells`` whose surface intersects itself after the split."""
    wanted = np.isin(face_cells, cells)[split.parents]
    faces = np.flatnonzero(wanted.any(axis=1))
    triangles, parents = split_faces(split.points, split.loops.take(faces), faces >= 0)
    chosen, side = np.nonzero(wanted[faces[parents]])
    neighbours = face_cells[split.parents[faces[parents[chosen]]], side]
    return folded_cells(split.points, triangles.values.reshape(-1, 3)[chosen], neighbours)
