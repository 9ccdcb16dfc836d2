"""Gmsh's MSH 2.2 and 4.1, as text or binary.

Gmsh's own library is under the GPL, and meshio loses the groups of many valid files.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxvem.arrays.ragged import Indices, Ragged, first_equal, joined
from jaxvem.files.raw_mesh import Numbering, RawMesh, record_starts
from jaxvem.files.source import Cursor, check_count, decode_name, integers
from jaxvem.files.standard_cells import (
    HEXAHEDRON,
    LINE,
    POINT,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    WEDGE,
)
from jaxvem.runtime.errors import MeshError

_FAMILIES = {  # the number of nodes of each type of element. The corners come first.
    POINT: {15: 1},
    LINE: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    TRIANGLE: {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    QUADRILATERAL: {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12},
    TETRAHEDRON: {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    HEXAHEDRON: {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    WEDGE: {6: 6, 13: 18, 18: 15, 90: 40},
    PYRAMID: {7: 5, 14: 14, 19: 13, 118: 30},
}
_TYPES = {code: (kind, n) for kind, sizes in _FAMILIES.items() for code, n in sizes.items()}

_Tag = tuple[int, int]  # the dimension and the number of an entity or a physical group


class _Block(NamedTuple):
    code: int
    nodes: np.ndarray
    ranks: Indices
    groups: list[int]


def parse(data: bytes) -> RawMesh:
    cursor, modern, size = _open(data)
    names: dict[_Tag, str] = {}
    entities: dict[_Tag, list[int]] = {}
    nodes, blocks = None, None
    for section, stop in _sections(cursor):
        if section == "PhysicalNames":
            text = cursor.raw(stop - cursor.position, "names")
            found = re.findall(rb'^[ \t]*(\d)[ \t]+(\d+)[ \t]+"(.*)"', text, re.MULTILINE)
            names = {(int(dim), int(tag)): decode_name(name) for dim, tag, name in found}
        elif section == "PartitionedEntities":
            raise cursor.error("the mesh is partitioned. Save it from Gmsh in one piece.")
        elif section == "Entities" and modern:
            entities = _entity_groups(cursor, size)
        elif section == "Nodes":
            nodes = _nodes_4(cursor, size) if modern else _nodes_2(cursor)
        elif section == "ParametricNodes":
            nodes = _parametric_nodes(cursor)
        elif section == "Elements":
            blocks = list(_elements_4(cursor, size, entities) if modern else _elements_2(cursor))
        else:
            cursor.position = stop
    if nodes is None or blocks is None:
        raise MeshError("The file is truncated: it needs both $Nodes and $Elements.")
    raw = RawMesh(nodes[1])
    _add_blocks(raw, blocks, Numbering(nodes[0], "node"), names, may_repeat=not modern)
    advice = "" if modern else "; turn off Mesh.SaveAll, or save as MSH 4.1"
    lost = [name for name in names.values() if name not in raw.groups]
    raw.ignore(f"physical groups that the file gives no elements or faces{advice}", lost)
    return raw


def _sections(cursor: Cursor) -> Iterator[tuple[str, int]]:
    """The name of each, and where it ends. The caller moves the cursor there."""
    while heading := cursor.line():
        if not heading.startswith(b"$"):
            raise cursor.error(f"expected a section such as $Nodes, found {heading[:30]!r}.")
        section, end = heading[1:].decode("ascii", "replace")[:40], b"$End" + heading[1:]
        stop = cursor.data.find(end, cursor.position)
        if stop < 0:
            raise cursor.error(f"the file is truncated: ${section} has no $End{section}.")
        yield section, stop
        if cursor.line() != end:
            raise cursor.error(f"expected $End{section}. A count in that section is wrong.")


def _add_blocks(
    raw: RawMesh, blocks: list[_Block], index: Numbering, names: dict[_Tag, str], may_repeat: bool
) -> None:
    """MSH 2.2 repeats an element for each physical group that holds it."""
    for code in dict.fromkeys(block.code for block in blocks):
        kind, same = _TYPES[code][0], [block for block in blocks if block.code == code]
        table = index(np.concatenate([block.nodes[:, : kind.n_corners] for block in same]))
        ranks = joined([block.ranks for block in same])
        first = first_equal(Ragged.from_table(table)) if may_repeat else np.arange(len(table))
        once = first == np.arange(len(table))
        raw.add_elements(kind, table[once], ranks[once])
        ends = np.cumsum([len(block.ranks) for block in same])
        for block, members in zip(same, np.split(ranks[first], ends[:-1]), strict=True):
            for tag in block.groups:
                raw.add_group(names.get((kind.dimension, tag)) or f"#{tag}", members)


def _open(data: bytes) -> tuple[Cursor, bool, str]:
    """A cursor after the format section, whether it is version 4.1, and the type of a size."""
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \t]*(?:\r\n?|\n)", data)
    if header is None:
        raise MeshError(
            "There is no $MeshFormat section: this is neither a Gmsh 2.2 or 4.1 file, nor Fluent's."
        )
    version = header[1].decode("ascii", "replace")
    if not re.fullmatch(r"2(\.[012]0*)?|4\.10*", version):
        raise MeshError(f"MSH version {version} is not supported. Save it as 4.1 or 2.2.")
    order = "<" if data[header.end() : header.end() + 1] == b"\x01" else ">"
    cursor = Cursor(data, order if header[2] == b"1" else None)
    cursor.position = cursor.data.find(b"$EndMeshFormat")
    if cursor.position < 0:
        raise MeshError("The file is truncated: $MeshFormat has no $EndMeshFormat.")
    cursor.line()
    return cursor, version.startswith("4"), "u" + header[3].decode()


def _entity_groups(cursor: Cursor, size: str) -> dict[_Tag, list[int]]:
    """The physical groups of each entity."""
    entities = {}
    for dimension, count in enumerate(cursor.numbers(4, size, "entities")):
        for _ in range(check_count(count, "entities")):
            tag = int(cursor.numbers(1, "i4", "entities")[0])
            cursor.numbers(6 if dimension else 3, "f8", "entities")
            groups = cursor.numbers(cursor.count(size, "physical tags"), "i4", "entities")
            if dimension:
                cursor.numbers(cursor.count(size, "bounding entities"), "i4", "entities")
            entities[dimension, tag] = abs(groups).tolist()  # a minus sign only reverses it
    return entities


def _nodes_4(cursor: Cursor, size: str) -> tuple[Indices, np.ndarray]:
    tags, points = [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))]
    n_blocks, total, _, _ = cursor.numbers(4, size, "nodes")
    check_count(total, "nodes")
    for _ in range(check_count(n_blocks, "blocks of nodes")):
        dimension, _, parametric = cursor.numbers(3, "i4", "nodes").tolist()
        count, width = cursor.count(size, "nodes"), 3 + (dimension if parametric else 0)
        tags.append(cursor.numbers(count, size, "nodes"))
        points.append(cursor.numbers(count * width, "f8", "nodes").reshape(count, width)[:, :3])
    if (count := sum(map(len, tags))) != total:
        raise cursor.error(f"$Nodes declares {total} nodes, but holds {count}.")
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(cursor: Cursor, size: str, entities: dict[_Tag, list[int]]) -> Iterator[_Block]:
    n_blocks, total, _, _ = cursor.numbers(4, size, "elements")
    check_count(total, "elements")
    done = 0
    for _ in range(check_count(n_blocks, "blocks of elements")):
        dimension, entity, code = cursor.numbers(3, "i4", "elements").tolist()
        count, width = cursor.count(size, "elements"), 1 + _size(code)
        table = cursor.numbers(count * width, size, "elements").reshape(count, width)
        yield _Block(
            code, table[:, 1:], done + np.arange(count), entities.get((dimension, entity), [])
        )
        done += count
    if done != total:
        raise cursor.error(f"$Elements declares {total} elements, but holds {done}.")


def _nodes_2(cursor: Cursor) -> tuple[Indices, np.ndarray]:
    count = _declared(cursor, "nodes")
    if order := cursor.byte_order:
        record = np.dtype([("tag", order + "i4"), ("x", order + "f8", 3)])
        nodes = np.frombuffer(cursor.raw(count * record.itemsize, "nodes"), record)
        return nodes["tag"].astype(np.int64), nodes["x"].astype(np.float64)
    table = cursor.numbers(4 * count, "f8", "nodes").reshape(count, 4)
    return integers(table[:, 0], "node tags"), table[:, 1:]


def _parametric_nodes(cursor: Cursor) -> tuple[Indices, np.ndarray]:
    """Each is a tag, a point, its entity's dimension and tag, and up to two parameters."""
    count, stream = _declared(cursor, "nodes"), _stream(cursor, "nodes", b"$EndParametricNodes")
    real = 2 if cursor.byte_order else 1  # the entries of the stream that a real number takes
    dimensions = np.roll(stream, -1 - 3 * real)
    n_reals = 3 + (dimensions == 1) + 2 * (dimensions == 2)
    starts = record_starts(3 + real * n_reals, count, "nodes")
    points = stream[starts[:, None] + 1 + np.arange(3 * real)]
    if order := cursor.byte_order:
        points = points.astype(order + "i4").view(order + "f8").astype(np.float64)
    return integers(stream[starts], "node tags"), points


def _stream(cursor: Cursor, what: str, end: bytes) -> np.ndarray:
    """Read the rest of a section of MSH 2.2: its text numbers, or its bytes as 32-bit integers."""
    if cursor.byte_order:
        n_words = (cursor.data.find(end, cursor.position) - cursor.position) // 4
        return cursor.numbers(n_words, "i4", what)
    return cursor.rest(what, end)


def _elements_2(cursor: Cursor) -> Iterator[_Block]:
    total = _declared(cursor, "elements")
    stream = integers(_stream(cursor, "elements", b"$EndElements"), "elements")
    # Where each element's nodes start, by type and physical group.
    found: dict[tuple[int, int], list[int]] = {}
    numbers, at, done = stream.data, 0, 0
    while at + 3 < len(stream):
        if cursor.byte_order:  # type, count, number of tags; then label, tags, nodes for each
            code, count, n_tags = numbers[at : at + 3]
            at, lead = at + 3, 1
        else:  # label, type, number of tags, tags, nodes
            code, count, n_tags, lead = numbers[at + 1], 1, numbers[at + 2], 3
        width = lead + n_tags + _size(code)
        if n_tags < 0 or count < 0 or at + count * width > len(stream):
            break
        for _ in range(count):
            group = numbers[at + lead] if n_tags else 0
            found.setdefault((code, group), []).append(at + lead + n_tags)
            at += width
        done += count
    if (done, at) != (total, len(stream)):
        raise cursor.error(f"$Elements declares {total} elements, but breaks off after {done}.")
    for (code, group), places in found.items():
        starts = np.array(places)
        nodes = stream[starts[:, None] + np.arange(_size(code))]
        yield _Block(code, nodes, starts, [abs(group)] if group else [])


def _declared(cursor: Cursor, what: str) -> int:
    line = cursor.line()
    if not line.isdigit():
        raise cursor.error(f"expected the number of {what}, found {line[:30]!r}.")
    return check_count(int(line), what)


def _size(code: int) -> int:
    if code not in _TYPES:
        raise MeshError(f"Element type {code} is not supported. Mesh at order 1 or 2.")
    return _TYPES[code][1]
