"""What the command keeps of a run in time: a ``Run`` with a record of its case.

The run's ``observed`` has each step's quantities under "steps". Under "integrals" it has the
time integrals of the boundary's values from ``time.average_from`` on, if an output needs them.
"""

import json
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvem.cases.case import Case
from jaxvem.cases.settings import CaseSettings, settings_of
from jaxvem.results.outputs import Outputs
from jaxvem.results.run import History, Run
from jaxvem.results.saved_run import KEPT_FLOWS
from jaxvem.tracing.tracers import namespace

# The outputs that show the boundary's mean values.
AVERAGED = ("boundary", "boundary_picture")


class CaseRecord(NamedTuple):
    """What ``--resume`` must know of the case that a checkpoint is of."""

    settings: CaseSettings
    probes: dict[str, list[float]]
    average_from: float
    frames: dict[int, str]  # the digest of each file of the series, by its step

    @classmethod
    def of(cls, case: Case) -> "CaseRecord":
        """Return the record of a case whose series has no files yet."""
        assert case.timing is not None
        return cls(settings_of(case), case.probes, case.timing.average_from, {})

    @classmethod
    def parse(cls, text: str) -> "CaseRecord":
        """Return the record whose ``as_json`` gave this text."""
        values = json.loads(text)
        frames = {int(step): digest for step, digest in values["frames"].items()}
        settings = CaseSettings(*values["settings"])
        return cls(settings, values["probes"], values["average_from"], frames)

    def as_json(self) -> str:
        """Return the record as text."""
        return json.dumps(self._asdict())


def is_averaged(case: Case) -> bool:
    """Return whether an output shows the boundary's mean values."""
    return any(kind in case.outputs for kind in AVERAGED)


def wall_values(outputs: Outputs) -> dict[str, Any]:
    """Return the values on the boundary's faces that are averaged over time. It can be traced."""
    return {
        "pressure": outputs.pressures,
        "wall shear": outputs.shears,
        "wall shear magnitude": namespace(outputs.shears).linalg.norm(outputs.shears, axis=1),
    }


def averaging_weights(times: Any, average_from: float) -> np.ndarray:
    """Return how much of each step's length comes after ``average_from``."""
    return np.diff(np.maximum(np.asarray(times), average_from))


def extended(whole: Run | None, part: Run, average_from: float) -> Run:
    """Append a part, which observed the boundary's values under "walls", to the run so far."""
    steps, weights = dict(part.observed), averaging_weights(part.times, average_from)
    count, walls = len(part.final.mesh.topology.boundary_faces), steps.pop("walls", {})
    integrals = {
        name: np.tensordot(weights, values[:, :count], 1) for name, values in walls.items()
    }
    part = replace(part, observed=steps)
    if whole is not None:
        part = part.after(replace(whole, observed=whole.observed["steps"]))
        earlier = whole.observed["integrals"]
        integrals = {name: earlier.get(name, 0) + total for name, total in integrals.items()}
    return replace(part, observed={"steps": part.observed, "integrals": integrals})


def without_last_step(run: Run, average_from: float) -> Run:
    """Undo the last of at least two steps.

    The result only serves to take another step from: its ``final`` is still the later flow.
    """
    weight, last = averaging_weights(run.times, average_from)[-1], wall_values(run.final.outputs)
    observed = {
        "steps": jax.tree.map(lambda values: values[:-1], run.observed["steps"]),
        "integrals": {
            name: total - weight * np.asarray(last[name])
            for name, total in run.observed["integrals"].items()
        },
    }
    known, *levels = run.history
    # The oldest level is repeated to keep the shapes, and the count keeps it from being used.
    levels = jax.tree.map(lambda values: np.concatenate([values[1:], values[-1:]]), levels)
    history = History(np.asarray(min(known - 1, KEPT_FLOWS), known.dtype), *levels)
    report = replace(run.report, steps=run.report.steps - 1, time=run.times[-2])
    return replace(run, times=run.times[:-1], observed=observed, report=report, history=history)
