"""``.node`` and ``.ele`` pairs: TetGen's tetrahedra, and the polyhedra of the RF format."""

import re
from pathlib import Path

import numpy as np

from jaxvem.errors import MeshError
from jaxvem.files.raw_mesh import Numbering, RawMesh
from jaxvem.files.source import Cursor, check_count, integers, load, sibling, within
from jaxvem.files.standard_cells import TETRAHEDRON
from jaxvem.files.text import unix_lines
from jaxvem.ragged import Ragged, offsets_of, spans


def read(path: Path) -> RawMesh:
    stem = Path(path.name.removesuffix(".gz")).stem
    node, ele, face = (
        sibling(path.parent, stem + suffix, stem + suffix + ".gz")
        for suffix in (".node", ".ele", ".face")
    )
    if node is None or ele is None:
        raise MeshError(f"{stem}{'.ele' if node else '.node'} must be in the same folder.")
    with within(node.name):
        (count, dimension, attributes, markers), body = _open(node, 4)
        if dimension != 3:
            raise MeshError(f"The mesh is {dimension}D. jaxvem needs a 3D volume mesh.")
        table = _table(body, count, 4 + attributes + markers, "points")
        raw, index = RawMesh(table[:, 1:4]), Numbering(integers(table[:, 0], "labels"), "point")
    with within(ele.name):
        (count, corners, attributes), body = _open(ele, 3)
        if corners == 0:
            sides, face_counts = _polyhedra(integers(body, "cells"), count)
            sides = Ragged(sides.offsets, index(sides.values))
            raw.add_polyhedra(sides, face_counts, np.arange(count))
            return raw
        if corners not in (4, 10):
            raise MeshError(f"The cells have {corners} points; tetrahedra have 4 or 10.")
        table = _table(body, count, 1 + corners + attributes, "tetrahedra")
        raw.add_cells(TETRAHEDRON, index(integers(table[:, 1:5], "cells")), np.arange(count))
    if face is not None:
        with within(face.name):
            (count, marked), body = _open(face, 2)
            if marked and count:
                # Mid-edge nodes come before the marker, and neighbouring cells after it.
                marker = 4 if corners == 4 else 7
                width = max(len(body) // count, marker + 1)
                table = integers(_table(body, count, width, "faces"), "faces")
                raw.add_numbered_patches(Ragged.from_table(index(table[:, 1:4])), table[:, marker])
    return raw


def _open(path: Path, size: int) -> tuple[list[int], np.ndarray]:
    """The counts in the first line, padded with zeros, and all the numbers after it."""
    cursor = Cursor(re.sub(rb"#[^\n]*", b"", unix_lines(load(path))).replace(b",", b" "))
    words = cursor.line().split()
    if not words or not all(word.isdigit() for word in words):
        raise cursor.error("expected a first line of counts.")
    header = [check_count(int(word), "entries") for word in words]
    return (header + [0] * size)[:size], cursor.rest("entries")


def _table(body: np.ndarray, rows: int, width: int, what: str) -> np.ndarray:
    if len(body) != rows * width:
        raise MeshError(
            f"The header declares {rows} {what} of {width} numbers each, but {len(body)} numbers "
            "follow. The file is truncated or its header is wrong."
        )
    return body.reshape(rows, width)


def _polyhedra(stream: np.ndarray, n_cells: int) -> tuple[Ragged, np.ndarray]:
    """A cell is ``label n_faces``, then ``label n_vertices vertex...`` for each face."""
    numbers, position = stream.data, 0
    starts: list[int] = []
    face_counts: list[int] = []
    try:
        for _ in range(n_cells):
            n_faces = numbers[position + 1]
            position += 2
            for _ in range(n_faces):
                starts.append(position + 2)
                position += 2 + max(numbers[position + 1], 0)
            face_counts.append(n_faces)
    except IndexError:
        position = -1
    if position != len(stream):
        raise MeshError(
            f"The data do not end with the last of the {n_cells} declared cells ("
            f"{len(face_counts)} were read). The file is truncated or a count is wrong."
        )
    first = np.array(starts, dtype=np.int64)
    counts = stream[first - 1].clip(0)
    sides = Ragged(offsets_of(counts), stream[spans(first, counts)])
    return sides, np.array(face_counts, dtype=np.int64)
