"""Medit's ``.meshb``, read by meshio, and ``.mesh``, whose free-form text meshio misreads."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxvem.files.raw_mesh import RawMesh, checked_table
from jaxvem.files.source import check_count, integers, load, parse_numbers, unix_lines, within
from jaxvem.files.standard_cells import (
    HEXAHEDRON,
    LINE,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    WEDGE,
)
from jaxvem.files.through_meshio import read_with_meshio
from jaxvem.runtime.errors import MeshError

# The kind and the number of nodes of each element. Its reference number follows them.
_ELEMENTS = {
    "edges": (LINE, 2),
    "edgesp2": (LINE, 3),
    "triangles": (TRIANGLE, 3),
    "trianglesp2": (TRIANGLE, 6),
    "quadrilaterals": (QUADRILATERAL, 4),
    "quadrilateralsq2": (QUADRILATERAL, 9),
    "tetrahedra": (TETRAHEDRON, 4),
    "tetrahedrap2": (TETRAHEDRON, 10),
    "pyramids": (PYRAMID, 5),
    "pyramidsp2": (PYRAMID, 14),
    "prisms": (WEDGE, 6),
    "prismsp2": (WEDGE, 18),
    "hexahedra": (HEXAHEDRON, 8),
    "hexaedra": (HEXAHEDRON, 8),
    "hexahedraq2": (HEXAHEDRON, 27),
}
# Sections that guide a remesher, and hold neither cells nor names.
_HINTS = re.compile(
    r"required|corners|ridges|normal|tangent|subdomain|identifier|geometr|.*on(geometric)"
)
_KEYWORD = re.compile(rb"(?<!\S)(?!nan\b|inf\b)([A-Za-z]\w*)(?!\S)")


def read(path: Path) -> RawMesh:
    if ".meshb" in path.name.lower():
        return read_with_meshio(load(path, text=False), "medit", ".meshb", "medit:ref")
    sections = _sections(load(path))
    ends = sections.pop("end", None) is not None
    (dimension,) = integers(parse_numbers(sections.pop("dimension", b"3")), "dimension")
    raw, count = (
        RawMesh(_table(sections.pop("vertices", b"0"), dimension + 1, "Vertices")[:, :-1]),
        0,
    )
    for keyword, body in sections.items():
        if keyword in _ELEMENTS:
            kind, n_nodes = _ELEMENTS[keyword]
            table = integers(_table(body, n_nodes + 1, keyword), keyword)
            ranks, count = count + np.arange(len(table)), count + len(table)
            raw.add_elements(kind, table[:, :-1] - 1, ranks)
            raw.add_markers(ranks, table[:, -1])
        elif keyword.startswith(("tetrahedra", "pyramids", "prisms", "hexahedra", "polyhedra")):
            raise MeshError(f"The section {keyword!r} is not supported. Mesh at order 1 or 2.")
    if not ends:
        raw.notices.append("found no End, so the file may be truncated")
    raw.ignore("sections", (k for k in sections if k not in _ELEMENTS and not _HINTS.match(k)))
    return raw


def _sections(data: bytes) -> dict[str, bytes]:
    """The text after each keyword, which is put in lower case."""
    head, *parts = _KEYWORD.split(re.sub(rb"#[^\n]*", b"", unix_lines(data)))
    keywords = [keyword.decode().lower() for keyword in parts[::2]]
    if head.strip() or keywords[:1] != ["meshversionformatted"]:
        advice = " Export an MFEM mesh as .vtk." if b"MFEM" in data[:20] else ""
        raise MeshError(
            f"This is not a Medit file: it does not begin with MeshVersionFormatted.{advice}"
        )
    keywords = keywords[1 : keywords.index("end") + 1 if "end" in keywords else None]
    if len(set(keywords)) < len(keywords):
        raise MeshError("A section stands twice. The file is damaged.")
    return dict(zip(keywords, parts[3::2], strict=False))


def _table(body: bytes, width: int, what: str) -> Float[np.ndarray, "rows width"]:
    with within(what):
        numbers = parse_numbers(body)
    count = check_count(int(integers(numbers[:1], what).sum()), what)
    return checked_table(numbers[1:], count, width, what)
