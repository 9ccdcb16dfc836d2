"""``.vtu`` files: every encoding but LZ4, and both layouts of polyhedra."""

import base64
import lzma
import re
import zlib
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from jaxvem.errors import MeshError
from jaxvem.files.formats.vtk_cells import add_standard_cells, unpack_faces
from jaxvem.files.raw_mesh import RawMesh, checked_rows, checked_take
from jaxvem.files.source import MAX_BYTES, check_count, integers, load, parse_numbers, within
from jaxvem.files.vtu import BOUNDARY_PREFIX, CHECKSUM, POLYHEDRON, WARP_TOLERANCE, checksum
from jaxvem.ragged import Indices, Ragged

# Cell arrays in which converters put the group number of a boundary polygon.
_MARKERS = ("gmsh:physical", "CellEntityIds", "medit:ref")


def read(path: Path) -> RawMesh:
    file = _File(load(path))
    pieces = file.root.findall("UnstructuredGrid/Piece")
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
    piece = pieces[0]
    n_points = check_count(int(piece.get("NumberOfPoints", "0")), "points")
    n_cells = check_count(int(piece.get("NumberOfCells", "0")), "cells")
    if not n_cells:
        return RawMesh(np.zeros((0, 3)))
    element = piece.find("Points/DataArray")
    points = file.array(element, "Points", 3 * n_points).astype(np.float64).reshape(-1, 3)
    raw = RawMesh(points, element is not None and element.get("type") == "Float32")
    arrays = {array.get("Name"): array for array in piece.findall("Cells/DataArray")}

    def indices(name: str, size: int | None = None) -> Indices:
        return integers(file.array(arrays.get(name), name, size), name)

    def rows(offsets: str, values: str, size: int | None = None) -> Ragged:
        return checked_rows(np.r_[0, indices(offsets, size)], indices(values), values)

    cells, types = rows("offsets", "connectivity", n_cells), indices("types", n_cells)
    add_standard_cells(raw, cells, types)
    polyhedra = np.flatnonzero(types == POLYHEDRON)
    if len(polyhedra) and "polyhedron_to_faces" in arrays:
        faces = rows("polyhedron_offsets", "polyhedron_to_faces", n_cells).take(polyhedra)
        sides = checked_take(rows("face_offsets", "face_connectivity"), faces.values, "face")
        raw.add_polyhedra(sides, faces.counts, polyhedra)
    elif len(polyhedra):
        ends = indices("faceoffsets", n_cells)[polyhedra]
        streams = checked_rows(np.r_[0, ends], indices("faces"), "faces")
        raw.add_polyhedra(*unpack_faces(streams), polyhedra)

    markers = [a for a in piece.findall("CellData/DataArray") if a.get("Name") in _MARKERS]
    if markers:
        numbers = integers(file.array(markers[0], "markers", n_cells), "markers")
        polygons = np.flatnonzero(np.isin(types, (5, 7, 9)))
        raw.add_numbered_patches(cells.take(polygons), numbers[polygons])
    _restore_boundary(file, raw)
    return raw


def _restore_boundary(file: "_File", raw: RawMesh) -> None:
    """Apply the field data that ``write_vtu`` adds."""
    found = file.root.findall("UnstructuredGrid/FieldData/DataArray")
    fields = {element.get("Name", ""): element for element in found}
    if WARP_TOLERANCE in fields:
        raw.warp_tolerance = float(file.array(fields[WARP_TOLERANCE], WARP_TOLERANCE, 1)[0])
        if not 0 <= raw.warp_tolerance < 1e-2:
            raise MeshError(f"{WARP_TOLERANCE} is {raw.warp_tolerance}, not from 0 to 0.01.")
    if CHECKSUM not in fields:
        return
    sides = Ragged.join(raw.sides)
    if file.array(fields[CHECKSUM], CHECKSUM, 1)[0] != checksum(sides):
        # Filters pass field data through untouched, while the faces that it counts change.
        raw.notices.append("ignored the boundary names, since another program changed the cells")
        return
    for name, element in fields.items():
        if name.startswith(BOUNDARY_PREFIX):
            members = integers(file.array(element, name), name)
            checked_take(sides, members, "face")
            raw.walls[name.removeprefix(BOUNDARY_PREFIX)] = members


class _File:
    def __init__(self, data: bytes) -> None:
        # Raw appended data is not XML, so it is cut off before parsing.
        appended = re.search(rb"<AppendedData([^>]*)>\s*_", data)
        self.appended = memoryview(data)[appended.end() :] if appended else memoryview(b"")
        self.appended_raw = appended is not None and b"raw" in appended[1]
        text = data[: appended.start()] + b"</VTKFile>" if appended else data
        if b"<!DOCTYPE" in text:
            raise MeshError("The file has a DOCTYPE, which no VTU file needs. Remove it.")
        # By now UTF-16 has become UTF-8, whatever the declaration says.
        text = re.sub(rb"\A<\?xml[^>]*(?i:utf-?(?:16|32))[^>]*>", b"", text.lstrip())
        try:
            self.root = ElementTree.fromstring(text)
        except (ElementTree.ParseError, LookupError) as error:
            raise MeshError(f"The XML is truncated, damaged or not UTF-8: {error}.") from None
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.word = np.dtype(
            self.order + ("u8" if self.root.get("header_type") == "UInt64" else "u4")
        )
        self.compressor = self.root.get("compressor", "")

    def array(self, element: Element | None, name: str, size: int | None = None) -> np.ndarray:
        with within(f"array {name!r}"):
            if element is None:
                raise MeshError("It is missing.")
            text = "".join([element.text or "", *(child.tail or "" for child in element)]).encode()
            kind = element.get("type", "")
            if not re.fullmatch(r"U?Int(8|16|32|64)|Float(32|64)", kind):
                raise MeshError(f"The type {kind!r} is not a number type.")
            dtype = np.dtype(kind.lower()).newbyteorder(self.order)  # type: ignore[arg-type]
            try:
                if element.get("format") == "binary":
                    values = np.frombuffer(self._bytes(b"".join(text.split()), True), dtype)
                elif element.get("format") == "appended":
                    source = self.appended[int(element.get("offset", "")) :]
                    values = np.frombuffer(self._bytes(source, not self.appended_raw), dtype)
                else:
                    values = parse_numbers(text)
            except MeshError:
                raise
            except (ValueError, zlib.error, lzma.LZMAError) as error:
                raise MeshError(f"Its data are truncated or damaged ({error}).") from None
            if size is not None and len(values) != size:
                raise MeshError(f"It has {len(values)} values instead of {size}.")
            return values

    def _bytes(self, source: bytes | memoryview, encoded: bool) -> bytes:
        def span(size: int) -> int:
            return -(-size // 3) * 4 if encoded else size

        def get(start: int, size: int) -> bytes:
            chunk = source[start : start + span(size)]
            data = base64.b64decode(chunk) if encoded else bytes(chunk)
            if len(data) < size:
                raise MeshError("Its data are truncated.")
            return data[:size]

        def header(n: int) -> list[int]:
            return np.frombuffer(get(0, n * self.word.itemsize), self.word).tolist()

        (first,), width = header(1), self.word.itemsize
        if not self.compressor:
            # Some writers encode the length on its own, which leaves padding after it.
            if encoded and source[span(width) - 1] == ord("="):
                return get(span(width), first)
            return get(0, width + first)[width:]
        if self.compressor not in ("vtkZLibDataCompressor", "vtkLZMADataCompressor"):
            raise MeshError(f"{self.compressor} is not supported. Save with ZLib, LZMA or none.")
        _, full, last, *sizes = header(3 + check_count(first, "blocks"))
        if full * (first - 1) + (last or full) > MAX_BYTES:
            raise MeshError(f"It declares more than the limit of {MAX_BYTES:,} bytes.")
        packed, start, blocks = get(span((3 + first) * width), sum(sizes)), 0, []
        for i, size in enumerate(sizes):
            expected = last if last and i == first - 1 else full
            codec = zlib.decompressobj() if "ZLib" in self.compressor else lzma.LZMADecompressor()
            blocks.append(codec.decompress(packed[start : start + size], expected + 1))
            if len(blocks[-1]) != expected or not codec.eof:
                raise MeshError("A compressed block is truncated or damaged.")
            start += size
        return b"".join(blocks)
