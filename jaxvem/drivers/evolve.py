"""Unsteady flow."""

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.compilation.notices import announcing_compilation
from jaxvem.drivers.derivative_checks import Facts, adjoint_sentinel, with_checked_tangent
from jaxvem.drivers.marching import TimeLoop, march
from jaxvem.drivers.options import Direct, Iterative
from jaxvem.drivers.safety_net import failure, first_strength, with_safety_net
from jaxvem.drivers.schedule import STARTING_STEPS, checked_times, schedule
from jaxvem.drivers.settings import Settings
from jaxvem.drivers.time_step import StepData
from jaxvem.physics.fields import Field
from jaxvem.physics.flows import Flow
from jaxvem.problems.models import model_of
from jaxvem.problems.protocol import Faults
from jaxvem.results.run import History, Run
from jaxvem.results.saved_run import FLOW_LEVELS, MOMENTUM_LEVELS
from jaxvem.results.solution import Solution
from jaxvem.solvers.checkpointing import nest_sizes
from jaxvem.solvers.report import Report
from jaxvem.space.memory import available_memory
from jaxvem.space.operator import Operator
from jaxvem.space.space import Space
from jaxvem.tracing.checks import raise_when, traceable
from jaxvem.tracing.programs import staged
from jaxvem.tracing.tracers import has_tracers, stop_gradient, to_host_if_concrete

Observer = Callable[[Solution, Scalar], Any]

FACTOR_STEPS = 12  # that one factorisation of the patches serves, unless it wears out
# A checkpoint holds the flows, the stores and a root, at this many bytes for each unknown.
CHECKPOINT_BYTES = 8 * (FLOW_LEVELS + MOMENTUM_LEVELS + 1)
# By default, checkpoints take as much memory as a solve does, or this many bytes.
LEAST_CHECKPOINT_MEMORY = 6e8
SOLVE_OVER_TABLES = 1.7  # in memory


def evolve(
    flow: Flow | Callable[[Scalar], Flow],
    space: Space,
    times: ArrayLike,
    *,
    initial: Field | Solution | Run = None,
    observe: Observer | None = None,
    order: int = 2,
    tolerance: float = 1e-8,
    solver: Iterative | Direct | None = None,
    checkpoints: int | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Run:
    """The flow in time, by implicit steps. It works under ``jit``, ``grad``, ``jvp`` and ``vmap``.

    Args:
        flow: A problem, or a function of time that returns one.
        space: The space to solve in.
        times: The start, and then the end of each step. They may be uneven.
        initial: A velocity field, a ``Solution``, or an earlier run to go on from. By default rest.
        observe: ``observe(solution, t)`` gives any pytree, after each step.
        order: 1 or 2, of the backward differences.
        tolerance: For the residual of each step.
        solver: ``Iterative()``, the default, or ``Direct()``.
        checkpoints: The states that a reverse derivative keeps; by default, what fits in memory.
        progress: Print the time and the time left to standard error.
        throw: Whether a failed step raises an error, whose ``run`` has what came before it.
    """
    times = checked_times(times, initial)
    settings = Settings.checked(solver, tolerance, False, throw)
    with announcing_compilation(bool(progress)):
        evolution = Evolution(
            flow, space, times[0], observe, order, settings, checkpoints, bool(progress)
        )
        return evolution.run(times, initial)


class Evolution:
    """A problem in time, traced once. Its runs of equally many steps share one compilation."""

    def __init__(
        self,
        flow: Flow | Callable[[Scalar], Flow],
        space: Space,
        start: AnyArray | float,
        observe: Observer | None,
        order: int,
        settings: Settings,
        checkpoints: int | None = None,
        progress: bool = False,
    ) -> None:
        if order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, not {order!r}.")
        if not (
            checkpoints is None or (isinstance(checkpoints, numbers.Integral) and checkpoints > 0)
        ):
            raise ValueError(f"checkpoints must be a positive integer, not {checkpoints!r}.")
        flow_at = flow if callable(flow) else lambda t: flow
        self.space, self.settings, self.order, self.progress = space, settings, int(order), progress
        self.model = model_of(flow_at(cast(Scalar, start)), space, unsteady=True)
        settings.check_memory(space)
        self.checkpoints = checkpoints or _checkpoints_that_fit(space)
        self.unsteady = self.model.unsteady(flow_at)

        def observe_outputs(outputs: Any, report: Report, t: Scalar) -> Any:
            return observe and observe(self.model.solution(outputs, report), t)

        with traceable("observe"):
            examples = self.model.output_shapes(), Report.empty(), np.ones(())
            self.observe = staged(observe_outputs, *examples)

    def run(
        self, times: Float[AnyArray, " steps+1"], initial: Field | Solution | Run, room: int = 0
    ) -> Run:
        """It is compiled for at least ``room`` steps."""
        solver, n_steps = self.settings.solver, max(room, len(times) - 1)
        history = self.model.first_history(initial)
        first, faults = self._attempt(times, history, n_steps, first_strength(solver))

        def again(last: Run, strength: int) -> Run:
            nonlocal faults
            done = int(last.report.steps)
            start = self.model.first_history(last) if done else history
            rest, faults = self._attempt(times[done:], start, n_steps, strength)
            return rest.after(last.completed())

        run = with_safety_net(first, again, solver)
        return self._checked(run, faults) if self.settings.throw else run

    def _attempt(
        self, times: Float[AnyArray, " steps+1"], history: History, n_steps: int, strength: int
    ) -> tuple[Run, Faults]:
        space, settings = self.space, self.settings
        max_steps = settings.solver.max_newton_steps
        plan, controls = settings.prepare(self.model, space, strength, max_steps, warm=False)
        innermost = FACTOR_STEPS if plan.has_factors else None
        sizes = nest_sizes(n_steps + STARTING_STEPS, self.checkpoints + STARTING_STEPS, innermost)
        loop, arrays = TimeLoop(self.order, sizes, self.progress), space.without_mesh()
        inputs = (arrays, self.unsteady, history, times) if settings.throw else None
        sentinel = adjoint_sentinel(inputs, controls)
        data = StepData(arrays, self.unsteady, plan, controls, sentinel)
        fresh = to_host_if_concrete(stop_gradient(history.known)) == 0
        steps = schedule(times, fresh, self.order, math.prod(sizes))
        faults = stop_gradient(self.model.problem.faults)
        marched = march(data, self.observe, history, times[0], steps, faults, loop)
        if has_tracers(inputs):  # the NaN of any step's tangent reaches the last state
            facts = Facts.of(marched.report.converged, controls)
            marched = with_checked_tangent(marched, marched.witness, facts)
        wanted = slice(STARTING_STEPS, STARTING_STEPS + len(times) - 1)
        observed = [values[wanted] for values in to_host_if_concrete(marched.observed)]
        observed = observed if has_tracers(observed) else jax.device_put(observed)
        observed = jax.tree.unflatten(self.observe.results, observed)
        report = replace(marched.report, strength=jax.device_put(np.int32(strength)))
        final = self.model.solution(marched.outputs, report.final_state_report())
        history = (
            marched.history if has_tracers(marched.history) else self.model.trim(marched.history)
        )
        return Run(final, times, observed, report, history), marched.faults

    def _checked(self, run: Run, faults: Faults) -> Run:
        """The run, or an error as soon as it is known to have failed."""

        def error(facts: tuple) -> Exception:
            faults, report, times, tolerance = facts
            step, solver = int(report.steps), self.settings.solver
            cause: Exception | None = faults.error(self.space.mesh)
            cause = cause or failure(report, tolerance, solver, not self.model.problem.is_linear)
            span = f"from t = {times[step]:.9g} to {times[step + 1]:.9g}"
            failed = type(cause)(f"The step {span} failed. {cause}")
            failed.run = None if has_tracers(run) else run.completed()  # type: ignore[attr-defined]
            return failed

        facts = faults, run.report, run.times, self.settings.tolerance
        outputs, observed = raise_when(
            ~to_host_if_concrete(run.report.converged),
            error,
            facts,
            (run.final.arrays, run.observed),
        )
        return replace(run, final=replace(run.final, arrays=outputs), observed=observed)


def _checkpoints_that_fit(space: Space) -> int:
    """Return a count that depends on the size class alone, since the program depends on it."""
    solve = SOLVE_OVER_TABLES * sum(
        a.size * a.dtype.itemsize for a in jax.tree.leaves(space.tables)
    )
    n_unknowns = Operator(space.tables, space.dof_map, space.scheme, space.partitions).n_unknowns
    memory = min(
        max(solve, LEAST_CHECKPOINT_MEMORY), (available_memory(space.partitions) - solve) / 2
    )
    return max(1, int(memory / (CHECKPOINT_BYTES * n_unknowns)))
