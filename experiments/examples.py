"""This module defines the paper's examples and mesh families.

The paper's ν is twice ours and its pressure has the opposite sign, so its ν = 1 is 0.5 here.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

import jaxvem as vem

VISCOSITY = 0.5
FAMILIES = ("cubes", "tetrahedra", "cvt", "random")


class Example(NamedTuple):
    flow: vem.Stokes | vem.NavierStokes
    velocity: Callable
    pressure: Callable


def family_mesh(family: str, cells: int) -> vem.Mesh:
    """Return a mesh of the unit cube with about this many cells."""
    if family == "cubes":
        return vem.cube_mesh(round(cells ** (1 / 3)))
    if family == "tetrahedra":
        return vem.tetra_mesh(round((cells / 6) ** (1 / 3)), jitter=0.15)
    return vem.voronoi_mesh(cells, lloyd={"cvt": 20, "random": 0}[family])


def manufactured(
    velocity: Callable, pressure: Callable, convective: bool = False, **boundary: vem.Traction
) -> Example:
    """Return the problem that a divergence-free velocity u and a pressure p solve.

    Its force is ∇p − ν Δu, plus (∇u) u if it is ``convective``. The velocity is prescribed on every
    boundary that is not given as a keyword.
    """

    def force(x: jax.Array) -> jax.Array:
        gradient = jax.jacfwd(velocity)
        laplacian = jnp.trace(jax.jacfwd(gradient)(x), axis1=1, axis2=2)
        load = jax.jacfwd(pressure)(x) - VISCOSITY * laplacian
        return load + (gradient(x) * velocity(x)).sum(axis=1) if convective else load

    kind = vem.NavierStokes if convective else vem.Stokes
    flow = kind(VISCOSITY, {"*": vem.Velocity(velocity), **boundary}, force)
    return Example(flow, velocity, pressure)


def vortex(x: jax.Array) -> jax.Array:
    """Return the velocity of Examples 1 and 2."""
    s, c = jnp.sin(jnp.pi * x), jnp.cos(jnp.pi * x)
    return jnp.array([s[0] * c[1] * c[2], c[0] * s[1] * c[2], -2 * c[0] * c[1] * s[2]])


def sine_pressure(x: jax.Array) -> jax.Array:
    s = jnp.sin(2 * jnp.pi * x)
    return -s[0] * s[1] * s[2]


def example_1() -> Example:
    """Return Stokes flow with traction-free ends."""

    def pressure(x: jax.Array) -> jax.Array:
        c = jnp.cos(jnp.pi * x)
        return jnp.pi * c[0] * c[1] * c[2]

    free = vem.Traction((0, 0, 0))
    return manufactured(vortex, pressure, xmin=free, xmax=free)


def example_2() -> Example:
    """Return Navier-Stokes flow with the velocity prescribed on the whole boundary."""
    return manufactured(vortex, sine_pressure, convective=True)


def example_2_force(x: jax.Array) -> jax.Array:
    """Return the force of Example 2 from an explicit formula, as NGSolve gets it."""
    (sx, sy, sz), (cx, cy, cz) = jnp.sin(jnp.pi * x), jnp.cos(jnp.pi * x)
    u, v, w = sx * cy * cz, cx * sy * cz, -2 * cx * cy * sz
    convected = (
        cx * cy * cz * u - sx * sy * cz * v - sx * cy * sz * w,
        -sx * sy * cz * u + cx * cy * cz * v - cx * sy * sz * w,
        2 * (sx * cy * sz * u + cx * sy * sz * v - cx * cy * cz * w),
    )
    pressure_gradient = (
        (sx**2 - cx**2) * sy * cy * sz * cz,
        (sy**2 - cy**2) * sx * cx * sz * cz,
        (sz**2 - cz**2) * sx * cx * sy * cy,
    )
    terms = zip((u, v, w), convected, pressure_gradient, strict=True)
    return jnp.pi * jnp.array([3 * jnp.pi * VISCOSITY * a + b + 8 * c for a, b, c in terms])


def example_3(k: int, polynomial: bool = True) -> Example:
    """Return Stokes flow with a velocity of degree k, and the pressure p₁ (polynomial) or p₂."""

    def velocity(point: jax.Array) -> jax.Array:
        x, y, z = point
        return jnp.array(
            [k * x * z ** (k - 1), k * y * z ** (k - 1), (2 - k) * (x**k + y**k) - 2 * z**k]
        )

    def pressure(point: jax.Array) -> jax.Array:
        x, y, z = point
        return 3 / (2 * (k + 1)) - (x**k * y + y**k * z + z**k * x)

    return manufactured(velocity, pressure if polynomial else sine_pressure)
