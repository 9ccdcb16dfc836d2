"""The last correction of the fluxes, in a time step."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxvem as vem
from jaxvem.discrete.building import Inertia
from jaxvem.discrete.discretise import discretise
from jaxvem.drivers.linear import LinearSolver, SolverAids
from jaxvem.drivers.method import Settings
from jaxvem.element.forms import FULL_CONVECTION
from jaxvem.preconditioner.coarse import CellMeasures
from tests.flows import space_of


@jax.jit(static_argnames="method")
def polished(system, plan, aids, sources, method):
    """The sources that are left, the residual with and without the pressure, and that pressure."""
    linear = LinearSolver(system, plan, aids, method)
    operator, rest = linear.equations.operator, 0 * linear.weights
    residual = rest.at[-len(sources) :].set(sources)
    step = linear.preconditioner.polish(rest, residual, 1e-8)
    nodes, interior, pressure = operator.split(step)
    steps = jnp.stack([step, operator.join(nodes, interior, 0 * pressure)])
    left = residual + jax.vmap(linear.equations.residual, (0, None))(steps, FULL_CONVECTION)
    return abs(operator.split(left[0])[2]).max(), *map(linear.norm, left), abs(pressure).max()


def with_rate(rate):
    space, settings = space_of("cubes"), Settings.checked(None, 1e-8, False, True)
    flow = vem.Stokes(1.0, {"xmax": vem.Outflow(), "*": vem.NoSlip()})
    problem = discretise(flow, space, Inertia(np.array(rate), np.ones(())))
    plan, controls = settings.plan(space, problem.marks, 0), settings.controls(space, 1, False)
    aids = SolverAids(problem.boundary, plan.whole, CellMeasures.of(space.geometry), controls)
    sources = 1.0 * (np.arange(len(space.dof_map.cells)) < space.mesh.n_cells)
    return polished(problem.system, plan.split, aids, sources, settings.method(space, False, plan))


def test_in_a_short_step_a_pressure_drives_the_correction():
    divergence, residual, without_pressure, _ = with_rate(1e4)
    assert divergence < 1e-12 and residual < 0.7 * without_pressure


def test_in_a_long_step_that_pressure_fades():
    assert with_rate(1e-4)[-1] < 1e-4 * with_rate(1e2)[-1]
