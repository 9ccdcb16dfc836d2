"""Finding cells whose surface passes through itself. Host work, on triangles of any orientation."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, offsets_of, owners
from jaxvem.mesh.geometry import dot, row_sums

Triangles = Float[np.ndarray, "*batch 3 3"]

# Pairs of triangles that are tested at once. A cell with more is left to the check in ``Space``.
MOST_PAIRS = 500_000
# An edge that only grazes a triangle, to within this share of either, does not cross it.
GRAZING = 1e-9


def folded_cells(
    points: Float[np.ndarray, "points 3"], triangles: Int[np.ndarray, "sides 3"], cells: Indices
) -> Indices:
    """``triangles`` are the whole surface of each cell that ``cells`` names."""
    numbers, counts = np.unique(cells, return_counts=True)
    surfaces = Ragged(offsets_of(counts), np.argsort(cells, kind="stable"))
    suspects = np.flatnonzero(~_star_shaped(points[triangles[surfaces.values]], surfaces.offsets))
    folded = np.zeros(len(numbers), dtype=bool)
    for rows, table in surfaces.take(suspects).tables():
        if (step := MOST_PAIRS // table.shape[1] ** 2) == 0:
            continue
        for start in range(0, len(rows), step):
            batch = slice(start, start + step)
            folded[suspects[rows[batch]]] = _crosses_itself(points, triangles[table[batch]])
    return numbers[folded]


def _star_shaped(corners: Triangles, offsets: Indices) -> Bool[np.ndarray, " cells"]:
    """Whether the surface hides no part of itself from its middle, and so cannot cross itself.

    Then its triangles' solid angles, by Van Oosterom and Strackee's formula, sum to a full sphere.
    """
    middles = row_sums(corners.mean(axis=1), offsets) / np.diff(offsets)[:, None]
    rays = corners - middles[owners(offsets), None]
    a, b, c = (rays / np.maximum(np.sqrt(dot(rays, rays)), 1e-300)[..., None]).swapaxes(0, 1)
    angles = 2 * np.arctan2(abs(dot(a, np.cross(b, c))), 1 + dot(a, b) + dot(b, c) + dot(c, a))
    return abs(row_sums(angles, offsets) - 4 * np.pi) < GRAZING


def _crosses_itself(
    points: Float[np.ndarray, "points 3"], surfaces: Int[np.ndarray, "cells triangles 3"]
) -> Bool[np.ndarray, " cells"]:
    """Two triangles cross only if an edge of one pierces the other, away from their own corners."""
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
    """By Cramer's rule for the point that lies on both, as in Möller and Trumbore's test."""
    origin, direction = triangles[..., 0, :], end - start
    first, second = triangles[..., 1, :] - origin, triangles[..., 2, :] - origin
    normal, offset = np.cross(first, second), start - origin
    twist, determinant = np.cross(offset, direction), -dot(direction, normal)
    parallel = determinant**2 <= GRAZING**2 * dot(direction, direction) * dot(normal, normal)
    determinant = np.where(parallel, np.inf, determinant)
    along, u, v = (
        np.stack([dot(offset, normal), dot(second, twist), -dot(first, twist)]) / determinant
    )
    return np.minimum.reduce([along, 1 - along, u, v, 1 - u - v]) > GRAZING
