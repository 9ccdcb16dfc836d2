"""This module reads CGNS zones: structured, or unstructured with standard cells or polyhedra."""

import math
from pathlib import Path

import numpy as np

from jaxvem.arrays.ragged import Indices, Ragged, concat_indices, group_by_key, sorted_unique
from jaxvem.errors import MeshError
from jaxvem.files import raw_mesh
from jaxvem.files import standard_cells as standard
from jaxvem.files.blocks import merge_blocks
from jaxvem.files.formats.cgns_boundaries import ZoneBoundaries
from jaxvem.files.formats.cgns_conditions import find_joins, periodicity, read_conditions
from jaxvem.files.formats.cgns_tree import TreeNode, open_tree
from jaxvem.files.raw_mesh import Axis, LabelIndex, Loops, RawMesh
from jaxvem.files.source import decode_name, error_context
from jaxvem.files.units import unit_length

_MIXED, _NGON, _NFACE = 20, 22, 23
# This gives the number of nodes for each CGNS element code. Corner nodes come first.
_NODE_COUNTS = {
    standard.POINT: {2: 1},
    standard.LINE: {3: 2, 4: 3, 24: 4},
    standard.TRIANGLE: {5: 3, 6: 6, 25: 9, 26: 10},
    standard.QUADRILATERAL: {7: 4, 8: 8, 9: 9, 27: 12, 28: 16},
    standard.TETRAHEDRON: {10: 4, 11: 10, 29: 16, 30: 20},
    standard.PYRAMID: {12: 5, 13: 14, 21: 13, 31: 21, 32: 29, 33: 30},
    standard.WEDGE: {14: 6, 15: 15, 16: 18, 34: 24, 35: 38, 36: 40},
    standard.HEXAHEDRON: {17: 8, 18: 20, 19: 27, 37: 32, 38: 56, 39: 64},
}
_TYPES = standard.ElementCodes(_NODE_COUNTS)
_NAME_LENGTH = 32  # the bytes in each of the five unit names, of which length is the second


def read(path: Path) -> RawMesh:
    """Read the base of the highest dimension in a CGNS file, and merge its zones into one mesh."""
    with open_tree(path) as root:
        bases = [base for base in root.labelled("CGNSBase_t") if base.labelled("Zone_t")]
        if not bases:
            raise MeshError("The file has no zone, and so no mesh.")
        base = max(bases, key=lambda base: base.integers()[0])  # the highest cell dimension
        nodes, notices, zones = base.labelled("Zone_t"), list[str](), {}
        conditions = read_conditions(base, notices)
        joins = {z.name: [c for c in find_joins(z) if not periodicity(c)] for z in nodes}
        has_joins = any(joins.values())
        for zone in nodes:
            with error_context(f"zone {zone.name!r}"):
                zones[zone.name] = raw = _read_points(base, zone)
                in_zone = [condition for condition in conditions if condition.zone == zone.name]
                _add_cells(raw, zone).add(in_zone, joins[zone.name] if has_joins else None)
        raw = merge_blocks(zones)
        raw.axis = next(map(_read_axis, base.labelled("Axisymmetry_t")), None)
    raw.merge_points |= has_joins  # even a single zone can connect to itself, as an O-grid does
    raw.notices += notices
    raw.ignore(f"all bases but {base.name!r}", (other.name for other in bases if other is not base))
    return raw


def _read_axis(node: TreeNode) -> Axis:
    """Read the axis of revolution from an Axisymmetry_t node."""
    vectors = [node.named(f"Axisymmetry{name}") for name in ("ReferencePoint", "AxisVector")]
    if None in vectors:
        raise MeshError(f"The node {node.name!r} needs both a reference point and an axis vector.")
    return Axis(*(np.r_[vector.values(), 0.0][:3] for vector in vectors if vector))


def _read_points(base: TreeNode, zone: TreeNode) -> RawMesh:
    """Return a mesh with a zone's points, all in the unit of the first coordinate.

    CGNS defines the dimensional value of a coordinate x as ``x * scale + offset``.
    """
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

    ``lineage`` is the array's node followed by its ancestors. The unit and the data class are
    inherited from the nearest of these that defines them.
    """

    def nearest(label: str) -> TreeNode | None:
        """Return the child with this label of the first node in the lineage that has one."""
        return next((child for node in lineage for child in node.labelled(label)), None)

    factors, units = lineage[0].labelled("DataConversion_t"), nearest("DimensionalUnits_t")
    scale, offset = factors[0].values().tolist() if factors else (1.0, 0.0)
    if not scale > 0:
        raise MeshError(f"The ConversionScale of {lineage[0].name} must be positive, not {scale}.")
    data_class = nearest("DataClass_t")
    # The data classes that begin with "No" are the normalised and non-dimensional ones.
    if units is None or (data_class and data_class.text().startswith("No") and not factors):
        return scale, offset, None  # the data are normalised by an unknown length
    word = units.values().tobytes()[_NAME_LENGTH : 2 * _NAME_LENGTH].split(b"\0")[0]
    return scale, offset, unit_length(decode_name(word))


def _add_cells(raw: RawMesh, zone: TreeNode) -> ZoneBoundaries:
    """Add a zone's elements to the mesh, and return the object that will add its boundaries."""
    point_counts, cell_counts, _ = zone.integers().reshape(3, -1).tolist()
    if math.prod(point_counts) != len(raw.points):
        raise MeshError(f"It declares {math.prod(point_counts)} points, but has {len(raw.points)}.")
    if zone.text("ZoneType") == "Structured":
        lattice = np.arange(len(raw.points)).reshape(point_counts, order="F")
        kind = standard.HEXAHEDRON if lattice.ndim == 3 else standard.QUADRILATERAL
        corners = standard.CUBE_CORNERS[: kind.n_corners, : lattice.ndim]
        table = standard.lattice_corners(lattice, corners)
        raw.add_elements(kind, table, np.arange(len(table)))
        return ZoneBoundaries(raw, lattice, {})
    sections = _add_sections(raw, zone.labelled("Elements_t"))
    if (count := len(sorted_unique(raw.cells.concatenate()[1]))) != cell_counts[0]:
        raise MeshError(f"It declares {cell_counts[0]} cells, but its sections hold {count}.")
    return ZoneBoundaries(raw, None, sections)


def _add_sections(raw: RawMesh, sections: list[TreeNode]) -> dict[str, Indices]:
    """Add the elements of Elements_t sections, and return their IDs by the section's name.

    An element's ID is its CGNS element number minus one.
    """
    by_name, polyhedra, parents = {}, Loops(), []
    for section in sections:
        code, (first, last) = section.integers()[0], section.integers("ElementRange")
        stream, count = section.integers("ElementConnectivity"), last - first + 1
        if not 0 < count <= len(stream):
            raise MeshError(f"The section {section.name!r} does not hold its {count} elements.")
        ids = by_name[section.name] = np.arange(first - 1, last)
        if code in (_NGON, _NFACE):
            offsets, values = _read_rows(section, stream, count)
            loops = raw.polygons if code == _NGON else polyhedra
            loops.add(Ragged(offsets, abs(values) - 1), ids)  # a sign only orients a face
            if code == _NGON and section.named("ParentElements"):
                parents.append((ids, section.integers("ParentElements").reshape(2, count)))
        elif code == _MIXED:
            _add_mixed(raw, stream, ids)
        else:
            kind, n_nodes = _TYPES[code]
            table = raw_mesh.checked_table(stream, count, n_nodes, section.name)
            raw.add_elements(kind, table - 1, ids)
    LabelIndex(concat_indices([*by_name.values()]) + 1, "element")  # this raises if ranges overlap
    _add_polyhedra(raw, polyhedra, parents)
    return by_name


def _read_rows(section: TreeNode, stream: Indices, count: int) -> Ragged:
    """Split the connectivity of an NGON_n or NFACE_n section into one row for each element."""
    if not section.named("ElementStartOffset"):  # before CGNS 4, each row began with its length
        return raw_mesh.split_prefixed_rows(stream, count, section.name)
    offsets = section.integers("ElementStartOffset")
    offsets = raw_mesh.checked_table(offsets, count + 1, 1, "offsets").ravel()
    return raw_mesh.checked_rows(offsets, stream, section.name)


def _add_mixed(raw: RawMesh, stream: Indices, ids: Indices) -> None:
    """Add the elements of a MIXED section, each stored as its type code followed by its nodes."""
    # This gives a record's length by its code. Any larger number is clipped to the final zero.
    lengths = np.zeros(max(_TYPES) + 2, dtype=np.int64)
    lengths[list(_TYPES)] = [1 + n_nodes for _, n_nodes in _TYPES.values()]
    starts = raw_mesh.record_starts(lengths.take(stream, mode="clip"), len(ids), "mixed elements")
    for code, members in group_by_key(stream[starts]):
        kind, n_nodes = _TYPES[code]
        table = stream[starts[members, None] + 1 + np.arange(n_nodes)]
        raw.add_elements(kind, table - 1, ids[members])


def _add_polyhedra(raw: RawMesh, polyhedra: Loops, parents: list[tuple[Indices, Indices]]) -> None:
    """Add polyhedra, whose faces must already be in ``raw.polygons``.

    ``polyhedra`` lists the faces of each cell, from NFACE_n sections. If there are none,
    ``parents`` is used: for each NGON_n section, the IDs of its faces and the one-based cells on
    their two sides, with 0 for no cell.
    """
    if not (polyhedra or parents):
        return
    faces, numbers = raw.polygons.concatenate()
    index = LabelIndex(numbers, "face (counting from 0)")
    if polyhedra:
        members, ids = polyhedra.concatenate()
        half_faces = raw_mesh.checked_take(faces, index(members.values), "face")
        raw.add_polyhedra(half_faces, members.counts, ids)
        return
    for ids, cells in parents:  # these cells have no element numbers, so their IDs come last
        side, face = np.nonzero(cells)
        raw.half_faces.add(faces.take(index(ids[face])), numbers.max() + cells[side, face])
