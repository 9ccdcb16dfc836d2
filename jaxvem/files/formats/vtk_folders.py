"""Volumes and named surfaces in several VTK files: ``.vtm``, and SimVascular's folder."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Ragged, distinct
from jaxvem.files.blocks import joined_blocks
from jaxvem.files.formats import vtk_xml
from jaxvem.files.raw_mesh import RawMesh
from jaxvem.files.source import load, parse_xml, within
from jaxvem.runtime.errors import MeshError

# A surface's point is the volume's if it is within this share of the mesh's size: single precision.
SAME_POINT = 1e-6
_SURFACES = "mesh-surfaces"


def read_multiblock(path: Path) -> RawMesh:
    """Each grid of cells is a region, and each surface a boundary, with the name of its block."""
    root = parse_xml(load(path))
    blocks = {}
    for name, file in _data_sets(root, ()):
        with within(file):
            if Path(file).suffix.lower() not in (".vtu", ".vtp"):
                raise MeshError(
                    "Only unstructured grids and surfaces are read. Convert it to .vtu."
                )
            blocks[name, file] = vtk_xml.read(path.parent / file)
    is_3d = any(block.sides for block in blocks.values())
    volumes: dict[str, RawMesh] = {}
    for (name, file), block in blocks.items():
        if block.sides if is_3d else block.polygons:
            volumes[file if name in volumes else name] = block
    if not volumes:
        raise MeshError("No block has cells. The file is empty or truncated.")
    raw = joined_blocks(volumes)
    surfaces = [(n, b) for (n, _), b in blocks.items() if not (b.sides if is_3d else b.polygons)]
    _add_surfaces(raw, surfaces)
    return raw


def _data_sets(element: Element, above: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """The name and the file of each. One without a telling name takes that of its block."""
    for child in element:
        name = child.get("name", "")
        names = above if name in ("", "internal", "internalMesh", "Internal") else (*above, name)
        if child.tag == "DataSet" and (file := child.get("file")):
            yield (names[-1] if names else name or Path(file).stem), file
        else:
            yield from _data_sets(child, names)


def simvascular_volume(path: Path) -> Path | None:
    """The volume file, if ``path`` is it or its folder and has the surfaces beside it."""
    if path.is_dir() and (path / "mesh-complete").is_dir():
        path = path / "mesh-complete"
    volumes = sorted(path.glob("*.mesh.vtu")) if path.is_dir() else [path]
    if len(volumes) == 1 and volumes[0].name.endswith(".mesh.vtu"):
        return volumes[0] if path.is_dir() or (path.parent / _SURFACES).is_dir() else None
    return None


def read_simvascular(volume: Path) -> RawMesh:
    raw, surfaces = vtk_xml.read(volume), []
    for file in sorted((volume.parent / _SURFACES).glob("*.[vV][tT][pP]")):
        with within(file.name):
            surfaces.append((file.stem, vtk_xml.read(file)))
    if not surfaces:
        raw.notices.append(f"found no .vtp file in {_SURFACES}, and so no boundary names")
    _add_surfaces(raw, surfaces)
    return raw


def _add_surfaces(raw: RawMesh, surfaces: list[tuple[str, RawMesh]]) -> None:
    """Match points by position, which unlike GlobalNodeID survives filters and every writer."""
    if not surfaces:
        return
    if not np.isfinite(raw.points).all():
        raise MeshError("A point is NaN or infinite.")
    cells = (raw.sides or raw.polygons).joined()[0]
    used = distinct(cells.values.clip(0, len(raw.points) - 1))
    tree, reach = KDTree(raw.points[used]), SAME_POINT * abs(raw.points).max()
    for name, surface in surfaces:
        facets = (surface.polygons if raw.sides else surface.lines).joined()[0]
        distances, nearest = tree.query(surface.points[facets.values])
        if (distances > reach).any():
            raise MeshError(
                f"The surface {name!r} has points that the volume lacks, up to "
                f"{distances.max():.3g} away. Write them from the same mesh."
            )
        raw.add_patch(name, Ragged(facets.offsets, used[nearest]))
