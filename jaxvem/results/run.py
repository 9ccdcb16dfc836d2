"""This module defines ``Run``, a computed unsteady flow."""

import os
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxvem.arrays.types import AnyArray
from jaxvem.results.saved import Saved, write_saved
from jaxvem.results.saved_run import run_to_arrays
from jaxvem.results.solution import Solution
from jaxvem.results.wall_averages import WallAverages, average_walls
from jaxvem.solvers.report import Report
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import has_tracers, namespace, to_host_if_concrete


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class RunReport(Report):
    """A run's report extends a solve's with how far the run got.

    Its counts are totals over all the steps, and its residual is that of the last step attempted.

    Attributes:
        steps: The number of time steps that were completed.
        time: The time at the end of the last completed step.
    """

    steps: Int[Array, ""]
    time: Float[Array, ""]

    def final_state_report(self) -> Report:
        """Return the report for ``Run.final``.

        That solution has converged if any step was completed, even if a later step failed.
        """
        counts = {field.name: getattr(self, field.name) for field in fields(Report)}
        return Report(**counts | {"converged": self.converged | (self.steps > 0)})


class History(NamedTuple):
    """A history holds the last time levels of a run, from which it can be continued.

    The latest level comes first, and the arrays are in the mesh's order. The names of the fields
    are keys in saved files.
    """

    known: Int[AnyArray, ""]  # the number of time levels that the run has had
    lengths: Float[AnyArray, " flows"]  # the length of the time step that led to each level
    nodes: Float[AnyArray, "flows nodes 3"]
    interior: Float[AnyArray, "flows cells moments"]
    # The pressure less the hydrostatic one, for Newton's initial guess.
    pressure: Float[AnyArray, "flows cells lower"]
    node_momentum: Float[AnyArray, "stores nodes 3"]  # the velocity times the mass matrix
    interior_momentum: Float[AnyArray, "stores cells moments"]
    capacitors: dict[str, Float[AnyArray, " stores"]]  # the pressure in each Windkessel

    def pad_or_trim(self, n_nodes: int, n_cells: int) -> "History":
        """Return the history padded with zeros, or cut, to these numbers of nodes and cells."""

        def resize(length: int, levels: AnyArray) -> AnyArray:
            """Pad or cut the axis over the nodes or cells, which is the last but one."""
            levels = to_host_if_concrete(levels)
            if levels.shape[-2] >= length:
                return levels[..., :length, :]
            widths = [(0, 0)] * (levels.ndim - 2) + [(0, length - levels.shape[-2]), (0, 0)]
            return namespace(levels).pad(levels, widths)

        lengths = dict.fromkeys(("nodes", "node_momentum"), n_nodes)
        lengths |= dict.fromkeys(("interior", "pressure", "interior_momentum"), n_cells)
        arrays: dict = {name: resize(n, getattr(self, name)) for name, n in lengths.items()}
        return self._replace(**arrays)


@register_fields(static=("notes",))
@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A run is the result of ``evolve``: an unsteady flow and what was observed of it.

    Attributes:
        final: The ``Solution`` after the last step that was completed.
        times: The start time, and then the time at the end of each step.
        observed: The results of ``observe``, stacked by step, and so at ``times[1:]``. They are NaN
            after a step that failed.
        report: The convergence report, with counts over all the steps.
        history: The last time levels, which ``evolve(..., initial=run)`` continues from.
        notes: Text that is saved with the run. The ``jaxvem`` command records its case there.
    """

    final: Solution
    times: Float[AnyArray, " steps+1"]
    observed: Any
    report: RunReport
    history: History
    notes: str = ""

    def completed(self) -> "Run":
        """Drop the step that failed, if any did, and all later ones. The run must not be traced.

        Returns:
            A run whose ``times`` and ``observed`` end at the last completed step.
        """
        steps = int(self.report.steps)
        observed = jax.tree.map(lambda values: values[:steps], self.observed)
        return replace(self, times=self.times[: steps + 1], observed=observed)

    def after(self, earlier: "Run") -> "Run":
        """Join this run to the earlier run that it continued.

        Args:
            earlier: The run that was given to ``evolve`` as ``initial``. It must have observed the
                same quantities.

        Returns:
            A run with the times, observations and counts of both, and with this one's final state.

        Example:
            >>> first = evolve(flow, space, times[:11])
            >>> whole = evolve(flow, space, times[10:], initial=first).after(first)
        """

        def concatenate(first: AnyArray, second: AnyArray) -> AnyArray:
            return namespace(first, second).concatenate([first, second])

        steps = self.report.steps + earlier.report.steps
        report = replace(self.report.after(earlier.report), steps=steps)
        times = concatenate(earlier.times[:-1], self.times)
        observed = jax.tree.map(concatenate, earlier.observed, self.observed)
        return replace(self, times=times, observed=observed, report=report)

    def wall_averages(
        self, start: ArrayLike | None = None, end: ArrayLike | None = None
    ) -> WallAverages:
        """Average the stress on the boundary over a window of time, by the trapezoidal rule.

        The run must have observed ``observe_walls``. The steps may be uneven, and the window may
        start and end inside a step.

        Args:
            start: The start of the window, such as that of the last period. The default is the
                start of the run.
            end: The end of the window. The default is the end of the run.

        Returns:
            The ``WallAverages``, which give the time-averaged wall shear stress and the oscillatory
            shear index of each face. They are NaN if the window includes a step that failed.

        Example:
            >>> run = evolve(flow, space, times, observe=observe_walls)
            >>> run.wall_averages(start=times[-1] - period).osi("wall")
        """
        return average_walls(self.final, self.times, self.observed, start, end)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file from which ``load`` restores the run, so that it can be continued.

        Observed named tuples are restored as dictionaries.

        Args:
            path: The file to write. It is replaced atomically.
        """
        final, outputs = self.final, self.final.outputs
        history = self.history.pad_or_trim(len(outputs.nodes), len(outputs.interior))
        run = run_to_arrays(self.times, self.observed, self.report.as_dict(), history._asdict())
        if self.notes:
            run.header["notes"] = self.notes
        write_saved(path, Saved(final.mesh, outputs, final.report, final.scheme), run)

    def __repr__(self) -> str:
        report, cells = self.report, self.final.mesh.n_cells
        if has_tracers(report) or np.ndim(report.converged):
            return f"Run({cells} cells, {self.times.shape[-1] - 1} steps)"
        state = "" if report.converged else ", then FAILED"
        return f"Run({cells} cells, {report.steps} steps to t = {report.time:.6g}{state})"
