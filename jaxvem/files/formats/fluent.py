"""This module reads Fluent's ``.msh`` and legacy ``.cas``, as text or binary, with polyhedra.

VTK's reader aborts the process on some valid binary files, and meshio builds no cells from faces.

A file is a series of sections, "(index (header) (body))". Numbers in headers, and the integers of a
text body, are hexadecimal. Binary sections add 2000 to the index, or 3000 for double precision.
"""

import re
import string
from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, concat_indices, offsets_of
from jaxvem.errors import MeshError
from jaxvem.files import raw_mesh
from jaxvem.files.raw_mesh import AXIS, INTERFACE, MAX_FACE_VERTICES, X_AXIS, Loops, RawMesh
from jaxvem.files.source import check_count, decode_name, error_context, parse_numbers

_NODES, _CELLS, _FACES, _ZONE_NAMES = 10, 12, 13, (39, 45)
_CELL_TREE, _FACE_TREE = 58, 59
_MIXED, _POLYGONAL = 0, 5  # face types whose records begin with their number of nodes
# These are the types of face zones by their codes. A type named in a zone section overrides them.
_ZONE_TYPES = {2: "interior", 3: "wall", 7: "symmetry", 24: "interface", 37: "axis"}
_INTERIOR, _PERIODIC = 2, (8, 12)
# A zone with this type code or above holds the intersection of two interfaces. Its faces only
# duplicate parts of theirs, and may have no nodes.
_INTERSECTIONS = 1000
_PATCH_TYPES = {
    "symmetry": "symmetry",
    "axis": AXIS,
    "periodic": "cyclic",
    "shadow": "cyclic",
    "interface": INTERFACE,
    "overset": "overset",
}
_AXISYMMETRIC = re.compile(rb"\(rp-axi\?\s+\.\s+#t\s*\)")  # a setting in a case file
_BINARY_END = re.compile(rb"\)\s*End of Binary Section\s*\d*\s*\)")

_START = re.compile(rb"\s*\(\s*(\d+)")
_HEADER = re.compile(rb"\s*\(([^()]*)\)\s*(\(?)")
_BRACKET = re.compile(rb'"(?:[^"\\]|\\.)*+"|[()]', re.DOTALL)
_HEXADECIMAL_TEXT = (string.hexdigits + string.whitespace).encode()


class _Section(NamedTuple):
    """A section is one top-level "(index (header) (body))" of the file."""

    code: int  # the section's index, without the thousands that mark it as binary
    words: list[bytes]  # the words of the header
    body: bytes | None
    binary: str | None  # NumPy's type code for its real numbers, or None if it is text

    @property
    def header(self) -> list[int]:
        """Return the words of the header as integers, which are written in hexadecimal."""
        return [int(word, 16) for word in self.words]

    def integers(self) -> Indices:
        """Parse the body as integers."""
        if self.binary:
            return np.frombuffer(self.body or b"", "<i4").astype(np.int64)
        return _parse_hexadecimal(self.body or b"")


class _Zone(NamedTuple):
    """A zone is a consecutive range of nodes, faces or cells that one section defines."""

    number: int
    first: int  # the zero-based index of its first node, face or cell
    size: int
    kind: int  # Fluent's code for its type
    section: _Section


def parse(data: bytes) -> RawMesh:
    """Parse a Fluent file. Its cell zones become regions, and its face zones boundaries."""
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
    raw = RawMesh(_read_points(_find_zones(sections, _NODES, "nodes")))
    n_cells, solids = 0, []
    for zone in _find_zones(sections, _CELLS, "cells"):
        if (n_cells := zone.first + zone.size) > len(data):
            raise MeshError(f"The file declares {n_cells:,} cells, more than it can hold.")
        raw.add_group(names.get(zone.number, f"#{zone.number}"), np.arange(zone.first, n_cells))
        solids += [np.arange(zone.first, n_cells)] if types.get(zone.number) == "solid" else []
    face_zones = _find_zones(sections, _FACES, "faces")
    half_faces = _add_face_zones(raw, face_zones, names, types, concat_indices(solids))
    _add_cells(raw, half_faces, n_cells)
    if raw.polygons and _AXISYMMETRIC.search(data):
        raw.axis = X_AXIS
    return raw


def _sections(data: bytes) -> Iterator[_Section]:
    """Yield the sections that have a header, and skip the others."""
    position = 0
    while start := _START.match(data, position):
        thousands, index = divmod(int(start[1]), 1000)
        header = _HEADER.match(data, start.end())
        only_header = header and not header[2] and data.startswith(b")", header.end())
        if thousands in (2, 3) and not only_header:
            if (end := _BINARY_END.search(data, start.end())) is None:
                raise MeshError(f"byte {start.start()}: the file is truncated in this section.")
            if header:  # an undocumented section may have any layout
                body = _strip_line_ends(data[header.end() : end.start()])
                yield _Section(index, header[1].split(), body, f"<f{4 * (thousands - 1)}")
            position = end.end()
            continue
        position = _skip_to_close(data, start.end())
        if header and thousands in (0, 2, 3):
            inside = data[header.end() : data.find(b")", header.end())] if header[2] else None
            yield _Section(index, header[1].split(), inside, None)
    if data[position:].strip(b" \t\r\n\0"):
        line = data.count(b"\n", 0, position) + 1
        raise MeshError(f"line {line}: expected a Fluent section, such as (10 ...).")


def _strip_line_ends(body: bytes) -> bytes:
    """Strip the line ends that some writers put before or after binary numbers.

    The numbers may contain the same bytes, so only the excess over a multiple of 4 bytes is
    removed.
    """
    excess = len(body) % 4
    after = min(excess, 2 if body.endswith(b"\r\n") else int(body.endswith(b"\n")))
    before = excess - after
    return body if body[:before].strip(b"\r\n") else body[before : len(body) - after]


def _skip_to_close(data: bytes, position: int) -> int:
    """Return the offset after the bracket that closes the one which is open at ``position``."""
    depth = 1
    for token in _BRACKET.finditer(data, position):
        depth += {b"(": 1, b")": -1}.get(token[0], 0)
        if not depth:
            return token.end()
    line = data.count(b"\n", 0, position) + 1
    raise MeshError(f"line {line}: the file is truncated: the section that starts here never ends.")


def _parse_hexadecimal(text: bytes) -> Indices:
    """Parse whitespace-separated hexadecimal integers."""
    if invalid := text.translate(None, _HEXADECIMAL_TEXT):  # int() would accept signs and "_"
        word = next(word for word in text.split() if invalid[0] in word)
        raise MeshError(f"Expected a hexadecimal number, found {word[:20]!r}.")
    return np.fromiter(map(int, text.split(), repeat(16)), np.int64)


def _find_zones(sections: list[_Section], index: int, what: str) -> list[_Zone]:
    """Return the zones of the sections with this index, sorted by their first entry.

    They must cover the numbers from 1 to the total that zone 0 declares, with no gap or overlap.
    """
    zones, declared = [], None
    for section in sections:
        if section.code == index:
            # A header may omit the zone's type, which is then 0.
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


def _read_points(zones: list[_Zone]) -> Float[np.ndarray, "points dimension"]:
    """Read the coordinates of all node zones, inferring the dimension if a header omits it."""
    if not zones:
        raise MeshError("There are no nodes: the file is truncated, or is not a Fluent mesh.")
    blocks = []
    for zone in zones:
        body, binary = zone.section.body or b"", zone.section.binary
        with error_context(f"node zone {zone.number}"):
            values = np.frombuffer(body, binary) if binary else parse_numbers(body)
            dimension = [*zone.section.header[4:], 2 if len(values) == 2 * zone.size else 3][0]
            blocks.append(raw_mesh.checked_table(values, zone.size, dimension, "nodes"))
    return np.concatenate(blocks)


def _read_faces(zone: _Zone) -> tuple[Ragged, Int[np.ndarray, "faces 2"]]:
    """Return the nodes of each face of a zone, and the cells on its two sides, with -1 for none."""
    stream, n_nodes = zone.section.integers(), [*zone.section.header[4:], _MIXED][0]
    if n_nodes in (_MIXED, _POLYGONAL):
        # A record is a count n, then n nodes and two cells. A face cannot have exactly one node.
        lengths = np.where((stream > 1) | (stream == 0), stream + 3, 0)
        starts = raw_mesh.record_starts(lengths, zone.size, "faces")
        counts = stream[starts]
        nodes = raw_mesh.slice_rows(stream - 1, starts + 1, counts)
        return nodes, stream[(starts + counts)[:, None] + [1, 2]] - 1
    table = raw_mesh.checked_table(stream, zone.size, n_nodes + 2, "faces") - 1
    return Ragged.from_table(table[:, :-2]), table[:, -2:]


def _add_face_zones(
    raw: RawMesh, zones: list[_Zone], names: dict[int, str], types: dict[int, str], solids: Indices
) -> Loops:
    """Record the boundaries and their types, and return the half-faces, each with its cell.

    ``names`` and ``types`` are keyed by zone number, and ``solids`` lists the cells of solid zones.
    An interface that belongs only to solid cells is treated as a wall.
    """
    half_faces, intersections = Loops(), []
    for zone in zones:
        name = names.get(zone.number, f"#{zone.number}")
        if zone.kind >= _INTERSECTIONS:
            intersections.append(name)
            continue
        with error_context(f"face zone {zone.number}"):
            loops, cells = _read_faces(zone)
        faces, side = np.nonzero((cells >= 0) & (loops.counts > 0)[:, None])
        kind = types.get(zone.number) or _ZONE_TYPES.get(zone.kind, "")
        kind = "periodic" if zone.kind in _PERIODIC else kind
        one_sided = np.array_equal(faces, np.arange(zone.size))
        if kind == "interface" and np.isin(cells[faces, side], solids).all():
            kind = "wall"
        # A wall with cells on both sides stays a wall, as it does in Fluent, with a shadow zone.
        if kind == "wall" or (one_sided and kind != "interior"):
            members = len(half_faces) + np.arange(len(faces))
            raw.walls[name] = np.r_[raw.walls.get(name, faces[:0]), members]
        elif kind != "interior" and zone.kind != _INTERIOR:
            raw.add_patch(name, loops.select(loops.counts > 0))
        raw.types |= {name: _PATCH_TYPES[kind]} if kind in _PATCH_TYPES else {}
        half_faces.add(loops.take(faces), cells[faces, side])
    raw.ignore("the zones that Fluent makes by intersecting interfaces", intersections)
    return half_faces


def _add_cells(raw: RawMesh, half_faces: Loops, n_cells: int) -> None:
    """Add the cells from their half-faces, which in 2D are edges to be chained into polygons.

    In 2D, ``raw.walls`` is renumbered to follow the edges' new order.
    """
    loops, cells = half_faces.concatenate()
    if not len(cells) or not n_cells:
        return
    if cells.max() >= n_cells or not np.bincount(cells, minlength=n_cells).all():
        raise MeshError(f"The faces do not refer to exactly the {n_cells} declared cells.")
    if (loops.counts == 2).all():
        polygons, positions = _chain_edges(loops.values.reshape(-1, 2), cells)
        raw.polygons.add(polygons, np.arange(n_cells))
        raw.walls = {name: positions[members] for name, members in raw.walls.items()}
    else:
        raw.half_faces = half_faces


def _chain_edges(edges: Int[np.ndarray, "edges 2"], cells: Indices) -> tuple[Ragged, Indices]:
    """Chain the unordered edges of each 2D cell into a loop of points.

    Return the loops, and the position of each edge among the edges of all the loops. All cells with
    the same number of edges are traversed together, one edge at each step.
    """
    by_cell = Ragged(offsets_of(np.bincount(cells)), np.argsort(cells, kind="stable"))
    if (longest := by_cell.counts.max()) > MAX_FACE_VERTICES:
        raise MeshError(f"A cell has {longest} edges; the limit is {MAX_FACE_VERTICES}.")
    loops, positions = np.zeros((2, len(cells)), dtype=np.int64)
    for rows, table in by_cell.tables():
        ends, row = edges[table], np.arange(len(rows))
        unused, current = np.ones(table.shape, dtype=bool), ends[:, 0, 0]
        for step in range(table.shape[1]):
            candidates = (ends == current[:, None, None]).any(axis=2) & unused
            if not (continues := candidates.any(axis=1)).all():
                raise MeshError(f"The edges of cell {rows[continues.argmin()]} do not close.")
            loops[by_cell.offsets[rows] + step], edge = current, candidates.argmax(axis=1)
            positions[table[row, edge]] = by_cell.offsets[rows] + step
            # The other end of an edge is the sum of its ends minus the current point.
            unused[row, edge], current = False, ends[row, edge].sum(axis=1) - current
    return Ragged(by_cell.offsets, loops), positions
