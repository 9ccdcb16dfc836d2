"""Writing a mesh, with fields on it, as a VTU file."""

import base64
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import ArrayLike

from jaxvem.io.atomic import atomic_write
from jaxvem.mesh import Mesh
from jaxvem.mesh.ragged import Ragged

# Field data, which viewers carry along and read_mesh restores. A boundary lists its faces by
# their place among the faces of all cells, so it holds only while the checksum of those does.
BOUNDARY_PREFIX = "boundary:"
CHECKSUM = "jaxvem:faces_checksum"
WARP_TOLERANCE = "jaxvem:warp_tolerance"

_BLOCK = 1 << 20
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
Fields = Mapping[str, ArrayLike]


def write_mesh(path: str | os.PathLike[str], mesh: Mesh) -> None:
    if Path(path).suffix.lower() != ".vtu":
        raise ValueError(
            f"Cannot write {path}: meshes are written as VTU, which holds both polyhedra and "
            "boundary names. Use the extension .vtu."
        )
    write_vtu(path, mesh)


def write_vtu(
    path: str | os.PathLike[str],
    mesh: Mesh,
    point_data: Fields | None = None,
    cell_data: Fields | None = None,
) -> None:
    """Write every cell as a polyhedron, in order. Fields have one row per point or per cell.

    The ``faces``/``faceoffsets`` layout is the one that every version of VTK reads.
    """
    topology = mesh.topology
    sides = topology.loops.take(topology.cell_faces).reverse(topology.cell_signs < 0)
    counted = np.insert(sides.values, sides.offsets[:-1], sides.counts)
    starts = sides.offsets[topology.cell_offsets] + topology.cell_offsets
    labels = mesh.face_labels[topology.cell_faces]
    fields: dict[str, ArrayLike] = {
        BOUNDARY_PREFIX + name: np.flatnonzero(labels == label)
        for label, name in enumerate(mesh.boundary_names)
    }
    fields |= {CHECKSUM: [checksum(sides)], WARP_TOLERANCE: [mesh.warp_tolerance]}
    cells = {
        "connectivity": topology.cell_vertices.values,
        "offsets": topology.cell_vertices.offsets[1:],
        "types": np.full(mesh.n_cells, 42, dtype=np.uint8),
        "faces": np.insert(counted, starts[:-1], np.diff(topology.cell_offsets)),
        "faceoffsets": starts[1:] + np.arange(1, mesh.n_cells + 1),
    }
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64" compressor="vtkZLibDataCompressor">',
        "<UnstructuredGrid>",
        *_section("FieldData", fields),
        f'<Piece NumberOfPoints="{topology.n_points}" NumberOfCells="{mesh.n_cells}">',
        *_section("PointData", point_data or {}, topology.n_points),
        *_section("CellData", cell_data or {}, mesh.n_cells),
        *_section("Points", {"Points": mesh.points}),
        *_section("Cells", cells),
        "</Piece>\n</UnstructuredGrid>\n</VTKFile>",
    ]
    with atomic_write(path) as file:
        file.writelines(line.encode() + b"\n" for line in lines)


def checksum(sides: Ragged) -> int:
    offsets, values = (array.astype("<i8").tobytes() for array in sides)
    return zlib.crc32(values, zlib.crc32(offsets))


def _section(tag: str, arrays: Fields, rows: int | None = None) -> Iterator[str]:
    yield f"<{tag}>"
    for name, values in arrays.items():
        array = np.asarray(values)
        if not name or _NOT_XML.search(name):
            raise ValueError(f"The name {name!r} is empty or has a character that XML forbids.")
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
