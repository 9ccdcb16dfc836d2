"""Legacy ``.vtk`` unstructured grids, versions 2 to 5.1, as text or binary."""

import re
from pathlib import Path

import numpy as np

from jaxvem.files.formats.vtk_cells import MARKERS, add_standard_cells, unpack_faces
from jaxvem.files.raw_mesh import RawMesh, checked_rows, counted_rows
from jaxvem.files.source import Cursor, integers, load
from jaxvem.files.vtu import POLYHEDRON
from jaxvem.runtime.errors import MeshError

_KINDS = {
    b"float": "f4",
    b"double": "f8",
    b"int": "i4",
    b"vtktypeint32": "i4",
    b"vtktypeint64": "i8",
    b"long": "i8",
    b"unsigned_int": "u4",
    b"vtkidtype": "i4",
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
    raw = RawMesh(points, single_precision=kind.lower() == b"float")
    count, size = _heading(cursor, rb"CELLS[ \t]+(\d+)[ \t]+(\d+)", "CELLS")
    if re.compile(rb"\s*OFFSETS", re.IGNORECASE).match(cursor.data, cursor.position):
        (kind,) = _heading(cursor, rb"OFFSETS[ \t]+(\w+)", "OFFSETS")
        offsets = cursor.numbers(int(count), _kind(cursor, kind), "offsets")
        (kind,) = _heading(cursor, rb"CONNECTIVITY[ \t]+(\w+)", "CONNECTIVITY")
        cells = checked_rows(
            offsets, cursor.numbers(int(size), _kind(cursor, kind), "cells"), "cells"
        )
    else:
        cells = counted_rows(cursor.numbers(int(size), "i4", "cells"), int(count), "CELLS")
    (count,) = _heading(cursor, rb"CELL_TYPES[ \t]+(\d+)", "CELL_TYPES")
    types = cursor.numbers(int(count), "i4", "cell types")
    add_standard_cells(raw, cells, types)
    polyhedra = np.flatnonzero(types == POLYHEDRON)
    raw.add_polyhedra(*unpack_faces(cells.take(polyhedra)), polyhedra)
    _add_markers(raw, cursor, len(types))
    return raw


def _add_markers(raw: RawMesh, cursor: Cursor, n_cells: int) -> None:
    """From the first array with a known name, whether it is written as SCALARS or in a FIELD."""
    start = re.compile(rb"\bCELL_DATA[ \t]+\d+", re.IGNORECASE).search(cursor.data, cursor.position)
    for name in MARKERS if start else ():
        scalars = rb"SCALARS[ \t]+%s[ \t]+(\w+)[ \t\d]*\s+LOOKUP_TABLE[ \t]+\S+" % name.encode()
        field = rb"%s[ \t]+1[ \t]+%d[ \t]+(\w+)" % (name.encode(), n_cells)
        heading = re.compile(rb"\b(?:%s|%s)[ \t\r]*\n" % (scalars, field), re.IGNORECASE)
        if start and (match := heading.search(cursor.data, start.end())):
            cursor.position = match.end()
            markers = cursor.numbers(n_cells, _kind(cursor, match[1] or match[2]), name)
            # Gmsh marks what is in no group with -1.
            raw.add_markers(np.arange(n_cells), integers(markers, name).clip(0))
            return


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
