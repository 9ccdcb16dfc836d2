"""This module reads a volume and its named surfaces from VTK files: ``.vtm``, or SimVascular's."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Ragged, sorted_unique
from jaxvem.errors import MeshError
from jaxvem.files.blocks import merge_blocks
from jaxvem.files.formats import vtk_xml
from jaxvem.files.raw_mesh import RawMesh
from jaxvem.files.source import error_context, load, parse_xml

# A surface point matches a volume point within this fraction of the largest coordinate, which
# allows for single precision.
POINT_TOLERANCE = 1e-6
_SURFACES = "mesh-surfaces"


def read_multiblock(path: Path) -> RawMesh:
    """Read a ``.vtm`` file. Volume blocks become regions, and surface blocks become boundaries."""
    root = parse_xml(load(path))
    blocks = {}
    for name, file in _data_sets(root, ()):
        with error_context(file):
            if Path(file).suffix.lower() not in (".vtu", ".vtp"):
                raise MeshError("Only .vtu and .vtp blocks can be read. Convert it to .vtu.")
            blocks[name, file] = vtk_xml.read(path.parent / file)
    is_3d = any(block.half_faces for block in blocks.values())
    volumes: dict[str, RawMesh] = {}
    surfaces = []
    for (name, file), block in blocks.items():
        if block.half_faces if is_3d else block.polygons:
            volumes[file if name in volumes else name] = block
        else:
            surfaces.append((name, block))
    if not volumes:
        raise MeshError("No block has cells. The file is empty or truncated.")
    raw = merge_blocks(volumes)
    _add_surfaces(raw, surfaces)
    return raw


def _data_sets(element: Element, ancestors: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """Yield the name and the file of each data set below an element.

    A data set with an empty or generic name, such as "internal", is named after the block that
    contains it. ``ancestors`` holds the names of the enclosing blocks.
    """
    for child in element:
        name = child.get("name", "")
        is_generic = name in ("", "internal", "internalMesh", "Internal")
        names = ancestors if is_generic else (*ancestors, name)
        if child.tag == "DataSet" and (file := child.get("file")):
            yield (names[-1] if names else name or Path(file).stem), file
        else:
            yield from _data_sets(child, names)


def find_simvascular_volume(path: Path) -> Path | None:
    """Return the volume file of the SimVascular mesh at ``path``, or None if there is none.

    ``path`` may be the folder of the ``.mesh.vtu`` file or, if that is called mesh-complete, its
    parent. It may also be the file itself, if the folder of surfaces is beside it.
    """
    if path.is_dir() and (path / "mesh-complete").is_dir():
        path = path / "mesh-complete"
    volumes = sorted(path.glob("*.mesh.vtu")) if path.is_dir() else [path]
    if len(volumes) == 1 and volumes[0].name.endswith(".mesh.vtu"):
        return volumes[0] if path.is_dir() or (path.parent / _SURFACES).is_dir() else None
    return None


def read_simvascular(volume: Path) -> RawMesh:
    """Read a SimVascular volume file, and name its boundaries after the files in mesh-surfaces."""
    raw, surfaces = vtk_xml.read(volume), []
    for file in sorted((volume.parent / _SURFACES).glob("*.[vV][tT][pP]")):
        with error_context(file.name):
            surfaces.append((file.stem, vtk_xml.read(file)))
    if not surfaces:
        raw.notices.append(f"found no .vtp file in {_SURFACES}, and so no boundary names")
    _add_surfaces(raw, surfaces)
    return raw


def _add_surfaces(raw: RawMesh, surfaces: list[tuple[str, RawMesh]]) -> None:
    """Add each named surface as a patch, by matching its points to the volume's.

    Points are matched by position, because not all filters and writers preserve GlobalNodeID.
    """
    if not surfaces:
        return
    if not np.isfinite(raw.points).all():
        raise MeshError("A point is NaN or infinite.")
    cells = raw.cells.concatenate()[0]
    used = sorted_unique(cells.values.clip(0, len(raw.points) - 1))
    tree, tolerance = KDTree(raw.points[used]), POINT_TOLERANCE * abs(raw.points).max()
    for name, surface in surfaces:
        facets = (surface.polygons if raw.half_faces else surface.lines).concatenate()[0]
        distances, nearest = tree.query(surface.points[facets.values])
        if (distances > tolerance).any():
            raise MeshError(
                f"The surface {name!r} has points that the volume lacks, up to "
                f"{distances.max():.3g} away. Write them from the same mesh."
            )
        raw.add_patch(name, Ragged(facets.offsets, used[nearest]))
