"""This module holds the compiled time-marching loop of an unsteady run."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxvem.arrays.types import Scalar
from jaxvem.compilation.caching import cached_jit
from jaxvem.drivers.progress import close_bar, closing_bar_on_error, show_step
from jaxvem.drivers.stages import Factors
from jaxvem.drivers.time_step import StepData, StepResult, TimeStep, TimeStepper
from jaxvem.problems.protocol import Faults, Levels
from jaxvem.results.run import History, RunReport
from jaxvem.solvers.checkpointing import nested_scan
from jaxvem.solvers.report import Report
from jaxvem.tracing.checks import require_host
from jaxvem.tracing.programs import StagedFunction


class TimeLoop(NamedTuple):
    """This class holds the static settings of the loop. Changing any of them recompiles it."""

    order: int
    sizes: tuple[int, ...]  # the lengths of the nested scans, outermost first
    progress: bool


class MarchResult(NamedTuple):
    """This class holds the results of the time-marching loop."""

    outputs: Any  # the outputs of the last completed step
    witness: Scalar  # the sum of the last state's unknowns, which any NaN in a tangent reaches
    observed: list[Array]  # the observation's leaves, stacked over all steps, even skipped ones
    report: RunReport
    faults: Faults  # the faults in the data of the last step attempted
    history: History


class _Carry(NamedTuple):
    """This class holds the state that the scan passes from one step to the next."""

    levels: Levels
    level_time: Scalar  # the time of the latest level
    report: RunReport
    faults: Faults


@closing_bar_on_error()
@cached_jit("loop")
def march(
    data: StepData,
    observe: StagedFunction,
    history: History,
    start: Scalar,
    steps: TimeStep,
    faults: Faults,
    loop: TimeLoop,
) -> MarchResult:
    """Take all the ``steps`` in one nested scan, starting from ``history`` at the time ``start``.

    After each step, ``observe(outputs, report, t)`` is evaluated. Once a step fails, the rest are
    skipped. ``faults`` is the initial value of the carried faults, and serves only to give their
    shapes.
    """
    arrays = lax.optimization_barrier(data._replace(unsteady=None))  # type: ignore[arg-type]
    data = arrays._replace(unsteady=data.unsteady)
    stepper = TimeStepper(data, loop.order)
    report = RunReport(**Report.empty().as_dict(), steps=jnp.int32(0), time=start)
    report = replace(report, converged=jnp.array(True))
    levels = data.unsteady.levels_of(history, data.space)
    carry = _Carry(levels, start, lax.stop_gradient(report), faults)

    def factors(carry: _Carry, block: TimeStep) -> Factors:
        """Factorise the preconditioner once for a block of steps, using its longest step."""
        longest = block.length.max()
        length = jnp.where(longest > 0, longest, 1)  # a block of padding has only zero lengths
        return stepper.factors(carry.levels, TimeStep(block.time[0], length, block.observed[0]))

    total = steps.observed.sum() if loop.progress else None
    scan_step = partial(_scan_step, stepper, observe, total)
    carry, observed = nested_scan(scan_step, factors, carry, steps, loop.sizes)
    outputs = stepper.outputs_at(carry.levels, carry.level_time)
    history = data.unsteady.history_of(carry.levels, data.space)
    witness, leaves = carry.levels.states[0].sum(), jax.tree.leaves(observed)
    return MarchResult(outputs, witness, leaves, carry.report, carry.faults, history)


def _scan_step(
    stepper: TimeStepper,
    observe: StagedFunction,
    total: Int[Array, ""] | None,
    carry: _Carry,
    step: TimeStep,
    factors: Factors,
) -> tuple[_Carry, Any]:
    """Take and observe one step, unless it is padding or an earlier step has failed.

    ``total`` is the number of steps for the progress bar, or None if there is no bar.
    """
    leaves = [_placeholder(output.aval) for output in observe.program.jaxpr.outvars]
    blank = jax.tree.unflatten(observe.results, leaves)

    def take_step() -> tuple[_Carry, Any]:
        """Take the step, and observe its result if that is wanted and it has converged."""
        stepped = stepper.take(carry.levels, step, factors)
        observed = lax.cond(
            step.observed & stepped.report.converged,
            lambda: observe(stepped.outputs, stepped.report, step.time),
            lambda: blank,
        )
        return _update_carry(carry, step, stepped), observed

    is_active = (step.length != 0) & carry.report.converged
    carry, observed = lax.cond(is_active, take_step, lambda: (carry, blank))
    if total is not None:
        require_host("Progress in a run", "leave out progress=True")
        jax.debug.callback(_show_progress, step.length != 0, carry.report, total)
    return carry, observed


def _placeholder(like: Any) -> Array:
    """Return the placeholder for an observation that was not made: NaN, or 0 if not a float."""
    value = jnp.nan if jnp.issubdtype(like.dtype, jnp.inexact) else 0
    return jnp.full(like.shape, value, like.dtype)


def _update_carry(carry: _Carry, step: TimeStep, stepped: StepResult) -> _Carry:
    """Return the carry after a step. A failed step updates the report but not the time levels."""
    converged, earlier = stepped.report.converged, carry.report
    counted = converged & step.observed
    report = RunReport(
        **stepped.report.after(earlier).as_dict(),
        steps=earlier.steps + counted,
        time=jnp.where(counted, lax.stop_gradient(step.time), earlier.time),
    )
    advanced = stepped.levels, step.time
    levels, level_time = jax.tree.map(partial(jnp.where, converged), advanced, carry[:2])
    return _Carry(levels, level_time, report, stepped.faults)


def _show_progress(taken: np.ndarray, report: RunReport, total: np.ndarray) -> None:
    """Update the progress bar after one iteration of the loop. This runs on the host.

    A failed step closes the bar. So do the start-up steps, at which a reverse pass ends.
    """
    if not report.converged or report.steps == 0:
        close_bar()
    elif taken:
        show_step(int(report.steps), int(total), float(report.time))
