"""This module writes solutions at many times as a series that ParaView can animate."""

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

# This XML attribute lists the numbers of the files that are about to be written or deleted. If the
# process is killed at any moment, the series therefore still knows every file that it owns.
_PENDING = "jaxvem_pending"


class Frame(NamedTuple):
    """A frame is one entry of the ``.pvd`` file: a time and the name of its ``.vtu`` file."""

    time: float
    name: str


class Series:
    """A series is a ``.pvd`` file that lists one ``.vtu`` file beside it for each time.

    The list is valid at every moment, even if the process is killed. A file that drops out of it is
    deleted, provided that its name is the series' name and a number. No other file is ever deleted.

    Args:
        path: The ``.pvd`` file.
        resume: Whether to continue from the times that the file already lists. Otherwise the first
            ``write`` replaces them.

    Example:
        >>> series = Series("wake.pvd")
        >>> series.write(run.final, run.times[-1])
    """

    def __init__(self, path: str | os.PathLike[str], resume: bool = False) -> None:
        self.path, self.frames, self._owned = Path(path), list[Frame](), set[int]()
        if self.path.suffix.lower() != ".pvd":
            raise ValueError(f"Cannot write {path}: a series needs the extension .pvd.")
        check_name(self.path.name)
        if not self.path.is_file():
            return
        try:
            listed, pending = _read_pvd(self.path)
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            if resume:
                message = f"{path} is not a ParaView series, or is damaged: {error}. Remove it."
                raise ValueError(message) from None
            listed, pending = [], set()
        self.frames, self._owned = listed if resume else [], self._numbers(listed) | pending

    @property
    def times(self) -> list[float]:
        """Return the times that the series lists, as a list in order."""
        return [frame.time for frame in self.frames]

    def file(self, number: int) -> Path:
        """Name one of the series' files, whether or not it exists.

        Args:
            number: The file's number, from 0.

        Returns:
            The path of the ``.vtu`` file, such as ``wake_00003.vtu`` beside ``wake.pvd``.
        """
        return self.path.with_name(f"{self.path.stem}_{number:05d}.vtu")

    def owned_files(self) -> list[Path]:
        """Find the files that this series, or an earlier one at the same path, has written.

        Returns:
            The paths of the ``.vtu`` files that still exist, in order of their numbers.
        """
        return [path for path in map(self.file, sorted(self._owned)) if path.is_file()]

    def write(self, solution: Solution, t: float) -> None:
        """Add a solution to the series, replacing any at the same or a later time.

        Args:
            solution: The flow to write. It must not be traced.
            t: Its time.
        """
        if has_tracers((solution, t)):
            raise TypeError(
                "A series cannot be written while JAX is tracing, as inside observe. Call evolve "
                "for one interval at a time, with initial=run, and write run.final after each."
            )
        if not math.isfinite(t := float(t)):
            raise ValueError(f"The time must be finite, not {t}.")
        earlier = [frame for frame in self.frames if frame.time < t]
        number = max(self._numbers(earlier), default=-1) + 1
        # The new file may overwrite that of a later time. So those times are first removed from the
        # ``.pvd`` file, and no entry there ever names another time's file.
        self._write_list(earlier, number)
        solution.write(self.file(number))
        self._write_list([*earlier, Frame(t, self.file(number).name)])
        self._delete_unlisted()

    def keep(self, times: Collection[float]) -> None:
        """Delete all but some times, and renumber the remaining files without gaps.

        Args:
            times: The times to keep. They must equal the listed times exactly.
        """
        frames = [frame for frame in self.frames if frame.time in times]
        for number, (t, name) in enumerate(tuple(frames)):
            # Copy the frame's file to this number, unless a listed file has it already.
            if number not in self._numbers(frames):
                self._write_list(frames, number)
                source, target = self.path.parent / name, self.file(number)
                with source.open("rb") as old, atomic_write(target) as new:
                    shutil.copyfileobj(old, new)
                frames[number] = Frame(t, target.name)
        self._write_list(frames)
        self._delete_unlisted()

    def _numbers(self, frames: list[Frame]) -> set[int]:
        """Return the numbers of those frames' files whose names follow this series' pattern."""
        pattern = re.compile(re.escape(self.path.stem) + r"_([0-9]{5}|[1-9][0-9]{5,})\.vtu")
        return {int(match[1]) for frame in frames if (match := pattern.fullmatch(frame.name))}

    def _delete_unlisted(self) -> None:
        """Delete the ``.vtu`` files that the series owns but its ``.pvd`` no longer lists."""
        if unlisted := self._owned - self._numbers(self.frames):
            for path in map(self.file, unlisted):
                path.unlink(missing_ok=True)
                remove_partial_files(path)
            self._owned -= unlisted
            self._write_list(self.frames)

    def _write_list(self, frames: list[Frame], *claimed: int) -> None:
        """Write the ``.pvd`` file, and take ownership of the files with the ``claimed`` numbers."""
        owned = self._owned.union(claimed)
        pending = " ".join(map(str, sorted(owned - self._numbers(frames))))
        lines = [
            '<?xml version="1.0" encoding="UTF-8"?>',
            '<VTKFile type="Collection" version="1.0">',
            f'<Collection {_PENDING}="{pending}">' if pending else "<Collection>",
            *(f'<DataSet timestep="{t!r}" file={quoteattr(name)}/>' for t, name in frames),
            "</Collection>\n</VTKFile>\n",
        ]
        with atomic_write(self.path) as file:
            file.write("\n".join(lines).encode())
        self.frames, self._owned = list(frames), owned

    def __repr__(self) -> str:
        return f"Series({self.path}, {len(self.frames)} times)"


def _read_pvd(path: Path) -> tuple[list[Frame], set[int]]:
    """Return the entries of a ``.pvd`` file, and the numbers of its pending files."""
    root = ElementTree.parse(path)
    frames = [Frame(float(e.attrib["timestep"]), e.attrib["file"]) for e in root.iter("DataSet")]
    return frames, {int(n) for e in root.iter("Collection") for n in e.get(_PENDING, "").split()}
