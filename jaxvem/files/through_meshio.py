"""This module adapts meshio, for the formats that it reads reliably."""

import io
import tempfile
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np

from jaxvem.errors import MeshError
from jaxvem.files import standard_cells as standard
from jaxvem.files.raw_mesh import RawMesh

_TYPES = {
    "vertex": standard.POINT,
    "line": standard.LINE,
    "triangle": standard.TRIANGLE,
    "quad": standard.QUADRILATERAL,
    "tetra": standard.TETRAHEDRON,
    "pyramid": standard.PYRAMID,
    "wedge": standard.WEDGE,
    "hexahedron": standard.HEXAHEDRON,
}


def read_with_meshio(data: bytes, module: str, suffix: str, marker: str) -> RawMesh:
    """Parse a file's contents with the reader ``meshio.<module>``, through a temporary copy.

    The copy has the extension ``suffix``. Elements are grouped by the values of the cell array
    named ``marker``, and any warning from meshio becomes a notice.
    """
    import meshio  # slow to import, and few formats need it

    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()) as stderr:
        (copy := Path(folder, "copy" + suffix)).write_bytes(data)
        try:
            mesh = getattr(meshio, module).read(str(copy))  # meshio.read would exit on an error
        except Exception as error:
            raise MeshError(
                f"The data are truncated or damaged ({type(error).__name__}: {error})."
            ) from None
    raw, count = RawMesh(mesh.points), 0
    if warning := " ".join(stderr.getvalue().split()):
        raw.notices.append(f"meshio warned {warning[:300]!r}")
    for block, markers in zip(mesh.cells, mesh.cell_data[marker], strict=True):
        ids = count + np.arange(len(block.data))
        raw.add_elements(_TYPES[block.type], block.data.astype(np.int64), ids)
        raw.add_markers(ids, markers.astype(np.int64))
        count += len(ids)
    return raw
