"""This module parses one file of an OpenFOAM mesh: a header followed by text or binary lists."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import Indices, Ragged
from jaxvem.errors import MeshError
from jaxvem.files.raw_mesh import checked_rows, checked_table, slice_rows
from jaxvem.files.source import Cursor, check_count, decode_name, integers, parse_numbers, to_lf

_COMMENT = rb"//[^\r\n]*+|/\*(?s:.*?)(?:\*/|\Z)"
_SPACE = rb"(?:\s|" + _COMMENT + rb")*+"
_LIST = re.compile(rb"(?:[\s)]|" + _COMMENT + rb")*+(\d*+)" + _SPACE + rb"([({]?)")
_NAMED = re.compile(_SPACE + rb'("[^"]*"|[^\s{}();]+)' + _SPACE + rb"\{")


class Patch(NamedTuple):
    """A patch is a named, consecutive range of boundary faces."""

    name: str
    type: str
    first: int  # the index of its first face
    n_faces: int
    # This names the patch that underlies an interface. For cyclicACMI it is the nonOverlapPatch,
    # which duplicates its faces. For nonConformalCyclic, which has no faces, it is originalPatch.
    base: str


def _strip_comments(text: bytes) -> bytes:
    """Remove C++ comments but keep their line breaks, so that errors give the right line."""
    return re.sub(_COMMENT, lambda comment: b" " + b"\n" * comment[0].count(b"\n"), text)


def _parse_patch(name: str, body: bytes) -> Patch:
    """Parse the dictionary of one patch, from the text between its braces."""
    first = re.search(rb"\bstartFace\s+(\d+)\s*;", body)
    count = re.search(rb"\bnFaces\s+(\d+)\s*;", body)
    if not first or not count:
        raise MeshError(f"Patch {name!r} needs both startFace and nFaces.")
    kind = re.search(rb"\btype\s+(\w+)\s*;", body)
    base = re.search(rb'\b(?:nonOverlap|original)Patch\s+"?([^\s";]+)', body)
    kind_name, base_name = (decode_name(match[1]) if match else "" for match in (kind, base))
    return Patch(name, kind_name, int(first[1]), int(count[1]), base_name)


class FoamFile:
    """This class parses a file's header. Each of its methods then reads the next list."""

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
            start = to_lf(data[: header.end()])
            self.cursor = Cursor(start + _strip_comments(to_lf(data[header.end() :])))
            self.cursor.position = len(start)
        self.label = "i8" if b"label=64" in self.header else "i4"
        self.scalar = "f4" if b"scalar=32" in self.header else "f8"

    def points(self) -> Float[np.ndarray, "points 3"]:
        """Read a list of points."""
        return self._read_list(self.scalar, 3, "points", max_uniform=0).reshape(-1, 3)

    def labels(self, max_uniform: int = 0) -> Indices:
        """Read a list of integers. In the uniform form "N{value}", N is at most ``max_uniform``."""
        return integers(self._read_list(self.label, 1, "labels", max_uniform), "labels")

    def faces(self) -> Ragged:
        """Read the vertices of each face, from either a faceCompactList or a faceList."""
        if b"faceCompactList" in self.header:
            return checked_rows(self.labels(), self.labels(), "faces")
        count, _ = self._open_list("faces")
        if self.cursor.byte_order and count:  # before the compact form, each face was a binary list
            return Ragged.join([Ragged.from_table(self.labels()[None]) for _ in range(count)])
        # In "4(0 1 2 3)", turning the bracket into -1 marks where each face starts.
        stream = integers(self._read_text(rb"\)\s*\)", count, b" -1 "), "faces")
        marks = np.flatnonzero(stream == -1)
        counts = np.diff(marks, append=len(stream) + 1) - 2
        if count not in (None, len(marks)) or (counts != stream[marks - 1]).any():
            raise MeshError("The list does not hold the faces and vertices that it declares.")
        return slice_rows(stream, marks + 1, counts)

    def patches(self) -> list[Patch]:
        """Read the list of patches in a ``boundary`` file."""
        declared, _ = self._open_list("patches")
        text = _strip_comments(self.cursor.data[self.cursor.position :])
        patches, depth, start, name = [], 0, 0, ""
        for brace in re.finditer(rb"[{}]", text):
            depth += 1 if brace[0] == b"{" else -1
            if (brace[0], depth) == (b"{", 1):
                name = decode_name(text[start : brace.start()].strip().strip(b'"'))
                start = brace.end()
            elif (brace[0], depth) == (b"}", 0):
                body, start = text[start : brace.start()], brace.end()
                patches.append(_parse_patch(name, body))
        if declared not in (None, len(patches)):
            raise MeshError(f"The file declares {declared} patches, but is truncated or has more.")
        return patches

    def zones(self, keyword: bytes, max_uniform: int) -> dict[str, Indices]:
        """Read a file of zones, and return the labels that each zone lists under ``keyword``."""
        (declared, _), cursor, zones = self._open_list("zones"), self.cursor, {}
        entry = re.compile(rb"[^{}]*?\b" + keyword + rb"\s+(?:List<label>)?")
        while declared != 0 and (named := _NAMED.match(cursor.data, cursor.position)):
            if (found := entry.match(cursor.data, named.end())) is None:
                raise cursor.error(f"a zone has no {keyword.decode()}.")
            cursor.position = found.end()
            zones[decode_name(named[1].strip(b'"'))] = self.labels(max_uniform)
            # What follows is at most a list of flags, whose bytes are 0 or 1, or "N{0}".
            end = re.compile(rb"(?:[^{}]|\{\d\})*+\}").match(cursor.data, cursor.position)
            cursor.position = end.end() if end else len(cursor.data)
        if declared not in (None, len(zones)):
            raise MeshError(f"The file declares {declared} zones, but has {len(zones)}.")
        return zones

    def _open_list(self, what: str) -> tuple[int | None, bytes]:
        """Read the start of a list, and return its length, or None if omitted, and its bracket."""
        match = _LIST.match(self.cursor.data, self.cursor.position)
        if match is None or not (match[1] == b"0" or match[2] == b"(" or all(match.groups())):
            raise self.cursor.error(f"expected a list of {what}. The file may be truncated.")
        self.cursor.position = match.end()
        return check_count(int(match[1]), what) if match[1] else None, match[2]

    def _read_list(self, type_code: str, width: int, what: str, max_uniform: int) -> np.ndarray:
        """Read a list whose entries have ``width`` numbers each, as a flat array."""
        count, bracket = self._open_list(what)
        if bracket == b"{" and count:  # "6{0}" is six zeros
            if count > max_uniform:
                raise MeshError(f"The list repeats a value {count:,} times, which is too often.")
            return np.tile(checked_table(self._read_text(rb"\}", count), 1, 1, what)[0], count)
        if self.cursor.byte_order and count is not None:
            values = self.cursor.read_numbers(count * width, type_code, what)
            if count and self.cursor.read_bytes(1, what) != b")":
                raise self.cursor.error(f"the list of {what} does not end where it should.")
            return values
        values = self._read_text(rb"\)" if width == 1 else rb"\)\s*\)", count)
        if count is not None and len(values) != count * width:
            raise MeshError(f"The list declares {count} {what}, but has {len(values) / width:g}.")
        return values

    def _read_text(self, closing: bytes, count: int | None, opening: bytes = b" ") -> np.ndarray:
        """Read text numbers up to the regular expression ``closing``, which ends the list.

        Each opening bracket on the way is replaced by ``opening``. A ``count`` of 0 reads nothing.
        """
        if count == 0:
            return np.zeros(0)
        data, start = self.cursor.data, self.cursor.position
        end = re.compile(closing).search(data, start)
        if end is None:
            raise self.cursor.error("the file is truncated: the list that starts here never ends.")
        self.cursor.position = end.end()
        text = data[start : end.start()].replace(b"(", opening).replace(b")", b" ")
        return parse_numbers(text, lambda: data.count(b"\n", 0, start) + 1)
