"""This module takes one implicit time step, by a backward difference formula."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxvem.arrays.types import Scalar, Vector
from jaxvem.drivers.linear import EnergyNorm, RootData
from jaxvem.drivers.root import find_root
from jaxvem.drivers.settings import Controls
from jaxvem.drivers.stages import Factors, factors_at_start
from jaxvem.problems import protocol
from jaxvem.problems.protocol import DiscreteProblem, Equations, Levels
from jaxvem.solvers.bdf import backward_difference, extrapolation_weights
from jaxvem.solvers.jacobian import TRUE_PROBLEM
from jaxvem.solvers.report import Report
from jaxvem.space.space import Space
from jaxvem.tracing.tracers import stop_gradient

# At rest, the residual of a short step is nearly all inertia, and a fraction of it would leave the
# forces unknown. So the tolerance is relative to at most this many times the residual of the last
# state, but to at least this fraction of that at rest, and it never asks for less than round-off.
MAX_TIMES_CHANGE, MIN_FRACTION_OF_REST, ROUND_OFF = 100, 1e-4, 2e-14
# The extrapolation's order is chosen from a sample of about this many unknowns. The stride is never
# a multiple of three, so that the sample includes every component of the velocity.
SAMPLED_UNKNOWNS = 50_000


class TimeStep(NamedTuple):
    """This class describes one step in time."""

    time: Scalar  # the time at the end of the step
    length: Scalar  # 0 for a step that is not taken
    observed: Bool[Array, ""]  # false for the steps that start a run


class StepResult(NamedTuple):
    """This class holds the time levels after a step, with its report, faults and outputs."""

    levels: Levels
    report: Report
    faults: protocol.Faults
    outputs: Any


class StepData(NamedTuple):
    """This class holds the arrays that every step needs."""

    space: Space  # without its mesh
    unsteady: protocol.UnsteadyProblem
    plan: protocol.Plan
    controls: Controls
    sentinel: Scalar | np.ndarray  # the zero through which a failed adjoint solve is detected


class TimeStepper(NamedTuple):
    """A time stepper takes steps by the backward difference formula of ``order`` 1 or 2."""

    data: StepData
    order: int

    def _problem(self, before: Levels, step: TimeStep) -> DiscreteProblem:
        """Return the problem of a step. It is of the first order until two levels are known."""
        second = (before.known >= 2) & (self.order == 2)
        rate, weights = backward_difference(step.length, before.lengths[0], second)
        history = jax.tree.map(lambda a, b: weights[0] * a + weights[1] * b, *before.masses[:2])
        return self.data.unsteady.step(self.data.space, step.time, rate, history, before.states[0])

    def _extrapolate(self, before: Levels, step: TimeStep, problem: DiscreteProblem) -> Vector:
        """Predict the new state. The order of the prediction is judged in the energy norm."""
        states = jnp.stack(before.states)
        row_weights, _ = problem.on_partitions(lambda eqs, *_: (eqs.weights(), None), None, None)
        sample = slice(None, None, 3 * (len(row_weights) // (3 * SAMPLED_UNKNOWNS)) + 1)
        # A residual is multiplied by the weights, so unknowns are divided by them.
        weighted = states[:, sample] / row_weights[sample]
        # The first state is a projection, whose algebraic unknowns are no use to extrapolate from.
        weights = extrapolation_weights(step.length, before.lengths, weighted, before.known - 1)
        return weights @ states

    def _root_data(self, before: Levels, step: TimeStep, problem: DiscreteProblem) -> RootData:
        """Find Newton's starting point, and the norm that the step's tolerance is relative to."""
        controls, fixed, before, step = stop_gradient((self.data.controls, problem, before, step))

        def kernel(equations: Equations, states: tuple, tolerance: Scalar) -> tuple[Vector, Scalar]:
            """Return the predicted unknowns and the reference norm, on one partition."""
            reference = _reference(EnergyNorm(equations, problem.partitions), states[1], tolerance)
            return equations.without_lift(states[0]), reference

        states = self._extrapolate(before, step, fixed), before.states[0]
        initial, reference = fixed.on_partitions(kernel, states, controls.limits.tolerance)
        controls = replace(controls, reference=reference)
        return RootData(problem, self.data.plan, controls, initial).skip_if_faulty()

    def factors(self, before: Levels, step: TimeStep) -> Factors:
        """Factorise the preconditioner at the start of this step, for reuse in later steps."""
        if not self.data.plan.has_factors:
            return None
        data, before, step = stop_gradient((self.data, before, step))
        fixed = self._replace(data=data)
        return factors_at_start(fixed._root_data(before, step, fixed._problem(before, step)))

    def take(self, before: Levels, step: TimeStep, factors: Factors) -> StepResult:
        """Solve for the level after ``before``. A failure is reported, and raises no error."""
        problem = self._problem(before, step)
        data = self._root_data(before, step, problem)
        data = data._replace(factors=factors, offset=self.data.sentinel)
        x, report = find_root(data, progress=False, throw=False)
        (state, mass), replicated_mass = problem.on_partitions(_new_level, x, before.known > 0)
        faults = stop_gradient(problem.faults)
        return StepResult(
            before.with_latest(state, (mass, replicated_mass), step.length),
            replace(report, converged=report.converged & ~faults.any()),
            faults,
            problem.outputs(x, self.data.space),
        )

    def outputs_at(self, levels: Levels, time: Scalar) -> Any:
        """Return the outputs of the latest state, by the equations of the step that led to it."""
        step = TimeStep(time, levels.lengths[0], observed=jnp.array(True))
        problem = self._problem(levels.without_latest(), step)
        state = levels.states[0]
        x, _ = problem.on_partitions(lambda eqs, y, _: (eqs.without_lift(y), None), state, None)
        return problem.outputs(x, self.data.space)


def _reference(norm: EnergyNorm, last: Vector, tolerance: Scalar) -> Scalar:
    """Return the norm that a step's tolerance is relative to, given the state before the step.

    It is min(r₀, c r + f r₀), where r₀ and r are the residual's norms at rest and at the last
    velocity, c is ``MAX_TIMES_CHANGE``, and f is a small fraction.
    """
    equations = norm.equations
    points = jnp.stack([0 * last, equations.differential_part(equations.without_lift(last))])
    at_rest, change = jax.lax.map(lambda x: norm(equations.residual(x, TRUE_PROBLEM)), points)
    fraction = jnp.maximum(MIN_FRACTION_OF_REST, ROUND_OFF / tolerance)
    return jnp.minimum(at_rest, MAX_TIMES_CHANGE * change + fraction * at_rest)


def _new_level(equations: Equations, x: Vector, started: Bool[Array, ""]) -> tuple[tuple, Any]:
    """Return the new state and its sharded mass, and then its replicated mass.

    Until the run has ``started``, a step only projects the initial state onto the constraints. Its
    algebraic unknowns, the pressures, are then impulses and are set to zero.
    """
    state, (sharded, replicated) = equations.with_lift(x), equations.mass(x)
    return (jnp.where(started, state, equations.differential_part(state)), sharded), replicated
