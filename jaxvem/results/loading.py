"""This module opens the files that ``Solution.save`` and ``Run.save`` write."""

import os

from jaxvem.results.run import History, Run, RunReport
from jaxvem.results.saved import Saved, read_saved
from jaxvem.results.saved_run import RunArrays, run_from_arrays
from jaxvem.results.solution import Solution
from jaxvem.tracing.checks import require_float64


def load(path: str | os.PathLike[str]) -> Solution | Run:
    """Open a saved solution or run, with its mesh.

    The result can be the ``initial`` state of ``solve`` or ``evolve``.

    Args:
        path: A file that ``Solution.save`` or ``Run.save`` wrote, in this or an earlier release.

    Returns:
        The ``Solution`` or the ``Run``, whichever was saved.

    Raises:
        ValueError: If the file is damaged, is of another kind, or has a newer format.
    """
    require_float64()
    return read_saved(path, _restore)


def _restore(saved: Saved, run_arrays: RunArrays | None) -> Solution | Run:
    """Build the solution, or the run if the file also has a run's arrays."""
    solution, outputs = Solution(*saved), saved.outputs
    if run_arrays is None:
        return solution
    arrays = outputs.nodes, outputs.interior, outputs.polynomials.pressure
    run = run_from_arrays(run_arrays, *(array.shape for array in arrays))
    report, history = RunReport(**run["report"]), History(**run["history"])
    notes = str(run_arrays.header.get("notes", ""))
    return Run(solution, run["times"], run["observed"], report, history, notes)
