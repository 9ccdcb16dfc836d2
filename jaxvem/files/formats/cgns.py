"""CGNS: unstructured zones of standard elements or polyhedra, and structured ones."""

import math
from pathlib import Path

import numpy as np

from jaxvem.arrays.ragged import Indices, Ragged, distinct, grouped, joined
from jaxvem.files.blocks import joined_blocks
from jaxvem.files.formats.cgns_boundaries import ZoneBoundaries
from jaxvem.files.formats.cgns_conditions import joins_of, named_conditions, periodicity
from jaxvem.files.formats.cgns_tree import TreeNode, open_tree
from jaxvem.files.raw_mesh import (
    Axis,
    Loops,
    Numbering,
    RawMesh,
    checked_rows,
    checked_table,
    checked_take,
    counted_rows,
    record_starts,
)
from jaxvem.files.source import decode_name, within
from jaxvem.files.standard_cells import (
    CUBE_CORNERS,
    HEXAHEDRON,
    LINE,
    POINT,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    WEDGE,
    Kind,
    lattice_corners,
)
from jaxvem.files.units import metres_in
from jaxvem.runtime.errors import MeshError

_MIXED, _NGON, _NFACE = 20, 22, 23
_FAMILIES = {  # the number of nodes of each type of element. The corners come first.
    POINT: {2: 1},
    LINE: {3: 2, 4: 3, 24: 4},
    TRIANGLE: {5: 3, 6: 6, 25: 9, 26: 10},
    QUADRILATERAL: {7: 4, 8: 8, 9: 9, 27: 12, 28: 16},
    TETRAHEDRON: {10: 4, 11: 10, 29: 16, 30: 20},
    PYRAMID: {12: 5, 13: 14, 21: 13, 31: 21, 32: 29, 33: 30},
    WEDGE: {14: 6, 15: 15, 16: 18, 34: 24, 35: 38, 36: 40},
    HEXAHEDRON: {17: 8, 18: 20, 19: 27, 37: 32, 38: 56, 39: 64},
}
_TYPES = {code: (kind, n) for kind, sizes in _FAMILIES.items() for code, n in sizes.items()}
_NAME_LENGTH = 32  # of each of the five units, of which that of length is the second


def read(path: Path) -> RawMesh:
    with open_tree(path) as root:
        bases = [base for base in root.labelled("CGNSBase_t") if base.labelled("Zone_t")]
        if not bases:
            raise MeshError("The file has no zone, and so no mesh.")
        base = max(bases, key=lambda base: base.integers()[0])  # that of the highest dimension
        nodes, notices, zones = base.labelled("Zone_t"), list[str](), {}
        conditions = named_conditions(base, notices)
        joins = {z.name: [join for join in joins_of(z) if not periodicity(join)] for z in nodes}
        has_joins = any(joins.values())
        for zone in nodes:
            with within(f"zone {zone.name!r}"):
                zones[zone.name] = raw = _coordinates(base, zone)
                own = [condition for condition in conditions if condition.zone == zone.name]
                _add_cells(raw, zone).add(own, joins[zone.name] if has_joins else None)
        raw = joined_blocks(zones)
        raw.axis = next(map(_axis, base.labelled("Axisymmetry_t")), None)
    raw.in_blocks |= has_joins  # even one zone can be joined to itself, as an O-grid is
    raw.notices += notices
    raw.ignore(f"all bases but {base.name!r}", (other.name for other in bases if other is not base))
    return raw


def _axis(node: TreeNode) -> Axis:
    vectors = [node.named(f"Axisymmetry{name}") for name in ("ReferencePoint", "AxisVector")]
    if None in vectors:
        raise MeshError(f"The node {node.name!r} needs both a reference point and an axis vector.")
    return Axis(*(np.r_[vector.values(), 0.0][:3] for vector in vectors if vector))


def _coordinates(base: TreeNode, zone: TreeNode) -> RawMesh:
    """Read a zone's points, in the unit of their first coordinate."""
    grid = zone.named("GridCoordinates")
    axes = [node for axis in "XYZ" if grid and (node := grid.named(f"Coordinate{axis}"))]
    if grid is None or len(axes) < 2:
        raise MeshError("It needs the Cartesian coordinates CoordinateX, CoordinateY and so on.")
    scales, offsets, units = zip(*(_conversion([a, grid, zone, base]) for a in axes), strict=True)
    sizes = [scale * (unit or units[0] or 1) for scale, unit in zip(scales, units, strict=True)]
    columns = [
        (axis.values() + offset / scale) * (size / sizes[0])
        for axis, offset, scale, size in zip(axes, offsets, scales, sizes, strict=True)
    ]
    return RawMesh(np.stack(columns, axis=1), unit=units[0] and sizes[0])


def _conversion(lineage: list[TreeNode]) -> tuple[float, float, float | None]:
    """Return the scale and the offset that make an array dimensional, and its unit in metres.

    ``lineage`` is the array and the nodes above it, of which the nearest that says so decides.
    """

    def nearest(label: str) -> TreeNode | None:
        return next((child for node in lineage for child in node.labelled(label)), None)

    factors, units = lineage[0].labelled("DataConversion_t"), nearest("DimensionalUnits_t")
    scale, offset = factors[0].values().tolist() if factors else (1.0, 0.0)
    if not scale > 0:
        raise MeshError(f"The ConversionScale of {lineage[0].name} must be positive, not {scale}.")
    data_class = nearest("DataClass_t")
    if units is None or (data_class and data_class.text().startswith("No") and not factors):
        return scale, offset, None  # it is normalised or nondimensional, by an unknown length
    word = units.values().tobytes()[_NAME_LENGTH : 2 * _NAME_LENGTH].split(b"\0")[0]
    return scale, offset, metres_in(decode_name(word))


def _add_cells(raw: RawMesh, zone: TreeNode) -> ZoneBoundaries:
    point_counts, cell_counts, _ = zone.integers().reshape(3, -1).tolist()
    if math.prod(point_counts) != len(raw.points):
        raise MeshError(f"It declares {math.prod(point_counts)} points, but has {len(raw.points)}.")
    if zone.text("ZoneType") == "Structured":
        lattice = np.arange(len(raw.points)).reshape(point_counts, order="F")
        kind = HEXAHEDRON if lattice.ndim == 3 else QUADRILATERAL
        table = lattice_corners(lattice, CUBE_CORNERS[: kind.n_corners, : lattice.ndim])
        raw.add_elements(kind, table, np.arange(len(table)))
        return ZoneBoundaries(raw, lattice, {})
    sections = _add_sections(raw, zone.labelled("Elements_t"))
    if (count := len(distinct((raw.sides or raw.polygons).joined()[1]))) != cell_counts[0]:
        raise MeshError(f"It declares {cell_counts[0]} cells, but its sections hold {count}.")
    return ZoneBoundaries(raw, None, sections)


def _add_sections(raw: RawMesh, sections: list[TreeNode]) -> dict[str, Indices]:
    """Gives the ranks of each section's elements, which are their numbers less one."""
    by_name, polyhedra, parents = {}, Loops(), []
    for section in sections:
        code, (first, last) = section.integers()[0], section.integers("ElementRange")
        stream, count = section.integers("ElementConnectivity"), last - first + 1
        if not 0 < count <= len(stream):
            raise MeshError(f"The section {section.name!r} does not hold its {count} elements.")
        ranks = by_name[section.name] = np.arange(first - 1, last)
        if code in (_NGON, _NFACE):
            offsets, values = _rows(section, stream, count)
            loops = raw.polygons if code == _NGON else polyhedra
            loops.add(Ragged(offsets, abs(values) - 1), ranks)  # a sign only orients a face
            if code == _NGON and section.named("ParentElements"):
                parents.append((ranks, section.integers("ParentElements").reshape(2, count)))
        elif code == _MIXED:
            _add_mixed(raw, stream, ranks)
        else:
            kind, n_nodes = _type(code)
            raw.add_elements(kind, checked_table(stream, count, n_nodes, section.name) - 1, ranks)
    Numbering(joined(list(by_name.values())) + 1, "element")  # no two ranges may overlap
    _add_polyhedra(raw, polyhedra, parents)
    return by_name


def _type(code: int) -> tuple[Kind, int]:
    if code not in _TYPES:
        raise MeshError(f"Element type {code} is not supported. Mesh at order 1 or 2.")
    return _TYPES[code]


def _rows(section: TreeNode, stream: Indices, count: int) -> Ragged:
    if not section.named("ElementStartOffset"):  # before CGNS 4, each row began with its length
        return counted_rows(stream, count, section.name)
    offsets = checked_table(section.integers("ElementStartOffset"), count + 1, 1, "offsets")
    return checked_rows(offsets.ravel(), stream, section.name)


def _add_mixed(raw: RawMesh, stream: Indices, ranks: Indices) -> None:
    """Each element is its type, and then its nodes."""
    lengths = np.zeros(max(_TYPES) + 2, dtype=np.int64)
    lengths[list(_TYPES)] = [1 + n_nodes for _, n_nodes in _TYPES.values()]
    starts = record_starts(lengths.take(stream, mode="clip"), len(ranks), "mixed elements")
    for code, members in grouped(stream[starts]):
        kind, n_nodes = _type(code)
        table = stream[starts[members, None] + 1 + np.arange(n_nodes)]
        raw.add_elements(kind, table - 1, ranks[members])


def _add_polyhedra(raw: RawMesh, polyhedra: Loops, parents: list[tuple[Indices, Indices]]) -> None:
    """From the faces of each cell or, without those, from the two cells of each face."""
    if not (polyhedra or parents):
        return
    faces, numbers = raw.polygons.joined()
    index = Numbering(numbers, "face (counting from 0)")
    if polyhedra:
        members, ranks = polyhedra.joined()
        raw.add_polyhedra(checked_take(faces, index(members.values), "face"), members.counts, ranks)
        return
    for ranks, cells in parents:  # such cells have no numbers of their own, so they go last
        side, face = np.nonzero(cells)
        raw.sides.add(faces.take(index(ranks[face])), numbers.max() + cells[side, face])
