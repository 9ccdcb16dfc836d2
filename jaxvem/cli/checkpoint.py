"""This module defines the checkpoint of an unsteady case: a ``Run`` with a record of the case.

The run's ``observed["steps"]`` holds each step's quantities. If the case asks for time averages,
``observed["integrals"]`` holds the time integrals of the boundary values since
``time.average_from``. ``observed["walls"]`` holds those values at the last two steps, with which
the trapezoidal rule continues, or takes the last step back.

Release 0.2 integrated ``Outputs.facet_shears`` by the rectangle rule. A run that it began continues
so, since one definition must cover the whole window. ``observed["legacy"]`` marks such a run.
"""

import json
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvem.cases.case import Case
from jaxvem.cases.settings import CaseSettings, case_settings
from jaxvem.results.outputs import Outputs
from jaxvem.results.run import History, Run
from jaxvem.results.saved_run import FLOW_LEVELS
from jaxvem.results.wall_averages import WallAverages, trapezoidal_weights
from jaxvem.tracing.tracers import namespace

# These outputs show time averages on the boundary.
AVERAGED_OUTPUTS = ("boundary", "boundary_picture", "osi_picture")


class CaseRecord(NamedTuple):
    """A record describes a checkpoint's case, so that ``--resume`` can detect edits."""

    settings: CaseSettings
    probes: dict[str, list[float]]
    average_from: float
    frames: dict[int, str]  # the digest of each file of the series, by its step

    @classmethod
    def of(cls, case: Case) -> "CaseRecord":
        """Return the record of a case whose series has no files yet."""
        assert case.timing is not None
        return cls(case_settings(case), case.probes, case.timing.average_from, {})

    @classmethod
    def parse(cls, text: str) -> "CaseRecord":
        """Return the record whose ``as_json`` gave this text."""
        values = json.loads(text)
        frames = {int(step): digest for step, digest in values["frames"].items()}
        settings = CaseSettings(*values["settings"])
        return cls(settings, values["probes"], values["average_from"], frames)

    def as_json(self) -> str:
        """Return the record as JSON. The field names are part of the file format."""
        return json.dumps(self._asdict())


def needs_averages(case: Case) -> bool:
    """Return whether the case asks for time averages, by their start or by an output of them."""
    has_start = "average_from" in case.source.values["time"]
    return has_start or any(kind in case.outputs for kind in AVERAGED_OUTPUTS)


def wall_averages(run: Run, average_from: float) -> WallAverages | None:
    """Return the time averages on the boundary, or None if the run has not accumulated any."""
    if not (integrals := run.observed["integrals"]):
        return None
    start, end = np.maximum(average_from, run.times[0]), run.times[-1]
    names = "pressure", "wall shear", "wall shear magnitude"
    means = (integrals[name] / (end - start) for name in names)
    return WallAverages(run.final.mesh, start, end, run.final.outputs.areas, *means)


def wall_values(outputs: Outputs, is_legacy: bool = False) -> dict[str, Any]:
    """Return the values on the boundary faces that are averaged over time. This is traceable."""
    shear = outputs.facet_shears if is_legacy else outputs.shears
    magnitude = namespace(shear).linalg.norm(shear, axis=1)
    return {"pressure": outputs.pressures, "wall shear": shear, "wall shear magnitude": magnitude}


def with_last_walls(run: Run) -> Run:
    """Return a checkpoint's run, with ``observed["walls"]`` even if release 0.2 wrote it."""
    if "walls" in run.observed:
        return run
    walls = {name: np.stack([last, last]) for name, last in wall_values(run.final.outputs).items()}
    legacy = {"legacy": np.array(True)} if run.observed["integrals"] else {}
    return replace(run, observed=run.observed | {"walls": walls} | legacy)


def rectangle_weights(times: Any, average_from: float) -> np.ndarray:
    """Return how much of each step's length comes after ``average_from``."""
    return np.diff(np.maximum(np.asarray(times), average_from))


def _integrate(
    times: Any, walls: dict[str, Any], average_from: float, is_legacy: bool
) -> dict[str, Any]:
    """Integrate boundary values, which are given at all the ``times``, from ``average_from`` on."""
    weights: Any = np.append(0, rectangle_weights(times, average_from))
    if not is_legacy:
        weights = trapezoidal_weights(np.asarray(times), average_from, times[-1])
    return {name: np.tensordot(weights, values, 1) for name, values in walls.items()}


def append_segment(run: Run | None, segment: Run, average_from: float | None) -> Run:
    """Append a segment of steps to the run so far, which is None at the start.

    The segment's boundary values, ``observed["walls"]``, are not stored for each step. Unless
    ``average_from`` is None, they are added to the time integrals. As in ``Run.wall_averages``,
    they are constant in the run's first step.
    """
    steps, n_faces = dict(segment.observed), len(segment.final.mesh.topology.boundary_faces)
    walls = {name: values[:, :n_faces] for name, values in steps.pop("walls").items()}
    earlier = {"integrals": {}, "walls": {}} if run is None else run.observed
    for name, values in walls.items():
        start = earlier["walls"].get(name, values[:1])[-1:]
        walls[name] = np.concatenate([start, values])
    integrals = {}
    if average_from is not None:
        added = _integrate(segment.times, walls, average_from, "legacy" in earlier)
        integrals = {name: earlier["integrals"].get(name, 0) + one for name, one in added.items()}
    segment = replace(segment, observed=steps)
    if run is not None:
        segment = segment.after(replace(run, observed=run.observed["steps"]))
    walls = {name: values[-2:] for name, values in walls.items()}
    observed = earlier | {"steps": segment.observed, "integrals": integrals, "walls": walls}
    return replace(segment, observed=observed)


def drop_last_step(run: Run, average_from: float) -> Run:
    """Remove the last step from a run of at least two steps.

    The result is only fit to continue from, because its ``final`` is still the removed step's
    solution.

    ``--resume`` needs this when the checkpoint's last step ends at another time than the case's, so
    that the step must be taken again.
    """
    walls = run.observed["walls"]
    last = _integrate(run.times[-2:], walls, average_from, "legacy" in run.observed)
    observed = run.observed | {
        "steps": jax.tree.map(lambda values: values[:-1], run.observed["steps"]),
        "integrals": {key: total - last[key] for key, total in run.observed["integrals"].items()},
        "walls": {name: np.asarray(values)[[0, 0]] for name, values in walls.items()},
    }
    known, *levels = run.history
    # The oldest level is repeated to preserve the shapes. The reduced count marks it as unused.
    levels = jax.tree.map(lambda values: np.concatenate([values[1:], values[-1:]]), levels)
    history = History(np.asarray(min(known - 1, FLOW_LEVELS), known.dtype), *levels)
    report = replace(run.report, steps=run.report.steps - 1, time=run.times[-2])
    return replace(run, times=run.times[:-1], observed=observed, report=report, history=history)
