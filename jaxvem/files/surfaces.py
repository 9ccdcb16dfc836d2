"""This module reads triangulated surfaces: STL with its named solids, OBJ and PLY."""

import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxvem.files.source import decode_text, load
from jaxvem.runtime.errors import MeshError

SUFFIXES = (".stl", ".obj", ".ply")

STL_HEADER = 84  # bytes: a title, then the count of triangles
STL_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_SOLID = re.compile(rb"^[ \t]*solid\b[ \t]*(.*)$", re.MULTILINE | re.IGNORECASE)
_END = re.compile(rb"^[ \t]*end[ \t]*solid", re.MULTILINE | re.IGNORECASE)
_VERTEX = re.compile(rb"\bvertex\s+(\S+\s+\S+\s+\S+)", re.IGNORECASE)
_FACET = re.compile(rb"\bfacet\s+normal", re.IGNORECASE)
_TEXT_PLY = re.compile(rb"ply\s+format\s+ascii")
_PLY_START = 1024  # enough bytes to hold the first three words of a PLY file in any encoding


class Triangles(NamedTuple):
    """A surface is a list of unconnected triangles, each of which belongs to a named solid."""

    corners: Float[np.ndarray, "triangles 3 3"]
    names: tuple[str, ...]  # the names of the STL solids, which may be empty or repeated
    solids: Int[np.ndarray, " triangles"]  # each triangle's index into ``names``


def read_surface(path: Path) -> Triangles:
    """Read the triangles of an STL, OBJ or PLY file, which may be gzipped."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise MeshError(f"A surface needs one of the extensions {', '.join(SUFFIXES)}.")
    data = load(path, text=False)
    surface = _parse_stl(data) if suffix == ".stl" else _parse_by_trimesh(data, suffix[1:])
    if not len(surface.corners):
        raise MeshError("The file has no triangles. Export a closed surface, and not only points.")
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


def _parse_by_trimesh(data: bytes, file_type: str) -> Triangles:
    """Parse an "obj" or "ply" file with trimesh, after normalising any text for it."""
    import trimesh  # deferred, because it takes as long to import as the rest of the package

    if file_type == "obj":
        data = re.sub(rb"(?m)^[ \t]+", b"", _to_utf8(data)).replace(b"\t", b" ")
    elif _TEXT_PLY.match(_to_utf8(data[:_PLY_START])):
        data = _to_utf8(data)
    try:
        mesh = trimesh.load_mesh(io.BytesIO(data), file_type, process=False, skip_materials=True)
        return _single_solid(np.asarray(mesh.triangles).reshape(-1, 3, 3))
    except Exception as error:  # trimesh raises many types of exception on a damaged file
        raise MeshError(f"The file is truncated or damaged: {error!r}. Export it again.") from error
