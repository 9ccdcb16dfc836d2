"""This module finds folded cells, whose surface intersects itself.

It runs on the host, in NumPy, and accepts triangles of any orientation.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, offsets_of, row_indices
from jaxvem.mesh.geometry import HostPoints, dot, row_sums

Triangles = Float[np.ndarray, "*batch 3 3"]

# The number of triangle pairs tested at once. A cell with more is left to the check in ``Space``.
MAX_PAIRS = 500_000
# An edge that only grazes a triangle, to within this fraction of either, does not cross it.
GRAZING = 1e-9


def folded_cells(points: HostPoints, triangles: Int[np.ndarray, "n 3"], cells: Indices) -> Indices:
    """Return the cells whose surface intersects itself.

    ``cells`` gives the cell of each triangle, and the triangles must cover the whole surface of
    each of those cells.

    A cell can fold when its warped faces are split, and ``warped`` checks for that with this.
    """
    distinct_cells, counts = np.unique(cells, return_counts=True)
    surfaces = Ragged(offsets_of(counts), np.argsort(cells, kind="stable"))
    suspects = np.flatnonzero(~_star_shaped(points[triangles[surfaces.values]], surfaces.offsets))
    folded = np.zeros(len(distinct_cells), dtype=bool)
    for rows, table in surfaces.take(suspects).tables():
        if (step := MAX_PAIRS // table.shape[1] ** 2) == 0:
            continue
        for start in range(0, len(rows), step):
            batch = slice(start, start + step)
            folded[suspects[rows[batch]]] = _crosses_itself(points, triangles[table[batch]])
    return distinct_cells[folded]


def _star_shaped(corners: Triangles, offsets: Indices) -> Bool[np.ndarray, " cells"]:
    """Flag the surfaces that are star-shaped about their centre, and so cannot self-intersect.

    The unsigned solid angles Ω of their triangles sum to 4π. For unit vectors a, b and c towards
    the corners, Van Oosterom and Strackee give tan(Ω / 2) = |a · (b × c)| / (1 + a · b + b · c + c
    · a).
    """
    centres = row_sums(corners.mean(axis=1), offsets) / np.diff(offsets)[:, None]
    rays = corners - centres[row_indices(offsets), None]
    a, b, c = (rays / np.maximum(np.sqrt(dot(rays, rays)), 1e-300)[..., None]).swapaxes(0, 1)
    angles = 2 * np.arctan2(abs(dot(a, np.cross(b, c))), 1 + dot(a, b) + dot(b, c) + dot(c, a))
    return abs(row_sums(angles, offsets) - 4 * np.pi) < GRAZING


def _crosses_itself(
    points: HostPoints, surfaces: Int[np.ndarray, "cells triangles 3"]
) -> Bool[np.ndarray, " cells"]:
    """Flag the surfaces in which an edge pierces a triangle with which it shares no vertex."""
    corners = points[surfaces] - points[surfaces[:, :1, :1]]
    crossed = np.zeros(len(surfaces), dtype=bool)
    for ends in [0, 1], [1, 2], [2, 0]:
        shared = surfaces[:, :, None, ends, None] == surfaces[:, None, :, None, :]
        start, end = (corners[:, :, None, corner] for corner in ends)
        pierced = _pierces(start, end, corners[:, None]) & ~shared.any(axis=(3, 4))
        crossed |= pierced.any(axis=(1, 2))
    return crossed


def _pierces(
    start: Float[np.ndarray, "*batch 3"], end: Float[np.ndarray, "*batch 3"], triangles: Triangles
) -> Bool[np.ndarray, "*batch"]:
    """Flag the segments that pass through the interior of their triangles.

    This is the Möller-Trumbore test. Cramer's rule solves start + t (end - start) = p₀ + u (p₁ -
    p₀) + v (p₂ - p₀), for a triangle with the corners p₀, p₁ and p₂.
    """
    origin, direction = triangles[..., 0, :], end - start
    first, second = triangles[..., 1, :] - origin, triangles[..., 2, :] - origin
    normal, offset = np.cross(first, second), start - origin
    moment, determinant = np.cross(offset, direction), -dot(direction, normal)
    parallel = determinant**2 <= GRAZING**2 * dot(direction, direction) * dot(normal, normal)
    determinant = np.where(parallel, np.inf, determinant)
    t = dot(offset, normal) / determinant
    u, v = dot(second, moment) / determinant, -dot(first, moment) / determinant
    return np.minimum.reduce([t, 1 - t, u, v, 1 - u - v]) > GRAZING
