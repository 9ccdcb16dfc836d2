"""This module holds the spaces and flows that tests share, since each new one must compile."""

import gc
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxvem as vem
from jaxvem.cli import OBJECTS_PER_COLLECTION
from jaxvem.space import size_classes
from tests.meshes import l_shaped_mesh

# These settings hold in the programs that tests start, too. Unoptimised kernels are slow on
# padding, so the tiny meshes of most tests get smaller tiles and a size class of their own.
vem.setup()
gc.set_threshold(OBJECTS_PER_COLLECTION)
USERS_CLASSES = {
    name: vars(size_classes)[name] for name in ("POLYHEDRA", "TINY_TILES", "COARSE_CLASSES")
}
size_classes.POLYHEDRA, size_classes.TINY_TILES = size_classes.POLYHEDRA._replace(tile=32), 4
size_classes.COARSE_CLASSES = (4, 10, 20, 40, 80, 360)

MESHES = {
    "cubes": lambda: vem.cube_mesh(3),
    "tetrahedra": lambda: vem.tetra_mesh(2, jitter=0.15),
    "voronoi": lambda: vem.voronoi_mesh(20, seed=1),
    "non-convex": lambda: l_shaped_mesh(2),
}
ROTATION = Rotation.from_rotvec([0.3, -0.7, 0.5]).as_matrix()
PROBES = np.random.default_rng(0).uniform(0.05, 0.95, (10, 3))


@cache
def mesh_of(name):
    return MESHES[name]()


@cache
def space_of(name, degree=2, **options):
    with jax.ensure_compile_time_eval():  # the cache must not keep a tracer
        return vem.Space(mesh_of(name), degree, **options)


def cavity(viscosity, kind=vem.NavierStokes, speed=1.0):
    return kind(viscosity, {"zmax": vem.Velocity((speed, 0, 0)), "*": vem.NoSlip()})


def h1_norm(solution):
    return jnp.sqrt(solution.integrate(lambda x, u, grad_u, p: (grad_u**2).sum()))


def approx(expected, **tolerances):
    """Call ``pytest.approx``, after converting the JAX arrays that it cannot take."""
    return pytest.approx(jax.tree.map(float, expected), **tolerances)


def relative(found, expected):
    return np.abs(np.asarray(found) - expected).max() / np.abs(expected).max()
