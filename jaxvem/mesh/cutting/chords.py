"""This module bends the chords in which a curved surface crosses the boundary faces.

A straight chord cuts off a segment of the true outline, so the round end of a pipe would be too
small. A chord on the boundary therefore gets a *bend*: a new vertex near its middle, within the
plane of its face, which restores the area of the segment.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, row_indices
from jaxvem.mesh.cutting.points import CURVED_TOLERANCE, CutPoints, require_finite
from jaxvem.mesh.geometry import FaceCells, HostPoints, row_maxima, row_minima
from jaxvem.mesh.loops import EdgePoints, insert_edge_points
from jaxvem.mesh.steps import Bends, mean_along_bends, place_bends
from jaxvem.shapes.level_set import INSIDE, OUTSIDE, Signs

# A bend moves towards the vertices that are at least this fraction of the greatest distance from
# its chord. No regular mesh has this ratio, so periodic images choose the same vertices.
FAR_FRACTION = 0.8137


def may_be_boundary(cells: FaceCells, cell_signs: Signs) -> Bool[np.ndarray, " faces"]:
    """Flag the faces that are on the boundary, or lie in a part of the shape and so may come to be.

    ``cells`` holds the two cells of each face, and ``cell_signs`` their sign for each part.
    """
    first, second = (cell_signs[:, side] for side in cells.T)
    return (cells[:, 1] < 0) | (first * second == INSIDE * OUTSIDE).any(axis=0)


def bend_chords(
    points: CutPoints, loops: Ragged, halves: Int[np.ndarray, "chords 2"], parts: Indices
) -> Ragged:
    """Bend the chords that are not within the tolerance of the surface, and return all the loops.

    Args:
        points: The points of the cut, to which the bends are added.
        loops: Faces, of which some are the convex halves of a face that a chord has split.
        halves: The indices of the inside and the outside half at each chord. The chord runs from
            the last vertex of each to its first.
        parts: The curved part of the shape that each chord lies on.
    """
    if not len(parts):
        return loops
    starts, stops = loops.offsets[halves[:, 0]], loops.offsets[halves[:, 0] + 1]
    chords = loops.values[np.column_stack([starts, stops - 1])]
    first, second = points.points[chords.T]
    means = mean_along_bends(first, (first + second) / 2, second, parts, points.level_set)
    # A chord that is inside the shape on average bends into the outside half, and vice versa.
    towards = loops.take(np.where(require_finite(means, first) < 0, halves[:, 1], halves[:, 0]))
    others, heights = _far_vertices(points.points, towards, chords)
    bends, shares = place_bends(points.points, chords, others, parts, points.level_set)
    widths = points.widths[chords].min(axis=1)
    keep = require_finite(shares, first) * heights > CURVED_TOLERANCE * widths
    if not keep.any():
        return loops
    step = Bends(points.cut, parts[keep], chords[keep], others[keep], np.asarray(shares[keep]))
    new = points.append(step, bends[keep], widths[keep])
    return insert_edge_points(loops, EdgePoints(new, chords[keep], np.zeros(len(new))))


def _far_vertices(
    points: HostPoints, loops: Ragged, chords: Int[np.ndarray, "chords 2"]
) -> tuple[Int[np.ndarray, "chords 2"], Float[np.ndarray, " chords"]]:
    """Return the first and last of each loop's vertices far from its chord, and their distance."""
    face, (first, second) = row_indices(loops.offsets), points[chords.T]
    directions = (second - first) / np.linalg.norm(second - first, axis=1, keepdims=True)
    heights = np.linalg.norm(np.cross(points[loops.values] - first[face], directions[face]), axis=1)
    is_far = heights >= FAR_FRACTION * row_maxima(heights, loops.offsets)[face]
    offsets, far = Ragged(loops.offsets, np.arange(len(face))).keep(is_far)
    corners = np.column_stack([row_minima(far, offsets), row_maxima(far, offsets)])
    return loops.values[corners], heights[corners].mean(axis=1)
