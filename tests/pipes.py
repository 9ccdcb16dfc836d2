"""This module makes meshes of one round pipe along x, whose boundaries are xmin, xmax and wall."""

import numpy as np

import jaxvem as vem

RADIUS, LENGTH = 0.45, 2
BOX = (0, -0.5, -0.5), (LENGTH, 0.5, 0.5)
PIPE = vem.shapes.Cylinder((0, 0, 0), (1, 0, 0), RADIUS)


def cut_pipe(cells):
    return vem.voronoi_mesh(cells, lloyd=10, box=BOX).cut(PIPE, "wall")


def mapped_pipe(mesh, jitter=0.0):
    """Map a mesh of the box onto the pipe. As in a mesh file, the wall's vertices lie on it."""
    x, y, z = (mesh.points * [1, 2, 2]).T
    shifts = np.random.default_rng(0).uniform(-jitter, jitter, (2, len(x)))
    across = RADIUS * (y * np.sqrt(1 - z**2 / 2) + 1j * z * np.sqrt(1 - y**2 / 2))
    across *= np.exp(0.3j * shifts[0])
    x = x + 0.5 * shifts[1] * ((x > 0) & (x < LENGTH))
    mesh = mesh.with_points(np.c_[x, across.real, across.imag])
    return mesh.with_boundary("wall", lambda x: (x[0] > 1e-9) & (x[0] < LENGTH - 1e-9))


def layered_pipe(sides=16, length=4, layers=(0.7, 0.97, 0.997, 0.9997, 1)):
    """Return a pipe of prisms inside thin layers of hexahedra, which end at these radii."""
    rings = RADIUS * np.outer(layers, np.exp(2j * np.pi * np.arange(sides) / sides))
    across, x = np.append(rings, 0), np.linspace(0, LENGTH, length + 1)
    points = np.c_[np.repeat(x, len(across)), np.tile(np.c_[across.real, across.imag], (len(x), 1))]
    numbers = np.arange(rings.size).reshape(rings.shape)
    following = np.roll(numbers, -1, axis=1)
    quads = np.stack([numbers[:-1], numbers[1:], following[1:], following[:-1]], axis=2)
    bases = [*np.c_[numbers[0], following[0], np.full(sides, rings.size)], *quads.reshape(-1, 4)]

    def prism(low, high):
        return [low, high, *np.c_[low, np.roll(low, -1), np.roll(high, -1), high]]

    starts = len(across) * np.arange(length)
    cells = [prism(base + start, base + start + len(across)) for start in starts for base in bases]
    mesh = vem.Mesh.from_cells(points, cells).with_boundary("wall", lambda x: x[0] > -1)
    mesh = mesh.with_boundary("xmin", lambda x: x[0] < 1e-9)
    return mesh.with_boundary("xmax", lambda x: x[0] > LENGTH - 1e-9)
