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

from jaxvem.errors import MeshError
from jaxvem.files.raw_mesh import MAX_FACE_VERTICES, Loops, RawMesh, checked_table, record_starts
from jaxvem.files.source import check_count, decode_name, parse_numbers, within
from jaxvem.ragged import Indices, Ragged, offsets_of, spans

_NODES, _CELLS, _FACES, _ZONE_NAMES = 10, 12, 13, (39, 45)
_CELL_TREE, _FACE_TREE = 58, 59
_MIXED, _POLYGONAL = 0, 5  # types of face that each begin with their number of nodes
_INTERIOR = 2  # a type of zone
_TYPES = {7: "symmetry", 8: "cyclic", 12: "cyclic", 37: "symmetry"}  # 37 is an axis
_TYPES_BY_WORD = {
    "symmetry": "symmetry",
    "axis": "symmetry",
    "periodic": "cyclic",
    "shadow": "cyclic",
}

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
    n_cells = 0
    for zone in _zones(sections, _CELLS, "cells"):
        if (n_cells := zone.first + zone.size) > len(data):
            raise MeshError(f"The file declares {n_cells:,} cells, more than it can hold.")
        raw.add_group(names.get(zone.number, f"#{zone.number}"), np.arange(zone.first, n_cells))
    _add_faces(raw, _zones(sections, _FACES, "faces"), names, types, n_cells)
    return raw


def _sections(data: bytes) -> Iterator[_Section]:
    position = 0
    while start := _START.match(data, position):
        thousands, index = divmod(int(start[1]), 1000)
        header = _HEADER.match(data, start.end())
        if thousands in (2, 3) and header and header[2]:
            end = re.compile(rb"\)\s*End of Binary Section\s+%s\s*\)" % start[1]).search(
                data, header.end()
            )
            if end is None:
                raise MeshError(f"byte {start.start()}: the file is truncated in this section.")
            body, position = data[header.end() : end.start()], end.end()
            yield _Section(index, header[1].split(), body, f"<f{4 * (thousands - 1)}")
            continue
        position = _closed(data, start.end())
        if header and thousands in (0, 2, 3):
            inside = data[header.end() : data.find(b")", header.end())] if header[2] else None
            yield _Section(index, header[1].split(), inside, None)
    if data[position:].strip(b" \t\r\n\0"):
        line = data.count(b"\n", 0, position) + 1
        raise MeshError(f"line {line}: expected a Fluent section, such as (10 ...).")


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
        starts = record_starts(np.where(stream > 1, stream + 3, 0), zone.size, "faces")
        counts = stream[starts]
        nodes = Ragged(offsets_of(counts), stream[spans(starts + 1, counts)] - 1)
        return nodes, stream[(starts + counts)[:, None] + [1, 2]] - 1
    table = checked_table(stream, zone.size, n_nodes + 2, "faces") - 1
    return Ragged.from_table(table[:, :-2]), table[:, -2:]


def _add_faces(
    raw: RawMesh, zones: list[_Zone], names: dict[int, str], types: dict[int, str], n_cells: int
) -> None:
    sides = Loops()
    for zone in zones:
        with within(f"face zone {zone.number}"):
            loops, cells = _faces(zone)
        name, (faces, which) = names.get(zone.number, f"#{zone.number}"), np.nonzero(cells >= 0)
        if zone.kind != _INTERIOR and types.get(zone.number) != "interior":
            raw.add_patch(name, loops)
            if patch_type := _TYPES_BY_WORD.get(types.get(zone.number, "")) or _TYPES.get(
                zone.kind
            ):
                raw.types[name] = patch_type
            if len(faces) == zone.size:  # a wall and its shadow are the two sides of a baffle
                raw.walls[name] = np.r_[
                    raw.walls.get(name, faces[:0]), len(sides) + np.arange(len(faces))
                ]
        sides.add(loops.take(faces), cells[faces, which])
    loops, cells = sides.joined()
    if not len(cells) or not n_cells:
        return
    if cells.max() >= n_cells or not np.bincount(cells, minlength=n_cells).all():
        raise MeshError(f"The faces do not belong to just the {n_cells} cells that are declared.")
    if (loops.counts == 2).all():
        raw.polygons.add(_polygons_of_edges(loops.values.reshape(-1, 2), cells), np.arange(n_cells))
        raw.walls.clear()
    else:
        raw.sides = sides
        raw.patches = {name: parts for name, parts in raw.patches.items() if name not in raw.walls}


def _polygons_of_edges(edges: Int[np.ndarray, "sides 2"], cells: Indices) -> Ragged:
    """Each cell's loop of points, by walking round all cells of one size at once."""
    by_cell = Ragged(offsets_of(np.bincount(cells)), np.argsort(cells, kind="stable"))
    if by_cell.counts.max() > MAX_FACE_VERTICES:
        raise MeshError(
            f"A cell has {by_cell.counts.max()} edges; the limit is {MAX_FACE_VERTICES}."
        )
    loops = np.zeros(len(cells), dtype=np.int64)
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
            unused[row, edge], here = False, ends[row, edge].sum(axis=1) - here
    return Ragged(by_cell.offsets, loops)
