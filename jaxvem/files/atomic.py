"""This module writes files atomically, so that an interrupted write never leaves half a file."""

import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

# A temporary file's name includes this much of its target's, and must stay under 255 bytes.
_NAME_LENGTH = 40


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of ``path`` only if the block completes.

    An error of the operating system, such as a full disk, is raised with the name of ``path``.
    """
    target = Path(path).resolve()  # write through a symbolic link, not over it
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    is_device = target.exists() and not target.is_file()  # or a pipe; neither may be replaced
    try:
        with target.open("wb") if is_device else _open_replacement(target) as file:
            yield file
    except OSError as error:
        message = f"Cannot write {path}: {error.strerror or error}."
        raise (OSError(error.errno, message) if error.errno else OSError(message)) from error


@contextmanager
def _open_replacement(target: Path) -> Iterator[BinaryIO]:
    """Open a temporary file, and rename it to ``target`` if the block completes."""
    # A rename is atomic only within one file system, hence the same folder.
    partial = target.with_name(f".{target.name[:_NAME_LENGTH]}.{secrets.token_hex(6)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def remove_partial_files(path: Path) -> None:
    """Remove the temporary files of processes that were killed while they wrote ``path``."""
    target = path.resolve()
    for partial in target.parent.glob(f".{glob.escape(target.name[:_NAME_LENGTH])}.*.partial"):
        partial.unlink(missing_ok=True)
