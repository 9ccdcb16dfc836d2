"""The compiled loop over the steps of a run."""

import sys
import time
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
from jaxvem.drivers.stages import Factors
from jaxvem.drivers.time_step import StepData, StepResult, TimeStep, TimeStepper
from jaxvem.problems.protocol import Faults, Levels
from jaxvem.results.run import History, RunReport
from jaxvem.solvers.checkpointing import nested_scan
from jaxvem.solvers.report import Report
from jaxvem.tracing.checks import require_host
from jaxvem.tracing.programs import Staged

PROGRESS_INTERVAL = 2.0  # seconds between two lines


class TimeLoop(NamedTuple):
    """What is fixed when a run is compiled."""

    order: int
    sizes: tuple[int, ...]  # see ``nest_sizes``
    progress: bool


class Marched(NamedTuple):
    outputs: Any  # of the last state
    witness: Scalar  # the sum of the last state's unknowns, which any NaN in a tangent reaches
    observed: list[Array]  # the leaves, for every step, taken or not
    report: RunReport
    faults: Faults  # of the last step that was tried
    history: History


class _Carry(NamedTuple):
    levels: Levels
    level_time: Scalar  # of the latest level
    report: RunReport
    faults: Faults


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
    data = lax.optimization_barrier(data._replace(unsteady=None))._replace(unsteady=data.unsteady)  # type: ignore[arg-type]
    stepper = TimeStepper(data, loop.order)
    report = RunReport(**Report.empty().as_dict(), steps=jnp.int32(0), time=start)
    report = replace(report, converged=jnp.array(True))
    carry = _Carry(
        data.unsteady.levels_of(history, data.space), start, lax.stop_gradient(report), faults
    )

    def factors(carry: _Carry, block: TimeStep) -> Factors:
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
        carry.levels.states[0].sum(),
        jax.tree.leaves(observed),
        carry.report,
        carry.faults,
        data.unsteady.history_of(carry.levels, data.space),
    )


def _turn(
    stepper: TimeStepper,
    observe: Staged,
    total: Int[Array, ""] | None,
    carry: _Carry,
    step: TimeStep,
    kept: Factors,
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
        jax.debug.callback(_progress_lines, step.length != 0, carry.report, total)
    return carry, observed


def _missing(like: Any) -> Array:
    return jnp.full(
        like.shape, jnp.nan if jnp.issubdtype(like.dtype, jnp.inexact) else 0, like.dtype
    )


def _after(carry: _Carry, step: TimeStep, stepped: StepResult) -> _Carry:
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


class _ProgressLines:
    """On the host. The clock starts anew with each run, once that has been compiled."""

    def __init__(self) -> None:
        self.started = self.shown = 0.0

    def __call__(self, taken: np.ndarray, report: RunReport, total: np.ndarray) -> None:
        done, now = int(report.steps), time.perf_counter()
        if done <= 1:
            self.started = self.shown = now
        is_due = done == total or now > self.shown + PROGRESS_INTERVAL
        if taken and is_due and report.converged and jax.process_index() == 0:
            line = progress_line(done, int(total), float(report.time), now - self.started, done - 1)
            print(line, file=sys.stderr, flush=True)
            self.shown = now


_progress_lines = _ProgressLines()


def progress_line(
    done: int, total: int, t: float, seconds: float, timed: int, width: int = 20
) -> str:
    """``timed`` steps have taken ``seconds``."""
    minutes, rest = divmod(round(seconds * (total - done) / max(timed, 1)), 60)
    left = f", {minutes}:{rest:02d} left" if timed > 0 and done < total else ""
    return f"[{'#' * (width * done // total):{width}}] step {done} of {total}, t = {t:.6g}{left}"
