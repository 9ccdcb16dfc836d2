"""This package has a reader for each mesh format, and chooses among them."""

import os
from collections.abc import Callable
from pathlib import Path

from jaxvem.errors import MeshError, suggestion
from jaxvem.files.formats import (
    abaqus,
    cgns,
    exodus,
    fluent,
    gmsh,
    med,
    medit,
    openfoam,
    su2,
    tetgen,
    unv,
    vtk_folders,
    vtk_legacy,
    vtk_xml,
    xdmf,
)
from jaxvem.files.raw_mesh import RawMesh, ReadOptions
from jaxvem.files.source import load


def _read_gmsh_or_fluent(path: Path) -> RawMesh:
    """Read a Gmsh or a Fluent file. They share an extension, but only Fluent's begins with "("."""
    data = load(path)
    return fluent.parse(data) if data.lstrip()[:1] == b"(" else gmsh.parse(data)


READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".msh": _read_gmsh_or_fluent,
    ".cas": _read_gmsh_or_fluent,
    ".vtu": vtk_xml.read,
    ".vtk": vtk_legacy.read,
    ".vtm": vtk_folders.read_multiblock,
    **dict.fromkeys((".exo", ".e", ".ex2", ".g", ".gen"), exodus.read),
    **dict.fromkeys((".mesh", ".meshb"), medit.read),
    ".inp": abaqus.read,
    **dict.fromkeys((".ele", ".node"), tetgen.read),
    ".cgns": cgns.read,
    ".su2": su2.read,
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
    ".med": med.read,
    ".unv": unv.read,
}
_ADVICE = {  # the error messages for extensions that are recognised but cannot be read
    **dict.fromkeys(
        (".stl", ".obj", ".ply", ".vtp"),
        "This kind of file holds only a surface. Mesh the volume inside it with "
        "mesh_shape(shapes.Surface(path)), or with `jaxvem mesh`.",
    ),
    ".h5": "An HDF5 file alone does not define a mesh. Give the .xdmf file that goes with it, or "
    "from Fluent, write a legacy .cas file or export CGNS.",
    ".pvtu": "The grid is in pieces. Join them with ParaView's Clean to Grid filter.",
}


def read_raw(path: Path, request: ReadOptions) -> RawMesh:
    """Read a mesh file, or an OpenFOAM or SimVascular folder, with the reader for its format."""
    if not path.exists():
        nearby = os.listdir(path.parent) if path.parent.is_dir() else []
        raise MeshError(f"There is no such file or folder.{suggestion(path.name, nearby, 0.75)}")
    name = path.name.lower().removesuffix(".gz")
    suffix, simvascular = Path(name).suffix, vtk_folders.find_simvascular_volume(path)
    if not simvascular and (path.is_dir() or suffix == ".foam" or name in openfoam.FILES):
        return openfoam.read(path, request)
    if request.time is not None:
        raise MeshError("Only an OpenFOAM case has time folders. Leave out the time.")
    if simvascular:
        return vtk_folders.read_simvascular(simvascular)
    if suffix not in READERS:
        raise MeshError(
            _ADVICE.get(suffix)
            or f"The extension {suffix!r} is not that of a known volume mesh format."
            f"{suggestion(suffix, READERS, 0.75)} Give a folder from OpenFOAM or SimVascular, or "
            f"one of {', '.join(READERS)}."
        )
    return READERS[suffix](path)
