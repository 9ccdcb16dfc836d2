"""This module reads files within size limits, and parses the text or binary numbers in them."""

import gzip
import io
import json
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from jaxvem.errors import MeshError

MAX_BYTES = 2**31  # the size of one file or array, after decompression
MAX_COUNT = 200_000_000  # the number of points, elements or other items that a file may declare

FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"eE")
# Parsing a damaged file can raise any of these exceptions.
PARSE_ERRORS = ValueError, LookupError, OverflowError, EOFError, RecursionError, zlib.error

_LINE = re.compile(rb"\S[^\n]*\n?")
_sources: ContextVar[list[Path] | None] = ContextVar("sources", default=None)


@contextmanager
def recording_sources() -> Iterator[list[Path]]:
    """Collect the paths of all files read in the block, so that no output overwrites an input."""
    paths: list[Path] = []
    token = _sources.set(paths)
    try:
        yield paths
    finally:
        _sources.reset(token)


def record_source(path: Path) -> None:
    """Add a path to the list of the enclosing ``recording_sources`` block, if there is one.

    The command refuses to write an output over any path in that list.
    """
    if (paths := _sources.get()) is not None:
        paths.append(path)


def decode_text(data: bytes, errors: str = "strict", newline: str | None = None) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. ``errors`` and ``newline`` are as in ``open``."""
    return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), errors, newline).read()


def to_lf(data: bytes) -> bytes:
    """Convert line ends to LF, in a part of a file that is known to hold no binary numbers."""
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def load(path: Path, text: bool = True) -> bytes:
    """Return the contents of a file, decompressed if it is gzipped.

    If ``text`` is true, UTF-16 and UTF-32 are converted to UTF-8, and a byte order mark is removed.
    Line ends, and any binary numbers after a text header, are left unchanged.

    The path is recorded as an input, so that no output overwrites it: see ``recording_sources``.
    """
    _check_size(path.stat().st_size)
    if not path.is_file():
        raise MeshError(f"{path} is not a regular file.")
    record_source(path)
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):  # the signature of gzip
        with gzip.open(path) as file:
            # Seeking discards what it decompresses, so an oversized file never fills the memory.
            _check_size(size := file.seek(MAX_BYTES + 1))
            file.seek(0)
            data = file.read(size)
    if text:
        data = decode_text(data, "surrogateescape", newline="").encode(errors="surrogateescape")
    if not data or data.isspace():
        raise MeshError("The file is empty.")
    return data


def _check_size(size: int) -> None:
    """Raise MeshError if a file of this many bytes exceeds the limit."""
    if size > MAX_BYTES:
        raise MeshError(f"The file is larger than the limit of {MAX_BYTES:,} bytes.")


def parse_xml(text: bytes) -> ElementTree.Element:
    """Parse an XML document that ``load`` has read, and return its root element.

    No guard is needed here, because Expat fetches no external entities and limits entity expansion.
    """
    # ``load`` has converted UTF-16 and UTF-32 to UTF-8, so a declaration of either is now wrong.
    text = re.sub(rb"\A<\?xml[^>]*(?i:utf-?(?:16|32))[^>]*>", b"", text.lstrip())
    try:
        return ElementTree.fromstring(text)
    except (ElementTree.ParseError, LookupError) as error:
        raise MeshError(f"The XML is truncated, damaged or not UTF-8: {error}.") from None


def find_file(folder: Path, *names: str) -> Path | None:
    """Return the first of the named files that exists in a folder, ignoring case, or None."""
    for name in names:
        if (folder / name).is_file():
            return folder / name
        for path in sorted(folder.iterdir()):
            if path.name.casefold() == name.casefold() and path.is_file():
                return path
    return None


@contextmanager
def error_context(place: str) -> Iterator[None]:
    """Prefix any MeshError raised in the block with ``place``, the name of a file or section."""
    try:
        yield
    except MeshError as error:
        raise MeshError(f"{place}: {error}") from None


def check_count(count: int, what: str) -> int:
    """Return a count that a file declares, after checking that it is within the limit."""
    if not 0 <= count <= MAX_COUNT:
        raise MeshError(f"The file declares {count:,} {what}; the limit is 0 to {MAX_COUNT:,}.")
    return int(count)


def decode_name(name: bytes) -> str:
    """Decode a name as UTF-8, or raise a MeshError. Legacy code pages are not guessed."""
    try:
        return name.decode("utf-8")
    except UnicodeDecodeError:
        raise MeshError(
            f"The name {name.decode('ascii', 'backslashreplace')!r} is not UTF-8, and its code "
            "page is unknown. Save the file as UTF-8."
        ) from None


def decode_padded(name: bytes) -> str:
    """Decode a name from a fixed-width field, which is padded with null bytes or spaces."""
    return decode_name(name.split(b"\0")[0].strip())


def parse_numbers(text: bytes, first_line: int | Callable[[], int] = 1) -> np.ndarray:
    """Parse whitespace-separated numbers into an array of float64.

    An error names the line of the first word that is not a number. ``first_line`` is the line of
    the file on which the text starts, or a function that computes it only when needed.
    """
    if not text or text.isspace():
        return np.zeros(0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DeprecationWarning)  # older NumPy only warns
            return np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        pass
    number = rb"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf)"
    bad = re.search(rb"(?<!\S)(?!" + number + rb"(?!\S))\S+", text, re.IGNORECASE)
    line = first_line() if callable(first_line) else first_line
    line += text.count(b"\n", 0, bad.start() if bad else 0)
    found = (bad[0] if bad else text)[:30].decode("utf-8", "replace")
    raise MeshError(f"line {line}: expected a number, found {found!r}.")


def integers(values: np.ndarray, what: str) -> np.ndarray:
    """Convert values to int64, after checking that any floating-point ones are whole numbers."""
    if values.dtype.kind == "f":
        # From 2⁵³ on, a float64 cannot tell consecutive integers apart.
        bad = ~(abs(values) < 2**53) | (values != np.floor(values))
        if bad.any():
            raise MeshError(f"Expected whole numbers in the {what}, found {values[bad][0]:g}.")
    return values.astype(np.int64)


class Cursor:
    """A cursor reads through a file that has text headings, and either text or binary numbers.

    The argument ``what`` of its methods describes the data in error messages.
    """

    def __init__(self, data: bytes, byte_order: str | None = None) -> None:
        self.byte_order = byte_order  # "<" or ">" if the numbers are binary, and None if text
        self.data = data if byte_order else to_lf(data)
        self.position = 0

    def error(self, message: str) -> MeshError:
        """Return an error that gives the current line, or in a binary file the byte offset."""
        if self.byte_order:
            return MeshError(f"byte {self.position}: {message}")
        line = self.data.count(b"\n", 0, max(self.position - 1, 0)) + 1
        return MeshError(f"line {line}: {message}")

    def read_line(self) -> bytes:
        """Read the next non-blank line and strip it. Return ``b""`` at the end of the file."""
        match = _LINE.search(self.data, self.position)
        self.position = match.end() if match else len(self.data)
        return match[0].strip() if match else b""

    def read_until(self, what: str, end: bytes | None = None) -> np.ndarray:
        """Read text numbers up to the marker ``end``, or without one to the end of the file."""
        stop = len(self.data) if end is None else self.data.find(end, self.position)
        if stop < 0:
            raise self.error(f"the file is truncated in its {what}.")
        return self._parse_to(stop)

    def read_numbers(self, count: int, type_code: str, what: str) -> np.ndarray:
        """Read ``count`` numbers as int64 or float64, according to the type code, such as "i4".

        In a binary file, the type code also gives the size of each number.
        """
        count = check_count(count, f"numbers for its {what}")
        if self.byte_order:
            dtype = np.dtype(self.byte_order + type_code)
            values = np.frombuffer(self.read_bytes(count * dtype.itemsize, what), dtype)
        else:
            first = int(np.searchsorted(self._word_ends, self.position, side="right"))
            if first + count > len(self._word_ends):
                raise self.error(f"the file is truncated: too few numbers follow for its {what}.")
            values = self._parse_to(self._word_ends[first + count - 1] if count else self.position)
            if len(values) != count:
                raise self.error(f"the {what} hold a malformed number.")
        if type_code[0] == "f":
            return values.astype(np.float64)
        try:
            return integers(values, what)
        except MeshError as error:
            raise self.error(str(error)) from None

    def read_count(self, type_code: str, what: str) -> int:
        """Read one integer, and check that it is within the limit for a count."""
        return check_count(int(self.read_numbers(1, type_code, what)[0]), what)

    def read_bytes(self, size: int, what: str) -> bytes:
        """Read exactly ``size`` bytes, or raise MeshError if the file ends first."""
        if self.position + size > len(self.data):
            raise self.error(f"the file is truncated: too few bytes follow for its {what}.")
        self.position += size
        return self.data[self.position - size : self.position]

    def _parse_to(self, stop: int) -> np.ndarray:
        """Parse the text numbers up to the offset ``stop``, and move there."""
        text, start, self.position = self.data[self.position : stop], self.position, int(stop)
        return parse_numbers(text, lambda: self.data.count(b"\n", 0, start) + 1)

    @cached_property
    def _word_ends(self) -> np.ndarray:
        """Return the offset just past each whitespace-separated word of the file."""
        # The bytes up to 32 are the space and the control characters.
        in_word = np.append(np.frombuffer(self.data, np.uint8) > 32, False)
        return np.flatnonzero(in_word[:-1] & ~in_word[1:]) + 1
