"""One implicit step in time: the steady equations, with inertia and a load from the history."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxvem.arrays import Scalar, Vector
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.faults import Faults, any_fault
from jaxvem.discrete.system import BoundaryData, System
from jaxvem.drivers.linear import LinearSolver, SolverAids
from jaxvem.drivers.method import Controls, Method
from jaxvem.drivers.root import find_root
from jaxvem.drivers.stages import PatchFactors, RootData, factors_at_start
from jaxvem.drivers.time_levels import Fields, Level, Levels
from jaxvem.element.forms import FULL_CONVECTION
from jaxvem.physics.conditions import Charge
from jaxvem.preconditioner.coarse import CellMeasures
from jaxvem.preconditioner.plan import SplitPlan, WholePlan
from jaxvem.programs import Staged
from jaxvem.results.outputs import Outputs, compute_outputs
from jaxvem.solvers.bdf import Difference, backward_difference, extrapolation
from jaxvem.solvers.report import Report
from jaxvem.space.space import Space
from jaxvem.tracing import frozen

# At rest, the residual of a short step is nearly all inertia, and a share of it would leave the
# forces unknown. So the tolerance is relative to at most this many times the residual of the last
# state, but to at least this share of that at rest, and it never asks for less than round-off.
MOST_OF_CHANGE, LEAST_OF_REST, ROUND_OFF = 100, 1e-4, 2e-14


class Sampled(NamedTuple):
    """The problem of one step, before its history."""

    system: System  # without its tables and its map
    boundary: BoundaryData
    faults: Faults
    density: Scalar
    charges: dict[str, Charge]
    outlets: dict[str, np.ndarray]  # the number of each Windkessel among the resistances


class Step(NamedTuple):
    time: Scalar  # at its end
    length: Scalar  # 0 for a step that is not taken
    observed: Bool[Array, ""]  # false for those that start a run


class Stepped(NamedTuple):
    levels: Levels
    report: Report
    faults: Faults
    outputs: Outputs


class StepData(NamedTuple):
    """The arrays that every step needs."""

    space: Space
    sample: Staged  # from the time, the ``Inertia`` and the capacitors' histories, to ``Sampled``
    split_plan: SplitPlan
    whole_plan: WholePlan
    controls: Controls


class TimeStepper(NamedTuple):
    data: StepData
    method: Method
    order: int
    throw: bool

    def _on_parts(
        self, kernel: Callable, problem: Sampled, x: Vector, whole: object = None
    ) -> tuple:
        """``kernel(equations, x, whole)`` gives split and whole results."""
        formulation, n_pieces = self.method.formulation, problem.boundary.n_pieces
        return formulation.parts.run(
            lambda split, whole: kernel(
                Equations(split[0], formulation, n_pieces), split[1], whole
            ),
            (problem.system, x),
            whole,
        )

    def _problem(self, before: Levels, step: Step) -> Sampled:
        (latest, earlier, *_), space = before.levels, self.data.space
        second = (before.known >= 2) & (self.order == 2)
        difference = backward_difference(step.length, latest.length, second)
        fields, capacitors = jax.tree.map(
            partial(_history, difference),
            *((level.fields, level.capacitors) for level in (latest, earlier)),
        )
        velocities = frozen(latest.fields.flow).reshape(space.parts.count, -1)
        speed = abs(velocities[:, : 3 * space.layout.node_ids.shape[1]]).max()
        problem = self.data.sample(step.time, (difference.rate, speed), capacitors)
        system = problem.system._replace(
            tables=space.tables,
            dof_map=space.dof_map,
            load=problem.system.load + problem.density * fields.node_momentum,
            interior_load=problem.system.interior_load + problem.density * fields.interior_momentum,
        )
        return problem._replace(system=system)

    def _root_data(self, before: Levels, step: Step, problem: Sampled) -> RootData:
        data, lengths = self.data, jnp.stack([level.length for level in before.levels[:2]])
        aids = SolverAids(
            problem.boundary, data.whole_plan, CellMeasures.of(data.space.geometry), data.controls
        )
        # The first state is a projection, which has no pressure to extrapolate from.
        weights = extrapolation(step.length, lengths, before.known - 1)
        flows = [level.fields.flow for level in before.levels]
        guess = sum(weight * flow for weight, flow in zip(weights, flows, strict=True))

        def kernel(split: tuple, aids: SolverAids) -> tuple[Vector, Scalar]:
            system, plan, guess, last = split
            linear = LinearSolver(system, plan, aids, self.method)
            return linear.equations.unknowns_of(guess), _reference(linear, last)

        split, aids = frozen(((problem.system, data.split_plan, guess, flows[0]), aids))
        initial, reference = data.space.parts.run(kernel, split, aids)
        limits = data.controls.limits
        limits = limits._replace(
            steps=jnp.where(any_fault(frozen(problem.faults)), 0, limits.steps)
        )
        aids = aids._replace(controls=data.controls._replace(limits=limits, reference=reference))
        return RootData(problem.system, data.split_plan, initial, aids)

    def factors(self, before: Levels, step: Step) -> PatchFactors:
        """Of the patches, for steps that are about like this one."""
        if self.data.split_plan.patches is None:
            return None
        fixed, before, step = self._replace(data=frozen(self.data)), *frozen((before, step))
        return factors_at_start(
            fixed._root_data(before, step, fixed._problem(before, step)), self.method
        )

    def take(self, before: Levels, step: Step, kept: PatchFactors) -> Stepped:
        problem = self._problem(before, step)
        data = self._root_data(before, step, problem)._replace(kept=kept)
        x, report = find_root(data, self.method, False, self.throw)
        fields, fluxes = self._on_parts(_fields, problem, x, whole=before.known > 0)
        capacitors = {
            name: offset + slope * fluxes[problem.outlets[name]]
            for name, (offset, slope) in problem.charges.items()
        }
        return Stepped(
            before.with_latest(Level(fields, step.length, capacitors)),
            replace(
                report, converged=report.converged & ~any_fault(faults := frozen(problem.faults))
            ),
            faults,
            self._outputs(problem, x),
        )

    def outputs_at(self, levels: Levels, time: Scalar) -> Outputs:
        """Of the latest state, by the equations of the step that led to it."""
        latest, *earlier = levels.levels
        problem = self._problem(
            Levels(tuple(earlier), levels.known - 1), Step(time, latest.length, jnp.array(True))
        )
        x, _ = self._on_parts(
            lambda e, flow, _: (e.unknowns_of(flow), None), problem, latest.fields.flow
        )
        return self._outputs(problem, x)

    def _outputs(self, problem: Sampled, x: Vector) -> Outputs:
        return compute_outputs(
            problem.system, x, problem.boundary, self.data.space, self.method.formulation
        )


def _history(difference: Difference, latest: Array, earlier: Array) -> Array:
    return difference.weights[0] * latest + difference.weights[1] * earlier


def _reference(linear: LinearSolver, last_flow: Vector) -> Scalar:
    """The norm that a step's tolerance is relative to."""
    equations, operator = linear.equations, linear.equations.operator
    nodes, interior, pressure = operator.split(equations.unknowns_of(last_flow))
    points = jnp.stack([0 * last_flow, operator.join(nodes, interior, 0 * pressure)])
    at_rest, change = jax.lax.map(
        lambda x: linear.norm(equations.residual(x, FULL_CONVECTION)), points
    )
    share = jnp.maximum(LEAST_OF_REST, ROUND_OFF / linear.aids.controls.limits.tolerance)
    return jnp.minimum(at_rest, MOST_OF_CHANGE * change + share * at_rest)


def _fields(
    equations: Equations, x: Vector, has_pressure: Bool[Array, ""]
) -> tuple[Fields, Array | None]:
    """And the flux through each outlet that has a resistance."""
    operator, outlets = equations.operator, equations.system.resistances
    nodes, interior, pressure = operator.split(x + equations.baseline)
    flow = operator.join(nodes, interior, pressure * has_pressure)
    return Fields(flow, *equations.momentum(x)), outlets and outlets.fluxes(nodes, equations.parts)
