"""This module builds small channels of stretched cells, and a flow through them."""

import numpy as np

import jaxvem as vem


def uniform(count):
    """Return the ends of ``count`` equal intervals from 0 to 1."""
    return np.arange(count + 1) / count


def graded(count, first):
    """Return the ends of ``count`` intervals from 0 to 1 that grow geometrically from ``first``."""
    ratio = np.roots([first] * (count - 1) + [first - 1]).real.max()  # first Σ ratioⁱ = 1
    return (ratio ** np.arange(count + 1) - 1) / (ratio**count - 1)


def _stretch(mesh, *planes):
    """Move the equally spaced planes of a mesh of the unit cube to those given for each axis."""
    axes = zip(mesh.points.T, planes, strict=True)
    return mesh.with_points(np.transpose([np.interp(x, uniform(len(p) - 1), p) for x, p in axes]))


def tensor_mesh(x, y, z):
    """Return the hexahedra between the planes at these coordinates."""
    return _stretch(vem.cube_mesh((len(x) - 1, len(y) - 1, len(z) - 1)), x, y, z)


def voronoi_layers(columns, layers, first):
    """Return layers of Voronoi prisms, of which the lowest is ``first`` thick."""
    seeds = np.random.default_rng(0).uniform(0.02, 0.98, (columns, 3))
    seeds = vem.voronoi_mesh(seeds * [1, 1, 0] + [0, 0, 0.5], lloyd=5).seeds
    stacked = [(x, y, (layer + 0.5) / layers) for layer in range(layers) for x, y, _ in seeds]
    return _stretch(vem.voronoi_mesh(np.array(stacked)), (0, 1), (0, 1), graded(layers, first))


def channel_flow(mesh, viscosity=1.0, kind=vem.Stokes):
    """Return a flow along x through a box from the origin, with a parabolic inflow of mean 1."""
    size = mesh.points.max(axis=0)
    inlet = vem.Velocity(lambda x: np.eye(3)[0] * (6 * x / size * (1 - x / size))[1:].prod())
    return kind(viscosity, {"xmin": inlet, "xmax": vem.Outflow(), "*": vem.NoSlip()})
