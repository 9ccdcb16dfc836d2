"""This module resumes a case from its checkpoint, to give the results of an uninterrupted run.

If the case has been edited so that this is impossible, the error names the keys responsible.
"""

import re
import sys
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxvem.cases.case import Case
from jaxvem.cases.mesh_comparison import same_mesh, same_up_to_cutting, same_up_to_rounding
from jaxvem.cases.outputs import same_file
from jaxvem.cases.settings import case_settings, file_digest, state_digest
from jaxvem.cases.table import CaseError, dotted_key
from jaxvem.cases.timing import Timing
from jaxvem.cli.checkpoint import (
    AVERAGED_OUTPUTS,
    CaseRecord,
    drop_last_step,
    needs_averages,
    with_last_walls,
)
from jaxvem.cli.unrecorded import detect_changes, infer_record
from jaxvem.errors import MAX_LISTED, format_list
from jaxvem.mesh import Mesh
from jaxvem.results.loading import load
from jaxvem.results.run import Run
from jaxvem.results.series import Series

TIME_TOLERANCE = 1e-9  # as a fraction of a step
_MESH_FILE_KEY = re.compile(r"mesh\.(.*\.)?(file|surface|voxels)")


class Frame(NamedTuple):
    """A frame is one file of the ParaView series, which the resumed run reuses."""

    time: float  # the time that the series lists for the file
    digest: str


class Resumption(NamedTuple):
    """A resumption holds the steps and the series' files that need not be computed again."""

    run: Run
    frames: dict[int, Frame]  # keyed by step
    is_averaged: bool  # whether the remaining steps add to the time averages


def load_resumption(case: Case) -> Resumption | None:
    """Return the state to resume from, or None if the run must start afresh. No file is changed.

    It prints a notice if there is no checkpoint, or if the checkpoint can be checked or reused only
    in part.
    """
    assert case.timing is not None
    if not (path := case.outputs["checkpoint"]).exists():
        print(f"There is no {path} to resume from, so the run starts afresh.", file=sys.stderr)
        return None
    run, timing = _load_checkpoint(case), case.timing
    record = CaseRecord.parse(run.notes) if run.notes else None
    if changed := _changed_keys(case, run, record):
        raise _resume_error(case, changed, "This setting has changed since that run.", "Restore it")
    # A checkpoint of release 0.2 has no record of its case's settings. What can be confirmed is
    # then inferred from its results, and the series' files have no digests to check.
    is_unrecorded, record = record is None, record or infer_record(case, run)
    if (done := _count_common_steps(case, timing, run)) == 0:
        return None
    is_complete, run = done == len(run.times) - 1, with_last_walls(run)
    run = run if is_complete else drop_last_step(run, record.average_from)
    steps = run.observed["steps"] | {"probes": _probe_histories(case, run, record)}
    integrals = _reusable_integrals(case, timing, run, record)
    observed = run.observed | {"steps": steps, "integrals": integrals or {}}
    digests = None if is_unrecorded else record.frames
    frames = _reusable_frames(case, timing, done, is_complete, digests)
    if is_unrecorded:
        print(
            f"{path} has no record of its case. The mesh, the times, the inflow rates, a constant "
            "viscosity, the probes and the means were checked; the rest is taken to be unchanged.",
            file=sys.stderr,
        )
    final, times = replace(run.final, mesh=_choose_mesh(case, run)), timing.times[: done + 1]
    run = replace(run, final=final, times=times, observed=observed)
    return Resumption(run, frames, integrals is not None)


def _choose_mesh(case: Case, run: Run) -> Mesh:
    """Return the case's mesh, or the checkpoint's if the two are not exactly the same.

    A mesh file's rounded coordinates leave faces slightly warped, and the reader makes them planar.
    Another release may have moved other points or split other faces to do so, or cut the cells in
    another way, and the saved DoFs fit only the checkpoint's mesh. ``_changed_keys`` has already
    refused any greater difference.
    """
    if same_mesh(case.mesh, run.final.mesh):
        return case.mesh
    print(
        "The run continues with the mesh in its checkpoint, which differs from that of the case "
        "only within the rounding of the mesh file, or in how its cells were cut.",
        file=sys.stderr,
    )
    return run.final.mesh


def _resume_error(case: Case, keys: list[str], cause: str, remedy: str) -> CaseError:
    """Return the error that says which keys prevent resuming, why, and what to do."""
    return case.source.error(
        None,
        f"{format_list(keys, MAX_LISTED)}: The run in {case.outputs['checkpoint']} cannot be "
        f"resumed. {cause} {remedy}, or run without --resume, which keeps that run as a backup.",
    )


def _load_checkpoint(case: Case) -> Run:
    """Load the case's checkpoint, and check that ``jaxvem run`` wrote it."""
    with case.source.table("output").error_context("checkpoint"):
        run = load(path := case.outputs["checkpoint"])
        observed = getattr(run, "observed", None)
        if not isinstance(observed, dict) or not {"steps", "integrals"} <= set(observed):
            raise ValueError(
                f"{path} is not a checkpoint of `jaxvem run`. Run without --resume, or give it as "
                "solver.initial."
            )
    assert isinstance(run, Run)
    return run


def _changed_keys(case: Case, run: Run, record: CaseRecord | None) -> list[str]:
    """Return the keys whose edits invalidate the steps in the checkpoint.

    The meshes are compared directly, however they were built. The mesh's keys serve only to explain
    a difference.
    """
    settings = case_settings(case)
    changed = [] if record is None else settings.changed_keys(record.settings)
    mesh_keys = [key for key in changed if key.startswith("mesh.")]
    changed = [key for key in changed if key not in mesh_keys]
    # Two releases may make different meshes from the same keys. See ``_choose_mesh``.
    tests = [same_mesh] if mesh_keys else [same_mesh, same_up_to_rounding, same_up_to_cutting]
    if not any(is_same(case.mesh, run.final.mesh) for is_same in tests):
        file_keys = list(filter(_MESH_FILE_KEY.fullmatch, settings.explicit))
        return [*(mesh_keys or (file_keys if record else []) or ["mesh"]), *changed]
    if record is None:
        return detect_changes(case, run)
    return [key for key in changed if key != "solver.initial" or not _overwrote_initial(case, run)]


def _overwrote_initial(case: Case, run: Run) -> bool:
    """Return whether the run overwrote ``solver.initial`` with its own final solution."""
    start, output = case.inputs.start, case.outputs.get("solution")
    if case.initial is None or start is None or output is None or not same_file(start, output):
        return False
    return state_digest(case.initial) == state_digest(run.final)


def _same_times(timing: Timing, one: Any, other: Any) -> Any:
    """Return, elementwise, whether two times agree to a tiny fraction of a step or to round-off."""
    tolerance = TIME_TOLERANCE * (timing.times[1] - timing.times[0]) + 4 * np.spacing(abs(one))
    return abs(one - other) <= tolerance


def _count_common_steps(case: Case, timing: Timing, run: Run) -> int:
    """Return how many of the checkpoint's steps are also steps of the case.

    That is all of them, or all but the last if it ends at a different time. Any other mismatch is
    an error.
    """
    steps, total = len(run.times) - 1, len(timing.times) - 1
    count = min(steps, total) + 1
    agree = _same_times(timing, run.times[:count], timing.times[:count])
    if not agree[:-1].all():
        key = "time.step" if agree[0] else "time.start"
        raise _resume_error(case, [key], "That run has different times.", "Restore it")
    if total < steps:
        reached = f"That run has already reached t = {run.times[-1]:.9g}."
        raise _resume_error(case, ["time.end"], reached, "Give that end or a later one")
    return steps if agree[-1] else steps - 1


def _probe_histories(case: Case, run: Run, record: CaseRecord) -> dict[str, Any]:
    """Return each probe's history, matched by position, or NaN if no probe was at that point.

    A missing history is an error if the case writes a CSV file or a plot.
    """
    steps, earlier = len(run.times) - 1, run.observed["steps"]["probes"]
    by_point = {tuple(point): earlier[name] for name, point in record.probes.items()}
    unknown = {"pressure": np.full(steps, np.nan), "velocity": np.full((steps, 3), np.nan)}
    probes = {name: by_point.get(tuple(point), unknown) for name, point in case.probes.items()}
    missing = [name for name, values in probes.items() if np.isnan(values["pressure"]).any()]
    if missing and (keys := [f"output.{kind}" for kind in ("csv", "plot") if kind in case.outputs]):
        raise _resume_error(
            case,
            [dotted_key(("probes", name)) for name in missing],
            f"That run did not observe this point at every step, as {' and '.join(keys)} would.",
            "Restore or remove the probe",
        )
    return probes


def _reusable_integrals(
    case: Case, timing: Timing, run: Run, record: CaseRecord
) -> dict[str, Any] | None:
    """Return the time integrals of the boundary values so far, or None if there will be none.

    They are empty if averaging has not begun. It is an error if they have another start than the
    case's ``time.average_from``, or if an output file needs them and they were not accumulated.
    """
    if not needs_averages(case):
        return None
    start, reached = timing.times[0], run.times[-1]
    is_ahead = timing.average_from > reached or _same_times(timing, timing.average_from, reached)
    if is_ahead:
        return {}
    later = f"average from t = {reached:.9g} or later"
    if not run.observed["integrals"]:
        keys = [f"output.{kind}" for kind in AVERAGED_OUTPUTS if kind in case.outputs]
        cause = "That run did not average the boundary values."
        if not keys:
            notice = f"{cause} The results will have no TAWSS or OSI, unless you {later}."
            print(notice, file=sys.stderr)
            return None
        remedy = f"Remove this output, {later} with time.average_from"
        raise _resume_error(case, keys, cause, remedy)
    if max(timing.average_from, start) != np.maximum(record.average_from, start):
        known = not np.isnan(record.average_from)
        since = f"from t = {record.average_from:.9g}" if known else "from an unknown time"
        cause = f"The means of that run are {since}."
        raise _resume_error(case, ["time.average_from"], cause, f"Restore it, {later}")
    return run.observed["integrals"]


def _reusable_frames(
    case: Case, timing: Timing, done: int, is_complete: bool, digests: dict[int, str] | None
) -> dict[int, Frame]:
    """Return the series' files for the output steps up to ``done``, checked against ``digests``.

    The last step's file may be missing if no step was dropped (``is_complete``), because the
    checkpoint then holds its solution. ``digests`` is None for a checkpoint that has no record.
    """
    if "series" not in case.outputs:
        return {}
    series, listed, frames = Series(case.outputs["series"], resume=True), {}, {}
    for frame in series.frames:
        step = round((frame.time - timing.times[0]) / (timing.times[1] - timing.times[0]))
        if 0 < step <= done and _same_times(timing, timing.times[step], frame.time):
            listed[step] = frame
    for step in (step for step in timing.output_steps if step <= done):
        path = series.path.parent / listed[step].name if step in listed else None
        digest = file_digest(path) if path and path.is_file() else None
        if digest and (digests is None or digests.get(step) == digest):
            frames[step] = Frame(listed[step].time, digest)
        elif step < done or not is_complete:
            raise _missing_frame_error(case, timing, step, min(listed, default=timing.every))
    return frames


def _missing_frame_error(case: Case, timing: Timing, step: int, first: int) -> CaseError:
    """Return the error for a series that lacks the file of ``step``.

    ``first`` is the first step that the series lists, and therefore its earlier output interval.
    """
    cause = f"{case.outputs['series']} does not have that run's flow at t = {timing.times[step]:g}."
    # The earlier run wrote this step, so its file is lost. Otherwise the output interval has
    # changed.
    if step % first == 0:
        remedy = "Restore its files, remove this output"
        return _resume_error(case, ["output.series"], cause, remedy)
    keys = ["time.every"]
    if "every" not in case.source.values["time"]:
        keys += ["time.end"]
        cause += f" With this end, the default is an output every {timing.every} steps."
    return _resume_error(case, keys, cause, f"Set time.every to {first} or a multiple of it")
