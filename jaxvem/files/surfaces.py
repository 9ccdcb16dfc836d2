"""This module reads triangulated surfaces: STL, OBJ and VTP with their names, and PLY."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import Ragged, offsets_of, row_indices
from jaxvem.errors import MeshError
from jaxvem.files.polydata import read_polydata
from jaxvem.files.polygons import triangulate_faces
from jaxvem.files.source import PARSE_ERRORS, decode_text, load

SUFFIXES = (".stl", ".obj", ".ply", ".vtp")

STL_HEADER = 84  # bytes: a title, then the count of triangles
STL_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_SOLID = re.compile(rb"^[ \t]*solid\b[ \t]*(.*)$", re.MULTILINE | re.IGNORECASE)
_END = re.compile(rb"^[ \t]*end[ \t]*solid", re.MULTILINE | re.IGNORECASE)
_VERTEX = re.compile(rb"\bvertex\s+(\S+\s+\S+\s+\S+)", re.IGNORECASE)
_FACET = re.compile(rb"\bfacet\s+normal", re.IGNORECASE)
_OBJ_LINE = re.compile(rb"^[ \t]*([vfgo])(?![^\s])[ \t]*(.*)", re.MULTILINE)
_TEXT_PLY = re.compile(rb"ply\s+format\s+ascii")
_PLY_START = 1024  # enough bytes to hold the first three words of a PLY file in any encoding


class Triangles(NamedTuple):
    """A surface is a list of unconnected triangles, each of which belongs to a named solid."""

    corners: Float[np.ndarray, "triangles 3 3"]
    names: tuple[str, ...]  # the names of the solids or groups, which may be empty or repeated
    solids: Int[np.ndarray, " triangles"]  # each triangle's index into ``names``


def format_suffix(path: Path) -> str:
    """Return the extension that gives a file's format, in lower case and without any ".gz"."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_patches(paths: Sequence[Path]) -> Triangles:
    """Read a surface that has one file for each patch, and name each patch by its file's stem."""
    parts = [read_surface(path).corners for path in paths]
    names = tuple(re.sub(r"(?i)\.\w+(\.gz)?$", "", path.name) for path in paths)
    solids = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return Triangles(np.concatenate(parts), names, solids)


def read_surface(path: Path) -> Triangles:
    """Read the triangles of a surface file, which may be gzipped.

    A name that the whole file shares is dropped, since it is that of the model or the program.
    """
    with naming_file(path):
        surface = _read_triangles(path)
    if len({surface.names[solid] for solid in np.unique(surface.solids)}) == 1:
        return _single_solid(surface.corners)
    return surface


@contextmanager
def naming_file(path: Path) -> Iterator[None]:
    """Turn any failure to read a file within the block into a MeshError that names the file."""
    try:
        yield
    except MeshError as error:
        raise MeshError(f"{path}: {error}") from None
    except OSError as error:
        raise MeshError(f"{path}: {error.strerror or error}.") from error
    except PARSE_ERRORS as error:
        raise MeshError(f"{path}: The file is truncated or damaged: {error}.") from error


def _read_triangles(path: Path) -> Triangles:
    """Read a file in the format that its extension gives, and check its coordinates."""
    if (suffix := format_suffix(path)) not in SUFFIXES:
        raise MeshError(f"A surface needs one of the extensions {', '.join(SUFFIXES)}.")
    if suffix == ".vtp":
        surface = Triangles(*read_polydata(path))
    else:
        parse = {".stl": _parse_stl, ".obj": _parse_obj, ".ply": _parse_ply}[suffix]
        surface = parse(load(path, text=False))
    if not len(surface.corners):
        raise MeshError("The file has no triangles. Export a surface, and not only points.")
    if len(bad := np.flatnonzero(~np.isfinite(surface.corners).all(axis=(1, 2)))):
        raise MeshError(f"Triangle {bad[0]} has a NaN or infinite coordinate. Export it again.")
    return surface


def _single_solid(corners: Float[np.ndarray, "triangles 3 3"]) -> Triangles:
    """Return triangles as a single solid with an empty name."""
    return Triangles(corners.astype(np.float64), ("",), np.zeros(len(corners), dtype=np.int64))


def _parse_stl(data: bytes) -> Triangles:
    """Parse a binary or text STL file.

    The title of a binary file may also begin with "solid", so a file is taken as binary if its
    length agrees with its count of triangles.
    """
    count = int.from_bytes(data[STL_HEADER - 4 : STL_HEADER], "little")
    excess = len(data) - STL_HEADER - count * STL_TRIANGLE.itemsize
    if 0 <= excess < STL_TRIANGLE.itemsize:
        return _single_solid(np.frombuffer(data, STL_TRIANGLE, count, STL_HEADER)["corners"])
    text = _to_utf8(data)
    if b"\0" in text.rstrip(b"\0") or not _SOLID.search(text):
        raise MeshError(
            f"It is not a text STL, and as a binary one it declares {count:,} triangles but has "
            f"{len(data):,} bytes. The file is truncated or damaged: export it again."
        )
    _, *chunks = _SOLID.split(text)
    names = tuple(name.strip().decode(errors="replace") for name in chunks[::2])
    solids = [_parse_solid(*solid) for solid in zip(names, chunks[1::2], strict=True)]
    labels = np.repeat(np.arange(len(solids)), [len(solid) for solid in solids])
    return Triangles(np.concatenate(solids), names, labels)


def _parse_solid(name: str, text: bytes) -> Float[np.ndarray, "triangles 3 3"]:
    """Parse the triangles in the text that follows one "solid" line."""
    if (end := _END.search(text)) is None:
        raise MeshError(f"The solid {name!r} has no 'endsolid'. The file is truncated.")
    if _FACET.search(text, end.end()):
        raise MeshError(f"There are facets after the end of the solid {name!r}. Export it again.")
    body = text[: end.start()]
    vertices, n_facets = _VERTEX.findall(body), len(_FACET.findall(body))
    if len(vertices) != 3 * n_facets:
        raise MeshError(
            f"The solid {name!r} has {n_facets} facets but {len(vertices)} vertices, and not "
            "three for each. Export it again."
        )
    try:
        return np.array(b" ".join(vertices).split(), dtype=np.float64).reshape(-1, 3, 3)
    except ValueError as error:
        raise MeshError(f"A vertex of the solid {name!r} is not three numbers: {error}.") from None


def _to_utf8(data: bytes) -> bytes:
    """Convert text to valid UTF-8 with LF line ends, replacing bytes that cannot be decoded.

    Such bytes can occur only in comments and names.
    """
    return decode_text(data, "replace").encode()


def _parse_obj(data: bytes) -> Triangles:
    """Parse an OBJ file. Each face is named by the last group or object that was declared."""
    # Remove comments, but not names such as "#1", and join the lines that end in a backslash.
    text = re.sub(rb"(?m)(?:^|[ \t])#(?!\d).*", b"", _to_utf8(data)).replace(b"\\\n", b" ")
    kinds, lines = np.array(_OBJ_LINE.findall(text), dtype=object).reshape(-1, 2).T
    is_vertex, is_face = kinds == b"v", kinds == b"f"
    if not is_face.any():
        return _single_solid(np.zeros((0, 3, 3)))
    # A vertex may go on with a weight or a colour, and a face's index with a texture and a normal.
    coordinates = re.findall(rb"(?m)^(\S+ +\S+ +\S+)", _join_lines(lines[is_vertex]))
    if len(coordinates) != is_vertex.sum():
        raise MeshError("A vertex has fewer than three coordinates. Export the file again.")
    points = np.array(b" ".join(coordinates).split(), dtype=np.float64).reshape(-1, 3)
    words = re.sub(rb"/\S*", b"", _join_lines(lines[is_face])).replace(b"\n", b" 0 ").split()
    indices = np.array([*words, b"0"], dtype=np.int64)  # 0 ends a face, as indices start at 1
    if len(ends := np.flatnonzero(indices == 0)) != is_face.sum():
        raise MeshError("A face uses vertex 0, but OBJ counts from 1. Export the file again.")
    offsets, indices = offsets_of(np.diff(ends, prepend=-1) - 1), indices[indices != 0]
    earlier = np.cumsum(is_vertex)[is_face][row_indices(offsets)]  # negative indices count back
    faces = Ragged(offsets, np.where(indices < 0, earlier + indices, indices - 1))
    corners, parents = triangulate_faces(points, faces)
    is_name = ~is_vertex & ~is_face
    names = ("", *(" ".join(name.decode().split()) for name in lines[is_name]))
    return Triangles(corners, names, np.cumsum(is_name)[is_face][parents])


def _join_lines(lines: np.ndarray) -> bytes:
    """Join lines into one text, with spaces in place of tabs."""
    return b"\n".join(lines).replace(b"\t", b" ")


def _parse_ply(data: bytes) -> Triangles:
    """Parse a PLY file with trimesh, after normalising any text for it."""
    import trimesh  # deferred, because it takes as long to import as the rest of the package

    if _TEXT_PLY.match(_to_utf8(data[:_PLY_START])):
        data = _to_utf8(data)
    try:
        mesh = trimesh.load_mesh(io.BytesIO(data), "ply", process=False, skip_materials=True)
        return _single_solid(np.asarray(mesh.triangles).reshape(-1, 3, 3))
    except Exception as error:  # trimesh raises many types of exception on a damaged file
        raise MeshError(f"The file is truncated or damaged: {error!r}. Export it again.") from error
