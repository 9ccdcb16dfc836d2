"""Splitting warped faces into triangles, so that their cells stay sound."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, owners, successors
from jaxvem.mesh.folds import folded_cells
from jaxvem.mesh.geometry import dot, face_geometry, row_sums
from jaxvem.mesh.triangulate import split_faces

Points = Float[np.ndarray, "points 3"]
FaceFlags = Bool[np.ndarray, " faces"]


class SplitFaces(NamedTuple):
    points: Points  # the old ones, then the hubs of the fans
    loops: Ragged
    parents: Indices  # the face that each loop came from


def split_warped_faces(
    points: Points, loops: Ragged, warped: FaceFlags, face_cells: Int[np.ndarray, "faces 2"]
) -> SplitFaces:
    """Along diagonals, which adds no point, or as fans about a new point where diagonals fail.

    A diagonal lies off its face by the whole warp, which can take it through the far side of a thin
    cell. A fan keeps to the middle, and fans on the two sides of a thin cell run parallel.
    """
    by_diagonals = SplitFaces(points, *split_faces(points, loops, warped))
    fanned, can_fan = warped & _clashing(by_diagonals, loops), warped & _can_fan(points, loops)
    changed, deep = warped, _deeper_than_cell(points, loops, face_cells)
    while True:
        result = _with_fans(by_diagonals, loops, fanned)
        cells = face_cells[changed]
        folded = _folded_among(result, face_cells, cells[cells >= 0])
        # Diagonals opposite a fan would inflate a thin cell, even where they do not fold it.
        unsound = np.isin(face_cells, folded) | (deep & np.isin(face_cells, face_cells[fanned]))
        # A new fan can spoil the cell on its other side, so those are looked at again.
        changed = can_fan & ~fanned & unsound.any(axis=1)
        if not changed.any():
            return result
        fanned = fanned | changed


def _clashing(split: SplitFaces, loops: Ragged) -> FaceFlags:
    """Two faces that share a bent chain of edges can pick one diagonal, and pinch their cell."""

    def edge_keys(faces: Ragged) -> Indices:
        start, end = faces.values, faces.values[successors(faces.offsets)]
        return np.minimum(start, end) * len(split.points) + np.maximum(start, end)

    keys, edge, uses = np.unique(edge_keys(split.loops), return_inverse=True, return_counts=True)
    before = np.bincount(np.searchsorted(keys, edge_keys(loops)), minlength=len(keys))
    # A sound diagonal is a new edge, used by the two triangles on its sides and by nothing else.
    clash = (uses > before) & (uses > 2)
    faces = split.parents[owners(split.loops.offsets)[clash[edge]]]
    return np.bincount(faces, minlength=loops.n_rows) > 0


def _hubs(points: Points, loops: Ragged) -> Points:
    return row_sums(points[loops.values], loops.offsets) / loops.counts[:, None]


def _deeper_than_cell(
    points: Points, loops: Ragged, face_cells: Int[np.ndarray, "faces 2"]
) -> Bool[np.ndarray, "faces 2"]:
    """Whether a face's warp is more than its distance from the middle of either cell."""
    hubs, real = _hubs(points, loops), face_cells >= 0
    faces, cells = np.nonzero(real)[0], face_cells[real]
    sums = np.column_stack([np.bincount(cells, coordinate) for coordinate in hubs[faces].T])
    offsets = hubs[faces] - sums[cells] / np.bincount(cells)[cells, None]
    deep = np.zeros_like(real)
    deep[real] = face_geometry(points, loops).warps[faces] ** 2 > dot(offsets, offsets)
    return deep


def _can_fan(points: Points, loops: Ragged) -> FaceFlags:
    """Whether the triangles about each face's vertex mean all turn the same way."""
    faces = owners(loops.offsets)
    spokes = points[loops.values] - _hubs(points, loops)[faces]
    areas = np.cross(spokes, spokes[successors(loops.offsets)])
    forward = dot(areas, row_sums(areas, loops.offsets)[faces]) > 0
    return np.logical_and.reduceat(forward, loops.offsets[:-1])


def _with_fans(split: SplitFaces, loops: Ragged, fanned: FaceFlags) -> SplitFaces:
    if not fanned.any():
        return split
    faces, kept = np.flatnonzero(fanned), np.flatnonzero(~fanned[split.parents])
    rims = loops.take(faces)
    hubs = len(split.points) + owners(rims.offsets)
    fans = np.stack([rims.values, rims.values[successors(rims.offsets)], hubs], axis=1)
    return SplitFaces(
        np.r_[split.points, _hubs(split.points, rims)],
        Ragged.join([split.loops.take(kept), Ragged.from_table(fans)]),
        np.r_[split.parents[kept], faces[owners(rims.offsets)]],
    )


def _folded_among(
    split: SplitFaces, face_cells: Int[np.ndarray, "faces 2"], cells: Indices
) -> Indices:
    wanted = np.isin(face_cells, cells)[split.parents]
    faces = np.flatnonzero(wanted.any(axis=1))
    triangles, of_faces = split_faces(split.points, split.loops.take(faces), faces >= 0)
    chosen, side = np.nonzero(wanted[faces[of_faces]])
    neighbours = face_cells[split.parents[faces[of_faces[chosen]]], side]
    return folded_cells(split.points, triangles.values.reshape(-1, 3)[chosen], neighbours)
