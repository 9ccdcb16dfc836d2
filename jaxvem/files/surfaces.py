"""Triangulated surfaces: STL, with the names of its solids, and OBJ and PLY through trimesh."""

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
STL_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
_SOLID = re.compile(rb"^[ \t]*solid\b[ \t]*(.*)$", re.MULTILINE | re.IGNORECASE)
_END = re.compile(rb"^[ \t]*end[ \t]*solid", re.MULTILINE | re.IGNORECASE)
_VERTEX = re.compile(rb"\bvertex\s+(\S+\s+\S+\s+\S+)", re.IGNORECASE)
_FACET = re.compile(rb"\bfacet\s+normal", re.IGNORECASE)
_TEXT_PLY = re.compile(rb"ply\s+format\s+ascii")
_PLY_START = 1024  # bytes, which hold those three words in any encoding


class Triangles(NamedTuple):
    corners: Float[np.ndarray, "triangles 3 3"]
    names: tuple[str, ...]  # of the solids, which may be empty or repeat
    solids: Int[np.ndarray, " triangles"]


def read_surface(path: Path) -> Triangles:
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise MeshError(f"A surface needs one of the extensions {', '.join(SUFFIXES)}.")
    data = load(path, text=False)
    surface = _stl(data) if suffix == ".stl" else _through_trimesh(data, suffix[1:])
    if not len(surface.corners):
        raise MeshError("The file has no triangles. Export a closed surface, and not only points.")
    if len(bad := np.flatnonzero(~np.isfinite(surface.corners).all(axis=(1, 2)))):
        raise MeshError(f"Triangle {bad[0]} has a NaN or infinite coordinate. Export it again.")
    return surface


def _unnamed(corners: Float[np.ndarray, "triangles 3 3"]) -> Triangles:
    return Triangles(corners.astype(np.float64), ("",), np.zeros(len(corners), dtype=np.int64))


def _stl(data: bytes) -> Triangles:
    """The title of a binary file may begin with "solid" too, so its length decides."""
    count = int.from_bytes(data[STL_HEADER - 4 : STL_HEADER], "little")
    spare = len(data) - STL_HEADER - count * STL_TRIANGLE.itemsize
    if 0 <= spare < STL_TRIANGLE.itemsize:
        return _unnamed(np.frombuffer(data, STL_TRIANGLE, count, STL_HEADER)["corners"])
    text = _plain_text(data)
    if b"\0" in text.rstrip(b"\0") or not _SOLID.search(text):
        raise MeshError(
            f"It is no text STL, and as a binary one it declares {count:,} triangles but has "
            f"{len(data):,} bytes. The file is truncated or damaged: export it again."
        )
    _, *pieces = _SOLID.split(text)
    names = tuple(name.strip().decode(errors="replace") for name in pieces[::2])
    solids = [_stl_solid(*solid) for solid in zip(names, pieces[1::2], strict=True)]
    labels = np.repeat(np.arange(len(solids)), [len(solid) for solid in solids])
    return Triangles(np.concatenate(solids), names, labels)


def _stl_solid(name: str, text: bytes) -> Float[np.ndarray, "triangles 3 3"]:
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


def _plain_text(data: bytes) -> bytes:
    """Valid UTF-8 with LF line ends. Only comments and names can lose a character."""
    return decode_text(data, "replace").encode()


def _through_trimesh(data: bytes, kind: str) -> Triangles:
    import trimesh  # it takes as long to import as the rest of the package

    if kind == "obj":
        data = re.sub(rb"(?m)^[ \t]+", b"", _plain_text(data)).replace(b"\t", b" ")
    elif _TEXT_PLY.match(_plain_text(data[:_PLY_START])):
        data = _plain_text(data)
    try:
        mesh = trimesh.load_mesh(io.BytesIO(data), kind, process=False, skip_materials=True)
        return _unnamed(np.asarray(mesh.triangles).reshape(-1, 3, 3))
    except Exception as error:  # it raises a dozen kinds on damaged bytes
        raise MeshError(f"The file is truncated or damaged: {error!r}. Export it again.") from error
