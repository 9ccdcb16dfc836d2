"""This module meshes Schäfer and Turek's cylinder, by extruding an O-grid within a graded grid."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

import jaxvem as vem
from jaxvem.files.standard_cells import HEXAHEDRON

HEIGHT, DIAMETER = 0.41, 0.1


class Channel(NamedTuple):
    centre: tuple[float, float]  # the cylinder's centre
    length: float


SPATIAL, PLANE = Channel((0.5, 0.2), 2.5), Channel((0.2, 0.2), 2.2)


def _graded(start: float, end: float, first: float, last: float) -> Float[np.ndarray, " n"]:
    """Return the coordinates after ``start``, in steps growing from about ``first`` to ``last``."""
    count = max(1, round(abs(end - start) * np.log(last / first) / (last - first)))
    steps = np.cumsum(np.geomspace(first, last, count))
    return start + (end - start) * steps / steps[-1]


def _quadrilaterals(index: Int[np.ndarray, "rows columns"]) -> Int[np.ndarray, "... 4"]:
    """Return the four corners of each cell of a structured grid, given its points' indices."""
    return np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], axis=-1)


def section(
    n: int, channel: Channel
) -> tuple[Float[np.ndarray, "points 2"], Int[np.ndarray, "cells 4"]]:
    """Return the points and quadrilaterals of the 2D mesh.

    The O-grid fills a square that is two diameters wide, with ``n`` cells along each side.
    """
    if n < 3 or n % 2 == 0:
        raise ValueError(f"n must be odd, to put each probe inside one cell, and at least 3: {n}.")
    step, middle = 2 * DIAMETER / n, np.array(channel.centre)

    def axis(centre: float, end: float, before: float, after: float) -> tuple[np.ndarray, int]:
        square = centre + np.linspace(-DIAMETER, DIAMETER, n + 1)
        lower = _graded(square[0], 0, step, before * step)[::-1]
        return np.r_[lower, square, _graded(square[-1], end, step, after * step)], len(lower)

    (x, i), (y, j) = axis(middle[0], channel.length, 4, 12), axis(middle[1], HEIGHT, 1.2, 1.2)
    grid = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    index = np.arange(len(grid)).reshape(len(x), len(y))
    outside = np.ones((len(x) - 1, len(y) - 1), dtype=bool)
    outside[i : i + n, j : j + n] = False
    block = index[i : i + n + 1, j : j + n + 1]
    rim = np.r_[block[:-1, 0], block[-1, :-1], block[:0:-1, -1], block[0, :0:-1]]

    # The polygon has the circle's area, which removes the leading error in the drag. The probes
    # face the middles of two sides, which lie inside the circle.
    angle = 2 * np.pi / len(rim)
    radius = DIAMETER / 2 * np.sqrt(angle / np.sin(angle))
    angles = angle * np.arange(len(rim)) - 0.75 * np.pi
    wall = middle + radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    blend = np.r_[0, _graded(0, 1, 0.65 / n, 2.6 / n)[:-1]][:, None, None]
    rings = ((1 - blend) * wall + blend * grid[rim]).reshape(-1, 2)
    loops = np.vstack([len(grid) + np.arange(len(rings)).reshape(-1, len(rim)), rim])
    around = _quadrilaterals(np.c_[loops, loops[:, 0]]).reshape(-1, 4)
    return np.r_[grid, rings], np.r_[around, _quadrilaterals(index)[outside]]


def cylinder_mesh(n: int) -> vem.Mesh:
    """Return the 3D mesh, whose cylinder has ``4 n`` sides.

    Its boundaries are "inlet", "outlet", "cylinder" and "walls".
    """
    even = np.linspace(-1, 1, n + 2 * (n // 6) + 1)  # an odd number of layers, thinner at the walls
    z = HEIGHT / 2 * (1 + 0.3 * even + 0.7 * np.sin(np.pi / 2 * even))
    return _extrude(n, SPATIAL, z)


def slab_mesh(n: int) -> vem.Mesh:
    """Return one layer of cells for the 2D flow. Its front and back are the boundary "sides"."""
    depth = 2 * DIAMETER / n
    mesh = _extrude(n, PLANE, np.array([0, depth]))
    return mesh.with_boundary("sides", lambda x: abs(x[2] - depth / 2) > depth / 4)


def _extrude(n: int, channel: Channel, z: Float[np.ndarray, " levels"]) -> vem.Mesh:
    """Extrude the 2D mesh through the levels ``z``, and name its boundaries."""
    (plane, quadrilaterals), centre = section(n, channel), np.array(channel.centre)
    points = np.c_[np.tile(plane, (len(z), 1)), np.repeat(z, len(plane))]
    layer = np.c_[quadrilaterals, quadrilaterals + len(plane)]
    cells = (layer + len(plane) * np.arange(len(z) - 1)[:, None, None]).reshape(-1, 8)
    mesh = vem.Mesh.from_cells(points, cells[:, HEXAHEDRON.faces].tolist())
    return (
        mesh.with_boundary("walls", lambda x: x[0] > 0)
        .with_boundary("inlet", lambda x: x[0] < 1e-9)
        .with_boundary("outlet", lambda x: x[0] > channel.length - 1e-9)
        .with_boundary("cylinder", lambda x: jnp.linalg.norm(x[:2] - centre) < DIAMETER / 2)
    )
