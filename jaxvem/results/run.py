"""An unsteady flow that has been computed."""

import os
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays.types import AnyArray
from jaxvem.results.saved import Saved, write_saved
from jaxvem.results.saved_run import run_to_arrays
from jaxvem.results.solution import Solution
from jaxvem.solvers.report import Report
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import has_tracers, namespace, to_host_if_concrete


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class RunReport(Report):
    """Its counts are over all the steps, and its residual is that of the last one tried."""

    steps: Int[Array, ""]  # that were completed
    time: Float[Array, ""]  # at the end of the last of them

    def of_final_state(self) -> Report:
        """That state did converge, if any step did, whatever came after it."""
        counts = {field.name: getattr(self, field.name) for field in fields(Report)}
        return Report(**counts | {"converged": self.converged | (self.steps > 0)})


class History(NamedTuple):
    """What a run needs to go on: its last states, the latest first, in the mesh's order."""

    known: Int[AnyArray, ""]  # how many states the run has had
    lengths: Float[AnyArray, " flows"]  # of the steps that led to each
    nodes: Float[AnyArray, "flows nodes 3"]
    interior: Float[AnyArray, "flows cells moments"]
    pressure: Float[AnyArray, "flows cells lower"]  # above the hydrostatic; Newton starts from it
    node_momentum: Float[AnyArray, "stores nodes 3"]  # the velocity times the mass matrix
    interior_momentum: Float[AnyArray, "stores cells moments"]
    capacitors: dict[str, Float[AnyArray, " stores"]]  # the pressure in each Windkessel

    def resized(self, n_nodes: int, n_cells: int) -> "History":
        """Return the history at these lengths, with or without the padding of a size class."""

        def at(length: int, levels: AnyArray) -> AnyArray:
            levels = to_host_if_concrete(levels)
            if levels.shape[-2] >= length:
                return levels[..., :length, :]
            widths = [(0, 0)] * (levels.ndim - 2) + [(0, length - levels.shape[-2]), (0, 0)]
            return namespace(levels).pad(levels, widths)

        lengths = dict.fromkeys(("nodes", "node_momentum"), n_nodes)
        lengths |= dict.fromkeys(("interior", "pressure", "interior_momentum"), n_cells)
        return self._replace(**{name: at(n, getattr(self, name)) for name, n in lengths.items()})  # type: ignore[arg-type]


@register_fields(static=("notes",))
@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The result of ``evolve``.

    Attributes:
        final: The flow after the last step that was completed.
        times: The start, and then the end of each step.
        observed: What ``observe`` gave, stacked by step, and so at ``times[1:]``. After a step that
            failed it is NaN.
        notes: Text that is saved with the run. The command records its case there.
    """

    final: Solution
    times: Float[AnyArray, " steps+1"]
    observed: Any
    report: RunReport
    history: History
    notes: str = ""

    def completed(self) -> "Run":
        """Without the steps from a failed one on. The run must be concrete."""
        steps = int(self.report.steps)
        observed = jax.tree.map(lambda values: values[:steps], self.observed)
        return replace(self, times=self.times[: steps + 1], observed=observed)

    def after(self, earlier: "Run") -> "Run":
        """The whole of an earlier run and of this one, which went on from it."""

        def joined(first: AnyArray, second: AnyArray) -> AnyArray:
            return namespace(first, second).concatenate([first, second])

        report = replace(
            self.report.after(earlier.report), steps=self.report.steps + earlier.report.steps
        )
        observed = jax.tree.map(joined, earlier.observed, self.observed)
        return replace(
            self, times=joined(earlier.times[:-1], self.times), observed=observed, report=report
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file from which ``load`` restores the run, so that it can go on."""
        final, outputs = self.final, self.final.outputs
        history = self.history.resized(len(outputs.nodes), len(outputs.interior))
        extras = run_to_arrays(self.times, self.observed, self.report.as_dict(), history._asdict())
        if self.notes:
            extras.header["notes"] = self.notes
        write_saved(path, Saved(final.mesh, outputs, final.report, final.scheme), extras)

    def __repr__(self) -> str:
        if has_tracers(self.report) or np.ndim(self.report.converged):
            return f"Run({self.final.mesh.n_cells} cells, {self.times.shape[-1] - 1} steps)"
        state = "" if self.report.converged else ", then FAILED"
        return (
            f"Run({self.final.mesh.n_cells} cells, {self.report.steps} steps to "
            f"t = {self.report.time:.6g}{state})"
        )
