"""Formats that meshio reads well."""

import io
import tempfile
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np

from jaxvem.files.raw_mesh import RawMesh
from jaxvem.files.standard_cells import (
    HEXAHEDRON,
    LINE,
    POINT,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    WEDGE,
)
from jaxvem.runtime.errors import MeshError

KINDS = {
    "vertex": POINT,
    "line": LINE,
    "triangle": TRIANGLE,
    "quad": QUADRILATERAL,
    "tetra": TETRAHEDRON,
    "pyramid": PYRAMID,
    "wedge": WEDGE,
    "hexahedron": HEXAHEDRON,
}


def read_with_meshio(data: bytes, module: str, suffix: str, marker: str) -> RawMesh:
    """Elements are grouped by the cell array ``marker``. What meshio skips becomes a notice."""
    import meshio  # slow to import, and few formats need it

    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()) as complaints:
        (copy := Path(folder, "copy" + suffix)).write_bytes(data)
        try:
            mesh = getattr(meshio, module).read(str(copy))  # meshio.read would exit on an error
        except Exception as error:
            raise MeshError(
                f"The data are truncated or damaged ({type(error).__name__}: {error})."
            ) from None
    raw, count = RawMesh(mesh.points), 0
    if complaint := " ".join(complaints.getvalue().split()):
        raw.notices.append(f"meshio says {complaint[:300]!r}")
    for block, markers in zip(mesh.cells, mesh.cell_data[marker], strict=True):
        ranks = count + np.arange(len(block.data))
        raw.add_elements(KINDS[block.type], block.data.astype(np.int64), ranks)
        raw.add_markers(ranks, markers.astype(np.int64))
        count += len(ranks)
    return raw
