"""Ear clipping, for all polygons with the same number of vertices at once."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.ragged import Indices, Ragged
from jaxvem.mesh.geometry import dot

# Pairs of an ear and a vertex that are tested at once, which bounds the memory.
PAIR_BATCH = 200_000


def split_faces(
    points: Float[np.ndarray, "points 3"], loops: Ragged, chosen: Bool[np.ndarray, " faces"]
) -> tuple[Ragged, Indices]:
    """The loops with the chosen ones cut into triangles, and the face that each came from."""
    chosen = chosen & (loops.counts > 3)
    whole, cut = np.flatnonzero(~chosen), np.flatnonzero(chosen)
    parts, parents = [loops.take(whole)], [whole]
    for rows, table in loops.take(cut).tables():
        width = table.shape[1]
        step = max(1, PAIR_BATCH // width**2)
        for begin in range(0, len(rows), step):
            triangles = _clip_ears(points, table[begin : begin + step])
            parts.append(Ragged.from_table(triangles.reshape(-1, 3)))
        parents.append(np.repeat(cut[rows], width - 2))
    parent = np.concatenate(parents)
    order = np.argsort(parent, kind="stable")
    return Ragged.join(parts).take(order), parent[order]


def _clip_ears(
    points: Float[np.ndarray, "points 3"], table: Int[np.ndarray, "faces n"]
) -> Int[np.ndarray, "faces n-2 3"]:
    z = _flatten(points[table] - points[table[:, :1]])
    row = np.arange(len(table))[:, None]
    triangles = []
    for n in range(table.shape[1], 3, -1):
        before, after = np.roll(z, 1, axis=1), np.roll(z, -1, axis=1)
        others = z[:, (np.arange(n)[:, None] + np.arange(2, n - 1)) % n]
        # An ear is as good as the lesser of its own height and its distance from the other
        # vertices. Taking the best needs no tolerance, and never leaves three collinear points.
        clearance = np.maximum.reduce(
            [
                -_left_of(a[..., None], b[..., None], others)
                for a, b in ((before, z), (z, after), (after, before))
            ]
        ).min(axis=2)
        score = np.minimum(_left_of(after, before, z), clearance)
        ear = (score / _length(after - before)).argmax(axis=1)[:, None]
        triangles.append(table[row, (ear + np.arange(-1, 2)) % n])
        rest = (ear + np.arange(1, n)) % n
        table, z = table[row, rest], z[row, rest]
    return np.stack([*triangles, table], axis=1)


def _flatten(corners: Float[np.ndarray, "faces n 3"]) -> np.ndarray:
    """Each polygon in its own plane, anticlockwise, as complex numbers."""
    normal = np.cross(corners, np.roll(corners, -1, axis=1)).sum(axis=1)
    farthest = corners[np.arange(len(corners)), dot(corners, corners).argmax(axis=1)]
    up = np.cross(normal, farthest)
    x, y = (
        dot(corners, (axis / _length(np.linalg.norm(axis, axis=1))[:, None])[:, None])
        for axis in (np.cross(up, normal), up)
    )
    return x + 1j * y


def _length(z: np.ndarray) -> np.ndarray:
    return np.where(z == 0, 1, abs(z))


def _left_of(a: np.ndarray, b: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The signed distance of z from the line through a and b."""
    return ((z - a) * ((b - a) / _length(b - a)).conj()).imag
