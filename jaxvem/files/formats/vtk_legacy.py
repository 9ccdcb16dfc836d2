"""Legacy ``.vtk`` unstructured grids, versions 2 to 5.1, as text or binary."""

import re
from pathlib import Path

import numpy as np

from jaxvem.errors import MeshError
from jaxvem.files.formats.vtk_cells import add_standard_cells, unpack_faces
from jaxvem.files.raw_mesh import RawMesh, checked_rows
from jaxvem.files.source import Cursor, check_count, load
from jaxvem.files.vtu import POLYHEDRON
from jaxvem.ragged import Ragged, offsets_of, spans

_KINDS = {
    b"float": "f4",
    b"double": "f8",
    b"int": "i4",
    b"vtktypeint32": "i4",
    b"vtktypeint64": "i8",
    b"long": "i8",
}


def read(path: Path) -> RawMesh:
    data = load(path)
    header = re.search(rb"[\r\n](ASCII|BINARY)\s+DATASET\s+(\w+)", data[:4096], re.IGNORECASE)
    if header is None:
        raise MeshError(
            "There is no legacy VTK header. The file is truncated or in another format."
        )
    if header[2].upper() != b"UNSTRUCTURED_GRID":
        raise MeshError(
            f"The file holds a {header[2].decode()}, but a volume mesh is an UNSTRUCTURED_GRID."
        )
    cursor = Cursor(data, ">" if header[1].upper() == b"BINARY" else None)
    count, kind = _heading(cursor, rb"POINTS[ \t]+(\d+)[ \t]+(\w+)", "POINTS")
    points = cursor.numbers(3 * int(count), _kind(cursor, kind), "points").reshape(-1, 3)
    raw = RawMesh(points.astype(np.float64), single_precision=kind.lower() == b"float")
    count, size = _heading(cursor, rb"CELLS[ \t]+(\d+)[ \t]+(\d+)", "CELLS")
    if re.compile(rb"\s*OFFSETS", re.IGNORECASE).match(cursor.data, cursor.position):
        (kind,) = _heading(cursor, rb"OFFSETS[ \t]+(\w+)", "OFFSETS")
        offsets = cursor.numbers(int(count), _kind(cursor, kind), "offsets")
        (kind,) = _heading(cursor, rb"CONNECTIVITY[ \t]+(\w+)", "CONNECTIVITY")
        cells = checked_rows(
            offsets, cursor.numbers(int(size), _kind(cursor, kind), "cells"), "cells"
        )
    else:
        cells = _counted_rows(cursor.numbers(int(size), "i4", "cells"), int(count))
    (count,) = _heading(cursor, rb"CELL_TYPES[ \t]+(\d+)", "CELL_TYPES")
    types = cursor.numbers(int(count), "i4", "cell types")
    add_standard_cells(raw, cells, types)
    polyhedra = np.flatnonzero(types == POLYHEDRON)
    raw.add_polyhedra(*unpack_faces(cells.take(polyhedra)), polyhedra)
    return raw


def _heading(cursor: Cursor, pattern: bytes, name: str) -> tuple[bytes, ...]:
    """Move past the next such heading, skipping field data and metadata."""
    heading = re.compile(rb"\b" + pattern + rb"[ \t\r]*\n", re.IGNORECASE)
    match = heading.search(cursor.data, cursor.position)
    if match is None:
        raise cursor.error(f"no {name} section follows. The file is truncated or damaged.")
    cursor.position = match.end()
    return match.groups()


def _kind(cursor: Cursor, name: bytes) -> str:
    if name.lower() not in _KINDS:
        raise cursor.error(f"the number type {name.decode()!r} is not supported.")
    return _KINDS[name.lower()]


def _counted_rows(stream: np.ndarray, n_rows: int) -> Ragged:
    """Rows that each begin with their own length."""
    check_count(n_rows, "cells")
    numbers, position, starts = stream.data, 0, []
    while position < len(stream) and numbers[position] >= 0:
        starts.append(position + 1)
        position += 1 + numbers[position]
    if (len(starts), position) != (n_rows, len(stream)):
        raise MeshError(f"CELLS declares {n_rows} cells, but its counts do not add up to that.")
    first = np.array(starts, dtype=np.int64)
    return Ragged(offsets_of(stream[first - 1]), stream[spans(first, stream[first - 1])])
