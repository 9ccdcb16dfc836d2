"""One file of an OpenFOAM mesh: a header, and then lists as text or binary."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import Indices, Ragged, offsets_of, spans
from jaxvem.files.raw_mesh import checked_rows, checked_table
from jaxvem.files.source import (
    Cursor,
    check_count,
    decode_name,
    integers,
    parse_numbers,
    unix_lines,
)
from jaxvem.runtime.errors import MeshError

_COMMENT = rb"//[^\r\n]*+|/\*.*?(?:\*/|\Z)"
_SPACE = rb"(?:\s|" + _COMMENT + rb")*+"
_LIST = re.compile(rb"(?:[\s)]|" + _COMMENT + rb")*+(\d*+)" + _SPACE + rb"([({]?)", re.DOTALL)
_NAMED = re.compile(_SPACE + rb'("[^"]*"|[^\s{}();]+)' + _SPACE + rb"\{", re.DOTALL)


class Patch(NamedTuple):
    name: str
    type: str
    first: int
    n_faces: int
    # The other patch that holds this interface's faces: for cyclicACMI its nonOverlapPatch, which
    # repeats them, and for nonConformalCyclic, which has none of its own, its originalPatch.
    base: str


def _without_comments(text: bytes) -> bytes:
    """With the lines kept, for the messages."""
    return re.sub(
        _COMMENT, lambda found: b" " + b"\n" * found[0].count(b"\n"), text, flags=re.DOTALL
    )


class FoamFile:
    def __init__(self, data: bytes) -> None:
        header = re.search(rb"FoamFile\s*\{([^}]*)\}", data)
        if header is None:
            raise MeshError("There is no FoamFile header. The file is truncated or not OpenFOAM's.")
        if b"decomposedBlockData" in header[1]:
            raise MeshError(
                "The case is decomposed, in collated files. Reconstruct it with reconstructParMesh."
            )
        self.header = header[1]
        if re.search(rb"format\s+binary", self.header):
            self.cursor = Cursor(data, ">" if b"MSB" in self.header else "<")
            self.cursor.position = header.end()
        else:
            start = unix_lines(data[: header.end()])
            self.cursor = Cursor(start + _without_comments(unix_lines(data[header.end() :])))
            self.cursor.position = len(start)
        self.label = "i8" if b"label=64" in self.header else "i4"
        self.scalar = "f4" if b"scalar=32" in self.header else "f8"

    def points(self) -> Float[np.ndarray, "points 3"]:
        return self._list(self.scalar, 3, "points", most_uniform=0).reshape(-1, 3)

    def labels(self, most_uniform: int = 0) -> Indices:
        """A list that is written as one repeated value may have ``most_uniform`` entries."""
        return integers(self._list(self.label, 1, "labels", most_uniform), "labels")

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

    def patches(self) -> list[Patch]:
        declared, _ = self._begin("patches")
        text = _without_comments(self.cursor.data[self.cursor.position :])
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
                kind = re.search(rb"\btype\s+(\w+)\s*;", body)
                first = re.search(rb"\bstartFace\s+(\d+)\s*;", body)
                count = re.search(rb"\bnFaces\s+(\d+)\s*;", body)
                if not first or not count:
                    raise MeshError(f"Patch {name!r} needs both startFace and nFaces.")
                base = re.search(rb'\b(?:nonOverlap|original)Patch\s+"?([^\s";]+)', body)
                kind_name, base_name = (
                    decode_name(word[1]) if word else "" for word in (kind, base)
                )
                patches.append(Patch(name, kind_name, int(first[1]), int(count[1]), base_name))
        if declared not in (None, len(patches)):
            raise MeshError(f"The file declares {declared} patches, but is truncated or has more.")
        return patches

    def zones(self, keyword: bytes, most: int) -> dict[str, Indices]:
        """The list of labels under ``keyword``, for each zone."""
        (declared, _), cursor, zones = self._begin("zones"), self.cursor, {}
        entry = re.compile(rb"[^{}]*?\b" + keyword + rb"\s+(?:List<label>)?")
        while declared != 0 and (named := _NAMED.match(cursor.data, cursor.position)):
            if (found := entry.match(cursor.data, named.end())) is None:
                raise cursor.error(f"a zone has no {keyword.decode()}.")
            cursor.position = found.end()
            zones[decode_name(named[1].strip(b'"'))] = self.labels(most)
            # What follows is at most a list of flags, whose bytes are 0 or 1, or "N{0}".
            end = re.compile(rb"(?:[^{}]|\{\d\})*+\}").match(cursor.data, cursor.position)
            cursor.position = end.end() if end else len(cursor.data)
        if declared not in (None, len(zones)):
            raise MeshError(f"The file declares {declared} zones, but has {len(zones)}.")
        return zones

    def _begin(self, what: str) -> tuple[int | None, bytes]:
        """The declared length of the next list, which text may omit, and its opening bracket."""
        match = _LIST.match(self.cursor.data, self.cursor.position)
        if match is None or not (match[1] == b"0" or match[2] == b"(" or all(match.groups())):
            raise self.cursor.error(f"expected a list of {what}. The file may be truncated.")
        self.cursor.position = match.end()
        return check_count(int(match[1]), what) if match[1] else None, match[2]

    def _list(self, kind: str, width: int, what: str, most_uniform: int) -> np.ndarray:
        count, bracket = self._begin(what)
        if bracket == b"{" and count:  # "6{0}" is six zeros
            if count > most_uniform:
                raise MeshError(
                    f"The list repeats one value {count:,} times, too often for this mesh."
                )
            return np.tile(checked_table(self._text(rb"\}", count), 1, 1, what)[0], count)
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
        return parse_numbers(text, lambda: data.count(b"\n", 0, start) + 1)
