"""Ordinary flows on the meshes that engineers make, with Gmsh 4.15 and OpenFOAM v1912."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp

import jaxvem as vem


class Case(NamedTuple):
    file: str
    reynolds: float
    boundary: dict  # but for the walls

    def mesh(self) -> vem.Mesh:
        return vem.read_mesh(Path(__file__).with_name(self.file))

    def flow(self) -> vem.NavierStokes:
        return vem.NavierStokes(1 / self.reynolds, {**self.boundary, "*": vem.NoSlip()})


def pipe_profile(x: jax.Array) -> jax.Array:
    """Of mean 1, in a pipe of diameter 1 along x."""
    return jnp.array([2 * jnp.maximum(0, 1 - 4 * (x[1] ** 2 + x[2] ** 2)), 0, 0])


def step_profile(x: jax.Array) -> jax.Array:
    """Of mean 1, over 0 < y < 0.5."""
    return jnp.array([24 * x[1] * (0.5 - x[1]), 0, 0])


_PIPE = {"inlet": vem.Velocity(pipe_profile), "outlet": vem.Outflow()}
_SLAB = {"sides": vem.Symmetry(), "outlet": vem.Outflow()}
CASES = {
    "bend": Case("bend.msh.gz", 300, _PIPE),
    "snappy": Case("snappy", 50, {"inlet": vem.Velocity((1, 0, 0)), **_SLAB}),
    "junction": Case("junction", 200, {"branch": vem.Outflow(), **_PIPE}),
    "step": Case("step", 200, {"inlet": vem.Velocity(step_profile), **_SLAB}),
    "step800": Case("step", 800, {"inlet": vem.Velocity(step_profile), **_SLAB}),
}
