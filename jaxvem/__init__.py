"""Divergence-free virtual elements for 3D Stokes and Navier-Stokes flow, in JAX."""

from jaxvem import shapes
from jaxvem.calculus.stokes_complex import StokesComplex
from jaxvem.drivers.assemble import assemble
from jaxvem.drivers.options import Direct, Iterative
from jaxvem.drivers.solve import solve
from jaxvem.errors import ConvergenceError, MeshError
from jaxvem.mesh import Mesh, cube_mesh, read_mesh, tetra_mesh, voronoi_mesh
from jaxvem.physics.conditions import NoSlip, Outflow, Symmetry, Traction, Velocity
from jaxvem.physics.flows import NavierStokes, Stokes
from jaxvem.results.solution import Solution, load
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
    "shapes",
    "solve",
    "tetra_mesh",
    "voronoi_mesh",
]
