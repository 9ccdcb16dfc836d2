"""Running a case in time, in parts. The outputs are written after each."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxvem.cases.case import Case
from jaxvem.cli.checkpoint import extended, is_averaged, wall_values
from jaxvem.cli.quantities import Results, quantities
from jaxvem.cli.resuming import Resumption
from jaxvem.cli.run_files import RunFiles
from jaxvem.drivers.evolve import Evolution
from jaxvem.drivers.method import Settings
from jaxvem.drivers.progress import closing_bar_on_error, show_step
from jaxvem.results.run import Run
from jaxvem.results.solution import Solution
from jaxvem.runtime.errors import ConvergenceError
from jaxvem.space.space import Space


class Finished(NamedTuple):
    run: Run
    means: dict[str, Float[np.ndarray, "faces ..."]]  # on the boundary's faces, over time


def _observe(case: Case, solution: Solution, t: float) -> Results:
    walls = {"walls": wall_values(solution.arrays)} if is_averaged(case) else {}
    return quantities(case, solution) | walls


@closing_bar_on_error()
def run_in_time(case: Case, space: Space, resumed: Resumption | None, shows: bool) -> Finished:
    """Take the steps that ``resumed`` lacks, or all of them."""
    timing, leads = case.timing, jax.process_index() == 0
    assert timing is not None
    whole, files = resumed.run if resumed else None, RunFiles(case, resumed)
    settings = Settings.checked(case.solver, case.tolerance, progress=False, throw=True)
    evolution = Evolution(
        case.flow_at, space, timing.times[0], partial(_observe, case), timing.order, settings
    )
    n_steps = len(timing.times) - 1
    initial = timing.initial if case.initial is None else case.initial
    done = 0 if whole is None else len(whole.times) - 1
    if whole is not None and done == n_steps and leads:
        files.write(whole)  # the case may ask for other outputs by now
    for first, last in pairwise([done, *(step for step in timing.output_steps if step > done)]):
        times = timing.times[first : last + 1]
        part, failure = _attempt(partial(evolution.run, times, whole or initial, timing.every))
        whole = extended(whole, _on_host(part), timing.average_from)
        if leads:
            files.write(whole)
        if failure is not None:
            raise type(failure)(f"{failure} The outputs have what came before.")
        if shows:
            show_step(last, n_steps, float(whole.times[-1]))
    assert whole is not None
    span = timing.times[-1] - max(timing.average_from, timing.times[0])
    return Finished(
        whole, {name: total / span for name, total in whole.observed["integrals"].items()}
    )


def _attempt(take_steps: Callable[[], Run]) -> tuple[Run, Exception | None]:
    """Return the steps that were completed, and any error that stopped them after the first."""
    try:
        return take_steps(), None
    except (ConvergenceError, ValueError) as error:
        if (part := getattr(error, "run", None)) is None or len(part.times) < 2:
            raise
        return replace(part, report=replace(part.report, converged=np.array(True))), error


def _on_host(run: Run) -> Run:
    """With copies of its own, one process can go on without the others."""
    copied = jax.tree.map(np.asarray, replace(run, final=replace(run.final, mesh=None)))  # type: ignore[arg-type]
    return replace(copied, final=replace(copied.final, mesh=run.final.mesh))
