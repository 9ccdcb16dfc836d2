"""Medit's ``.mesh`` and ``.meshb``, read by meshio."""

import re
import tempfile
from pathlib import Path

import numpy as np

from jaxvem.errors import MeshError
from jaxvem.files import standard_cells
from jaxvem.files.raw_mesh import RawMesh
from jaxvem.files.source import check_count, load
from jaxvem.files.text import unix_lines
from jaxvem.ragged import Ragged

_SOLIDS = {
    "tetra": standard_cells.TETRAHEDRON,
    "pyramid": standard_cells.PYRAMID,
    "wedge": standard_cells.WEDGE,
    "hexahedron": standard_cells.HEXAHEDRON,
}


def read(path: Path) -> RawMesh:
    import meshio  # slow to import, and no other format needs it

    binary = ".meshb" in path.name.lower()
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy.meshb" if binary else "copy.mesh")
        copy.write_bytes(path.read_bytes() if binary else _tidy(load(path)))
        try:
            mesh = meshio.medit.read(str(copy))  # meshio.read would exit on an error
        except Exception as error:
            raise MeshError(
                f"The Medit data are truncated or damaged ({type(error).__name__}: {error})."
            ) from None
    if mesh.points.shape[1] != 3:
        raise MeshError(f"The mesh is {mesh.points.shape[1]}D. jaxvem needs a 3D volume mesh.")
    raw, total = RawMesh(mesh.points.astype(np.float64)), 0
    for block, references in zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True):
        table = block.data.astype(np.int64)
        if block.type in _SOLIDS:
            raw.add_cells(_SOLIDS[block.type], table, total + np.arange(len(table)))
            total += len(table)
        elif block.type in ("triangle", "quad"):
            raw.add_numbered_patches(Ragged.from_table(table), references.astype(np.int64))
    return raw


def _tidy(data: bytes) -> bytes:
    """Put free-form text in the layout that meshio expects, and check the declared counts."""
    data = re.sub(rb"#[^\n]*", b"", unix_lines(data))
    if not re.match(rb"\s*MeshVersionFormatted\s", data):
        raise MeshError("This is not a Medit file: it does not begin with MeshVersionFormatted.")
    parts = re.split(rb"(?<!\S)([A-Z][A-Za-z]+\w*)\s+(\d+)", data)
    # Version 1 would have the coordinates rounded to single precision.
    lines = [b"MeshVersionFormatted 2"]
    for keyword, count, body in zip(parts[4::3], parts[5::3], parts[6::3], strict=True):
        if keyword == b"Dimension":
            lines.append(b"Dimension " + count)
            continue
        name, numbers = keyword.decode(), body.split(b"End")[0].strip()
        if check_count(int(count), name) > len(numbers):
            raise MeshError(f"The file is truncated: it declares {int(count)} {name}.")
        if int(count):
            lines += [keyword, count, numbers]
    return b"\n".join([*lines, b"End\n"])
