"""Reading a mesh from any supported format."""

import logging
import os
import zlib
from collections.abc import Callable
from pathlib import Path

from jaxvem.errors import MeshError, suggestion
from jaxvem.files.formats import abaqus, exodus, gmsh, medit, openfoam, tetgen, vtk_legacy, vtk_xml
from jaxvem.files.raw_mesh import RawMesh
from jaxvem.mesh import Mesh
from jaxvem.mesh.reading.repair import build_mesh

_READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".msh": gmsh.read,
    ".foam": openfoam.read,
    ".vtu": vtk_xml.read,
    ".vtk": vtk_legacy.read,
    **dict.fromkeys((".exo", ".e", ".ex2", ".g", ".gen"), exodus.read),
    **dict.fromkeys((".mesh", ".meshb"), medit.read),
    ".inp": abaqus.read,
    **dict.fromkeys((".ele", ".node"), tetgen.read),
}


def read_mesh(path: str | os.PathLike[str]) -> Mesh:
    """Read a Gmsh, OpenFOAM, VTU, legacy VTK, Exodus, Medit, Abaqus, TetGen or RF mesh.

    The extension chooses the format; for OpenFOAM, give the case folder. The 3D cells keep their
    order. Boundary faces without a name in the file are called "boundary". Warped faces are split
    into triangles, with a one-line notice on the "jaxvem" logger.
    """
    file = Path(path)
    try:
        mesh, notices = build_mesh(_reader(file)(file))
    except OSError as error:
        raise MeshError(f"{file}: {error.strerror or error}.") from error
    except MeshError as error:
        raise MeshError(f"{file}: {error}") from None
    except (ValueError, LookupError, OverflowError, EOFError, zlib.error) as error:
        raise MeshError(f"{file}: The file is truncated or damaged: {error}") from error
    if notices:
        logging.getLogger("jaxvem").warning("%s: %s.", file, "; ".join(notices))
    return mesh


def _reader(path: Path) -> Callable[[Path], RawMesh]:
    if not path.exists():
        nearby = os.listdir(path.parent) if path.parent.is_dir() else []
        raise MeshError(f"There is no such file or folder.{suggestion(path.name, nearby, 0.75)}")
    name = path.name.lower().removesuffix(".gz")
    if path.is_dir() or name in openfoam.FILES:
        return openfoam.read
    suffix = Path(name).suffix
    if suffix not in _READERS:
        raise MeshError(
            f"The extension {suffix!r} is not that of a known volume mesh format."
            f"{suggestion(suffix, _READERS, 0.75)} Give an OpenFOAM case folder or one of "
            f"{', '.join(_READERS)}."
        )
    return _READERS[suffix]
