"""The compiled loop over the steps of a run."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxvem.arrays.types import Scalar
from jaxvem.compilation.kept import kept_jit
from jaxvem.discrete.faults import Faults
from jaxvem.drivers.method import Method
from jaxvem.drivers.progress import close_bar, closing_bar_on_error, show_step
from jaxvem.drivers.stages import PatchFactors
from jaxvem.drivers.time_levels import Levels, history_of, levels_of
from jaxvem.drivers.time_step import StepData, Stepped, TimeStep, TimeStepper
from jaxvem.results.outputs import Outputs
from jaxvem.results.run import History, RunReport
from jaxvem.solvers.checkpointing import nested_scan
from jaxvem.solvers.report import Report
from jaxvem.tracing.checks import require_host
from jaxvem.tracing.programs import Staged


class TimeLoop(NamedTuple):
    """What is fixed when a run is compiled."""

    method: Method
    order: int
    sizes: tuple[int, ...]  # see ``nest_sizes``
    progress: bool


class Marched(NamedTuple):
    outputs: Outputs  # of the last state
    observed: list[Array]  # the leaves, for every step, taken or not
    report: RunReport
    faults: Faults  # of the last step that was tried
    history: History


class _Carry(NamedTuple):
    levels: Levels
    level_time: Scalar  # of the latest level
    report: RunReport
    faults: Faults


@closing_bar_on_error()
@kept_jit("loop")
def march(
    data: StepData,
    observe: Staged,
    history: History,
    start: Scalar,
    steps: TimeStep,
    faults: Faults,
    loop: TimeLoop,
) -> Marched:
    """``observe`` takes the outputs, the report and the time. ``faults`` only give their shapes."""
    data = lax.optimization_barrier(data._replace(sample=None))._replace(sample=data.sample)  # type: ignore[arg-type]
    stepper = TimeStepper(data, loop.method, loop.order)
    report = RunReport(**Report.empty().as_dict(), steps=jnp.int32(0), time=start)
    report = replace(report, converged=jnp.array(True))
    carry = _Carry(levels_of(history, data.space), start, lax.stop_gradient(report), faults)

    def factors(carry: _Carry, block: TimeStep) -> PatchFactors:
        typical = TimeStep(block.time[0], block.length.max(), block.observed[0])
        return stepper.factors(
            carry.levels, typical._replace(length=jnp.where(typical.length > 0, typical.length, 1))
        )

    total = steps.observed.sum() if loop.progress else None
    carry, observed = nested_scan(
        partial(_turn, stepper, observe, total), factors, carry, steps, loop.sizes
    )
    outputs = stepper.outputs_at(carry.levels, carry.level_time)
    return Marched(
        outputs,
        jax.tree.leaves(observed),
        carry.report,
        carry.faults,
        history_of(carry.levels, data.space),
    )


def _turn(
    stepper: TimeStepper,
    observe: Staged,
    total: Int[Array, ""] | None,
    carry: _Carry,
    step: TimeStep,
    kept: PatchFactors,
) -> tuple[_Carry, Any]:
    """A step, unless it is padding or an earlier one has failed."""
    nothing = jax.tree.unflatten(
        observe.results, [_missing(v.aval) for v in observe.program.jaxpr.outvars]
    )

    def taken() -> tuple[_Carry, Any]:
        stepped = stepper.take(carry.levels, step, kept)
        observed = lax.cond(
            step.observed & stepped.report.converged,
            lambda: observe(stepped.outputs, stepped.report, step.time),
            lambda: nothing,
        )
        return _after(carry, step, stepped), observed

    carry, observed = lax.cond(
        (step.length != 0) & carry.report.converged, taken, lambda: (carry, nothing)
    )
    if total is not None:
        require_host("Progress in a run", "leave out progress=True")
        jax.debug.callback(_show_progress, step.length != 0, carry.report, total)
    return carry, observed


def _missing(like: Any) -> Array:
    return jnp.full(
        like.shape, jnp.nan if jnp.issubdtype(like.dtype, jnp.inexact) else 0, like.dtype
    )


def _after(carry: _Carry, step: TimeStep, stepped: Stepped) -> _Carry:
    good, earlier = stepped.report.converged, carry.report
    counted = good & step.observed
    report = RunReport(
        **stepped.report.after(earlier).as_dict(),
        steps=earlier.steps + counted,
        time=jnp.where(counted, lax.stop_gradient(step.time), earlier.time),
    )
    levels, level_time = jax.tree.map(
        partial(jnp.where, good), (stepped.levels, step.time), carry[:2]
    )
    return _Carry(levels, level_time, report, stepped.faults)


def _show_progress(taken: np.ndarray, report: RunReport, total: np.ndarray) -> None:
    """Update the progress bar after one iteration of the loop. This runs on the host.

    A failed step closes the bar. So do the start-up steps, at which a reverse pass ends.
    """
    if not report.converged or report.steps == 0:
        close_bar()
    elif taken:
        show_step(int(report.steps), int(total), float(report.time))
