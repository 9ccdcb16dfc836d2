"""This module reads the ``.node`` and ``.ele`` pairs of TetGen, Triangle and RF (polyhedra)."""

import re
from pathlib import Path

import numpy as np

from jaxvem.arrays.ragged import Ragged, group_by_key
from jaxvem.errors import MeshError
from jaxvem.files.raw_mesh import LabelIndex, RawMesh, checked_table, slice_rows
from jaxvem.files.source import Cursor, check_count, error_context, find_file, integers, load, to_lf
from jaxvem.files.standard_cells import TETRAHEDRON, TRIANGLE


def read(path: Path) -> RawMesh:
    """Read the pair that ``path`` belongs to, and any markers in a ``.face`` or ``.edge`` file."""
    stem = Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
    node, ele, face, edge = (
        find_file(path.parent, stem + suffix, stem + suffix + ".gz")
        for suffix in (".node", ".ele", ".face", ".edge")
    )
    if node is None or ele is None:
        raise MeshError(f"{stem}{'.ele' if node else '.node'} must be in the same folder.")
    with error_context(node.name):
        (count, dimension, attributes, markers), body = _read_numbers(node, 4)
        table = checked_table(body, count, 1 + dimension + attributes + markers, "points")
        raw = RawMesh(table[:, 1 : 1 + dimension])
        index = LabelIndex(integers(table[:, 0], "labels"), "point")
    with error_context(ele.name):
        second_order = _add_cells(raw, ele, index, dimension)
    if (facets := face if dimension == 3 else edge) is not None and second_order is not None:
        with error_context(facets.name):
            _add_facets(raw, facets, index, dimension, second_order)
    return raw


def _add_cells(raw: RawMesh, path: Path, index: LabelIndex, dimension: int) -> bool | None:
    """Add an ``.ele`` file's cells. Return whether they are second order, or None for polyhedra."""
    (count, n_nodes, attributes), body = _read_numbers(path, 3)
    if n_nodes == 0:
        faces, face_counts = _parse_polyhedra(integers(body, "cells"), count)
        raw.add_polyhedra(Ragged(faces.offsets, index(faces.values)), face_counts, np.arange(count))
        return None
    kind, sizes = (TETRAHEDRON, (4, 10)) if dimension == 3 else (TRIANGLE, (3, 6))
    if n_nodes not in sizes:
        raise MeshError(f"The cells have {n_nodes} points, but need {sizes[0]} or {sizes[1]}.")
    table = checked_table(body, count, 1 + n_nodes + attributes, "cells")
    raw.add_elements(kind, index(integers(table[:, 1 : 1 + sizes[0]], "cells")), np.arange(count))
    if attributes and (table[:, -1] == table[:, -1].round()).all():  # the last one is the region
        raw.add_markers(np.arange(count), integers(table[:, -1], "regions"))
    return n_nodes == sizes[1]


def _add_facets(
    raw: RawMesh, path: Path, index: LabelIndex, dimension: int, second_order: bool
) -> None:
    """Add the facets of a ``.face`` or ``.edge`` file, as one patch for each non-zero marker."""
    (count, marked), body = _read_numbers(path, 2)
    if not (marked and count):
        return
    # Mid-edge nodes may come before the marker, and neighbouring cells after it.
    width = max(len(body) // count, dimension + 2)
    # The marker's column follows the label and the corners, or a triangle's six nodes.
    marker = 7 if second_order and dimension == 3 and width >= 8 else dimension + 1
    table = integers(checked_table(body, count, width, "faces"), "faces")
    for number, members in group_by_key(table[:, marker]):
        if number:
            raw.add_patch(f"#{number}", Ragged.from_table(index(table[members, 1 : dimension + 1])))


def _read_numbers(path: Path, size: int) -> tuple[list[int], np.ndarray]:
    """Return ``size`` counts from a file's first line, padded with zeros, and all later numbers."""
    cursor = Cursor(re.sub(rb"#[^\n]*", b"", to_lf(load(path))).replace(b",", b" "))
    words = cursor.read_line().split()
    if not words or not all(word.isdigit() for word in words):
        raise cursor.error("expected a first line of counts.")
    header = [check_count(int(word), "entries") for word in words]
    return (header + [0] * size)[:size], cursor.read_until("entries")


def _parse_polyhedra(stream: np.ndarray, n_cells: int) -> tuple[Ragged, np.ndarray]:
    """Return the half-faces of an RF mesh, and the number of faces of each cell.

    A cell is stored as ``label n_faces``, followed by ``label n_vertices vertex...`` for each face.
    """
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
    return slice_rows(stream, first, stream[first - 1].clip(0)), np.array(face_counts, np.int64)
