"""This module reads the tree of a CGNS file from either container: HDF5, or the older ADF.

No library on PyPI exposes ADF's tree, and VTK's reader omits zone connectivity and section names.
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
from jaxvem.errors import MeshError
from jaxvem.files.hdf5 import SIGNATURE, Hdf5Node, open_hdf5, read_dataset
from jaxvem.files.source import check_count, decode_padded, integers, load

_ADF_TYPES = {"I4": "i4", "I8": "i8", "U4": "u4", "U8": "u8", "R4": "f4", "R8": "f8", "C1": "i1"}
_BLOCK = 4096  # an ADF pointer is the number of a block of this many bytes, and an offset in it
_POINTER, _NAME, _TAG = 12, 32, 4  # the sizes of these fields, in bytes
_ROOT = 266  # where the first node starts, after the file's header and its table of free space


@dataclass(frozen=True)
class TreeNode:
    """A node reads its values and children on demand, since a file may also hold large solutions.

    Its label is its CGNS type, such as "Zone_t". Its values are a flat array in Fortran order.
    """

    name: str
    label: str
    values: Callable[[], np.ndarray]
    children: Callable[[], list["TreeNode"]]

    def labelled(self, *labels: str) -> list["TreeNode"]:
        """Return the children that have any of these labels."""
        return [child for child in self.children() if child.label in labels]

    def named(self, name: str) -> "TreeNode | None":
        """Return the child with this name, or None."""
        return next((child for child in self.children() if child.name == name), None)

    def integers(self, child: str | None = None) -> Indices:
        """Return the values of this node, or of the named child, as integers."""
        node = self if child is None else self.named(child)
        if node is None:
            raise MeshError(f"The node {self.name!r} has no {child}.")
        return integers(node.values(), node.name)

    def text(self, child: str | None = None, default: str = "") -> str:
        """Return the text of this node or of the named child, or ``default`` if that is missing."""
        node = self if child is None else self.named(child)
        return default if node is None else decode_padded(node.values().tobytes())


@contextmanager
def open_tree(path: Path) -> Iterator[TreeNode]:
    """Open a CGNS file and yield its root node, which can be read only within the block."""
    with path.open("rb") as file:
        start = file.read(32)
    if b"ADF Database" in start:
        yield _AdfReader(load(path, text=False)).node(_ROOT)
    elif start.startswith(SIGNATURE):
        with open_hdf5(path, "Reading CGNS") as root:
            yield _hdf5_node(root, "")
    else:
        raise MeshError("This is not a CGNS file: it has neither an HDF5 nor an ADF signature.")


def _hdf5_node(group: Hdf5Node, name: str) -> TreeNode:
    """Wrap an HDF5 group as a node. Members whose names start with a space are not children."""

    def children() -> list[TreeNode]:
        """Wrap the group's members, or raise MeshError if the node is a link."""
        if " link" in group:
            raise MeshError(f"The node {name!r} is a link. Copy the file with cgnsconvert -l.")
        return [_hdf5_node(child, key) for key, child in group.items() if not key.startswith(" ")]

    label = decode_padded(np.asarray(group.attrs.get("label", b"")).astype("S").tobytes())
    return TreeNode(name, label, lambda: read_dataset(group[" data"]).ravel(), cache(children))


class _AdfReader:
    """This class parses an ADF file, whose metadata are hexadecimal (version A) or binary (B)."""

    def __init__(self, data: bytes) -> None:
        # In the file's header, byte 25 is the version, and byte 100 is "L" if little-endian.
        self.data, self.binary = data, data[25:26] == b"B"
        self.order: Literal["big", "little"] = "little" if data[100:101] == b"L" else "big"

    def _skip_tag(self, start: int, tag: bytes) -> int:
        """Check that a record begins with its tag, and return the offset after the tag."""
        if self.data[start : start + _TAG] != tag:
            raise MeshError(f"byte {start}: the file is truncated or damaged: expected {tag!r}.")
        return start + _TAG

    def _number(self, start: int, size: int, always_text: bool = False) -> int:
        """Read an unsigned integer of ``size`` bytes. Some fields are text in both versions."""
        digits = self.data[start : start + size]
        is_binary = self.binary and not always_text
        return int.from_bytes(digits, self.order) if is_binary else int(digits, 16)

    def _pointer(self, start: int) -> int:
        """Read a pointer, and return the offset in the file that it points to."""
        return self._number(start, 8) * _BLOCK + self._number(start + 8, 4)

    def node(self, start: int) -> TreeNode:
        """Read the node whose header begins at the offset ``start``."""
        at = self._skip_tag(start, b"NoDe")
        name, label = (decode_padded(self.data[i : i + _NAME]) for i in (at, at + _NAME))
        # Next come the number of children, their table's capacity and address, and the data fields.
        at += 2 * _NAME
        count, table, data = self._number(at, 8, True), self._pointer(at + 16), at + 16 + _POINTER

        def children() -> list[TreeNode]:
            """Read the node's children. A link to another node cannot be followed."""
            if self.data[data : data + 2] == b"LK":
                raise MeshError(f"The node {name!r} is a link. Copy the file with cgnsconvert -l.")
            # The table starts with a pointer to its end. Each entry is then a name and a pointer.
            first = self._skip_tag(table, b"SNTb") + _POINTER + _NAME if count else 0
            return [self.node(self._pointer(first + i * (_NAME + _POINTER))) for i in range(count)]

        return TreeNode(name, label, lambda: self._values(data), cache(children))

    def _values(self, at: int) -> np.ndarray:
        """Read a node's array, given the offset of the data fields in its header.

        These are the type (32 bytes), the number of dimensions (2), twelve dimensions (8 each), the
        number of chunks (4), and a pointer to the only chunk or to a table of chunks.
        """
        dtype = np.dtype(_ADF_TYPES[self.data[at : at + 2].decode()]).newbyteorder(self.order)
        ndim, at = self._number(at + _NAME, 2, True), at + _NAME + 2
        count = check_count(math.prod(self._number(at + 8 * i, 8) for i in range(ndim)), "values")
        n_chunks, chunks = self._number(at + 96, 4, True), [self._pointer(at + 100)]
        if n_chunks > 1:
            table = self._skip_tag(chunks[0], b"DCtb") + _POINTER
            chunks = [self._pointer(table + 2 * _POINTER * i) for i in range(n_chunks)]
        starts = [self._skip_tag(chunk, b"DaTa") for chunk in dict.fromkeys(chunks)]
        data = b"".join(self.data[start + _POINTER : self._pointer(start)] for start in starts)
        return np.frombuffer(data, dtype, count).astype(dtype.newbyteorder("="))
