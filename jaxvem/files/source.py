"""Bounded reading of files, and of the text or binary numbers in them."""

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

from jaxvem.runtime.errors import MeshError

MAX_BYTES = 2**31  # of one file or array, after decompression
MAX_COUNT = 200_000_000  # of anything that a file declares
_KEPT_BYTES = 2**26  # a compressed file that grows beyond this is measured before it is kept

FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"eE")
# What parsing damaged bytes can raise, besides a MeshError.
DAMAGE = ValueError, LookupError, OverflowError, EOFError, RecursionError, zlib.error

_sources: ContextVar[list[Path] | None] = ContextVar("sources", default=None)


@contextmanager
def recording_sources() -> Iterator[list[Path]]:
    """Collect the paths of all the files that are read, so that no output can replace one."""
    paths: list[Path] = []
    token = _sources.set(paths)
    try:
        yield paths
    finally:
        _sources.reset(token)


def record_source(path: Path) -> None:
    if (paths := _sources.get()) is not None:
        paths.append(path)


def decode_text(data: bytes, errors: str = "strict", newline: str | None = None) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. ``errors`` and ``newline`` are as in ``open``."""
    return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), errors, newline).read()


def unix_lines(data: bytes) -> bytes:
    """Convert line ends to LF, in a part of a file that is known to hold no binary numbers."""
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def load(path: Path, text: bool = True) -> bytes:
    """Return the content of a file, decompressed if it is gzipped.

    With ``text``, it is converted to UTF-8. Binary numbers after a text header stay as they are.
    """
    _check_size(path.stat().st_size)
    if not path.is_file():
        raise MeshError(f"{path} is not a plain file.")
    record_source(path)
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = _decompressed(path)
    if text:
        data = decode_text(data, "surrogateescape", newline="").encode(errors="surrogateescape")
    if not data or data.isspace():
        raise MeshError("The file is empty.")
    return data


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise MeshError(f"The file is larger than the limit of {MAX_BYTES:,} bytes.")


def _decompressed(path: Path) -> bytes:
    with gzip.open(path) as file:
        if (size := len(data := file.read(_KEPT_BYTES))) < _KEPT_BYTES:
            return data
        while chunk := file.read(_KEPT_BYTES):
            _check_size(size := size + len(chunk))
        file.seek(0)
        return file.read(size)


def parse_xml(text: bytes) -> ElementTree.Element:
    """Expat fetches no external entity, and stops those that grow without bound."""
    # By now UTF-16 has become UTF-8, whatever the declaration says.
    text = re.sub(rb"\A<\?xml[^>]*(?i:utf-?(?:16|32))[^>]*>", b"", text.lstrip())
    try:
        return ElementTree.fromstring(text)
    except (ElementTree.ParseError, LookupError) as error:
        raise MeshError(f"The XML is truncated, damaged or not UTF-8: {error}.") from None


def sibling(folder: Path, *names: str) -> Path | None:
    """The file in a folder with the first of these names that exists, in any letter case."""
    for name in names:
        if (folder / name).is_file():
            return folder / name
        for path in sorted(folder.iterdir()):
            if path.name.casefold() == name.casefold() and path.is_file():
                return path
    return None


@contextmanager
def within(place: str) -> Iterator[None]:
    """Put the name of a file or section in front of any MeshError."""
    try:
        yield
    except MeshError as error:
        raise MeshError(f"{place}: {error}") from None


def check_count(count: int, what: str) -> int:
    if not 0 <= count <= MAX_COUNT:
        raise MeshError(f"The file declares {count:,} {what}; the limit is 0 to {MAX_COUNT:,}.")
    return int(count)


def decode_name(name: bytes) -> str:
    try:
        return name.decode("utf-8")
    except UnicodeDecodeError:
        raise MeshError(
            f"The name {name.decode('ascii', 'backslashreplace')!r} is not UTF-8, and its code "
            "page is unknown. Save the file as UTF-8."
        ) from None


def parse_numbers(text: bytes, first_line: int | Callable[[], int] = 1) -> np.ndarray:
    """Every number in a text, as float64. ``first_line`` is for the message, if there is one."""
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
    if values.dtype.kind == "f":
        bad = ~(abs(values) < 2**53) | (values != np.floor(values))
        if bad.any():
            raise MeshError(f"Expected whole numbers in the {what}, found {values[bad][0]:g}.")
    return values.astype(np.int64)


class Cursor:
    """A position in a file whose headings are lines and whose numbers are text or binary."""

    def __init__(self, data: bytes, byte_order: str | None = None) -> None:
        self.byte_order = byte_order  # "<" or ">" for binary numbers
        self.data = data if byte_order else unix_lines(data)
        self.position = 0

    @property
    def place(self) -> str:
        if self.byte_order:
            return f"byte {self.position}"
        return "line " + str(self.data.count(b"\n", 0, max(self.position - 1, 0)) + 1)

    def error(self, message: str) -> MeshError:
        return MeshError(f"{self.place}: {message}")

    def line(self) -> bytes:
        """The next line that is not blank, stripped; empty at the end of the file."""
        match = _LINE.search(self.data, self.position)
        self.position = match.end() if match else len(self.data)
        return match[0].strip() if match else b""

    def rest(self, what: str, end: bytes | None = None) -> np.ndarray:
        """All the text numbers up to a marker, or to the end of the file."""
        stop = len(self.data) if end is None else self.data.find(end, self.position)
        if stop < 0:
            raise self.error(f"the file is truncated in its {what}.")
        return self._parse(stop)

    def numbers(self, count: int, kind: str, what: str) -> np.ndarray:
        """``count`` numbers as int64 or float64; ``kind`` is their binary type, such as "i4"."""
        count = check_count(count, f"numbers for its {what}")
        if self.byte_order:
            dtype = np.dtype(self.byte_order + kind)
            values = np.frombuffer(self.raw(count * dtype.itemsize, what), dtype)
        else:
            first = int(np.searchsorted(self._word_ends, self.position, side="right"))
            if first + count > len(self._word_ends):
                raise self.error(f"the file is truncated: too few numbers follow for its {what}.")
            values = self._parse(self._word_ends[first + count - 1] if count else self.position)
            if len(values) != count:
                raise self.error(f"the {what} hold a malformed number.")
        if kind[0] == "f":
            return values.astype(np.float64)
        try:
            return integers(values, what)
        except MeshError as error:
            raise self.error(str(error)) from None

    def count(self, kind: str, what: str) -> int:
        return check_count(int(self.numbers(1, kind, what)[0]), what)

    def raw(self, size: int, what: str) -> bytes:
        if self.position + size > len(self.data):
            raise self.error(f"the file is truncated: too few bytes follow for its {what}.")
        self.position += size
        return self.data[self.position - size : self.position]

    def _parse(self, stop: int) -> np.ndarray:
        text, start, self.position = self.data[self.position : stop], self.position, int(stop)
        return parse_numbers(text, lambda: self.data.count(b"\n", 0, start) + 1)

    @cached_property
    def _word_ends(self) -> np.ndarray:
        filled = np.append(np.frombuffer(self.data, np.uint8) > 32, False)
        return np.flatnonzero(filled[:-1] & ~filled[1:]) + 1


_LINE = re.compile(rb"\S[^\n]*\n?")
