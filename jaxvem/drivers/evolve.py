"""This module defines ``evolve``, which integrates a flow in time."""

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.compilation.notices import announce_compilation
from jaxvem.drivers.attempts import Attempt
from jaxvem.drivers.derivative_checks import SolveStatus, adjoint_sentinel, with_checked_tangent
from jaxvem.drivers.marching import MarchResult, TimeLoop, march
from jaxvem.drivers.options import Direct, Iterative
from jaxvem.drivers.retries import retry_on_stall, solve_error
from jaxvem.drivers.schedule import STARTING_STEPS, checked_times, schedule
from jaxvem.drivers.settings import Controls, Settings
from jaxvem.drivers.time_step import StepData
from jaxvem.physics.fields import Field
from jaxvem.physics.flows import Flow
from jaxvem.problems.models import model_of
from jaxvem.problems.protocol import Faults, Plan
from jaxvem.results.run import History, Run, RunReport
from jaxvem.results.saved_run import FLOW_LEVELS, MOMENTUM_LEVELS
from jaxvem.results.solution import Solution
from jaxvem.solvers.checkpointing import choose_scan_lengths
from jaxvem.solvers.report import Report
from jaxvem.space.memory import available_memory
from jaxvem.space.space import Space
from jaxvem.tracing.checks import explain_tracing_errors, raise_when
from jaxvem.tracing.programs import stage_function
from jaxvem.tracing.tracers import has_tracers, namespace, stop_gradient, to_host_if_concrete

Observer = Callable[[Solution, Scalar], Any]

# One factorisation of the patches serves this many time steps, unless it becomes stale.
FACTOR_STEPS = 12
# A checkpoint holds the earlier flows, their momenta and one solution, at this many bytes for each
# unknown.
CHECKPOINT_BYTES = 8 * (FLOW_LEVELS + MOMENTUM_LEVELS + 1)
# By default, checkpoints take as much memory as a solve does, but at least this many bytes.
MIN_CHECKPOINT_MEMORY = 6e8
SOLVE_OVER_TABLES = 1.7  # the ratio of a solve's memory to that of the space's tables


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
    """Integrate a flow in time, by implicit backward differences (BDF1 or BDF2).

    The term ρ ∂u/∂t is added to the flow's momentum equation. An initial velocity is first
    projected onto the divergence-free ones that meet the boundary conditions. This function works
    under ``jit``, ``grad``, ``jvp`` and ``vmap``.

    Args:
        flow: A ``Stokes`` or ``NavierStokes`` problem, or a ``jax.numpy`` function of time that
            returns one. Its numbers and fields may depend on time, but not its kinds of condition.
        space: The discrete space to solve in.
        times: The start time, and then the end of each step. The steps may be uneven.
        initial: A velocity field, a ``Solution``, or an earlier ``Run`` to continue. By default the
            fluid starts at rest.
        observe: A function ``observe(solution, t)`` that returns any pytree of arrays. It is
            evaluated on the device after each step.
        order: The order of the backward differences, 1 or 2.
        tolerance: The relative residual at which each step has converged.
        solver: ``Iterative()``, which is the default, or ``Direct()``.
        checkpoints: The number of states that a reverse derivative stores. By default they take as
            much memory as the solve, and at least 0.6 GB, if that is available.
        progress: Whether to show a progress bar on standard error.
        throw: Whether a failed step raises an error. If not, the run is returned with NaN for the
            later observations, and its ``report`` says how far it got.

    Returns:
        A ``Run``. Its ``final`` is the last ``Solution``, and its ``observed`` holds the
        observations, stacked by step.

    Raises:
        ConvergenceError: If a step does not converge. The error's attribute ``run`` holds the
            earlier steps.

    Example:
        run = evolve(flow, space, jnp.linspace(0, 1, 11), observe=lambda s, t: s.flux("xmax"))
        longer = evolve(flow, space, jnp.linspace(1, 2, 11), initial=run)
    """
    times = checked_times(times, initial)
    settings = Settings.checked(solver, tolerance, False, throw)
    progress = bool(progress)
    with announce_compilation(progress):
        options = observe, order, settings, checkpoints, progress
        return Evolution(flow, space, times[0], *options).run(times, initial)


class Evolution:
    """An evolution traces an unsteady problem once. Its runs of equal length share a program."""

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
        """Check the arguments of ``evolve``, and trace the flow and the observer."""
        if order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, not {order!r}.")
        is_count = isinstance(checkpoints, numbers.Integral) and checkpoints > 0
        if checkpoints is not None and not is_count:
            raise ValueError(f"checkpoints must be a positive integer, not {checkpoints!r}.")
        flow_at = flow if callable(flow) else lambda t: flow
        self.space, self.settings, self.order, self.progress = space, settings, int(order), progress
        self.model = model_of(flow_at(cast(Scalar, start)), space, unsteady=True)
        settings.check_memory(space)
        self.checkpoints = checkpoints or _checkpoints_that_fit(space)
        self.unsteady = self.model.unsteady(flow_at)

        def observe_outputs(outputs: Any, report: Report, t: Scalar) -> Any:
            """Call the user's observer on one step's solution, or return None if there is none."""
            return observe and observe(self.model.solution(outputs, report), t)

        with explain_tracing_errors("observe"):
            examples = self.model.output_shapes(), Report.empty(), np.ones(())
            self.observe = stage_function(observe_outputs, *examples)

    def run(
        self, times: Float[AnyArray, " steps+1"], initial: Field | Solution | Run, capacity: int = 0
    ) -> Run:
        """Take the steps of ``times``. After a stall, continue with a stronger preconditioner.

        The loop is compiled for at least ``capacity`` steps, so that shorter runs can share it.
        """
        solver, n_steps = self.settings.solver, max(capacity, len(times) - 1)
        history = self.model.first_history(initial)
        first, faults = self._attempt(times, history, n_steps, self.settings.iterative.strength)

        def retry(last: Run, strength: int) -> Run:
            """Continue from the last completed step, with a preconditioner of this strength."""
            nonlocal faults
            done = int(last.report.steps)
            start = self.model.first_history(last) if done else history
            rest, faults = self._attempt(times[done:], start, n_steps, strength)
            return rest.after(last.completed())

        run = retry_on_stall(first, retry, solver)
        return self._raise_on_failure(run, faults) if self.settings.throw else run

    def _attempt(
        self, times: Float[AnyArray, " steps+1"], history: History, n_steps: int, strength: int
    ) -> tuple[Run, Faults]:
        """Run once at one strength of the preconditioner, in a loop compiled for ``n_steps``."""
        known, max_steps = stop_gradient(times), self.settings.solver.max_newton_steps
        rate = 1 / namespace(known).diff(known).max()
        attempt = Attempt(self.model, self.space, self.settings, strength, max_steps, rate=rate)
        marched, report = attempt.run(partial(self._march, times, history, n_steps))
        observed = marched.observed
        observed = observed if has_tracers(observed) else jax.device_put(observed)
        observed = jax.tree.unflatten(self.observe.results, observed)
        report = replace(report, strength=jax.device_put(np.int32(strength)))
        final = self.model.solution(marched.outputs, report.final_state_report())
        history = marched.history
        history = history if has_tracers(history) else self.model.trim(history)
        return Run(final, times, observed, report, history), marched.faults

    def _march(
        self,
        times: Float[AnyArray, " steps+1"],
        history: History,
        n_steps: int,
        plan: Plan,
        controls: Controls,
    ) -> tuple[MarchResult, RunReport]:
        """Take the steps with this plan, and keep the observations at ``times`` alone."""
        # The patches are factorised once for each run of the innermost scan.
        innermost = FACTOR_STEPS if plan.has_factors else None
        n_stored = self.checkpoints + STARTING_STEPS
        sizes = choose_scan_lengths(n_steps + STARTING_STEPS, n_stored, innermost)
        loop, arrays = TimeLoop(self.order, sizes, self.progress), self.space.without_mesh()
        inputs = (arrays, self.unsteady, history, times) if self.settings.throw else None
        sentinel = adjoint_sentinel(inputs, controls)
        data = StepData(arrays, self.unsteady, plan, controls, sentinel)
        is_new = to_host_if_concrete(stop_gradient(history.known)) == 0
        steps = schedule(times, is_new, self.order, math.prod(sizes))
        faults = stop_gradient(self.model.problem.faults)
        marched = march(data, self.observe, history, times[0], steps, faults, loop)
        if has_tracers(inputs):  # the NaN of any step's tangent reaches the last state
            status = SolveStatus.of(marched.report.converged, controls)
            marched = with_checked_tangent(marched, marched.witness, status)
        requested = slice(STARTING_STEPS, STARTING_STEPS + len(times) - 1)
        observed = [values[requested] for values in to_host_if_concrete(marched.observed)]
        return marched._replace(observed=observed), marched.report

    def _raise_on_failure(self, run: Run, faults: Faults) -> Run:
        """Return the run, but raise an error as soon as it is known to have failed."""

        def error(details: tuple) -> Exception:
            """Return the error that names the failed step, with the completed run attached."""
            faults, report, times, tolerance = details
            step, nonlinear = int(report.steps), not self.model.problem.is_linear
            cause: Exception | None = faults.error(self.space.mesh)
            cause = cause or solve_error(report, tolerance, self.settings.solver, nonlinear)
            span = f"from t = {times[step]:.9g} to {times[step + 1]:.9g}"
            failed = type(cause)(f"The step {span} failed. {cause}")
            failed.run = None if has_tracers(run) else run.completed()  # type: ignore[attr-defined]
            return failed

        details = faults, run.report, run.times, self.settings.tolerance
        has_failed = ~to_host_if_concrete(run.report.converged)
        outputs, observed = raise_when(has_failed, error, details, (run.final.arrays, run.observed))
        return replace(run, final=replace(run.final, arrays=outputs), observed=observed)


def _checkpoints_that_fit(space: Space) -> int:
    """Return the default number of checkpoints, from the memory that a solve leaves free.

    The compiled program depends on this number, so it depends on the mesh only through its size
    class.
    """
    table_bytes = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(space.tables))
    solve = SOLVE_OVER_TABLES * table_bytes
    free = available_memory(space.partitions) - solve
    memory = min(max(solve, MIN_CHECKPOINT_MEMORY), free / 2)
    return max(1, int(memory / (CHECKPOINT_BYTES * space.operator.n_unknowns)))
