"""One implicit step in time: the steady equations, with inertia and a load from the history."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.types import Scalar, Vector
from jaxvem.discrete.building import Inertia
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.faults import Faults, any_fault
from jaxvem.discrete.system import BoundaryData, System
from jaxvem.drivers.linear import LinearSolver, SolverAids
from jaxvem.drivers.method import Controls, Method
from jaxvem.drivers.root import find_root
from jaxvem.drivers.stages import PatchFactors, RootData, factors_at_start
from jaxvem.drivers.time_levels import Levels, Momentum, Store
from jaxvem.element.forms import FULL_CONVECTION
from jaxvem.physics.conditions import Charge
from jaxvem.preconditioner.coarse import CellMeasures
from jaxvem.preconditioner.plan import ReplicatedPlan, ShardedPlan
from jaxvem.results.outputs import Outputs, compute_outputs
from jaxvem.solvers.bdf import Difference, backward_difference, extrapolation
from jaxvem.solvers.report import Report
from jaxvem.space.space import Space
from jaxvem.tracing.programs import Staged
from jaxvem.tracing.tracers import stop_gradient

Split = TypeVar("Split")
Whole = TypeVar("Whole")

# At rest, the residual of a short step is nearly all inertia, and a share of it would leave the
# forces unknown. So the tolerance is relative to at most this many times the residual of the last
# state, but to at least this share of that at rest, and it never asks for less than round-off.
MOST_OF_CHANGE, LEAST_OF_REST, ROUND_OFF = 100, 1e-4, 2e-14
# About so many unknowns are enough to choose the extrapolation by. The stride between them is never
# a multiple of three, so that it meets every component.
SAMPLED_UNKNOWNS = 50_000


class Sampled(NamedTuple):
    """The problem of one step, before its history."""

    system: System  # without its tables and its map
    boundary: BoundaryData
    faults: Faults
    density: Scalar
    charges: dict[str, Charge]
    outlets: dict[str, np.ndarray]  # the number of each Windkessel among the resistances


class TimeStep(NamedTuple):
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

    space: Space  # without its mesh
    sample: Staged  # from the time, the ``Inertia`` and the capacitors' histories, to ``Sampled``
    split_plan: ShardedPlan
    whole_plan: ReplicatedPlan
    controls: Controls
    sentinel: Scalar | np.ndarray  # see ``adjoint_sentinel``


class _Start(NamedTuple):
    """The split arrays from which Newton's starting point and its goal are found."""

    system: System
    plan: ShardedPlan
    guess: Vector
    last_flow: Vector


class TimeStepper(NamedTuple):
    data: StepData
    method: Method
    order: int

    def _on_parts(
        self,
        kernel: Callable[[Equations, Vector], tuple[Split, Whole]],
        problem: Sampled,
        x: Vector,
    ) -> tuple[Split, Whole]:
        formulation, n_pieces = self.method.formulation, problem.boundary.n_pieces

        def on_one_part(split: tuple[System, Vector], _: None) -> tuple[Split, Whole]:
            system, x = split
            return kernel(Equations(system, formulation, n_pieces), x)

        return formulation.parts.run(on_one_part, (problem.system, x), None)

    def _by_part(self, flow: Vector) -> tuple[Float[Array, "parts n"], Float[Array, "parts m"]]:
        """The velocities, and the pressures."""
        space = self.data.space
        n_pressures = space.lengths.cells // space.parts.count * space.scheme.n_pressure
        by_part = flow.reshape(space.parts.count, -1)
        return by_part[:, :-n_pressures], by_part[:, -n_pressures:]

    def _problem(self, before: Levels, step: TimeStep) -> Sampled:
        space, second = self.data.space, (before.known >= 2) & (self.order == 2)
        difference = backward_difference(step.length, before.lengths[0], second)
        momentum, capacitors = jax.tree.map(partial(_history, difference), *before.stores[:2])
        speed = abs(self._by_part(stop_gradient(before.flows[0]))[0]).max()
        problem = self.data.sample(step.time, Inertia(difference.rate, speed), capacitors)
        system = problem.system._replace(
            tables=space.tables,
            dof_map=space.dof_map,
            load=problem.system.load + problem.density * momentum.nodes,
            interior_load=problem.system.interior_load + problem.density * momentum.interior,
        )
        return problem._replace(system=system)

    def _guess(self, before: Levels, step: TimeStep, problem: Sampled) -> Vector:
        """Velocities and pressures are weighed by their energy, as the residual will be."""
        flows = jnp.stack(before.flows)
        row_weights, _ = self._on_parts(
            lambda equations, _: (equations.weights(), None), problem, flows[0]
        )
        sample = slice(None, None, 3 * (len(row_weights) // (3 * SAMPLED_UNKNOWNS)) + 1)
        # A residual is multiplied by the weights, so unknowns are divided.
        weighed = flows[:, sample] / row_weights[sample]
        # The first state is a projection, which has no pressure to extrapolate from.
        weights = extrapolation(step.length, before.lengths, weighed, before.known - 1)
        return weights @ flows

    def _root_data(self, before: Levels, step: TimeStep, problem: Sampled) -> RootData:
        data, before, step = self.data, *stop_gradient((before, step))
        aids = SolverAids(
            problem.boundary, data.whole_plan, CellMeasures.of(data.space.geometry), data.controls
        )

        def kernel(split: _Start, aids: SolverAids) -> tuple[Vector, Scalar]:
            linear = LinearSolver(split.system, split.plan, aids, self.method)
            return linear.equations.without_lift(split.guess), _reference(linear, split.last_flow)

        guess = self._guess(before, step, stop_gradient(problem))
        start = _Start(problem.system, data.split_plan, guess, before.flows[0])
        start, aids = stop_gradient((start, aids))
        initial, reference = data.space.parts.run(kernel, start, aids)
        limits = data.controls.limits
        limits = limits._replace(
            steps=jnp.where(any_fault(stop_gradient(problem.faults)), 0, limits.steps)
        )
        aids = aids._replace(controls=data.controls._replace(limits=limits, reference=reference))
        return RootData(problem.system, data.split_plan, initial, aids)

    def factors(self, before: Levels, step: TimeStep) -> PatchFactors:
        """Of the patches, for steps that are about like this one."""
        if self.data.split_plan.patches is None:
            return None
        fixed, before, step = (
            self._replace(data=stop_gradient(self.data)),
            *stop_gradient((before, step)),
        )
        return factors_at_start(
            fixed._root_data(before, step, fixed._problem(before, step)), self.method
        )

    def take(self, before: Levels, step: TimeStep, kept: PatchFactors) -> Stepped:
        problem = self._problem(before, step)
        data = self._root_data(before, step, problem)._replace(kept=kept)
        system = data.system._replace(load=data.system.load + self.data.sentinel)
        x, report = find_root(data._replace(system=system), self.method, False, throw=False)
        results, fluxes = self._on_parts(_results, problem, x)
        flow, momentum = results
        velocities, pressures = self._by_part(flow)  # those of the first projection are impulses
        flow = jnp.hstack([velocities, pressures * (before.known > 0)]).ravel()
        capacitors = {
            name: offset + slope * fluxes[problem.outlets[name]]
            for name, (offset, slope) in problem.charges.items()
        }
        faults = stop_gradient(problem.faults)
        return Stepped(
            before.with_latest(flow, Store(momentum, capacitors), step.length),
            replace(report, converged=report.converged & ~any_fault(faults)),
            faults,
            self._outputs(problem, x),
        )

    def outputs_at(self, levels: Levels, time: Scalar) -> Outputs:
        """Of the latest state, by the equations of the step that led to it."""
        step = TimeStep(time, levels.lengths[0], observed=jnp.array(True))
        problem = self._problem(levels.without_latest(), step)
        x, _ = self._on_parts(
            lambda equations, flow: (equations.without_lift(flow), None), problem, levels.flows[0]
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
    nodes, interior, pressure = operator.split(equations.without_lift(last_flow))
    points = jnp.stack([0 * last_flow, operator.join(nodes, interior, 0 * pressure)])
    at_rest, change = jax.lax.map(
        lambda x: linear.norm(equations.residual(x, FULL_CONVECTION)), points
    )
    share = jnp.maximum(LEAST_OF_REST, ROUND_OFF / linear.aids.controls.limits.tolerance)
    return jnp.minimum(at_rest, MOST_OF_CHANGE * change + share * at_rest)


def _results(equations: Equations, x: Vector) -> tuple[tuple[Vector, Momentum], Array]:
    """The flow and its momentum, and the flux through each outlet that has a resistance."""
    flow, outlets = equations.with_lift(x), equations.system.resistances
    nodes = equations.operator.split(flow)[0]
    fluxes = jnp.zeros(0) if outlets is None else outlets.fluxes(nodes, equations.parts)
    return (flow, Momentum(*equations.momentum(x))), fluxes
