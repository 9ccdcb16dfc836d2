"""This module reads a surface from VTK's ``.vtp`` format, with the names of its faces."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import Indices, Ragged, concat_ranges
from jaxvem.errors import MeshError
from jaxvem.files.formats.vtk_arrays import XmlArrays
from jaxvem.files.polygons import triangulate_faces
from jaxvem.files.raw_mesh import checked_rows
from jaxvem.files.source import check_count, error_context, find_file, integers, load, parse_xml

Corners = Float[np.ndarray, "triangles 3 3"]

FACE_IDS = ("ModelFaceID", "CellEntityIds")  # the cell arrays of SimVascular and of VMTK
SECTIONS = ("Verts", "Lines", "Polys", "Strips")  # in the order in which cell data list them


def read_polydata(path: Path) -> tuple[Corners, tuple[str, ...], Indices]:
    """Return the triangles' corners, the names of the faces, and each triangle's index into them.

    A face is named by SimVascular's model file if there is one, and otherwise by its ID, as "#1".
    """
    file = XmlArrays(load(path))
    if not (pieces := file.root.findall("PolyData/Piece")):
        raise MeshError(
            f"The file holds {file.root.get('type', 'no VTK data')}, but a surface is PolyData. "
            "Apply ParaView's Extract Surface filter."
        )
    corners, ids = zip(*(_read_piece(file, piece) for piece in pieces), strict=True)
    numbers, labels = np.unique(np.concatenate(ids), return_inverse=True)
    known = _read_face_names(model) if (model := _find_model_file(path)) else {}
    return np.concatenate(corners), tuple(known.get(n) or f"#{n}" for n in numbers), labels


def _find_model_file(path: Path) -> Path | None:
    """Return SimVascular's ``.mdl`` file beside a ``.vtp`` file, or None if there is none."""
    name, count = re.subn(r"(?i)\.vtp(\.gz)?$", ".mdl", path.name)
    return find_file(path.parent, name) if count else None


def _read_face_names(path: Path) -> dict[int, str]:
    """Return the name of each face ID in a model file, which may have several root elements."""
    with error_context(path.name):
        root = parse_xml(b"<root>" + re.sub(rb"<\?xml[^>]*>", b"", load(path)) + b"</root>")
    return {int(face.get("id", "")): face.get("name", "") for face in root.iter("face")}


def _read_piece(file: XmlArrays, piece: Element) -> tuple[Corners, Indices]:
    """Return the triangles of a Piece's polygons and strips, and the face ID of each."""
    n_points, *counts = (
        check_count(int(piece.get(f"NumberOf{name}", "0")), name.lower())
        for name in ("Points", *SECTIONS)
    )
    # ``counts`` follows SECTIONS, of which only the last two, polygons and strips, have area.
    if not sum(counts[2:]):
        return np.zeros((0, 3, 3)), np.zeros(0, dtype=np.int64)
    points = file.array(piece.find("Points/DataArray"), "Points", 3 * n_points).reshape(-1, 3)
    polygons, strips = (_read_cells(file, piece, SECTIONS[i], counts[i]) for i in (2, 3))
    # Every three consecutive points of a strip are a triangle.
    lengths = (strips.counts - 2).clip(0)
    triples = strips.values[concat_ranges(strips.offsets[:-1], lengths)[:, None] + np.arange(3)]
    faces = Ragged.join([polygons, Ragged.from_table(triples)])
    cells = np.repeat(np.arange(sum(counts[2:])), np.r_[np.ones(counts[2], int), lengths])
    corners, parents = triangulate_faces(points.astype(np.float64), faces)
    for name in FACE_IDS:
        if (element := piece.find(f"CellData/DataArray[@Name='{name}']")) is not None:
            ids = integers(file.array(element, name, sum(counts)), name)
            return corners, ids[sum(counts[:2]) + cells[parents]]
    return corners, np.zeros_like(parents)


def _read_cells(file: XmlArrays, piece: Element, section: str, count: int) -> Ragged:
    """Return the points of each of the ``count`` cells in one section of a Piece."""

    def read(name: str, size: int) -> Indices:
        """Decode the section's array of this name, which must have ``size`` integers."""
        element = piece.find(f"{section}/DataArray[@Name='{name}']")
        return integers(file.array(element, name, size) if size else np.zeros(0), name)

    offsets = np.r_[0, read("offsets", count)]
    return checked_rows(offsets, read("connectivity", max(0, int(offsets[-1]))), "connectivity")
