"""This module tests the final correction of the divergence, in a time step."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxvem as vem
from jaxvem.discrete.discretise import StepInputs, discretise
from jaxvem.discrete.equations import Equations
from jaxvem.drivers.linear import EnergyNorm
from jaxvem.preconditioner.cycle import Preconditioner
from jaxvem.preconditioner.plan import plan_without_patches
from tests.flows import space_of


@jax.jit(static_argnames="formulation")
def corrected(system, boundary, plan, sources, formulation):
    """Return the divergence left, the residual with and without the pressure, and that pressure."""
    equations = Equations(system, formulation, boundary)
    operator, norm = equations.operator, EnergyNorm(equations, formulation.partitions)
    rest = 0 * norm.weights
    residual = rest.at[-len(sources) :].set(sources)
    step = Preconditioner(equations, plan).correct_constraints(rest, residual, 1e-8)
    steps = jnp.stack([step, equations.differential_part(step)])
    left = residual + jax.vmap(equations.residual)(steps)
    divergence, pressure = (abs(operator.split(vector)[2]).max() for vector in (left[0], step))
    return divergence, *map(norm, left), pressure


def with_rate(rate):
    space, flow = space_of("cubes"), vem.Stokes(1.0, {"xmax": vem.Outflow(), "*": vem.NoSlip()})
    problem = discretise(flow, space, StepInputs(np.array(rate), np.ones(()), {}))
    sources = 1.0 * (np.arange(len(space.dof_map.cells)) < space.mesh.n_cells)
    plan = plan_without_patches(space)
    return corrected(problem.system, problem.boundary, plan, sources, problem.formulation)


def test_in_a_short_step_a_pressure_drives_the_correction():
    divergence, residual, without_pressure, _ = with_rate(1e4)
    assert divergence < 1e-12 and residual < 0.7 * without_pressure


def test_in_a_long_step_that_pressure_fades():
    assert with_rate(1e-4)[-1] < 1e-4 * with_rate(1e2)[-1]
