"""Opening what ``Solution.save`` and ``Run.save`` wrote."""

import os

from jaxvem.results.run import History, Run, RunReport
from jaxvem.results.saved import Saved, read_saved
from jaxvem.results.saved_run import RunArrays, run_from_arrays
from jaxvem.results.solution import Solution
from jaxvem.tracing.checks import require_float64


def load(path: str | os.PathLike[str]) -> Solution | Run:
    """The solution or the run that was saved, with its mesh. Another can start from it."""
    require_float64()
    return read_saved(path, _restored)


def _restored(saved: Saved, extras: RunArrays | None) -> Solution | Run:
    solution, outputs = Solution(*saved), saved.outputs
    if extras is None:
        return solution
    arrays = outputs.nodes, outputs.interior, outputs.polynomials.pressure
    run = run_from_arrays(extras, *(array.shape for array in arrays))
    report, history = RunReport(**run["report"]), History(**run["history"])
    notes = str(extras.header.get("notes", ""))
    return Run(solution, run["times"], run["observed"], report, history, notes)
