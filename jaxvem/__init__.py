"""Divergence-free virtual elements for 3D Stokes and Navier-Stokes flow, in JAX."""

from jaxvem.calculus.stokes_complex import StokesComplex
from jaxvem.errors import ConvergenceError, MeshError
from jaxvem.flow.options import Direct, Iterative
from jaxvem.flow.problems import NavierStokes, NoSlip, Outflow, Stokes, Symmetry, Traction, Velocity
from jaxvem.flow.solution import Solution
from jaxvem.flow.solve import assemble, solve
from jaxvem.io import read_mesh
from jaxvem.io.saved import load
from jaxvem.mesh import Mesh, cube_mesh, tetra_mesh, voronoi_mesh
from jaxvem.space.space import Space

__all__ = [
    "ConvergenceError",
    "Direct",
    "Iterative",
    "Mesh",
    "MeshError",
    "NavierStokes",
    "NoSlip",
    "Outflow",
    "Solution",
    "Space",
    "Stokes",
    "StokesComplex",
    "Symmetry",
    "Traction",
    "Velocity",
    "assemble",
    "cube_mesh",
    "load",
    "read_mesh",
    "solve",
    "tetra_mesh",
    "voronoi_mesh",
]
