"""Running a case in time, in parts.

After each part the outputs are written, and the checkpoint last. So a run that is killed at any
moment goes on from a state whose outputs are complete, and writes any later ones again.
"""

import glob
import sys
import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxvem.cases.case import Case
from jaxvem.cli.quantities import Results, named_columns, quantities
from jaxvem.cli.records import write_table
from jaxvem.drivers.evolve import Evolution
from jaxvem.drivers.marching import progress_line
from jaxvem.drivers.method import Settings
from jaxvem.drivers.state import check_state
from jaxvem.errors import ConvergenceError
from jaxvem.results.loading import load
from jaxvem.results.run import Run
from jaxvem.results.series import Series
from jaxvem.results.solution import Solution
from jaxvem.space.space import Space

# The files that show the boundary's mean values, for which each step's are observed.
AVERAGED = ("boundary", "boundary_picture")


class Finished(NamedTuple):
    run: Run
    means: dict[str, Float[np.ndarray, "faces ..."]]  # on the boundary's faces, over time


def _observe(case: Case, solution: Solution, t: float) -> Results:
    observed, outputs = quantities(case, solution), solution.outputs
    if any(kind in case.outputs for kind in AVERAGED):
        size = jax.numpy.linalg.norm(outputs.shears, axis=1)
        observed["walls"] = {
            "pressure": outputs.pressures,
            "wall shear": outputs.shears,
            "wall shear magnitude": size,
        }
    return observed


def run_in_time(case: Case, space: Space, resume: bool, shows: bool) -> Finished:
    timing, leads = case.timing, jax.process_index() == 0
    assert timing is not None
    whole = _checkpoint(case, space) if resume else None
    series = Series(case.outputs["series"], whole is not None) if "series" in case.outputs else None
    settings = Settings.checked(case.solver, case.tolerance, progress=False, throw=True)
    evolution = Evolution(
        case.flow_at, space, timing.times[0], partial(_observe, case), timing.order, settings
    )
    bar = _Bar(len(timing.times) - 1, shows)
    initial = timing.initial if case.initial is None else case.initial
    for first in range(0 if whole is None else len(whole.times) - 1, bar.total, timing.every):
        times, failure = timing.times[first : first + timing.every + 1], None
        try:
            part = evolution.run(times, whole or initial, room=timing.every)
        except (ConvergenceError, ValueError) as error:
            if (part := getattr(error, "run", None)) is None or len(part.times) < 2:  # type: ignore[assignment]
                raise
            part, failure = (
                replace(part, report=replace(part.report, converged=np.array(True))),
                error,
            )
        whole = _extended(whole, _on_host(part), timing.average_from)
        if leads:
            _write(case, whole, series)
        if failure is not None:
            raise type(failure)(f"{failure} The outputs have what came before.")
        bar(len(whole.times) - 1, float(whole.times[-1]))
    assert whole is not None
    span = timing.times[-1] - max(timing.average_from, timing.times[0])
    return Finished(
        whole, {name: total / span for name, total in whole.observed["integrals"].items()}
    )


def _on_host(run: Run) -> Run:
    """With copies of its own, one process can go on without the others."""
    copied = jax.tree.map(np.asarray, replace(run, final=replace(run.final, mesh=None)))  # type: ignore[arg-type]
    return replace(copied, final=replace(copied.final, mesh=run.final.mesh))


def _extended(whole: Run | None, part: Run, average_from: float) -> Run:
    """Each step's quantities are kept, but of the walls' values only their integrals over time."""
    steps = dict(part.observed)
    lengths = np.diff(np.maximum(part.times, average_from))
    integrals = {
        name: np.tensordot(lengths, values, 1) for name, values in steps.pop("walls", {}).items()
    }
    part = replace(part, observed=steps)
    if whole is not None:
        part = part.after(replace(whole, observed=whole.observed["steps"]))
        integrals = jax.tree.map(np.add, integrals, whole.observed["integrals"])
    return replace(part, observed={"steps": part.observed, "integrals": integrals})


def _write(case: Case, whole: Run, series: Series | None) -> None:
    for path in case.outputs.values():
        path.parent.mkdir(parents=True, exist_ok=True)
    if series is not None:
        series.write(whole.final, float(whole.times[-1]))
    if "csv" in case.outputs:
        write_table(
            case.outputs["csv"],
            np.asarray(whole.times[1:]),
            named_columns(case, whole.observed["steps"]),
        )
    whole.save(case.outputs["checkpoint"])


def _checkpoint(case: Case, space: Space) -> Run | None:
    """None if the run was stopped before its first. What it left half written is removed."""
    for path in case.outputs.values():
        for partial_file in path.parent.glob(f".{glob.escape(path.stem[:30])}*.partial"):
            partial_file.unlink(missing_ok=True)
    if not (path := case.outputs["checkpoint"]).exists():
        print(f"There is no {path} to resume from, so the run starts afresh.", file=sys.stderr)
        return None
    whole = load(path)
    assert case.timing is not None
    if not isinstance(whole, Run) or not _continues(whole, case, case.timing.times):
        raise ValueError(
            f"{path} is not a checkpoint of this case: its times, boundaries, probes or averaged "
            "outputs differ. Run without --resume, or give it as solver.initial."
        )
    check_state(whole.final, space)
    return whole


def _continues(whole: Run, case: Case, times: Float[np.ndarray, " steps+1"]) -> bool:
    """A later end may have been set since."""
    if not isinstance(whole.observed, dict) or set(whole.observed) != {"steps", "integrals"}:
        return False
    steps, done = whole.observed["steps"], times[: len(whole.times)]
    return (
        done.shape == whole.times.shape
        and abs(done - whole.times).max() <= 1e-9 * (times[1] - times[0])
        and set(steps["boundaries"]) == set(case.mesh.boundary_names)
        and set(steps["probes"]) == set(case.probes)
        and bool(whole.observed["integrals"]) == any(kind in case.outputs for kind in AVERAGED)
        and np.array_equal(whole.final.mesh.points, case.mesh.points)
    )


class _Bar:
    """The first part is left out of the estimate, since it includes the compilation."""

    def __init__(self, total: int, shown: bool) -> None:
        self.total, self.shown, self.first = total, shown, (0, 0.0)

    def __call__(self, done: int, t: float) -> None:
        self.first = self.first if self.first[0] else (done, time.perf_counter())
        line = progress_line(
            done, self.total, t, time.perf_counter() - self.first[1], done - self.first[0]
        )
        if self.shown:
            goes_on = sys.stderr.isatty() and done < self.total
            print(
                f"{line:79}" if sys.stderr.isatty() else line,
                end="\r" if goes_on else "\n",
                file=sys.stderr,
                flush=True,
            )
