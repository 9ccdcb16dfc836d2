"""Solutions at many times, for ParaView."""

import math
import os
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from jaxvem.files.atomic import atomic_write
from jaxvem.files.vtu import check_name
from jaxvem.results.solution import Solution
from jaxvem.tracing import has_tracers


class Series:
    """A ``.pvd`` file that lists a ``.vtu`` file beside it for each time, and is always whole.

    With ``resume``, it goes on from the times that the file lists already.
    """

    def __init__(self, path: str | os.PathLike[str], resume: bool = False) -> None:
        self.path, self.times = Path(path), list[float]()
        if self.path.suffix.lower() != ".pvd":
            raise ValueError(f"Cannot write {path}: a series needs the extension .pvd.")
        check_name(self.path.name)
        if resume and self.path.exists():
            try:
                entries = ElementTree.parse(self.path).iter("DataSet")
                self.times = [float(entry.attrib["timestep"]) for entry in entries]
            except (ElementTree.ParseError, KeyError, ValueError) as error:
                raise ValueError(
                    f"{path} is no series, or is damaged: {error}. Remove it."
                ) from None

    def file(self, number: int) -> Path:
        return self.path.with_name(f"{self.path.stem}_{number:05d}.vtu")

    def write(self, solution: Solution, t: float) -> None:
        """It replaces what was written for this time or a later one."""
        if has_tracers((solution, t)):
            raise TypeError(
                "A series cannot be written under a trace, as within observe. Evolve in parts with "
                "initial=run, and write run.final after each."
            )
        if not math.isfinite(t := float(t)):
            raise ValueError(f"The time must be finite, not {t}.")
        if self.times and self.times[-1] >= t:  # so that no entry ever names another time's file
            self._list([time for time in self.times if time < t])
        solution.write(self.file(len(self.times)))
        self._list([*self.times, t])

    def _list(self, times: list[float]) -> None:
        entries = (
            f'<DataSet timestep="{t!r}" file={quoteattr(self.file(number).name)}/>\n'
            for number, t in enumerate(times)
        )
        start = (
            '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="Collection" version="1.0">\n'
        )
        with atomic_write(self.path) as file:
            file.write(
                f"{start}<Collection>\n{''.join(entries)}</Collection>\n</VTKFile>\n".encode()
            )
        self.times = times

    def __repr__(self) -> str:
        return f"Series({self.path}, {len(self.times)} times)"
