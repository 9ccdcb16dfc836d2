"""Solutions at many times, for ParaView."""

import math
import os
import re
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from jaxvem.files.atomic import atomic_write, remove_partial_files
from jaxvem.files.vtu import check_name
from jaxvem.results.solution import Solution
from jaxvem.tracing.tracers import has_tracers

# An attribute of the collection: the numbers of the files that are about to be written or deleted.
# With it, a process that is killed at any moment leaves no file that is not known as the series'.
_PENDING = "jaxvem_pending"


class Frame(NamedTuple):
    """An entry of the ``.pvd`` file."""

    time: float
    name: str


class Series:
    """A ``.pvd`` file that lists a ``.vtu`` file beside it for each time, and is always whole.

    A file that drops out of the list is deleted, provided that it has the series' name and a
    number. No other file is ever deleted.

    Args:
        path: The ``.pvd`` file.
        resume: Whether to go on from the times that the file lists already. Otherwise the first
            ``write`` replaces them.
    """

    def __init__(self, path: str | os.PathLike[str], resume: bool = False) -> None:
        self.path, self.frames, self._own = Path(path), list[Frame](), set[int]()
        if self.path.suffix.lower() != ".pvd":
            raise ValueError(f"Cannot write {path}: a series needs the extension .pvd.")
        check_name(self.path.name)
        if not self.path.is_file():
            return
        try:
            listed, pending = _read(self.path)
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            if resume:
                raise ValueError(
                    f"{path} is no series, or is damaged: {error}. Remove it."
                ) from None
            listed, pending = [], set()
        self.frames, self._own = listed if resume else [], self._numbers(listed) | pending

    @property
    def times(self) -> list[float]:
        """The times that are listed."""
        return [frame.time for frame in self.frames]

    def file(self, number: int) -> Path:
        """Return the path of the ``.vtu`` file with this number."""
        return self.path.with_name(f"{self.path.stem}_{number:05d}.vtu")

    def own_files(self) -> list[Path]:
        """Return the ``.vtu`` files that this series, or an earlier one at its path, wrote."""
        return [path for path in map(self.file, sorted(self._own)) if path.is_file()]

    def write(self, solution: Solution, t: float) -> None:
        """Add the solution at time ``t``, in place of any for that time or a later one."""
        if has_tracers((solution, t)):
            raise TypeError(
                "A series cannot be written under a trace, as within observe. Evolve in parts with "
                "initial=run, and write run.final after each."
            )
        if not math.isfinite(t := float(t)):
            raise ValueError(f"The time must be finite, not {t}.")
        earlier = [frame for frame in self.frames if frame.time < t]
        number = max(self._numbers(earlier), default=-1) + 1
        self._list(earlier, number)  # so that no entry ever names another time's file
        solution.write(self.file(number))
        self._list([*earlier, Frame(t, self.file(number).name)])
        self._delete_unlisted()

    def keep(self, times: Collection[float]) -> None:
        """Drop all other times, and number the remaining files without gaps."""
        frames = [frame for frame in self.frames if frame.time in times]
        for number, (t, name) in enumerate(tuple(frames)):
            if number not in self._numbers(frames):
                self._list(frames, number)
                source, target = self.path.parent / name, self.file(number)
                with source.open("rb") as old, atomic_write(target) as new:
                    shutil.copyfileobj(old, new)
                frames[number] = Frame(t, target.name)
        self._list(frames)
        self._delete_unlisted()

    def _numbers(self, frames: list[Frame]) -> set[int]:
        """Return the numbers of those files that are named as this series names its own."""
        pattern = re.compile(re.escape(self.path.stem) + r"_([0-9]{5}|[1-9][0-9]{5,})\.vtu")
        return {int(match[1]) for frame in frames if (match := pattern.fullmatch(frame.name))}

    def _delete_unlisted(self) -> None:
        if unlisted := self._own - self._numbers(self.frames):
            for path in map(self.file, unlisted):
                path.unlink(missing_ok=True)
                remove_partial_files(path)
            self._own -= unlisted
            self._list(self.frames)

    def _list(self, frames: list[Frame], *claimed: int) -> None:
        """Write the ``.pvd`` file. The files with the ``claimed`` numbers become the series'."""
        own = self._own.union(claimed)
        pending = " ".join(map(str, sorted(own - self._numbers(frames))))
        lines = [
            '<?xml version="1.0" encoding="UTF-8"?>',
            '<VTKFile type="Collection" version="1.0">',
            f'<Collection {_PENDING}="{pending}">' if pending else "<Collection>",
            *(f'<DataSet timestep="{t!r}" file={quoteattr(name)}/>' for t, name in frames),
            "</Collection>\n</VTKFile>\n",
        ]
        with atomic_write(self.path) as file:
            file.write("\n".join(lines).encode())
        self.frames, self._own = list(frames), own

    def __repr__(self) -> str:
        return f"Series({self.path}, {len(self.frames)} times)"


def _read(path: Path) -> tuple[list[Frame], set[int]]:
    """Return the entries of a ``.pvd`` file, and the numbers of its pending files."""
    root = ElementTree.parse(path)
    frames = [Frame(float(e.attrib["timestep"]), e.attrib["file"]) for e in root.iter("DataSet")]
    return frames, {int(n) for e in root.iter("Collection") for n in e.get(_PENDING, "").split()}
