"""This module splits cells into fragments along the surface of a shape.

The surface meets the boundary of a cell in closed loops of edges, called *rims*. A *cap* spans each
rim, and closes the fragments on both sides of it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxvem.arrays.ragged import Indices, Ragged, label_components, row_indices
from jaxvem.mesh.cutting.faces import Signs, sign_range, split_faces_by_parts
from jaxvem.mesh.cutting.points import CutPoints, cap_origins
from jaxvem.mesh.geometry import face_geometry, row_maxima
from jaxvem.mesh.loops import Faces, simple_cycles
from jaxvem.shapes.level_set import INSIDE, OUTSIDE

# Where a face lies in the surface, the level set is probed at this fraction of its size from it.
PROBE_DISTANCE = 0.01


class HalfFaces(NamedTuple):
    """A half-face is a face as one of its cells sees it, with its normal pointing outwards."""

    cells: Indices
    loops: Ragged


def split_cells(
    points: CutPoints, faces: Faces, cell_parts: Indices, cell_signs: Int[np.ndarray, "parts cells"]
) -> tuple[Faces, Indices, Indices]:
    """Split each cell along the part of the shape that ``cell_parts`` names, or not at all for -1.

    ``cell_signs`` has each cell's sign for every part so far. New points are added to ``points``.
    The unsplit cells come first in the new numbering.

    Returns:
        The faces of the new cells; the old cell that each new one comes from; and whether each is
        ``INSIDE`` or ``OUTSIDE`` the part that split it, with 0 for an unsplit cell.
    """
    n_old_points, parts = len(points.points), np.append(cell_parts, -1)
    face_parts = parts[faces.cells].max(axis=1)
    active, others, signs = split_faces_by_parts(points, faces, face_parts, cell_signs)
    rows, columns = np.nonzero(parts[active.cells] >= 0)
    halves = HalfFaces(active.cells[rows, columns], active.loops.take(rows).reverse(columns == 1))
    half_signs = _classify_half_faces(points, halves, signs, cell_parts)
    rims, cap_halves, fragments = find_rims_and_fragments(halves, half_signs)

    unsplit = np.flatnonzero(cell_parts < 0)
    numbers = np.full(len(parts), -1)
    numbers[unsplit] = np.arange(len(unsplit))
    active_cells = numbers[active.cells]
    active_cells[rows, columns] = len(unsplit) + fragments
    cap_parts = parts[halves.cells[cap_halves[:, 0]]]
    caps = Faces(rims, len(unsplit) + fragments[cap_halves], cap_origins(cap_parts))
    # A planar cap is one polygon, unless its rim has an old vertex, which cannot follow the plane
    # when that moves.
    all_new = -row_maxima(-rims.values, rims.offsets) >= n_old_points
    is_polygon = points.level_set.flat[cap_parts] & all_new
    faces = Faces.join(
        others._replace(cells=numbers[others.cells]),
        active._replace(cells=active_cells),
        caps.where(is_polygon),
        points.triangulate_caps(caps.where(~is_polygon)),
    )
    first = np.unique(fragments, return_index=True)[1]  # one half-face of each fragment
    return faces, np.r_[unsplit, halves.cells[first]], np.r_[0 * unsplit, half_signs[first]]


def _classify_half_faces(
    points: CutPoints, halves: HalfFaces, signs: Signs, cell_parts: Indices
) -> Indices:
    """Return whether each half-face is ``INSIDE`` or ``OUTSIDE`` its cell's part of the shape.

    The signs of its vertices decide, unless it lies in the surface. Then it takes the sign of the
    volume behind it, in its own cell.
    """
    half_signs = np.add(*sign_range(halves.loops, signs)).clip(-1, 1)
    rows = np.flatnonzero(half_signs == 0)
    cells, faces = halves.cells[rows], face_geometry(points.points, halves.loops.take(rows))
    has_inside = np.isin(cells, halves.cells[half_signs == INSIDE])
    has_outside = np.isin(cells, halves.cells[half_signs == OUTSIDE])
    centres = faces.origins + faces.centres
    steps = PROBE_DISTANCE * faces.sizes[:, None] * faces.normals
    behind, ahead = (points.evaluate(cell_parts[cells], centres + s * steps) for s in (-1, 1))
    inside = np.where(has_inside & has_outside, behind < ahead, has_inside)
    # A cell with all its vertices on the surface is not split. Its faces vote, weighted by area.
    votes = np.bincount(cells, faces.areas * behind, len(cell_parts))[cells]
    inside |= ~(has_inside | has_outside) & (votes < 0)
    half_signs[rows] = np.where(inside, INSIDE, OUTSIDE)
    return half_signs


def find_rims_and_fragments(
    halves: HalfFaces, half_signs: Indices
) -> tuple[Ragged, Int[np.ndarray, "caps 2"], Indices]:
    """Trace the rims between inside and outside half-faces, and group the half-faces by fragment.

    Returns:
        The vertices of each rim; one inside and one outside half-face along each rim; and the
        fragment that each half-face belongs to.
    """
    edges, edge_half = halves.loops.edges(), row_indices(halves.loops.offsets)
    cells, edge_signs = halves.cells[edge_half], half_signs[edge_half]
    # Each edge of a cell occurs in two half-faces. Sorting pairs them up, the inside one first.
    pairs = np.lexsort((edge_signs, np.sort(edges) @ [edges.max() + 1, 1], cells)).reshape(-1, 2)
    on_rim = edge_signs[pairs[:, 0]] != edge_signs[pairs[:, 1]]
    rim = pairs[on_rim]
    # A rim edge is followed by the one in the same cell that starts where it ends.
    (starts, ends), rim_cells = edges[rim[:, 1]].T, cells[rim[:, 1]]
    following = np.empty(len(rim), dtype=np.int64)
    following[np.lexsort((ends, rim_cells))] = np.lexsort((starts, rim_cells))
    offsets, order = simple_cycles(following, starts)
    cap_halves = edge_half[rim[order[offsets[:-1]]]]

    # A fragment's half-faces are connected across the edges that are on no rim, and by its caps.
    through_caps = edge_half[rim[order]].ravel(), cap_halves[row_indices(offsets)].ravel()
    first, second = np.hstack([edge_half[pairs[~on_rim]].T, through_caps])
    return (
        Ragged(offsets, starts[order]),
        cap_halves,
        label_components(len(half_signs), first, second),
    )
