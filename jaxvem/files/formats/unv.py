"""I-deas universal files, ``.unv``, as Salome, Gmsh and NX write them."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxvem.arrays.ragged import Indices, grouped
from jaxvem.files.raw_mesh import Z_AXIS, Numbering, RawMesh, checked_table, record_starts
from jaxvem.files.source import (
    FORTRAN_EXPONENTS,
    Cursor,
    check_count,
    decode_name,
    integers,
    load,
    parse_numbers,
    unix_lines,
    within,
)
from jaxvem.files.standard_cells import (
    HEXAHEDRON,
    LINE,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    WEDGE,
    Kind,
)
from jaxvem.runtime.errors import MeshError

_NODES, _ELEMENTS = (b"2411", b"781"), b"2412"
_UNITS = b"164"
_GROUPS = (b"2467", b"2477", b"2452", b"2435")
_OLDER = (b"15", b"71", b"780", b"752", b"2417", b"2429", b"2430", b"2432")
_NODE_ENTITY, _ELEMENT_ENTITY = 7, 8  # in a group
_HEADER = 6  # numbers before an element's nodes: label, type, three tables, count of nodes
_BEAMS, _BEAM_EXTRA = (
    (11, 21, 22, 23, 24, 31, 32),
    3,
)  # a beam has a line of its own before its nodes
_AXISYMMETRIC = range(81, 86)  # these elements lie in the xz plane, and turn about z

# By the number of nodes. Those of second order stand between the corners.
_POLYGONS = {
    3: TRIANGLE,
    4: QUADRILATERAL,
    6: TRIANGLE.with_corners_at(0, 2, 4),
    8: QUADRILATERAL.with_corners_at(0, 2, 4, 6),
}
_SOLIDS = {
    4: TETRAHEDRON,
    5: PYRAMID,
    6: WEDGE,
    8: HEXAHEDRON,
    10: TETRAHEDRON.with_corners_at(0, 2, 4, 9),
    13: PYRAMID.with_corners_at(0, 2, 4, 6, 12),
    15: WEDGE.with_corners_at(0, 2, 4, 9, 11, 13),
    20: HEXAHEDRON.with_corners_at(0, 2, 4, 6, 12, 14, 16, 18),
}


def read(path: Path) -> RawMesh:
    datasets = _datasets(load(path))

    def numbers(*wanted: bytes) -> np.ndarray:
        with within(f"dataset {wanted[0].decode()}"):
            bodies = (body for number, body in datasets if number in wanted)
            return parse_numbers(b"\n".join(bodies).translate(FORTRAN_EXPONENTS))

    nodes = numbers(*_NODES)
    if not len(nodes):
        raise MeshError("There is no dataset 2411 of nodes. The file is truncated or not UNV.")
    nodes = checked_table(nodes, len(nodes) // 7, 7, "nodes")  # label, 3 tables, coordinates
    raw, index = RawMesh(nodes[:, 4:]), Numbering(integers(nodes[:, 0], "node labels"), "node")
    ranks = _add_elements(raw, integers(numbers(_ELEMENTS), "elements"), index)
    for name, kinds, labels in (g for n, body in datasets if n in _GROUPS for g in _groups(body)):
        if (kinds == _ELEMENT_ENTITY).any():
            raw.add_group(name, ranks(labels[kinds == _ELEMENT_ENTITY]))
        else:
            raw.point_sets[name] = index(labels[kinds == _NODE_ENTITY])
    with within("dataset 164"):
        raw.unit = next((_unit(body) for number, body in datasets if number == _UNITS), None)
    raw.ignore("datasets of an older layout", (n.decode() for n, _ in datasets if n in _OLDER))
    return raw


def _datasets(data: bytes) -> list[tuple[bytes, bytes]]:
    """The number and the text of each. It stands between two lines of -1."""
    parts = re.split(rb"(?m)^[ \t]{0,4}-1[ \t]*$", unix_lines(data))
    if len(parts) % 2 == 0 or any(between.strip() for between in parts[::2]):
        raise MeshError("The file is truncated, or not UNV: a dataset is not between lines of -1.")
    pairs = (part.lstrip().partition(b"\n") for part in parts[1::2])
    return [(number.strip(), body) for number, _, body in pairs]


def _unit(body: bytes) -> float:
    """Return the unit in metres. The second line begins with the number of units in a metre."""
    factors = parse_numbers(body.partition(b"\n")[2].translate(FORTRAN_EXPONENTS), 2)
    if not len(factors) or not 0 < factors[0] < np.inf:
        raise MeshError("The factor for lengths must be a positive number.")
    return float(1 / factors[0])


def _kind(code: int, n_nodes: int) -> Kind:
    if code in _BEAMS:
        return LINE.with_corners_at(0, n_nodes - 1)
    if 41 <= code <= 96 and n_nodes in _POLYGONS:
        return _POLYGONS[n_nodes]
    if (101 <= code <= 119 or code == 312) and n_nodes in _SOLIDS:
        return _SOLIDS[n_nodes]
    raise MeshError(
        f"Element type {code} with {n_nodes} nodes is not supported. Mesh at order 1 or 2, without "
        "springs, masses or rigid elements."
    )


def _add_elements(raw: RawMesh, stream: Indices, index: Numbering) -> Numbering:
    """Gives the ranks of the elements, from their labels."""
    padded = np.r_[stream, np.zeros(_HEADER, dtype=np.int64)]
    codes, counts = padded[1:][: len(stream)], padded[_HEADER - 1 :][: len(stream)]
    lead = _HEADER + _BEAM_EXTRA * np.isin(codes, _BEAMS)
    starts = record_starts(np.where(counts > 0, lead + counts, 0), None, "elements")
    for code, of_type in grouped(codes[starts]):
        raw.axis = Z_AXIS if code in _AXISYMMETRIC else raw.axis
        for n_nodes, members in grouped(counts[starts[of_type]]):
            kind, first = _kind(code, n_nodes), starts[of_type[members]]
            table = stream[(first + lead[first])[:, None] + np.arange(n_nodes)]
            raw.add_elements(kind, index(table), of_type[members])
    return Numbering(stream[starts], "element")


def _groups(body: bytes) -> Iterator[tuple[str, Indices, Indices]]:
    """The name of each, and the kind and the label of its members."""
    cursor = Cursor(body)
    while heading := cursor.line():
        count = check_count(int(heading.split()[-1]), "members of a group")
        name = decode_name(cursor.line())
        kinds, labels, _, _ = cursor.numbers(4 * count, "i8", "group").reshape(count, 4).T
        yield name, kinds, labels
