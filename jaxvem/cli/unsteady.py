"""This module runs an unsteady case in segments of steps, and writes its outputs between them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise

import jax
import numpy as np

from jaxvem.cases.case import Case
from jaxvem.cases.timing import Timing
from jaxvem.cli.checkpoint import append_segment, needs_averages, wall_values
from jaxvem.cli.quantities import Results, quantities
from jaxvem.cli.resuming import Resumption
from jaxvem.cli.run_files import RunFiles
from jaxvem.drivers.evolve import Evolution
from jaxvem.drivers.progress import closing_bar_on_error, show_step
from jaxvem.drivers.settings import Settings
from jaxvem.errors import ConvergenceError
from jaxvem.results.run import Run
from jaxvem.results.solution import Solution
from jaxvem.space.space import Space

# A segment holds the boundary values of each of its steps, so its length bounds their memory.
MAX_SEGMENT_STEPS = 50


def _observe(case: Case, is_legacy: bool, solution: Solution, t: float) -> Results:
    """Return the quantities to record after a step, and the values on the boundary faces."""
    return quantities(case, solution) | {"walls": wall_values(solution.arrays, is_legacy)}


@closing_bar_on_error()
def run_unsteady(case: Case, space: Space, resumed: Resumption | None, verbose: bool) -> Run:
    """Take the case's remaining steps, and return the whole run.

    If a step fails, the steps before it are written before the error is raised.
    """
    timing, is_writer = case.timing, jax.process_index() == 0
    assert timing is not None
    run, files = resumed.run if resumed else None, RunFiles(case, resumed)
    settings = Settings.checked(case.solver, case.tolerance, progress=False, throw=True)
    is_averaged = resumed.is_averaged if resumed else needs_averages(case)
    observe = partial(_observe, case, run is not None and "legacy" in run.observed)
    average_from = timing.average_from if is_averaged else None
    evolution = Evolution(case.flow_at, space, timing.times[0], observe, timing.order, settings)
    n_steps, capacity = len(timing.times) - 1, min(timing.every, MAX_SEGMENT_STEPS)
    initial = timing.initial if case.initial is None else case.initial
    done = 0 if run is None else len(run.times) - 1
    if run is not None and done == n_steps and is_writer:
        files.write(run)  # the case may now ask for different outputs
    for first, last in pairwise([done, *(step for step in _segment_ends(timing) if step > done)]):
        times = timing.times[first : last + 1]
        segment, failure = _try_segment(partial(evolution.run, times, run or initial, capacity))
        if segment is not None:
            run = append_segment(run, _copy_to_host(segment), average_from)
        elif failure is not None and (first == done or first % timing.every == 0):
            raise failure  # there is no new step to write
        assert run is not None
        if is_writer and (failure is not None or last % timing.every == 0 or last == n_steps):
            files.write(run)
        if failure is not None:
            raise type(failure)(f"{failure} The outputs hold the earlier steps.")
        if verbose:
            show_step(last, n_steps, float(run.times[-1]))
    assert run is not None
    return run


def _segment_ends(timing: Timing) -> list[int]:
    """Return the last step of each segment: the output steps, and more between distant ones."""
    intervals = pairwise([0, *timing.output_steps])
    return [
        min(step + MAX_SEGMENT_STEPS, last)
        for first, last in intervals
        for step in range(first, last, MAX_SEGMENT_STEPS)
    ]


def _try_segment(take_steps: Callable[[], Run]) -> tuple[Run | None, Exception | None]:
    """Return a segment's completed steps, if any, and the error that ended it early, if any."""
    try:
        return take_steps(), None
    except (ConvergenceError, ValueError) as error:
        if (segment := getattr(error, "run", None)) is None or len(segment.times) < 2:
            return None, error
        # The segment holds only the steps before the failure, and those did converge.
        return replace(segment, report=replace(segment.report, converged=np.array(True))), error


def _copy_to_host(run: Run) -> Run:
    """Copy a run's arrays to the host, so that process 0 can write it without the others."""
    copied = jax.tree.map(np.asarray, replace(run, final=replace(run.final, mesh=None)))  # type: ignore[arg-type]
    return replace(copied, final=replace(copied.final, mesh=run.final.mesh))
