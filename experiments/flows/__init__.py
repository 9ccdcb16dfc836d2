"""This package holds typical engineering flows, on meshes from Gmsh 4.15 and OpenFOAM v1912."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp

import jaxvem as vem


class Case(NamedTuple):
    """A case is a mesh file in this folder, with a Reynolds number and boundary conditions."""

    file: str
    reynolds: float
    boundary: dict  # every condition except those of the no-slip walls

    def mesh(self) -> vem.Mesh:
        return vem.read_mesh(Path(__file__).with_name(self.file))

    def flow(self) -> vem.NavierStokes:
        return vem.NavierStokes(1 / self.reynolds, {**self.boundary, "*": vem.NoSlip()})

    def stokes_flow(self) -> vem.Stokes:
        return vem.Stokes(1 / self.reynolds, self.flow().boundary)


def pipe_profile(x: jax.Array) -> jax.Array:
    """Return Poiseuille's velocity with mean 1, in a pipe of diameter 1 along x."""
    return jnp.array([2 * jnp.maximum(0, 1 - 4 * (x[1] ** 2 + x[2] ** 2)), 0, 0])


def step_profile(x: jax.Array) -> jax.Array:
    """Return a parabolic velocity with mean 1 over 0 < y < 0.5."""
    return jnp.array([24 * x[1] * (0.5 - x[1]), 0, 0])


_PIPE = {"inlet": vem.Velocity(pipe_profile), "outlet": vem.Outflow()}
_SLAB = {"sides": vem.Symmetry(), "outlet": vem.Outflow()}
_STREAM = {"inlet": vem.Velocity((1, 0, 0)), **_SLAB}
CASES = {
    "bend": Case("bend.msh.gz", 300, _PIPE),
    "snappy": Case("snappy", 50, _STREAM),
    "junction": Case("junction", 200, {"branch": vem.Outflow(), **_PIPE}),
    "step": Case("step", 200, {"inlet": vem.Velocity(step_profile), **_SLAB}),
    "step800": Case("step", 800, {"inlet": vem.Velocity(step_profile), **_SLAB}),
}

# These harder cases have eight layers each, whose thinnest cells have aspect ratios of 300 to 900.
_ALONG_Z = vem.Velocity(lambda x: pipe_profile(x[::-1])[::-1])
HARDER_CASES = {
    "ball": Case("ball.msh.gz", 100, _STREAM),  # Gmsh: prisms inside tetrahedra
    "pipe": Case("pipe.msh.gz", 300, {**_PIPE, "inlet": _ALONG_Z}),  # Gmsh: a swept disc
    "snappy-thin": Case("snappy-thin", 100, _STREAM),  # its sides are uneven by 0.2°
}
