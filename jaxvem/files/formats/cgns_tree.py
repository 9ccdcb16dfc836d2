"""The tree of a CGNS file, from either of its containers: HDF5, or the older ADF.

No library that pip installs gives ADF's tree, and VTK's reader leaves out joins and section names.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np

from jaxvem.arrays.ragged import Indices
from jaxvem.files.hdf5 import SIGNATURE, Node, dataset_values, open_hdf5
from jaxvem.files.source import check_count, decode_name, integers, load
from jaxvem.runtime.errors import MeshError

_ADF_TYPES = {
    b"I4": "i4",
    b"I8": "i8",
    b"U4": "u4",
    b"U8": "u8",
    b"R4": "f4",
    b"R8": "f8",
    b"C1": "i1",
}
_BLOCK = 4096  # an ADF pointer is a block and an offset in it
_POINTER, _NAME, _TAG = 12, 32, 4  # bytes
_ROOT = 266  # where the first node starts, after the file's header and its table of free space


@dataclass(frozen=True)
class TreeNode:
    """Read lazily, since a file may hold large solutions too. Arrays are flat, in Fortran order."""

    name: str
    label: str
    values: Callable[[], np.ndarray]
    children: Callable[[], list["TreeNode"]]

    def labelled(self, *labels: str) -> list["TreeNode"]:
        return [child for child in self.children() if child.label in labels]

    def named(self, name: str) -> "TreeNode | None":
        return next((child for child in self.children() if child.name == name), None)

    def integers(self, child: str | None = None) -> Indices:
        node = self if child is None else self.named(child)
        if node is None:
            raise MeshError(f"The node {self.name!r} has no {child}.")
        return integers(node.values(), node.name)

    def text(self, child: str | None = None, default: str = "") -> str:
        node = self if child is None else self.named(child)
        return default if node is None else _text(node.values().tobytes())


@contextmanager
def open_tree(path: Path) -> Iterator[TreeNode]:
    with path.open("rb") as file:
        start = file.read(32)
    if b"ADF Database" in start:
        yield _Adf(load(path, text=False)).node(_ROOT)
    elif start.startswith(SIGNATURE):
        with open_hdf5(path, "Reading CGNS") as root:
            yield _hdf5_node(root, "")
    else:
        raise MeshError("This is not a CGNS file: it begins as neither HDF5 nor ADF does.")


def _text(padded: bytes) -> str:
    return decode_name(padded.split(b"\0")[0].strip())


def _hdf5_node(group: Node, name: str) -> TreeNode:
    def children() -> list[TreeNode]:
        if " link" in group:
            raise MeshError(f"The node {name!r} is a link. Copy the file with cgnsconvert -l.")
        return [_hdf5_node(child, key) for key, child in group.items() if not key.startswith(" ")]

    label = _text(np.asarray(group.attrs.get("label", b"")).astype("S").tobytes())
    return TreeNode(name, label, lambda: dataset_values(group[" data"]).ravel(), cache(children))


class _Adf:
    """Version A writes its numbers as hexadecimal text. Version B has them in binary."""

    def __init__(self, data: bytes) -> None:
        self.data, self.binary = data, data[25:26] == b"B"
        self.order: Literal["big", "little"] = "little" if data[100:101] == b"L" else "big"

    def _record(self, start: int, tag: bytes) -> int:
        if self.data[start : start + _TAG] != tag:
            raise MeshError(f"byte {start}: the file is truncated or damaged: expected {tag!r}.")
        return start + _TAG

    def _number(self, start: int, size: int, always_text: bool = False) -> int:
        digits = self.data[start : start + size]
        return (
            int.from_bytes(digits, self.order)
            if self.binary and not always_text
            else int(digits, 16)
        )

    def _pointer(self, start: int) -> int:
        return self._number(start, 8) * _BLOCK + self._number(start + 8, 4)

    def node(self, start: int) -> TreeNode:
        at = self._record(start, b"NoDe")
        name, label = (_text(self.data[i : i + _NAME]) for i in (at, at + _NAME))
        at += 2 * _NAME  # the count of children, room for them, their table, and then the data
        count, table, data = self._number(at, 8, True), self._pointer(at + 16), at + 16 + _POINTER

        def children() -> list[TreeNode]:
            if self.data[data : data + 2] == b"LK":
                raise MeshError(f"The node {name!r} is a link. Copy the file with cgnsconvert -l.")
            first = self._record(table, b"SNTb") + _POINTER + _NAME if count else 0
            return [self.node(self._pointer(first + i * (_NAME + _POINTER))) for i in range(count)]

        return TreeNode(name, label, lambda: self._values(data), cache(children))

    def _values(self, at: int) -> np.ndarray:
        """From the type, the number of dimensions, 12 dimensions, and the count of chunks."""
        dtype = np.dtype(_ADF_TYPES[self.data[at : at + 2]]).newbyteorder(self.order)
        rank, at = self._number(at + _NAME, 2, True), at + _NAME + 2
        count = check_count(math.prod(self._number(at + 8 * i, 8) for i in range(rank)), "values")
        n_chunks, chunks = self._number(at + 96, 4, True), [self._pointer(at + 100)]
        if n_chunks > 1:
            table = self._record(chunks[0], b"DCtb") + _POINTER
            chunks = [self._pointer(table + 2 * _POINTER * i) for i in range(n_chunks)]
        starts = [self._record(chunk, b"DaTa") for chunk in dict.fromkeys(chunks)]
        data = b"".join(self.data[start + _POINTER : self._pointer(start)] for start in starts)
        return np.frombuffer(data, dtype, count).astype(dtype.newbyteorder("="))
