"""This module reads Gmsh's MSH 2.2 and 4.1, as text or binary.

Gmsh's own library is under the GPL, and meshio loses the groups of many valid files.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxvem.arrays.ragged import Indices, Ragged, concat_indices, match_polygons
from jaxvem.errors import MeshError
from jaxvem.files import standard_cells as standard
from jaxvem.files.raw_mesh import LabelIndex, RawMesh, record_starts
from jaxvem.files.source import Cursor, check_count, decode_name, integers

# This gives the number of nodes for each Gmsh element code. Corner nodes come first.
_NODE_COUNTS = {
    standard.POINT: {15: 1},
    standard.LINE: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    standard.TRIANGLE: {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    standard.QUADRILATERAL: {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12},
    standard.TETRAHEDRON: {4: 4, 11: 10, 29: 20, 30: 35, 31: 56},
    standard.HEXAHEDRON: {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    standard.WEDGE: {6: 6, 13: 18, 18: 15, 90: 40},
    standard.PYRAMID: {7: 5, 14: 14, 19: 13, 118: 30},
}
_TYPES = standard.ElementCodes(_NODE_COUNTS)

_Tag = tuple[int, int]  # the dimension and the number of an entity or a physical group


class _Block(NamedTuple):
    """A block holds elements of one type code that are in the same physical groups."""

    code: int
    nodes: np.ndarray
    ids: Indices
    groups: list[int]  # the tags of the physical groups that contain these elements


def parse(data: bytes) -> RawMesh:
    """Parse a Gmsh file. Each physical group keeps its name, or is called "#n" after its tag."""
    cursor, is_v4, size_t = _read_format(data)
    names: dict[_Tag, str] = {}
    entities: dict[_Tag, list[int]] = {}
    nodes, blocks = None, None
    for section, stop in _sections(cursor):
        if section == "PhysicalNames":
            text = cursor.read_bytes(stop - cursor.position, "names")
            found = re.findall(rb'^[ \t]*(\d)[ \t]+(\d+)[ \t]+"(.*)"', text, re.MULTILINE)
            names = {(int(dim), int(tag)): decode_name(name) for dim, tag, name in found}
        elif section == "PartitionedEntities":
            raise cursor.error("the mesh is partitioned. Save it from Gmsh without partitions.")
        elif section == "Entities" and is_v4:
            entities = _entity_groups(cursor, size_t)
        elif section == "Nodes":
            nodes = _read_nodes_v4(cursor, size_t) if is_v4 else _read_nodes_v2(cursor)
        elif section == "ParametricNodes":
            nodes = _parametric_nodes(cursor)
        elif section == "Elements":
            blocks = list(_elements_v4(cursor, size_t, entities) if is_v4 else _elements_v2(cursor))
        else:
            cursor.position = stop
    if nodes is None or blocks is None:
        raise MeshError("The file is truncated: it needs both $Nodes and $Elements.")
    raw = RawMesh(nodes[1])
    _add_blocks(raw, blocks, LabelIndex(nodes[0], "node"), names, may_repeat=not is_v4)
    advice = "" if is_v4 else "; turn off Mesh.SaveAll, or save as MSH 4.1"
    empty = [name for name in names.values() if name not in raw.groups]
    raw.ignore(f"physical groups that the file gives no elements or faces{advice}", empty)
    return raw


def _sections(cursor: Cursor) -> Iterator[tuple[str, int]]:
    """Yield the name of each section and the offset of its end marker.

    The caller must consume the section, or move the cursor to that offset, before taking the next.
    """
    while heading := cursor.read_line():
        if not heading.startswith(b"$"):
            raise cursor.error(f"expected a section such as $Nodes, found {heading[:30]!r}.")
        section, end = heading[1:].decode("ascii", "replace")[:40], b"$End" + heading[1:]
        stop = cursor.data.find(end, cursor.position)
        if stop < 0:
            raise cursor.error(f"the file is truncated: ${section} has no $End{section}.")
        yield section, stop
        if cursor.read_line() != end:
            raise cursor.error(f"expected $End{section}. A count in that section is wrong.")


def _add_blocks(
    raw: RawMesh, blocks: list[_Block], index: LabelIndex, names: dict[_Tag, str], may_repeat: bool
) -> None:
    """Add the elements and their physical groups to the mesh.

    MSH 2.2 repeats an element for each group that contains it. With ``may_repeat``, only the first
    copy is added, and all the groups refer to that.

    ``index`` maps node tags to points, and ``names`` holds the physical groups' names.
    """
    for code in dict.fromkeys(block.code for block in blocks):
        kind, of_type = _TYPES[code][0], [block for block in blocks if block.code == code]
        table = index(np.concatenate([block.nodes[:, : kind.n_corners] for block in of_type]))
        ids = concat_indices([block.ids for block in of_type])
        first = match_polygons(Ragged.from_table(table)) if may_repeat else np.arange(len(table))
        is_first = first == np.arange(len(table))
        raw.add_elements(kind, table[is_first], ids[is_first])
        ends = np.cumsum([len(block.ids) for block in of_type])
        for block, members in zip(of_type, np.split(ids[first], ends[:-1]), strict=True):
            for tag in block.groups:
                raw.add_group(names.get((kind.dimension, tag)) or f"#{tag}", members)


def _read_format(data: bytes) -> tuple[Cursor, bool, str]:
    """Parse the $MeshFormat section.

    Return a cursor just after it, whether the version is 4.1, and NumPy's type code for the file's
    ``size_t``.
    """
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \t]*(?:\r\n?|\n)", data)
    if header is None:
        raise MeshError(
            "There is no $MeshFormat section: this is neither a Gmsh 2.2 or 4.1 file, nor Fluent's."
        )
    version = header[1].decode("ascii", "replace")
    if not re.fullmatch(r"2(\.[012]0*)?|4\.10*", version):
        raise MeshError(f"MSH version {version} is not supported. Save it as 4.1 or 2.2.")
    # In a binary file, the integer 1 follows the header, and so shows the byte order.
    order = "<" if data[header.end() : header.end() + 1] == b"\x01" else ">"
    cursor = Cursor(data, order if header[2] == b"1" else None)
    cursor.position = cursor.data.find(b"$EndMeshFormat")
    if cursor.position < 0:
        raise MeshError("The file is truncated: $MeshFormat has no $EndMeshFormat.")
    cursor.read_line()
    return cursor, version.startswith("4"), "u" + header[3].decode()


def _entity_groups(cursor: Cursor, size_t: str) -> dict[_Tag, list[int]]:
    """Read the $Entities section of MSH 4.1, and return the physical groups of each entity."""
    entities = {}
    for dimension, count in enumerate(cursor.read_numbers(4, size_t, "entities")):
        for _ in range(check_count(count, "entities")):
            tag = int(cursor.read_numbers(1, "i4", "entities")[0])
            cursor.read_numbers(6 if dimension else 3, "f8", "entities")  # skip the bounding box
            n_groups = cursor.read_count(size_t, "physical tags")
            groups = cursor.read_numbers(n_groups, "i4", "entities")
            if dimension:
                n_bounding = cursor.read_count(size_t, "bounding entities")
                cursor.read_numbers(n_bounding, "i4", "entities")
            entities[dimension, tag] = abs(groups).tolist()  # a minus sign only reverses it
    return entities


def _read_nodes_v4(cursor: Cursor, size_t: str) -> tuple[Indices, np.ndarray]:
    """Read the tags and the coordinates of the nodes in MSH 4.1."""
    tags, points = [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))]
    n_blocks, total, _, _ = cursor.read_numbers(4, size_t, "nodes")
    check_count(total, "nodes")
    for _ in range(check_count(n_blocks, "blocks of nodes")):
        dimension, _, parametric = cursor.read_numbers(3, "i4", "nodes").tolist()
        count, width = cursor.read_count(size_t, "nodes"), 3 + (dimension if parametric else 0)
        tags.append(cursor.read_numbers(count, size_t, "nodes"))
        table = cursor.read_numbers(count * width, "f8", "nodes").reshape(count, width)
        points.append(table[:, :3])
    if (count := sum(map(len, tags))) != total:
        raise cursor.error(f"$Nodes declares {total} nodes, but holds {count}.")
    return np.concatenate(tags), np.concatenate(points)


def _elements_v4(cursor: Cursor, size_t: str, entities: dict[_Tag, list[int]]) -> Iterator[_Block]:
    """Yield the blocks of elements in MSH 4.1, each with the physical groups of its entity."""
    n_blocks, total, _, _ = cursor.read_numbers(4, size_t, "elements")
    check_count(total, "elements")
    n_read = 0
    for _ in range(check_count(n_blocks, "blocks of elements")):
        dimension, entity, code = cursor.read_numbers(3, "i4", "elements").tolist()
        count, width = cursor.read_count(size_t, "elements"), 1 + _TYPES[code][1]
        table = cursor.read_numbers(count * width, size_t, "elements").reshape(count, width)
        groups = entities.get((dimension, entity), [])
        yield _Block(code, table[:, 1:], n_read + np.arange(count), groups)
        n_read += count
    if n_read != total:
        raise cursor.error(f"$Elements declares {total} elements, but holds {n_read}.")


def _read_nodes_v2(cursor: Cursor) -> tuple[Indices, np.ndarray]:
    """Read the tags and the coordinates of the nodes in MSH 2.2."""
    count = _read_total(cursor, "nodes")
    if order := cursor.byte_order:
        record = np.dtype([("tag", order + "i4"), ("x", order + "f8", 3)])
        nodes = np.frombuffer(cursor.read_bytes(count * record.itemsize, "nodes"), record)
        return nodes["tag"].astype(np.int64), nodes["x"].astype(np.float64)
    table = cursor.read_numbers(4 * count, "f8", "nodes").reshape(count, 4)
    return integers(table[:, 0], "node tags"), table[:, 1:]


def _parametric_nodes(cursor: Cursor) -> tuple[Indices, np.ndarray]:
    """Read the tags and the coordinates of the nodes in a $ParametricNodes section of MSH 2.2.

    A record is a tag, three coordinates, the dimension and the tag of an entity, and then one
    parameter if that entity is a curve or two if it is a surface.
    """
    count = _read_total(cursor, "nodes")
    stream = _read_stream(cursor, "nodes", b"$EndParametricNodes")
    real_size = 2 if cursor.byte_order else 1  # the number of stream entries in one real number
    # For every position, find the entity's dimension in a record that would start there.
    dimensions = np.roll(stream, -1 - 3 * real_size)
    n_reals = 3 + (dimensions == 1) + 2 * (dimensions == 2)
    starts = record_starts(3 + real_size * n_reals, count, "nodes")
    points = stream[starts[:, None] + 1 + np.arange(3 * real_size)]
    if order := cursor.byte_order:
        points = points.astype(order + "i4").view(order + "f8").astype(np.float64)
    return integers(stream[starts], "node tags"), points


def _read_stream(cursor: Cursor, what: str, end: bytes) -> np.ndarray:
    """Read the rest of a section of MSH 2.2: its text numbers, or its bytes as 32-bit integers."""
    if cursor.byte_order:
        n_words = (cursor.data.find(end, cursor.position) - cursor.position) // 4
        return cursor.read_numbers(n_words, "i4", what)
    return cursor.read_until(what, end)


def _elements_v2(cursor: Cursor) -> Iterator[_Block]:
    """Yield the elements of MSH 2.2, in one block for each type and physical group."""
    total = _read_total(cursor, "elements")
    stream = integers(_read_stream(cursor, "elements", b"$EndElements"), "elements")
    # This holds the position of each element's first node, by type code and physical group.
    found: dict[tuple[int, int], list[int]] = {}
    numbers, at, n_read = stream.data, 0, 0
    while at + 3 < len(stream):
        if cursor.byte_order:  # type, count, number of tags; then label, tags, nodes for each
            code, count, n_tags = numbers[at : at + 3]
            at, prefix = at + 3, 1
        else:  # label, type, number of tags, tags, nodes
            code, count, n_tags, prefix = numbers[at + 1], 1, numbers[at + 2], 3
        width = prefix + n_tags + _TYPES[code][1]
        if n_tags < 0 or count < 0 or at + count * width > len(stream):
            break
        for _ in range(count):
            group = numbers[at + prefix] if n_tags else 0
            found.setdefault((code, group), []).append(at + prefix + n_tags)
            at += width
        n_read += count
    if (n_read, at) != (total, len(stream)):
        raise cursor.error(f"$Elements declares {total} elements, but ends after {n_read}.")
    for (code, group), positions in found.items():  # the positions also serve as element IDs
        starts = np.array(positions)
        nodes = stream[starts[:, None] + np.arange(_TYPES[code][1])]
        yield _Block(code, nodes, starts, [abs(group)] if group else [])


def _read_total(cursor: Cursor, what: str) -> int:
    """Read the line that gives the number of nodes or elements in a section of MSH 2.2."""
    line = cursor.read_line()
    if not line.isdigit():
        raise cursor.error(f"expected the number of {what}, found {line[:30]!r}.")
    return check_count(int(line), what)
