"""Fluent's ``.msh`` and legacy ``.cas``, as text or binary, with polyhedra.

VTK's reader aborts the process on some valid binary files, and meshio makes no cells from faces.

A file is a series of sections, "(index (header) (body))". Numbers in headers, and the integers of a
text body, are hexadecimal. Binary sections add 2000 to the index, or 3000 for double precision.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, joined, offsets_of, spans
from jaxvem.files.raw_mesh import (
    AXIS,
    INTERFACE,
    MAX_FACE_VERTICES,
    X_AXIS,
    Loops,
    RawMesh,
    checked_table,
    record_starts,
)
from jaxvem.files.source import check_count, decode_name, parse_numbers, within
from jaxvem.runtime.errors import MeshError

_NODES, _CELLS, _FACES, _ZONE_NAMES = 10, 12, 13, (39, 45)
_CELL_TREE, _FACE_TREE = 58, 59
_MIXED, _POLYGONAL = 0, 5  # types of face that each begin with their number of nodes
# The types of face zone, by the numbers in their headers. A zone section's word overrides them.
_WORDS = {2: "interior", 3: "wall", 7: "symmetry", 24: "interface", 37: "axis"}
_INTERIOR, _PERIODIC = 2, (8, 12)
# From this number on, a zone holds the intersections of two interfaces. Its faces only repeat parts
# of theirs, and may have no nodes.
_INTERSECTIONS = 1000
_TYPES = {
    "symmetry": "symmetry",
    "axis": AXIS,
    "periodic": "cyclic",
    "shadow": "cyclic",
    "interface": INTERFACE,
    "overset": "overset",
}
_AXISYMMETRIC = re.compile(rb"\(rp-axi\?\s+\.\s+#t\s*\)")  # among the settings of a case
_BINARY_END = re.compile(rb"\)\s*End of Binary Section\s*\d*\s*\)")

_START = re.compile(rb"\s*\(\s*(\d+)")
_HEADER = re.compile(rb"\s*\(([^()]*)\)\s*(\(?)")
_BRACKET = re.compile(rb'"(?:[^"\\]|\\.)*+"|[()]', re.DOTALL)
_HEX_DIGITS = np.full(256, -1)
_HEX_DIGITS[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]


class _Section(NamedTuple):
    code: int  # without the thousands
    words: list[bytes]  # of the header
    body: bytes | None
    binary: str | None  # NumPy's type for its reals

    @property
    def header(self) -> list[int]:
        return [int(word, 16) for word in self.words]

    def integers(self) -> Indices:
        if self.binary:
            return np.frombuffer(self.body or b"", "<i4").astype(np.int64)
        return _hexadecimal(self.body or b"")


class _Zone(NamedTuple):
    number: int
    first: int  # counting from 0
    size: int
    kind: int
    section: _Section


def parse(data: bytes) -> RawMesh:
    sections = list(_sections(data))
    if any(section.code in (_CELL_TREE, _FACE_TREE) and section.body for section in sections):
        raise MeshError(
            "The mesh has hanging nodes, from adaption or a hexcore. Convert it to polyhedra in "
            "Fluent (mesh/polyhedra/convert-hanging-nodes), and write it again."
        )
    names, types = {}, {}
    for section in sections:
        if section.code in _ZONE_NAMES:  # here the zone's number is decimal
            number, kind, name = section.words[:3]
            names[int(number)], types[int(number)] = decode_name(name), decode_name(kind)
    raw = RawMesh(_points(_zones(sections, _NODES, "nodes")))
    n_cells, solids = 0, []
    for zone in _zones(sections, _CELLS, "cells"):
        if (n_cells := zone.first + zone.size) > len(data):
            raise MeshError(f"The file declares {n_cells:,} cells, more than it can hold.")
        raw.add_group(names.get(zone.number, f"#{zone.number}"), np.arange(zone.first, n_cells))
        solids += [np.arange(zone.first, n_cells)] if types.get(zone.number) == "solid" else []
    sides = _name_faces(raw, _zones(sections, _FACES, "faces"), names, types, joined(solids))
    _add_cells(raw, sides, n_cells)
    if raw.polygons and _AXISYMMETRIC.search(data):
        raw.axis = X_AXIS
    return raw


def _sections(data: bytes) -> Iterator[_Section]:
    position = 0
    while start := _START.match(data, position):
        thousands, index = divmod(int(start[1]), 1000)
        header = _HEADER.match(data, start.end())
        only_header = header and not header[2] and data.startswith(b")", header.end())
        if thousands in (2, 3) and not only_header:
            if (end := _BINARY_END.search(data, start.end())) is None:
                raise MeshError(f"byte {start.start()}: the file is truncated in this section.")
            if header:  # an undocumented section may have any layout
                body = _without_line_ends(data[header.end() : end.start()])
                yield _Section(index, header[1].split(), body, f"<f{4 * (thousands - 1)}")
            position = end.end()
            continue
        position = _closed(data, start.end())
        if header and thousands in (0, 2, 3):
            inside = data[header.end() : data.find(b")", header.end())] if header[2] else None
            yield _Section(index, header[1].split(), inside, None)
    if data[position:].strip(b" \t\r\n\0"):
        line = data.count(b"\n", 0, position) + 1
        raise MeshError(f"line {line}: expected a Fluent section, such as (10 ...).")


def _without_line_ends(body: bytes) -> bytes:
    """Strip the line end that some writers put after binary numbers, and others before them too.

    The numbers may hold the same bytes, so only what exceeds a whole number of words is removed.
    """
    spare = len(body) % 4
    after = min(spare, 2 if body.endswith(b"\r\n") else int(body.endswith(b"\n")))
    before = spare - after
    return body if body[:before].strip(b"\r\n") else body[before : len(body) - after]


def _closed(data: bytes, position: int) -> int:
    """The position after the bracket that closes the one which is open at ``position``."""
    depth = 1
    for token in _BRACKET.finditer(data, position):
        depth += {b"(": 1, b")": -1}.get(token[0], 0)
        if not depth:
            return token.end()
    line = data.count(b"\n", 0, position) + 1
    raise MeshError(f"line {line}: the file is truncated: the section that starts here never ends.")


def _hexadecimal(text: bytes) -> Indices:
    letters = np.frombuffer(b" " + text + b" ", np.uint8)
    edges = np.flatnonzero(np.diff(letters > ord(" "))) + 1
    starts, lengths = edges[::2], edges[1::2] - edges[::2]
    if lengths.max(initial=0) > 15:
        raise MeshError("A hexadecimal number is too long.")
    values = np.zeros(len(starts), dtype=np.int64)
    for place in range(lengths.max(initial=0)):  # this digit of every number at once
        longer = np.flatnonzero(lengths > place)
        if ((digits := _HEX_DIGITS[letters[starts[longer] + place]]) < 0).any():
            word = text[starts[longer[digits.argmin()]] - 1 :][:20].split()[0]
            raise MeshError(f"Expected a hexadecimal number, found {word!r}.")
        values[longer] = 16 * values[longer] + digits
    return values


def _zones(sections: list[_Section], index: int, what: str) -> list[_Zone]:
    """In order. They must cover each number once, up to the count that zone 0 declares."""
    zones, declared = [], None
    for section in sections:
        if section.code == index:
            number, first, last, kind = [*section.header, 0][:4]
            count = check_count(last - first + 1, what)
            if number == 0:
                declared = last
            elif count:
                zones.append(_Zone(number, first - 1, count, kind, section))
    zones.sort(key=lambda zone: zone.first)
    ends = np.cumsum([0, *(zone.size for zone in zones)]).tolist()
    if [zone.first for zone in zones] != ends[:-1] or declared not in (None, 0, ends[-1]):
        raise MeshError(
            f"The file is truncated or damaged: it declares {declared} {what}, but its zones hold "
            f"{ends[-1]}, or leave a gap."
        )
    return zones


def _points(zones: list[_Zone]) -> Float[np.ndarray, "points dimension"]:
    if not zones:
        raise MeshError("There are no nodes: the file is truncated, or is no Fluent mesh.")
    blocks = []
    for zone in zones:
        body, binary = zone.section.body or b"", zone.section.binary
        with within(f"node zone {zone.number}"):
            values = np.frombuffer(body, binary) if binary else parse_numbers(body)
            dimension = [*zone.section.header[4:], 2 if len(values) == 2 * zone.size else 3][0]
            blocks.append(checked_table(values, zone.size, dimension, "nodes"))
    return np.concatenate(blocks)


def _faces(zone: _Zone) -> tuple[Ragged, Int[np.ndarray, "faces 2"]]:
    """The nodes of each face, and the cells on its two sides or -1."""
    stream, n_nodes = zone.section.integers(), [*zone.section.header[4:], _MIXED][0]
    if n_nodes in (_MIXED, _POLYGONAL):
        starts = record_starts(
            np.where((stream > 1) | (stream == 0), stream + 3, 0), zone.size, "faces"
        )
        counts = stream[starts]
        nodes = Ragged(offsets_of(counts), stream[spans(starts + 1, counts)] - 1)
        return nodes, stream[(starts + counts)[:, None] + [1, 2]] - 1
    table = checked_table(stream, zone.size, n_nodes + 2, "faces") - 1
    return Ragged.from_table(table[:, :-2]), table[:, -2:]


def _name_faces(
    raw: RawMesh, zones: list[_Zone], names: dict[int, str], words: dict[int, str], solids: Indices
) -> Loops:
    """Record the boundaries and their types, and return each face once for each of its cells."""
    sides, intersections = Loops(), []
    for zone in zones:
        name = names.get(zone.number, f"#{zone.number}")
        if zone.kind >= _INTERSECTIONS:
            intersections.append(name)
            continue
        with within(f"face zone {zone.number}"):
            loops, cells = _faces(zone)
        faces, which = np.nonzero((cells >= 0) & (loops.counts > 0)[:, None])
        word = words.get(zone.number) or _WORDS.get(zone.kind, "")
        word = "periodic" if zone.kind in _PERIODIC else word
        one_sided = np.array_equal(faces, np.arange(zone.size))
        if word == "interface" and np.isin(cells[faces, which], solids).all():
            word = "wall"
        # A wall stays one where it has cells on both sides, as Fluent gives it a shadow there.
        if word == "wall" or (one_sided and word != "interior"):
            members = len(sides) + np.arange(len(faces))
            raw.walls[name] = np.r_[raw.walls.get(name, faces[:0]), members]
        elif word != "interior" and zone.kind != _INTERIOR:
            raw.add_patch(name, loops.take(np.flatnonzero(loops.counts)))
        raw.types |= {name: _TYPES[word]} if word in _TYPES else {}
        sides.add(loops.take(faces), cells[faces, which])
    raw.ignore("the zones that Fluent makes by intersecting interfaces", intersections)
    return sides


def _add_cells(raw: RawMesh, sides: Loops, n_cells: int) -> None:
    loops, cells = sides.joined()
    if not len(cells) or not n_cells:
        return
    if cells.max() >= n_cells or not np.bincount(cells, minlength=n_cells).all():
        raise MeshError(f"The faces do not belong to just the {n_cells} cells that are declared.")
    if (loops.counts == 2).all():
        polygons, places = _polygons_of_edges(loops.values.reshape(-1, 2), cells)
        raw.polygons.add(polygons, np.arange(n_cells))
        raw.walls = {name: places[members] for name, members in raw.walls.items()}
    else:
        raw.sides = sides


def _polygons_of_edges(edges: Int[np.ndarray, "sides 2"], cells: Indices) -> tuple[Ragged, Indices]:
    """Return each cell's loop of points, and the place of each edge's start among all the loops.

    It walks round all cells of one size at once.
    """
    by_cell = Ragged(offsets_of(np.bincount(cells)), np.argsort(cells, kind="stable"))
    if by_cell.counts.max() > MAX_FACE_VERTICES:
        raise MeshError(
            f"A cell has {by_cell.counts.max()} edges; the limit is {MAX_FACE_VERTICES}."
        )
    loops, places = np.zeros((2, len(cells)), dtype=np.int64)
    for rows, table in by_cell.tables():
        ends, row = edges[table], np.arange(len(rows))
        unused, here = np.ones(table.shape, dtype=bool), ends[:, 0, 0]
        for step in range(table.shape[1]):
            onward = (ends == here[:, None, None]).any(axis=2) & unused
            if not onward.any(axis=1).all():
                raise MeshError(
                    f"The edges of cell {rows[onward.any(axis=1).argmin()]} do not close."
                )
            loops[by_cell.offsets[rows] + step], edge = here, onward.argmax(axis=1)
            places[table[row, edge]] = by_cell.offsets[rows] + step
            unused[row, edge], here = False, ends[row, edge].sum(axis=1) - here
    return Ragged(by_cell.offsets, loops), places
