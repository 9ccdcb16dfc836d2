"""This module writes the files of an unsteady run as it proceeds: series, CSV file and checkpoint.

The checkpoint is written last. A run that is killed at any moment therefore resumes from a step
whose outputs are complete, and rewrites any later ones.
"""

import itertools
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxvem.cases.case import Case
from jaxvem.cases.settings import file_digest
from jaxvem.cli.checkpoint import CaseRecord
from jaxvem.cli.quantities import named_columns
from jaxvem.cli.records import write_table
from jaxvem.cli.resuming import Resumption
from jaxvem.files.atomic import remove_partial_files
from jaxvem.results.run import Run
from jaxvem.results.series import Series


class RunFiles:
    """This class writes the series, CSV file and checkpoint. No file changes before ``write``."""

    def __init__(self, case: Case, resumed: Resumption | None) -> None:
        self.case, self.resumed, self.record = case, resumed, CaseRecord.of(case)
        self.series: Series | None = None
        self.has_begun = False

    def write(self, run: Run) -> None:
        """Write the run so far."""
        outputs = self.case.outputs
        if not self.has_begun:
            self._begin()
        self._write_frame(run)
        if "csv" in outputs:
            columns = named_columns(self.case, run.observed["steps"])
            write_table(outputs["csv"], np.asarray(run.times[1:]), columns)
        replace(run, notes=self.record.as_json()).save(outputs["checkpoint"])

    def _begin(self) -> None:
        """Back up an earlier run's files or, when resuming, prune its series to match this case.

        It first creates the outputs' folders, and deletes the temporary files that a killed run
        left there.
        """
        case, resumed, self.has_begun = self.case, self.resumed, True
        for path in case.outputs.values():
            path.parent.mkdir(parents=True, exist_ok=True)
            remove_partial_files(path)
        if resumed is None:
            _back_up(_earlier_files(case), case.source.file.stem)
        if "series" not in case.outputs:
            return
        self.series = Series(case.outputs["series"], resume=resumed is not None)
        if resumed is not None and case.timing is not None:
            self.series.keep({frame.time for frame in resumed.frames.values()})
            self.record.frames.update({step: one.digest for step, one in resumed.frames.items()})
            if len(resumed.run.times) - 1 in case.timing.output_steps:
                self._write_frame(resumed.run)

    def _write_frame(self, run: Run) -> None:
        """Add the run's final solution to the series, unless that step is there already."""
        if self.series is not None and (step := len(run.times) - 1) not in self.record.frames:
            self.series.write(run.final, float(run.times[-1]))
            path = self.series.path.with_name(self.series.frames[-1].name)
            self.record.frames[step] = file_digest(path)


def _earlier_files(case: Case) -> list[Path]:
    """Return an earlier run's checkpoint, CSV file and series, in the order to move them in.

    The checkpoint is first, so that it is never left with another run's files. The series' ``.pvd``
    file is last, so that an interrupted backup can still find the files that it lists.

    This also deletes the temporary files that a killed run left while writing the series' frames.
    """
    files = [case.outputs[kind] for kind in ("checkpoint", "csv") if kind in case.outputs]
    if "series" in case.outputs:
        series = Series(case.outputs["series"])
        # Consecutively numbered files, even unlisted ones, would be overwritten or look current.
        numbered = itertools.takewhile(Path.is_file, map(series.file, itertools.count()))
        files += [*sorted({*series.owned_files(), *numbered}, reverse=True), series.path]
        for path in map(series.file, range(len(files))):
            remove_partial_files(path)
    return [path.resolve() for path in files if path.is_file()]


def _back_up(files: list[Path], stem: str) -> None:
    """Move the files, each into a new folder ``STEM.backup-N`` beside it."""
    parents = dict.fromkeys(path.parent for path in files)
    names = (f"{stem}.backup-{number}" for number in itertools.count(1))
    name = next(name for name in names if not any((one / name).exists() for one in parents))
    for parent in parents:
        (parent / name).mkdir()
    for path in files:
        path.rename(path.parent / name / path.name)
    if files:
        folders = " and ".join(str(parent / name) for parent in parents)
        print(f"Moved the checkpoint and history of an earlier run to {folders}.", file=sys.stderr)
