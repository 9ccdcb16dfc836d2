"""Splitting cells along a surface: the faces on each side of it are closed by *caps*."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxvem.arrays.ragged import Indices, Ragged, components, owners
from jaxvem.mesh.cutting.faces import Signs, sign_range, split_faces_by_parts
from jaxvem.mesh.cutting.pieces import CutPoints, cap_origins
from jaxvem.mesh.geometry import face_geometry, row_maxima
from jaxvem.mesh.loops import Faces, simple_cycles
from jaxvem.shapes.level_set import INSIDE, OUTSIDE

# To see which side a cell is on where its face lies in the surface, step this share of the face.
STEP = 0.01


class SplitCells(NamedTuple):
    faces: Faces
    parents: Indices  # of each new cell
    sides: Indices  # of its part, for each new cell whose parent had one


class _Sides(NamedTuple):
    """The faces of the cells that are split, each as one cell sees it, facing out."""

    faces: Indices
    columns: Indices  # in ``Faces.cells``
    cells: Indices
    loops: Ragged


def split_cells(points: CutPoints, faces: Faces, cell_parts: Indices) -> SplitCells:
    """Each cell by its own part of the shape, or not at all for -1."""
    n_old_points, parts = len(points.points), np.append(cell_parts, -1)
    chosen, others, signs = split_faces_by_parts(points, faces, parts[faces.cells].max(axis=1))
    rows, columns = np.nonzero(parts[chosen.cells] >= 0)
    loops = chosen.loops.take(rows).reverse(columns == 1)
    sides = _Sides(rows, columns, chosen.cells[rows, columns], loops)
    side_signs = _side_signs(points, sides, signs, cell_parts)
    rims, cap_sides, pieces = _pieces(sides, side_signs)

    whole = np.flatnonzero(cell_parts < 0)
    examples = np.unique(pieces, return_index=True)[1]
    numbers = np.full(len(parts), -1)
    numbers[whole] = np.arange(len(whole))
    new_cells = numbers[chosen.cells]
    new_cells[rows, columns] = len(whole) + pieces
    caps = Faces(
        rims, len(whole) + pieces[cap_sides], cap_origins(parts[sides.cells[cap_sides[:, 0]]])
    )
    # One polygon serves on a plane, unless an old vertex is on its rim, which cannot move with it.
    is_new = -row_maxima(-rims.values, rims.offsets) >= n_old_points
    plain = points.level_set.flat[cap_origins(caps.origins)] & is_new
    faces = Faces.join(
        others._replace(cells=numbers[others.cells]),
        chosen._replace(cells=new_cells),
        caps.where(plain),
        points.as_fans(caps.where(~plain)),
    )
    parents = np.r_[whole, sides.cells[examples]]
    return SplitCells(faces, parents, np.r_[0 * whole, side_signs[examples]])


def _side_signs(points: CutPoints, sides: _Sides, signs: Signs, cell_parts: Indices) -> Indices:
    """The sign of each side's vertices, or if it lies in the surface, that of what is behind it."""
    side_signs = np.add(*sign_range(sides.loops, signs)).clip(-1, 1)
    has_inside, has_outside = (
        np.bincount(sides.cells, side_signs == sign, len(cell_parts)) > 0
        for sign in (INSIDE, OUTSIDE)
    )
    rows = np.flatnonzero(side_signs == 0)
    cells, faces = sides.cells[rows], face_geometry(points.points, sides.loops.take(rows))
    centres, steps = faces.origins + faces.centres, STEP * faces.sizes[:, None] * faces.normals
    behind, ahead = (points.values(cell_parts[cells], centres + s * steps) for s in (-1, 1))
    # A cell with all its vertices on the surface goes whole, by its faces' vote.
    votes = np.bincount(cells, faces.areas * behind, len(cell_parts))[cells]
    inside = np.where(has_inside[cells] & has_outside[cells], behind < ahead, has_inside[cells])
    inside |= ~(has_inside | has_outside)[cells] & (votes < 0)
    side_signs[rows] = np.where(inside, INSIDE, OUTSIDE)
    return side_signs


def _pieces(
    sides: _Sides, side_signs: Indices
) -> tuple[Ragged, Int[np.ndarray, "caps 2"], Indices]:
    """The caps' rims, a side of the piece inside and outside each cap, and each side's piece."""
    edges, side = sides.loops.edges(), owners(sides.loops.offsets)
    cells, base = sides.cells[side], edges.max() + 1
    # Each edge of a cell has two sides. It is on a rim if one is inside and the other outside.
    pairs = np.lexsort((side_signs[side], np.sort(edges) @ [base, 1], cells)).reshape(-1, 2)
    on_rim = side_signs[side[pairs[:, 0]]] != side_signs[side[pairs[:, 1]]]
    rim = pairs[on_rim]
    (starts, ends), rim_cells = edges[rim[:, 1]].T, cells[rim[:, 1]]
    following = np.empty(len(rim), dtype=np.int64)
    following[np.lexsort((ends, rim_cells))] = np.lexsort((starts, rim_cells))
    offsets, order = simple_cycles(following, starts)
    cap_sides = side[rim[order[offsets[:-1]]]]

    # A piece is held together by the edges that are on no rim, and by its caps.
    through_caps = side[rim[order]].ravel(), cap_sides[owners(offsets)].ravel()
    first, second = np.hstack([side[pairs[~on_rim]].T, through_caps])
    return Ragged(offsets, starts[order]), cap_sides, components(len(side_signs), first, second)
