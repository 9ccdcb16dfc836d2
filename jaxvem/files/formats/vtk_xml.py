"""This module reads ``.vtu`` grids, with either layout of polyhedra, and ``.vtp`` surfaces."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from jaxvem.arrays.ragged import Indices, Ragged
from jaxvem.errors import MeshError
from jaxvem.files import vtu
from jaxvem.files.formats.vtk_arrays import XmlArrays
from jaxvem.files.formats.vtk_cells import MARKERS, add_standard_cells, unpack_faces
from jaxvem.files.raw_mesh import RawMesh, checked_rows, checked_take
from jaxvem.files.source import check_count, integers, load


def read(path: Path) -> RawMesh:
    """Read a VTU or VTP file that has a single Piece."""
    file = XmlArrays(load(path))
    pieces = file.root.findall("UnstructuredGrid/Piece") or file.root.findall("PolyData/Piece")
    if not pieces:
        raise MeshError(
            f"The file holds {file.root.get('type', 'no VTK data')}, but a volume mesh is an "
            "UnstructuredGrid with one Piece."
        )
    if len(pieces) > 1:
        raise MeshError(
            f"The grid is in {len(pieces)} pieces, which share no points. Join them with "
            "ParaView's Clean to Grid filter."
        )
    (piece,) = pieces
    if not (n_points := _count(piece, "Points")):
        return RawMesh(np.zeros((0, 3)))
    element = piece.find("Points/DataArray")
    points = file.array(element, "Points", 3 * n_points).astype(np.float64).reshape(-1, 3)
    raw = RawMesh(points, element is not None and element.get("type") == "Float32")
    if _count(piece, "Cells"):
        _add_cells(raw, file, piece)
        _restore_names(raw, file)
    for section, loops in ("Polys", raw.polygons), ("Lines", raw.lines):
        if count := _count(piece, section):
            rows = _Section(file, piece, section).rows("offsets", "connectivity", count)
            loops.add(rows, len(raw.polygons) + np.arange(count))
    return raw


def _count(piece: Element, what: str) -> int:
    """Return the attribute ``NumberOf<what>`` of a Piece, or 0 if it is absent."""
    return check_count(int(piece.get(f"NumberOf{what}", "0")), what.lower())


class _Section:
    """A section gives access by name to the arrays under one XML tag, such as Cells."""

    def __init__(self, file: XmlArrays, parent: Element, tag: str) -> None:
        self.file = file
        self.arrays = {a.get("Name", ""): a for a in parent.findall(f"{tag}/DataArray")}

    def indices(self, name: str, size: int | None = None) -> Indices:
        """Decode the named array as integers, of which there must be ``size`` if given."""
        return integers(self.file.array(self.arrays.get(name), name, size), name)

    def rows(self, ends: str, values: str, count: int | None = None) -> Ragged:
        """Decode a ragged array, given the names of its arrays of end offsets and of values."""
        offsets = np.r_[0, self.indices(ends, count)]
        return checked_rows(offsets, self.indices(values, max(0, int(offsets[-1]))), values)


def _add_cells(raw: RawMesh, file: XmlArrays, piece: Element) -> None:
    """Add the cells of a Piece, and group them by the first of ``MARKERS`` that is present."""
    section, count = _Section(file, piece, "Cells"), _count(piece, "Cells")
    cells, types = section.rows("offsets", "connectivity", count), section.indices("types", count)
    add_standard_cells(raw, cells, types)
    polyhedra = np.flatnonzero(types == vtu.POLYHEDRON)
    # In one layout, polyhedra index a shared list of faces. In the other, each lists its own.
    if len(polyhedra) and "polyhedron_to_faces" in section.arrays:
        faces = section.rows("polyhedron_offsets", "polyhedron_to_faces", count).take(polyhedra)
        all_faces = section.rows("face_offsets", "face_connectivity")
        raw.add_polyhedra(checked_take(all_faces, faces.values, "face"), faces.counts, polyhedra)
    elif len(polyhedra):
        ends = section.indices("faceoffsets", count)[polyhedra]
        streams = checked_rows(np.r_[0, ends], section.indices("faces"), "faces")
        raw.add_polyhedra(*unpack_faces(streams), polyhedra)
    data = _Section(file, piece, "CellData")
    if name := next((name for name in MARKERS if name in data.arrays), None):
        # Gmsh and VMTK give the marker -1 to elements that are in no group.
        raw.add_markers(np.arange(count), data.indices(name, count).clip(0))


def _restore_names(raw: RawMesh, file: XmlArrays) -> None:
    """Restore the boundaries, regions, types and warp tolerance that ``write_vtu`` stored."""
    fields = _Section(file, file.root, "UnstructuredGrid/FieldData")
    if (element := fields.arrays.get(vtu.WARP_TOLERANCE)) is not None:
        raw.warp_tolerance = float(file.array(element, vtu.WARP_TOLERANCE, 1)[0])
        if not 0 <= raw.warp_tolerance < 1e-2:
            raise MeshError(f"{vtu.WARP_TOLERANCE} is {raw.warp_tolerance}, not from 0 to 0.01.")
    if vtu.CHECKSUM not in fields.arrays:
        return
    half_faces = raw.half_faces.concatenate()[0]
    if fields.indices(vtu.CHECKSUM, 1)[0] != vtu.checksum(half_faces):
        # VTK's filters copy field data unchanged, even when they change the faces that it indexes.
        raw.notices.append("ignored the boundary names, since another program changed the cells")
        return
    for key in fields.arrays:
        if (name := key.removeprefix(vtu.BOUNDARY_PREFIX)) != key:
            checked_take(half_faces, members := fields.indices(key), "face")
            raw.walls[name] = members
        elif (name := key.removeprefix(vtu.REGION_PREFIX)) != key:
            raw.add_group(name, fields.indices(key))
        elif (name := key.removeprefix(vtu.TYPE_PREFIX)) != key:
            patch_type, _, name = name.partition(":")
            raw.types[name] = patch_type
