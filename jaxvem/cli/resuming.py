"""Going on from a checkpoint to what an unbroken run of the present case would give.

Where that is out of reach, the error names the keys of the case file that put it there.
"""

import sys
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxvem.cases.case import Case
from jaxvem.cases.mesh_comparison import same_but_for_rounding, same_mesh
from jaxvem.cases.outputs import same_file
from jaxvem.cases.settings import file_digest, settings_of, state_digest
from jaxvem.cases.table import CaseError, dotted
from jaxvem.cases.timing import Timing
from jaxvem.cli.checkpoint import AVERAGED, CaseRecord, is_averaged, without_last_step
from jaxvem.cli.unrecorded import evident_changes, inferred_record
from jaxvem.mesh import Mesh
from jaxvem.results.loading import load
from jaxvem.results.run import Run
from jaxvem.results.series import Series
from jaxvem.runtime.errors import MOST_LISTED, listing

SAME_TIME = 1e-9  # as a share of a step


class KeptFrame(NamedTuple):
    """A file of the series that the resumed run keeps."""

    time: float  # as the series lists it
    digest: str


class Resumption(NamedTuple):
    """The part of the present case's run that need not be computed again."""

    run: Run
    frames: dict[int, KeptFrame]  # by step


def resumption(case: Case) -> Resumption | None:
    """Return what to go on from, or None if the run must start afresh. No file is changed."""
    assert case.timing is not None
    if not (path := case.outputs["checkpoint"]).exists():
        print(f"There is no {path} to resume from, so the run starts afresh.", file=sys.stderr)
        return None
    run, timing = _loaded(case), case.timing
    record = CaseRecord.parse(run.notes) if run.notes else None
    if changed := _changed_keys(case, run, record):
        raise _refusal(case, changed, "This is not as it was in that run.", "Restore it")
    is_unrecorded, record = record is None, record or inferred_record(case, run)
    if (done := _common_steps(case, timing, run)) == 0:
        return None
    is_whole = done == len(run.times) - 1
    run = run if is_whole else without_last_step(run, record.average_from)
    steps = run.observed["steps"] | {"probes": _probes(case, run, record)}
    observed = {"steps": steps, "integrals": _integrals(case, timing, run, record)}
    frames = _frames(case, timing, done, is_whole, None if is_unrecorded else record.frames)
    if is_unrecorded:
        print(
            f"{path} has no record of its case. The mesh, the times, the inflow rates, a constant "
            "viscosity, the probes and the means were checked; the rest is taken to be unchanged.",
            file=sys.stderr,
        )
    final, times = replace(run.final, mesh=_mesh_to_use(case, run)), timing.times[: done + 1]
    return Resumption(replace(run, final=final, times=times, observed=observed), frames)


def _mesh_to_use(case: Case, run: Run) -> Mesh:
    """Return the case's mesh, or the run's own if that repaired the file's rounding otherwise."""
    if same_mesh(case.mesh, run.final.mesh):
        return case.mesh
    print(
        "The run goes on with the mesh in its checkpoint, which differs from that of the case only "
        "within the rounding of the mesh file.",
        file=sys.stderr,
    )
    return run.final.mesh


def _refusal(case: Case, keys: list[str], cause: str, remedy: str) -> CaseError:
    return case.source.error(
        None,
        f"{listing(keys, MOST_LISTED)}: The run in {case.outputs['checkpoint']} cannot be resumed. "
        f"{cause} {remedy}, or run without --resume, which keeps that run as a backup.",
    )


def _loaded(case: Case) -> Run:
    with case.source.table("output").blame("checkpoint"):
        run = load(path := case.outputs["checkpoint"])
        observed = getattr(run, "observed", None)
        if not isinstance(observed, dict) or set(observed) != {"steps", "integrals"}:
            raise ValueError(
                f"{path} is not a checkpoint of `jaxvem run`. Run without --resume, or give it as "
                "solver.initial."
            )
    assert isinstance(run, Run)
    return run


def _changed_keys(case: Case, run: Run, record: CaseRecord | None) -> list[str]:
    """Return the keys that make the steps so far other than those of this case.

    The mesh counts by what it is, however it was made. Its keys only say why it differs.
    """
    settings = settings_of(case)
    changed = [] if record is None else settings.changed(record.settings)
    of_mesh = [key for key in changed if key.startswith("mesh.")]
    changed = [key for key in changed if key not in of_mesh]
    is_repaired = not of_mesh and same_but_for_rounding(case.mesh, run.final.mesh)
    if not (is_repaired or same_mesh(case.mesh, run.final.mesh)):
        of_files = [key for key in settings.given if key.startswith("mesh.") and _is_file(key)]
        return [*(of_mesh or (of_files if record else []) or ["mesh"]), *changed]
    if record is None:
        return evident_changes(case, run)
    return [key for key in changed if key != "solver.initial" or not _renewed_start(case, run)]


def _is_file(key: str) -> bool:
    return key.endswith((".file", ".surface"))


def _renewed_start(case: Case, run: Run) -> bool:
    """Return whether the run itself, on finishing, wrote its final flow over ``solver.initial``."""
    start, output = case.inputs.start, case.outputs.get("solution")
    if case.initial is None or start is None or output is None or not same_file(start, output):
        return False
    return state_digest(case.initial) == state_digest(run.final)


def _same_times(timing: Timing, one: Any, other: Any) -> Any:
    slack = SAME_TIME * (timing.times[1] - timing.times[0]) + 4 * np.spacing(abs(one))
    return abs(one - other) <= slack


def _common_steps(case: Case, timing: Timing, run: Run) -> int:
    """Return how many steps stand: all, or all but a last one that ends at another time."""
    steps, total = len(run.times) - 1, len(timing.times) - 1
    count = min(steps, total) + 1
    agree = _same_times(timing, run.times[:count], timing.times[:count])
    if not agree[:-1].all():
        key = "time.step" if agree[0] else "time.start"
        raise _refusal(case, [key], "That run has other times.", "Restore it")
    if total < steps:
        reached = f"That run has already reached t = {run.times[-1]:.9g}."
        raise _refusal(case, ["time.end"], reached, "Give that end or a later one")
    return steps if agree[-1] else steps - 1


def _probes(case: Case, run: Run, record: CaseRecord) -> dict[str, Any]:
    """Return each probe's values so far. They are NaN where no probe was at its point."""
    steps, earlier = len(run.times) - 1, run.observed["steps"]["probes"]
    by_point = {tuple(point): earlier[name] for name, point in record.probes.items()}
    unknown = {"pressure": np.full(steps, np.nan), "velocity": np.full((steps, 3), np.nan)}
    probes = {name: by_point.get(tuple(point), unknown) for name, point in case.probes.items()}
    lacking = [name for name, values in probes.items() if np.isnan(values["pressure"]).any()]
    if lacking and (keys := [f"output.{kind}" for kind in ("csv", "plot") if kind in case.outputs]):
        raise _refusal(
            case,
            [dotted(("probes", name)) for name in lacking],
            f"That run did not observe this point at every step, as {' and '.join(keys)} would.",
            "Restore or remove the probe",
        )
    return probes


def _integrals(case: Case, timing: Timing, run: Run, record: CaseRecord) -> dict[str, Any]:
    """Return the integrals of the boundary's values so far, or none if no step counts yet."""
    start, reached = timing.times[0], run.times[-1]
    is_ahead = timing.average_from > reached or _same_times(timing, timing.average_from, reached)
    if is_ahead or not is_averaged(case):
        return {}
    later = f"average from t = {reached:.9g} or later"
    if not run.observed["integrals"]:
        keys = [f"output.{kind}" for kind in AVERAGED if kind in case.outputs]
        cause = "That run kept no means of the boundary's values."
        raise _refusal(case, keys, cause, f"Remove this output, {later} with time.average_from")
    if max(timing.average_from, start) != np.maximum(record.average_from, start):
        known = not np.isnan(record.average_from)
        since = f"from t = {record.average_from:.9g}" if known else "not evidently from this time"
        cause = f"The means of that run are {since}."
        raise _refusal(case, ["time.average_from"], cause, f"Restore it, {later}")
    return run.observed["integrals"]


def _frames(
    case: Case, timing: Timing, done: int, is_whole: bool, digests: dict[int, str] | None
) -> dict[int, KeptFrame]:
    """Return the files that the series needs of the first ``done`` steps.

    The last step's may be missing if the checkpoint ``is_whole``, since that has its flow.
    """
    if "series" not in case.outputs:
        return {}
    series, listed, kept = Series(case.outputs["series"], resume=True), {}, {}
    for frame in series.frames:
        step = round((frame.time - timing.times[0]) / (timing.times[1] - timing.times[0]))
        if 0 < step <= done and _same_times(timing, timing.times[step], frame.time):
            listed[step] = frame
    for step in (step for step in timing.output_steps if step <= done):
        path = series.path.parent / listed[step].name if step in listed else None
        digest = file_digest(path) if path and path.is_file() else None
        if digest and (digests is None or digests.get(step) == digest):
            kept[step] = KeptFrame(listed[step].time, digest)
        elif step < done or not is_whole:
            raise _missing_frame(case, timing, step, min(listed, default=timing.every))
    return kept


def _missing_frame(case: Case, timing: Timing, step: int, first: int) -> CaseError:
    """``first`` is the first step that the series lists, and so its earlier spacing."""
    cause = f"{case.outputs['series']} does not have that run's flow at t = {timing.times[step]:g}."
    if step % first == 0:
        return _refusal(case, ["output.series"], cause, "Restore its files, remove this output")
    keys = ["time.every"]
    if "every" not in case.source.values["time"]:
        keys += ["time.end"]
        cause += f" With this end, the default is an output every {timing.every} steps."
    return _refusal(case, keys, cause, f"Set time.every to {first} or a multiple of it")
