"""This module triangulates polygons by ear clipping, in batches with the same vertex count."""

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import Indices, Ragged
from jaxvem.mesh.geometry import FaceFlags, HostPoints, dot

# The number of ear-vertex pairs that are tested at once, which bounds the memory.
PAIR_BATCH = 200_000


def split_faces(points: HostPoints, loops: Ragged, chosen: FaceFlags) -> tuple[Ragged, Indices]:
    """Triangulate the chosen faces, and return all the loops and the face that each came from."""
    chosen = chosen & (loops.counts > 3)
    unsplit, split = np.flatnonzero(~chosen), np.flatnonzero(chosen)
    parts, parents = [loops.take(unsplit)], [unsplit]
    for rows, table in loops.take(split).tables():
        width = table.shape[1]
        step = max(1, PAIR_BATCH // width**2)
        for begin in range(0, len(rows), step):
            triangles = _clip_ears(points, table[begin : begin + step])
            parts.append(Ragged.from_table(triangles.reshape(-1, 3)))
        parents.append(np.repeat(split[rows], width - 2))
    parent = np.concatenate(parents)
    order = np.argsort(parent, kind="stable")
    return Ragged.join(parts).take(order), parent[order]


def _clip_ears(points: HostPoints, table: Int[np.ndarray, "m n"]) -> Int[np.ndarray, "m n-2 3"]:
    """Return the n - 2 triangles of each polygon, whose n vertices are a row of ``table``."""
    z = _plane_coordinates(points[table] - points[table[:, :1]])
    row = np.arange(len(table))[:, None]
    triangles = []
    for n in range(table.shape[1], 3, -1):
        before, after = np.roll(z, 1, axis=1), np.roll(z, -1, axis=1)
        # For each corner, the vertices other than itself and its two neighbours.
        others = z[:, (np.arange(n)[:, None] + np.arange(2, n - 1)) % n]
        # An ear scores the lesser of its own height and its distance from the other vertices.
        # Taking the best one needs no tolerance, and never leaves three collinear points.
        edges = (before, z), (z, after), (after, before)
        outside = (-_left_of(a[..., None], b[..., None], others) for a, b in edges)
        clearance = np.maximum.reduce(list(outside)).min(axis=2)
        score = np.minimum(_left_of(after, before, z), clearance)
        ear = (score / _safe_length(after - before)).argmax(axis=1)[:, None]
        triangles.append(table[row, (ear + np.arange(-1, 2)) % n])
        rest = (ear + np.arange(1, n)) % n
        table, z = table[row, rest], z[row, rest]
    return np.stack([*triangles, table], axis=1)


def _plane_coordinates(corners: Float[np.ndarray, "faces n 3"]) -> np.ndarray:
    """Return each polygon's corners in its own plane, as complex numbers that run anticlockwise."""
    normal = np.cross(corners, np.roll(corners, -1, axis=1)).sum(axis=1)
    farthest = corners[np.arange(len(corners)), dot(corners, corners).argmax(axis=1)]
    up = np.cross(normal, farthest)
    axes = np.cross(up, normal), up
    units = (axis / _safe_length(np.linalg.norm(axis, axis=1))[:, None] for axis in axes)
    x, y = (dot(corners, unit[:, None]) for unit in units)
    return x + 1j * y


def _safe_length(z: np.ndarray) -> np.ndarray:
    """Return |z|, with ones in place of zeros, for use as a divisor."""
    return np.where(z == 0, 1, abs(z))


def _left_of(a: np.ndarray, b: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return the signed distance of z from the line from a to b, which is positive on its left."""
    return ((z - a) * ((b - a) / _safe_length(b - a)).conj()).imag
