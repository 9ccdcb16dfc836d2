"""OpenFOAM's ``polyMesh`` folder: text or binary, plain or gzipped."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from jaxvem.errors import MeshError
from jaxvem.files.raw_mesh import RawMesh, checked_rows
from jaxvem.files.source import (
    Cursor,
    check_count,
    decode_name,
    integers,
    load,
    parse_numbers,
    sibling,
    within,
)
from jaxvem.files.text import unix_lines
from jaxvem.ragged import Indices, Ragged, offsets_of, spans

FILES = ("points", "faces", "owner", "neighbour", "boundary")
_COMMENT = rb"//[^\r\n]*+|/\*.*?(?:\*/|\Z)"
_LIST = re.compile(rb"(?:[\s)]|" + _COMMENT + rb")*+(\d*+)\s*+([({]?)", re.DOTALL)
T = TypeVar("T")


def read(path: Path) -> RawMesh:
    """``path`` is the case, its ``constant`` or ``polyMesh`` folder, or a file in one of them."""
    start = path if path.is_dir() else path.parent
    folders = [start / "constant" / "polyMesh", start / "polyMesh", start]
    folder = next((f for f in folders if f.is_dir() and sibling(f, "faces", "faces.gz")), None)
    if folder is None:
        raise MeshError(
            "There is no OpenFOAM mesh (constant/polyMesh/faces) in this folder. Run blockMesh or "
            "reconstructParMesh first, or give the path of a mesh file."
        )

    def part(name: str, parse: Callable[[_File], T]) -> T:
        with within(name):
            file = sibling(folder, name, name + ".gz")
            if file is None:
                raise MeshError(f"The file is missing from {folder}.")
            return parse(_File(load(file)))

    points, faces = part("points", _File.points), part("faces", _File.faces)
    owner, neighbour = part("owner", _File.labels), part("neighbour", _File.labels)
    neighbour = neighbour[: len(np.trim_zeros(neighbour + 1, "b"))]  # old versions pad with -1
    if len(owner) != faces.n_rows or len(neighbour) > len(owner):
        raise MeshError(
            f"There are {faces.n_rows} faces, but {len(owner)} owners and {len(neighbour)} "
            "neighbours. The files are not from the same mesh."
        )
    cells = np.r_[owner, neighbour]
    if ((cells < 0) | (cells >= len(owner))).any() or not np.bincount(cells).all():
        raise MeshError("A cell index in owner or neighbour is out of range.")
    raw = RawMesh(points, sides=[faces, faces.take(np.arange(len(neighbour)))], ranks=[cells])
    position = len(neighbour)
    for name, first, count in part("boundary", _File.patches):
        if first != position or first + count > len(owner):
            raise MeshError(
                f"boundary: patch {name!r} has {count} faces from {first}, but should start at "
                f"{position} and end by {len(owner)}."
            )
        position += count
        raw.walls[name] = np.r_[raw.walls.get(name, owner[:0]), np.arange(first, position)]
    if position != len(owner):
        raise MeshError(f"boundary: the file is truncated; no patch has face {position}.")
    return raw


class _File:
    def __init__(self, data: bytes) -> None:
        header = re.search(rb"FoamFile\s*\{([^}]*)\}", data)
        if header is None:
            raise MeshError("There is no FoamFile header. The file is truncated or not OpenFOAM's.")
        self.header = header[1]
        binary = re.search(rb"format\s+binary", self.header)
        order = ">" if b"MSB" in self.header else "<"
        self.cursor = Cursor(data, order if binary else None)
        self.cursor.position = header.end() if binary else len(unix_lines(data[: header.end()]))
        self.label = "i8" if b"label=64" in self.header else "i4"
        self.scalar = "f4" if b"scalar=32" in self.header else "f8"

    def points(self) -> np.ndarray:
        return self._list(self.scalar, 3, "points").reshape(-1, 3)

    def labels(self) -> Indices:
        return integers(self._list(self.label, 1, "labels"), "labels")

    def faces(self) -> Ragged:
        if b"faceCompactList" in self.header:
            return checked_rows(self.labels(), self.labels(), "faces")
        count, _ = self._begin("faces")
        if self.cursor.byte_order and count:  # before the compact form, each face was a binary list
            return Ragged.join([Ragged.from_table(self.labels()[None]) for _ in range(count)])
        # In "4(0 1 2 3)", turning the bracket into -1 marks where each face starts.
        stream = integers(self._text(rb"\)\s*\)", count, b" -1 "), "faces")
        marks = np.flatnonzero(stream == -1)
        counts = np.diff(marks, append=len(stream) + 1) - 2
        if count not in (None, len(marks)) or (counts != stream[marks - 1]).any():
            raise MeshError("The list does not hold the faces and vertices that it declares.")
        return Ragged(offsets_of(counts), stream[spans(marks + 1, counts)])

    def patches(self) -> list[tuple[str, int, int]]:
        self._begin("patches")
        text = re.sub(_COMMENT, b" ", self.cursor.data[self.cursor.position :], flags=re.DOTALL)
        patches, depth, start, name = [], 0, 0, ""
        for brace in re.finditer(rb"[{}]", text):
            depth += 1 if brace[0] == b"{" else -1
            if (brace[0], depth) == (b"{", 1):
                name, start = (
                    decode_name(text[start : brace.start()].strip().strip(b'"')),
                    brace.end(),
                )
            elif (brace[0], depth) == (b"}", 0):
                body, start = text[start : brace.start()], brace.end()
                first = re.search(rb"\bstartFace\s+(\d+)\s*;", body)
                count = re.search(rb"\bnFaces\s+(\d+)\s*;", body)
                if not first or not count:
                    raise MeshError(f"Patch {name!r} needs both startFace and nFaces.")
                patches.append((name, int(first[1]), int(count[1])))
        return patches

    def _begin(self, what: str) -> tuple[int | None, bytes]:
        """The declared length of the next list, which text may omit, and its opening bracket."""
        match = _LIST.match(self.cursor.data, self.cursor.position)
        if match is None or not (match[1] == b"0" or match[2] == b"(" or all(match.groups())):
            raise self.cursor.error(f"expected a list of {what}. The file may be truncated.")
        self.cursor.position = match.end()
        return check_count(int(match[1]), what) if match[1] else None, match[2]

    def _list(self, kind: str, width: int, what: str) -> np.ndarray:
        count, bracket = self._begin(what)
        if bracket == b"{" and count:  # "6{0}" is six zeros
            return np.tile(self._text(rb"\}", count), count)
        if self.cursor.byte_order and count is not None:
            values = self.cursor.numbers(count * width, kind, what)
            if count and self.cursor.raw(1, what) != b")":
                raise self.cursor.error(f"the list of {what} does not end where it should.")
            return values
        values = self._text(rb"\)" if width == 1 else rb"\)\s*\)", count)
        if count is not None and len(values) != count * width:
            raise MeshError(f"The list declares {count} {what}, but has {len(values) / width:g}.")
        return values

    def _text(self, closing: bytes, count: int | None, opening: bytes = b" ") -> np.ndarray:
        """The numbers up to the end of the list."""
        if count == 0:
            return np.zeros(0)
        data, start = self.cursor.data, self.cursor.position
        end = re.compile(closing).search(data, start)
        if end is None:
            raise self.cursor.error("the file is truncated: the list that starts here never ends.")
        self.cursor.position = end.end()
        text = data[start : end.start()].replace(b"(", opening).replace(b")", b" ")
        return parse_numbers(text, data.count(b"\n", 0, start) + 1)
