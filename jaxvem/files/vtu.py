"""Writing a mesh, with fields on it, as a VTU file."""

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

# Field data, which viewers carry along and read_mesh restores. A boundary lists its faces by
# their place among the faces of all cells, so it holds only while the checksum of those does.
BOUNDARY_PREFIX = "boundary:"
REGION_PREFIX = "region:"
TYPE_PREFIX = "jaxvem:type:"  # then the type, a colon and the boundary's name
NUMBER_PREFIX = "number of "  # in a file of the boundary alone
CHECKSUM = "jaxvem:faces_checksum"
WARP_TOLERANCE = "jaxvem:warp_tolerance"

POLYGON, POLYHEDRON = 7, 42  # VTK's numbers for the types
_BLOCK = 1 << 20  # bytes that are compressed together
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
Fields = Mapping[str, ArrayLike]


class Grid(NamedTuple):
    points: Float[np.ndarray, "points 3"]
    cell_points: Ragged
    sides: Ragged  # the faces of each cell in turn, pointing out of it
    cell_offsets: Indices  # into the sides
    boundaries: Mapping[str, Indices]  # the sides with each name
    types: Mapping[str, str]  # of the boundaries that have one
    regions: Mapping[str, Indices]
    warp_tolerance: float


def write_vtu(
    path: str | os.PathLike[str],
    grid: Grid,
    point_data: Fields | None = None,
    cell_data: Fields | None = None,
) -> None:
    """Write every cell as a polyhedron, in order. Fields have one row per point or per cell."""
    fields: dict[str, ArrayLike] = {BOUNDARY_PREFIX + n: s for n, s in grid.boundaries.items()}
    fields |= {REGION_PREFIX + name: cells for name, cells in grid.regions.items()}
    fields |= {f"{TYPE_PREFIX}{kind}:{name}": [1] for name, kind in grid.types.items()}
    fields |= {CHECKSUM: [checksum(grid.sides)], WARP_TOLERANCE: [grid.warp_tolerance]}
    _write(path, grid.points, _polyhedra(grid), fields, point_data or {}, cell_data or {})


def write_polygons(
    path: str | os.PathLike[str],
    points: Float[np.ndarray, "points 3"],
    loops: Ragged,
    names: Sequence[str],
    cell_data: Fields,
) -> None:
    """The field data give each of the ``names`` its number."""
    used, vertices = np.unique(loops.values, return_inverse=True)
    types = np.full(loops.n_rows, POLYGON, dtype=np.uint8)
    cells = {"connectivity": vertices, "offsets": loops.offsets[1:], "types": types}
    fields = {NUMBER_PREFIX + name: [number] for number, name in enumerate(names)}
    _write(path, points[used], cells, fields, {}, cell_data)


def _write(
    path: str | os.PathLike[str],
    points: Float[np.ndarray, "points 3"],
    cells: Fields,
    fields: Fields,
    point_data: Fields,
    cell_data: Fields,
) -> None:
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
        *_section("FieldData", fields),
        f'<Piece NumberOfPoints="{n_points}" NumberOfCells="{n_cells}">',
        *_section("PointData", point_data, n_points),
        *_section("CellData", cell_data, n_cells),
        *_section("Points", {"Points": points}),
        *_section("Cells", cells),
        "</Piece>\n</UnstructuredGrid>\n</VTKFile>",
    ]
    with atomic_write(path) as file:
        file.writelines(line.encode() + b"\n" for line in lines)


def _polyhedra(grid: Grid) -> Fields:
    """In the layout that every version of VTK reads: n_faces, n, vertex..., n, vertex..., ..."""
    sides, n_cells = grid.sides, grid.cell_points.n_rows
    counted = np.insert(sides.values, sides.offsets[:-1], sides.counts)
    starts = sides.offsets[grid.cell_offsets] + grid.cell_offsets
    return {
        "connectivity": grid.cell_points.values,
        "offsets": grid.cell_points.offsets[1:],
        "types": np.full(n_cells, POLYHEDRON, dtype=np.uint8),
        "faces": np.insert(counted, starts[:-1], np.diff(grid.cell_offsets)),
        "faceoffsets": starts[1:] + np.arange(1, n_cells + 1),
    }


def check_name(name: str) -> None:
    if not name or _NOT_XML.search(name):
        raise ValueError(
            f"The name {name!r} is empty or has a character that XML forbids. Rename it to write "
            "VTU."
        )


def checksum(sides: Ragged) -> int:
    offsets, values = (array.astype("<i8").tobytes() for array in sides)
    return zlib.crc32(values, zlib.crc32(offsets))


def _section(tag: str, arrays: Fields, rows: int | None = None) -> Iterator[str]:
    yield f"<{tag}>"
    for name, values in arrays.items():
        array = np.asarray(values)
        check_name(name)
        if array.dtype.kind not in "biuf" or not array.size or not array.ndim:
            raise ValueError(f"The field {name!r} must be an array of real numbers.")
        if rows is not None and len(array) != rows:
            raise ValueError(f"{tag} {name!r} needs {rows} rows, but has shape {array.shape}.")
        kind = "Float64" if array.dtype.kind == "f" else "UInt8" if array.itemsize == 1 else "Int64"
        kind = "Int64" if array.dtype.kind == "i" else kind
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
