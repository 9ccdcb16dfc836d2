"""This module reads I-deas universal files, ``.unv``, as Salome, Gmsh and NX write them."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxvem.arrays.ragged import Indices, group_by_key
from jaxvem.errors import MeshError
from jaxvem.files import source
from jaxvem.files import standard_cells as standard
from jaxvem.files.raw_mesh import Z_AXIS, LabelIndex, RawMesh, checked_table, record_starts
from jaxvem.files.source import FORTRAN_EXPONENTS, Cursor
from jaxvem.files.standard_cells import ElementType

_NODES, _ELEMENTS = (b"2411", b"781"), b"2412"
_UNITS = b"164"
_GROUPS = (b"2467", b"2477", b"2452", b"2435")
_OBSOLETE = (b"15", b"71", b"780", b"752", b"2417", b"2429", b"2430", b"2432")
_NODE_ENTITY, _ELEMENT_ENTITY = 7, 8  # the codes for the two kinds of member in a group
_HEADER = 6  # an element starts with a label, a type, three property numbers and a node count
_BEAMS = (11, 21, 22, 23, 24, 31, 32)
_BEAM_EXTRA = 3  # a beam has this many more numbers before its nodes
_AXISYMMETRIC = range(81, 86)  # these elements lie in the xz plane, and revolve about z

# These tables are keyed by the number of nodes. Mid-edge nodes are listed between the corners.
_POLYGONS = {
    3: standard.TRIANGLE,
    4: standard.QUADRILATERAL,
    6: standard.TRIANGLE.with_corners_at(0, 2, 4),
    8: standard.QUADRILATERAL.with_corners_at(0, 2, 4, 6),
}
_SOLIDS = {
    4: standard.TETRAHEDRON,
    5: standard.PYRAMID,
    6: standard.WEDGE,
    8: standard.HEXAHEDRON,
    10: standard.TETRAHEDRON.with_corners_at(0, 2, 4, 9),
    13: standard.PYRAMID.with_corners_at(0, 2, 4, 6, 12),
    15: standard.WEDGE.with_corners_at(0, 2, 4, 9, 11, 13),
    20: standard.HEXAHEDRON.with_corners_at(0, 2, 4, 6, 12, 14, 16, 18),
}


def read(path: Path) -> RawMesh:
    """Read the nodes, elements, groups and unit of length of a universal file."""
    datasets = _datasets(source.load(path))

    def numbers(*wanted: bytes) -> np.ndarray:
        """Parse the datasets with any of these numbers into one flat array."""
        with source.error_context(f"dataset {wanted[0].decode()}"):
            bodies = (body for number, body in datasets if number in wanted)
            return source.parse_numbers(b"\n".join(bodies).translate(FORTRAN_EXPONENTS))

    nodes = numbers(*_NODES)
    if not len(nodes):
        raise MeshError("There is no dataset 2411 of nodes. The file is truncated or not UNV.")
    # A node has a label, two coordinate systems, a colour and three coordinates.
    nodes = checked_table(nodes, len(nodes) // 7, 7, "nodes")
    raw = RawMesh(nodes[:, 4:])
    index = LabelIndex(source.integers(nodes[:, 0], "node labels"), "node")
    element_index = _add_elements(raw, source.integers(numbers(_ELEMENTS), "elements"), index)
    for name, kinds, labels in (g for n, body in datasets if n in _GROUPS for g in _groups(body)):
        if (kinds == _ELEMENT_ENTITY).any():
            raw.add_group(name, element_index(labels[kinds == _ELEMENT_ENTITY]))
        else:
            raw.point_sets[name] = index(labels[kinds == _NODE_ENTITY])
    with source.error_context("dataset 164"):
        raw.unit = next((_parse_unit(body) for number, body in datasets if number == _UNITS), None)
    raw.ignore("datasets of an older layout", (n.decode() for n, _ in datasets if n in _OBSOLETE))
    return raw


def _datasets(data: bytes) -> list[tuple[bytes, bytes]]:
    """Return the number and the text of each dataset. A dataset lies between two lines of "-1"."""
    parts = re.split(rb"(?m)^[ \t]{0,4}-1[ \t]*$", source.to_lf(data))
    if len(parts) % 2 == 0 or any(between.strip() for between in parts[::2]):
        raise MeshError("The file is truncated, or not UNV: a dataset is not between lines of -1.")
    pairs = (part.lstrip().partition(b"\n") for part in parts[1::2])
    return [(number.strip(), body) for number, _, body in pairs]


def _parse_unit(body: bytes) -> float:
    """Return dataset 164's unit in metres. Its second line begins with the units per metre."""
    factors = source.parse_numbers(body.partition(b"\n")[2].translate(FORTRAN_EXPONENTS), 2)
    if not len(factors) or not 0 < factors[0] < np.inf:
        raise MeshError("The factor for lengths must be a positive number.")
    return float(1 / factors[0])


def _element_type(code: int, n_nodes: int) -> ElementType:
    """Return the element type for a UNV type code and a number of nodes."""
    if code in _BEAMS:
        return standard.LINE.with_corners_at(0, n_nodes - 1)
    # The code says only whether the element is a surface or a solid. Its nodes give its shape.
    if 41 <= code <= 96 and n_nodes in _POLYGONS:
        return _POLYGONS[n_nodes]
    if (101 <= code <= 119 or code == 312) and n_nodes in _SOLIDS:
        return _SOLIDS[n_nodes]
    raise MeshError(
        f"Element type {code} with {n_nodes} nodes is not supported. Mesh at order 1 or 2, without "
        "springs, masses or rigid elements."
    )


def _add_elements(raw: RawMesh, stream: Indices, index: LabelIndex) -> LabelIndex:
    """Add the elements of dataset 2412, and return the map from their labels to their IDs.

    An axisymmetric element also sets ``raw.axis``.
    """
    # For every position, find the type code and node count of an element that would start there.
    padded = np.r_[stream, np.zeros(_HEADER, dtype=np.int64)]
    codes, counts = padded[1:][: len(stream)], padded[_HEADER - 1 :][: len(stream)]
    prefix = _HEADER + _BEAM_EXTRA * np.isin(codes, _BEAMS)
    starts = record_starts(np.where(counts > 0, prefix + counts, 0), None, "elements")
    for code, of_type in group_by_key(codes[starts]):
        raw.axis = Z_AXIS if code in _AXISYMMETRIC else raw.axis
        for n_nodes, members in group_by_key(counts[starts[of_type]]):
            kind, first = _element_type(code, n_nodes), starts[of_type[members]]
            table = stream[(first + prefix[first])[:, None] + np.arange(n_nodes)]
            raw.add_elements(kind, index(table), of_type[members])
    return LabelIndex(stream[starts], "element")


def _groups(body: bytes) -> Iterator[tuple[str, Indices, Indices]]:
    """Yield the name of each group in a dataset, with its members' entity codes and labels."""
    cursor = Cursor(body)
    while heading := cursor.read_line():
        count = source.check_count(int(heading.split()[-1]), "members of a group")
        name = source.decode_name(cursor.read_line())
        kinds, labels, _, _ = cursor.read_numbers(4 * count, "i8", "group").reshape(count, 4).T
        yield name, kinds, labels
