"""This module writes a mesh, with fields on it, as a VTU file.

A *half-face* is a face as one cell lists it, so an interior face has two.
"""

import base64
import os
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxvem.arrays.ragged import Indices, Ragged
from jaxvem.files.atomic import atomic_write

# These are the names of field data, which viewers preserve and read_mesh restores. A boundary is
# stored as indices of half-faces, so it is valid only while their checksum is unchanged.
BOUNDARY_PREFIX = "boundary:"
REGION_PREFIX = "region:"
TYPE_PREFIX = "jaxvem:type:"  # followed by the type, a colon and the boundary's name
NUMBER_PREFIX = "number of "  # followed by a boundary's name, in a file of boundary faces
CHECKSUM = "jaxvem:faces_checksum"
WARP_TOLERANCE = "jaxvem:warp_tolerance"

POLYGON, POLYHEDRON = 7, 42  # VTK's codes for these cell types
_BLOCK = 1 << 20  # the number of bytes that are compressed together
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
Fields = Mapping[str, ArrayLike]
FilePath = str | os.PathLike[str]
Points = Float[np.ndarray, "points 3"]


class Grid(NamedTuple):
    """A grid holds the arrays of a polyhedral mesh that a VTU file stores."""

    points: Points
    cell_points: Ragged
    half_faces: Ragged  # the half-faces, cell after cell, oriented outwards
    cell_offsets: Indices  # where each cell's half-faces start
    boundaries: Mapping[str, Indices]  # the half-faces of each named boundary
    types: Mapping[str, str]  # the type of each boundary that has one
    regions: Mapping[str, Indices]
    warp_tolerance: float


def write_vtu(
    path: FilePath, grid: Grid, point_data: Fields | None = None, cell_data: Fields | None = None
) -> None:
    """Write every cell as a polyhedron, in order. Fields have one row per point or per cell."""
    fields: dict[str, ArrayLike] = {BOUNDARY_PREFIX + n: s for n, s in grid.boundaries.items()}
    fields |= {REGION_PREFIX + name: cells for name, cells in grid.regions.items()}
    fields |= {f"{TYPE_PREFIX}{kind}:{name}": [1] for name, kind in grid.types.items()}
    fields |= {CHECKSUM: [checksum(grid.half_faces)], WARP_TOLERANCE: [grid.warp_tolerance]}
    _write(path, grid.points, _polyhedron_arrays(grid), fields, point_data or {}, cell_data or {})


def write_polygons(
    path: FilePath, points: Points, loops: Ragged, names: Sequence[str], cell_data: Fields
) -> None:
    """Write polygons with their cell data, and only the points that they use.

    The field data "number of NAME" hold the position of each name in ``names``.
    """
    used, vertices = np.unique(loops.values, return_inverse=True)
    types = np.full(loops.n_rows, POLYGON, dtype=np.uint8)
    cells = {"connectivity": vertices, "offsets": loops.offsets[1:], "types": types}
    fields = {NUMBER_PREFIX + name: [number] for number, name in enumerate(names)}
    _write(path, points[used], cells, fields, {}, cell_data)


def _write(
    path: FilePath,
    points: Points,
    cells: Fields,
    fields: Fields,
    point_data: Fields,
    cell_data: Fields,
) -> None:
    """Write an unstructured grid atomically, from the arrays of each section of the file."""
    if Path(path).suffix.lower() != ".vtu":
        raise ValueError(
            f"Cannot write {path}: meshes and fields are written as VTU, which holds both "
            "polyhedra and boundary names. Use the extension .vtu."
        )
    n_points, n_cells = len(points), np.size(cells["types"])
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64" compressor="vtkZLibDataCompressor">',
        "<UnstructuredGrid>",
        *_section_lines("FieldData", fields),
        f'<Piece NumberOfPoints="{n_points}" NumberOfCells="{n_cells}">',
        *_section_lines("PointData", point_data, n_points),
        *_section_lines("CellData", cell_data, n_cells),
        *_section_lines("Points", {"Points": points}),
        *_section_lines("Cells", cells),
        "</Piece>\n</UnstructuredGrid>\n</VTKFile>",
    ]
    with atomic_write(path) as file:
        file.writelines(line.encode() + b"\n" for line in lines)


def _polyhedron_arrays(grid: Grid) -> Fields:
    """Return the arrays of the Cells section, in the layout that every version of VTK reads.

    "faces" holds ``n_faces, n, vertex..., n, vertex..., ...`` for each cell, and "faceoffsets"
    holds the position where each cell's entries end.
    """
    faces, n_cells = grid.half_faces, grid.cell_points.n_rows
    # Each face is preceded by its number of vertices, and then each cell by its number of faces.
    prefixed = np.insert(faces.values, faces.offsets[:-1], faces.counts)
    starts = faces.offsets[grid.cell_offsets] + grid.cell_offsets
    return {
        "connectivity": grid.cell_points.values,
        "offsets": grid.cell_points.offsets[1:],
        "types": np.full(n_cells, POLYHEDRON, dtype=np.uint8),
        "faces": np.insert(prefixed, starts[:-1], np.diff(grid.cell_offsets)),
        "faceoffsets": starts[1:] + np.arange(1, n_cells + 1),
    }


def check_name(name: str) -> None:
    """Raise a ValueError if a name cannot be written as an XML attribute."""
    if not name or _NOT_XML.search(name):
        raise ValueError(
            f"The name {name!r} is empty or has a character that XML forbids. Rename it to write "
            "VTU."
        )


def checksum(half_faces: Ragged) -> int:
    """Return the CRC-32 of the half-faces, which reveals if another program changed the cells."""
    offsets, values = (array.astype("<i8").tobytes() for array in half_faces)
    return zlib.crc32(values, zlib.crc32(offsets))


def _section_lines(tag: str, arrays: Fields, rows: int | None = None) -> Iterator[str]:
    """Yield the XML lines of a section of compressed arrays, each with ``rows`` rows if given."""
    yield f"<{tag}>"
    for name, values in arrays.items():
        array = np.asarray(values)
        check_name(name)
        if array.dtype.kind not in "biuf" or not array.size or not array.ndim:
            raise ValueError(f"The field {name!r} must be an array of real numbers.")
        if rows is not None and len(array) != rows:
            raise ValueError(f"{tag} {name!r} needs {rows} rows, but has shape {array.shape}.")
        is_byte = array.dtype.kind in "bu" and array.itemsize == 1
        kind = "Float64" if array.dtype.kind == "f" else "UInt8" if is_byte else "Int64"
        data = array.astype(np.dtype(kind.lower()).newbyteorder("<")).tobytes()
        yield (
            f'<DataArray type="{kind}" Name={quoteattr(name)} NumberOfTuples="{len(array)}" '
            f'NumberOfComponents="{array.size // len(array)}" format="binary">'
        )
        blocks = [zlib.compress(data[i : i + _BLOCK], 1) for i in range(0, len(data), _BLOCK)]
        header = np.array([len(blocks), _BLOCK, len(data) % _BLOCK, *map(len, blocks)], "<u8")
        yield (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))).decode()
        yield "</DataArray>"
    yield f"</{tag}>"
