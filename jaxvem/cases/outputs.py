"""This module checks, before solving, that each output is writable and overwrites no input."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple


class Inputs(NamedTuple):
    """This class lists the files that a case reads."""

    files: list[Path]  # the case file, and the meshes, surfaces and tables that it names
    start: Path | None  # the saved solution that the solve starts from

    def protected_from(self, kind: str) -> list[Path]:
        """Return the files that an output of this kind must not overwrite.

        Only ``output.solution`` may overwrite the initial solution, so that a case can be
        restarted.
        """
        return self.files if kind == "solution" or self.start is None else [*self.files, self.start]


def check_output(path: Path, suffixes: tuple[str, ...], others: Iterable[Path]) -> None:
    """Check that ``path`` is writable, is none of ``others``, and has one of any ``suffixes``."""
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"{path} needs the extension {' or '.join(suffixes)}.")
    if any(same_file(path, other) for other in others):
        raise ValueError(f"{path} would replace an input or another output. Choose another name.")
    folder = next(parent for parent in path.resolve().parents or [path] if parent.exists())
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"{path} cannot be written. Give a file in a writable folder.")


def check_series(path: Path, others: Iterable[Path]) -> None:
    """Check that no numbered file of a series, ``STEM_00000.vtu`` onwards, is among ``others``."""
    numbered = re.compile(re.escape(path.stem) + r"_\d{5,}\.vtu", re.IGNORECASE)
    for other in others:
        if numbered.fullmatch(other.name) and same_file(path.parent, other.parent):
            raise ValueError(f"The files of {path} would replace {other}. Choose another name.")


def same_file(one: Path, other: Path) -> bool:
    """Return whether two paths name one file, also through links or in another letter case."""
    return one.resolve() == other.resolve() or (
        one.exists() and other.exists() and one.samefile(other)
    )
