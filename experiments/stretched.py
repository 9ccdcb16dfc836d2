"""This module builds channels of stretched cells, which are hard for iterative solvers."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxvem as vem


def graded(count: int, first: float) -> np.ndarray:
    """Return ``count + 1`` planes from 0 to 1, whose spacing grows geometrically from ``first``."""
    powers = np.arange(count)
    ratio = brentq(lambda ratio: first * (ratio**powers).sum() - 1, 1, 1 / first)
    return np.r_[0, np.cumsum(first * ratio**powers)[:-1], 1]


def uniform(count: int) -> np.ndarray:
    return np.linspace(0, 1, count + 1)


def tensor_mesh(*planes: np.ndarray) -> vem.Mesh:
    """Return the hexahedra between the given planes along x, y and z."""
    counts = tuple(len(axis) - 1 for axis in planes)
    mesh = vem.cube_mesh(counts)
    indices = np.rint(mesh.points * counts).astype(int).T
    return mesh.with_points(np.column_stack([p[i] for p, i in zip(planes, indices, strict=True)]))


def voronoi_layers(columns: int, layers: int, first: float) -> vem.Mesh:
    """Return prisms over a 2D Voronoi diagram, in layers that are thinnest at z = 0."""
    seeds = np.random.default_rng(0).uniform(0.02, 0.98, (columns, 3))
    for _ in range(5):  # Lloyd's steps, within the plane
        seeds[:, 2] = 0.5
        seeds = np.array(vem.voronoi_mesh(seeds).cell_centroids)
    heights = (np.arange(layers) + 0.5) / layers
    stacked = np.column_stack([np.tile(seeds[:, :2], (layers, 1)), heights.repeat(columns)])
    mesh = vem.voronoi_mesh(stacked)
    x, y, z = mesh.points.T
    levels = graded(layers, first)[np.rint(z * layers).astype(int)]
    return mesh.with_points(np.column_stack([x, y, levels]))


def _wake() -> vem.Mesh:
    """Return hexahedra in layers that are thinnest at z = 0.5, away from any wall."""
    half = graded(8, 1e-3) / 2
    return tensor_mesh(uniform(8), uniform(8), np.r_[0.5 - half[::-1], 0.5 + half[1:]])


MESHES: dict[str, Callable[[], vem.Mesh]] = {
    "flat": lambda: vem.cube_mesh(10, box=((0, 0, 0), (1, 1, 1e-3))),
    "long": lambda: vem.cube_mesh(10, box=((0, 0, 0), (1000, 1, 1))),
    "wall": lambda: tensor_mesh(uniform(8), uniform(8), graded(16, 1e-5)),
    "corner": lambda: tensor_mesh(uniform(6), graded(12, 3e-4), graded(12, 3e-4)),
    "wake": _wake,
    "voronoi-layers": lambda: voronoi_layers(50, 12, 2e-4),
}


def channel_flow(mesh: vem.Mesh, viscosity: float = 1.0, kind: type = vem.Stokes) -> vem.Stokes:
    """Return a flow along x through a box from the origin, with a parabolic inflow of mean 1."""
    size = mesh.points.max(axis=0)

    def inflow(x: jax.Array) -> jax.Array:
        across = x[1:] / size[1:]
        return jnp.array([36 * jnp.prod(across * (1 - across)), 0, 0])

    boundary = {"xmin": vem.Velocity(inflow), "xmax": vem.Outflow(), "*": vem.NoSlip()}
    return kind(viscosity, boundary)
