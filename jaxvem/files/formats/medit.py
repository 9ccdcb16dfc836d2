"""This module reads Medit's binary ``.meshb`` through meshio, and parses ``.mesh`` itself.

meshio misreads the free-form text of ``.mesh`` files.
"""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxvem.errors import MeshError
from jaxvem.files import standard_cells as standard
from jaxvem.files.raw_mesh import RawMesh, checked_table
from jaxvem.files.source import check_count, error_context, integers, load, parse_numbers, to_lf
from jaxvem.files.through_meshio import read_with_meshio

# This gives each section's element type and node count. A reference number follows the nodes.
_ELEMENTS = {
    "edges": (standard.LINE, 2),
    "edgesp2": (standard.LINE, 3),
    "triangles": (standard.TRIANGLE, 3),
    "trianglesp2": (standard.TRIANGLE, 6),
    "quadrilaterals": (standard.QUADRILATERAL, 4),
    "quadrilateralsq2": (standard.QUADRILATERAL, 9),
    "tetrahedra": (standard.TETRAHEDRON, 4),
    "tetrahedrap2": (standard.TETRAHEDRON, 10),
    "pyramids": (standard.PYRAMID, 5),
    "pyramidsp2": (standard.PYRAMID, 14),
    "prisms": (standard.WEDGE, 6),
    "prismsp2": (standard.WEDGE, 18),
    "hexahedra": (standard.HEXAHEDRON, 8),
    "hexaedra": (standard.HEXAHEDRON, 8),
    "hexahedraq2": (standard.HEXAHEDRON, 27),
}
# These sections guide a remesher and hold neither cells nor names, so they are skipped silently.
_HINTS = re.compile(
    r"required|corners|ridges|normal|tangent|subdomain|identifier|geometr|.*on(geometric)"
)
_KEYWORD = re.compile(rb"(?<!\S)(?!nan\b|inf\b)([A-Za-z]\w*)(?!\S)")


def read(path: Path) -> RawMesh:
    """Read a Medit file.

    The elements with the reference number n form the group "#n", but those with 0 form no group.
    """
    if ".meshb" in path.name.lower():
        return read_with_meshio(load(path, text=False), "medit", ".meshb", "medit:ref")
    sections = _sections(load(path))
    has_end = sections.pop("end", None) is not None
    (dimension,) = integers(parse_numbers(sections.pop("dimension", b"3")), "dimension")
    vertices = _parse_table(sections.pop("vertices", b"0"), dimension + 1, "Vertices")
    raw, count = RawMesh(vertices[:, :-1]), 0
    for keyword, body in sections.items():
        if keyword in _ELEMENTS:
            kind, n_nodes = _ELEMENTS[keyword]
            table = integers(_parse_table(body, n_nodes + 1, keyword), keyword)
            ids, count = count + np.arange(len(table)), count + len(table)
            raw.add_elements(kind, table[:, :-1] - 1, ids)
            raw.add_markers(ids, table[:, -1])
        elif keyword.startswith(("tetrahedra", "pyramids", "prisms", "hexahedra", "polyhedra")):
            raise MeshError(f"The section {keyword!r} is not supported. Mesh at order 1 or 2.")
    if not has_end:
        raw.notices.append("found no End, so the file may be truncated")
    raw.ignore("sections", (k for k in sections if k not in _ELEMENTS and not _HINTS.match(k)))
    return raw


def _sections(data: bytes) -> dict[str, bytes]:
    """Return the text that follows each keyword, keyed by the keyword in lower case."""
    head, *parts = _KEYWORD.split(re.sub(rb"#[^\n]*", b"", to_lf(data)))
    keywords = [keyword.decode().lower() for keyword in parts[::2]]
    if head.strip() or keywords[:1] != ["meshversionformatted"]:
        advice = " Export an MFEM mesh as .vtk." if b"MFEM" in data[:20] else ""
        raise MeshError(
            f"This is not a Medit file: it does not begin with MeshVersionFormatted.{advice}"
        )
    keywords = keywords[1 : keywords.index("end") + 1 if "end" in keywords else None]
    if len(set(keywords)) < len(keywords):
        raise MeshError("A section appears twice. The file is damaged.")
    return dict(zip(keywords, parts[3::2], strict=False))


def _parse_table(body: bytes, width: int, what: str) -> Float[np.ndarray, "rows width"]:
    """Parse a section that consists of a count and then that many rows of ``width`` numbers."""
    with error_context(what):
        numbers = parse_numbers(body)
    count = check_count(int(integers(numbers[:1], what).sum()), what)
    return checked_table(numbers[1:], count, width, what)
