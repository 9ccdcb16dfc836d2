"""This module builds flows with known solutions, among them the paper's three examples."""

from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxvem as vem

Example = namedtuple("Example", "flow velocity pressure")


def manufactured(velocity, pressure, convective=False, **boundary):
    """Return the flow with ν = 1/2 that a divergence-free velocity u and a pressure p solve.

    The force is ∇p + div(u ⊗ u − ν∇u), where only a ``convective`` flow has the term u ⊗ u. The
    velocity is prescribed on every boundary that is not given as a keyword.
    """

    def momentum_flux(x):
        viscous = -0.5 * jax.jacfwd(velocity)(x)
        return viscous + jnp.outer(velocity(x), velocity(x)) if convective else viscous

    def force(x):
        return jax.jacfwd(pressure)(x) + jax.jacfwd(momentum_flux)(x).trace(axis1=1, axis2=2)

    equations = vem.NavierStokes if convective else vem.Stokes
    return Example(
        equations(0.5, boundary | {"*": vem.Velocity(velocity)}, force), velocity, pressure
    )


def vortex(x):
    """Return the velocity of Examples 1 and 2."""
    factors = jnp.where(np.eye(3, dtype=bool), jnp.sin(np.pi * x), jnp.cos(np.pi * x))
    return np.array([1, 1, -2]) * _product(factors)


def sine_pressure(x):
    return -_product(jnp.sin(2 * np.pi * x))


def _product(factors):
    """Multiply along the last axis, of length 3. ``prod`` has much longer derivatives."""
    return factors[..., 0] * factors[..., 1] * factors[..., 2]


def example_1():
    """Return Stokes flow that is free of traction at x = 0 and x = 1."""
    ends = dict.fromkeys(("xmin", "xmax"), vem.Traction((0, 0, 0)))
    return manufactured(vortex, lambda x: np.pi * _product(jnp.cos(np.pi * x)), **ends)


def example_2():
    """Return Navier-Stokes flow with the velocity prescribed on the whole boundary."""
    return manufactured(vortex, sine_pressure, True)


def example_3(k, polynomial=True):
    """Return Stokes flow with a velocity of degree k, and a polynomial or a sine pressure."""

    def velocity(x):
        vertical = (2 - k) * (x[:2] ** k).sum(axis=0) - 2 * x[2] ** k
        return jnp.concatenate([k * x[:2] * x[2] ** (k - 1), vertical[None]])

    def pressure(x):
        return 1.5 / (k + 1) - (x**k * jnp.roll(x, -1)).sum()

    return manufactured(velocity, pressure if polynomial else sine_pressure)
