"""This module reads legacy ``.vtk`` unstructured grids, versions 2 to 5.1, as text or binary."""

import re
from pathlib import Path

import numpy as np

from jaxvem.errors import MeshError
from jaxvem.files.formats.vtk_cells import MARKERS, add_standard_cells, unpack_faces
from jaxvem.files.raw_mesh import RawMesh, checked_rows, split_prefixed_rows
from jaxvem.files.source import Cursor, integers, load
from jaxvem.files.vtu import POLYHEDRON

_DTYPES = {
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
    """Read a legacy VTK file, whose cells have either offsets (version 5) or length prefixes."""
    data = load(path)
    header = re.search(rb"[\r\n](ASCII|BINARY)\s+DATASET\s+(\w+)", data[:4096], re.IGNORECASE)
    if header is None:
        raise MeshError("There is no legacy VTK header. The file is truncated or is not VTK.")
    if header[2].upper() != b"UNSTRUCTURED_GRID":
        raise MeshError(
            f"The file holds a {header[2].decode()}, but a volume mesh is an UNSTRUCTURED_GRID."
        )
    cursor = Cursor(data, ">" if header[1].upper() == b"BINARY" else None)
    count, kind = _seek_heading(cursor, rb"POINTS[ \t]+(\d+)[ \t]+(\w+)", "POINTS")
    points = cursor.read_numbers(3 * int(count), _dtype(cursor, kind), "points").reshape(-1, 3)
    raw = RawMesh(points, single_precision=kind.lower() == b"float")
    count, size = _seek_heading(cursor, rb"CELLS[ \t]+(\d+)[ \t]+(\d+)", "CELLS")
    if re.compile(rb"\s*OFFSETS", re.IGNORECASE).match(cursor.data, cursor.position):
        (kind,) = _seek_heading(cursor, rb"OFFSETS[ \t]+(\w+)", "OFFSETS")
        offsets = cursor.read_numbers(int(count), _dtype(cursor, kind), "offsets")
        (kind,) = _seek_heading(cursor, rb"CONNECTIVITY[ \t]+(\w+)", "CONNECTIVITY")
        connectivity = cursor.read_numbers(int(size), _dtype(cursor, kind), "cells")
        cells = checked_rows(offsets, connectivity, "cells")
    else:
        stream = cursor.read_numbers(int(size), "i4", "cells")
        cells = split_prefixed_rows(stream, int(count), "CELLS")
    (count,) = _seek_heading(cursor, rb"CELL_TYPES[ \t]+(\d+)", "CELL_TYPES")
    types = cursor.read_numbers(int(count), "i4", "cell types")
    add_standard_cells(raw, cells, types)
    polyhedra = np.flatnonzero(types == POLYHEDRON)
    raw.add_polyhedra(*unpack_faces(cells.take(polyhedra)), polyhedra)
    _add_markers(raw, cursor, len(types))
    return raw


def _add_markers(raw: RawMesh, cursor: Cursor, n_cells: int) -> None:
    """Group the cells by the first of ``MARKERS`` that is present, as SCALARS or in a FIELD."""
    start = re.compile(rb"\bCELL_DATA[ \t]+\d+", re.IGNORECASE).search(cursor.data, cursor.position)
    if start is None:
        return
    for name in MARKERS:
        scalars = rb"SCALARS[ \t]+%s[ \t]+(\w+)[ \t\d]*\s+LOOKUP_TABLE[ \t]+\S+" % name.encode()
        field = rb"%s[ \t]+1[ \t]+%d[ \t]+(\w+)" % (name.encode(), n_cells)
        heading = re.compile(rb"\b(?:%s|%s)[ \t\r]*\n" % (scalars, field), re.IGNORECASE)
        if match := heading.search(cursor.data, start.end()):
            cursor.position = match.end()
            markers = cursor.read_numbers(n_cells, _dtype(cursor, match[1] or match[2]), name)
            # Gmsh gives the marker -1 to elements that are in no group.
            raw.add_markers(np.arange(n_cells), integers(markers, name).clip(0))
            return


def _seek_heading(cursor: Cursor, pattern: bytes, name: str) -> tuple[bytes, ...]:
    """Move past the next heading that matches ``pattern``, and return the groups that it captures.

    Anything before it, such as field data and metadata, is skipped.
    """
    heading = re.compile(rb"\b" + pattern + rb"[ \t\r]*\n", re.IGNORECASE)
    match = heading.search(cursor.data, cursor.position)
    if match is None:
        raise cursor.error(f"no {name} section follows. The file is truncated or damaged.")
    cursor.position = match.end()
    return match.groups()


def _dtype(cursor: Cursor, name: bytes) -> str:
    """Return NumPy's type code for the name of a VTK number type."""
    if name.lower() not in _DTYPES:
        raise cursor.error(f"the number type {name.decode()!r} is not supported.")
    return _DTYPES[name.lower()]
