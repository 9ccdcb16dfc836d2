"""Divergence-free virtual elements for 3D Stokes and Navier-Stokes flow, in JAX."""

from jaxvem import shapes
from jaxvem.calculus.stokes_complex import StokesComplex
from jaxvem.compilation.disk import setup
from jaxvem.drivers.evolve import evolve
from jaxvem.drivers.options import Direct, Iterative
from jaxvem.drivers.solve import solve
from jaxvem.errors import ConvergenceError, MeshError
from jaxvem.mesh import Mesh, cube_mesh, mesh_shape, read_mesh, tetra_mesh, voronoi_mesh
from jaxvem.physics.conditions import (
    Inflow,
    NoSlip,
    Outflow,
    Slip,
    Symmetry,
    Traction,
    Velocity,
    Windkessel,
)
from jaxvem.physics.flows import NavierStokes, Stokes
from jaxvem.physics.fluids import Carreau, PowerLaw, ShearDependent
from jaxvem.porous.permeability import Permeability, permeability
from jaxvem.problems.assemble import assemble
from jaxvem.results.loading import load
from jaxvem.results.run import Run
from jaxvem.results.series import Series
from jaxvem.results.solution import Solution
from jaxvem.results.wall_averages import WallAverages, observe_walls
from jaxvem.runtime.threads import ensure_second_thread as _ensure_second_thread
from jaxvem.space.space import Space
from jaxvem.terms.body_force import BodyForce
from jaxvem.terms.rotation import Rotation
from jaxvem.terms.stress import Stress

_ensure_second_thread()

__all__ = [
    "BodyForce",
    "Carreau",
    "ConvergenceError",
    "Direct",
    "Inflow",
    "Iterative",
    "Mesh",
    "MeshError",
    "NavierStokes",
    "NoSlip",
    "Outflow",
    "Permeability",
    "PowerLaw",
    "Rotation",
    "Run",
    "Series",
    "ShearDependent",
    "Slip",
    "Solution",
    "Space",
    "Stokes",
    "StokesComplex",
    "Stress",
    "Symmetry",
    "Traction",
    "Velocity",
    "WallAverages",
    "Windkessel",
    "assemble",
    "cube_mesh",
    "evolve",
    "load",
    "mesh_shape",
    "observe_walls",
    "permeability",
    "read_mesh",
    "setup",
    "shapes",
    "solve",
    "tetra_mesh",
    "voronoi_mesh",
]
