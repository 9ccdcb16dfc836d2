"""This module reads XDMF, with its arrays in HDF5 files or inline, and FEniCS's marked facets.

meshio reads neither references nor files with several grids, as PETSc and DOLFINx write them.
"""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, concat_indices, group_by_key, match_polygons
from jaxvem.errors import MeshError
from jaxvem.files import standard_cells as standard
from jaxvem.files.hdf5 import open_hdf5, read_dataset
from jaxvem.files.raw_mesh import LabelIndex, RawMesh, checked_table, record_starts, slice_rows
from jaxvem.files.source import PARSE_ERRORS, check_count, integers, load, parse_numbers, parse_xml
from jaxvem.files.standard_cells import ElementType

_TYPES = {  # keyed by the start of the type's name
    "polyvertex": standard.POINT,
    "polyline": standard.LINE,
    "edge": standard.LINE,
    "tri": standard.TRIANGLE,
    "quad": standard.QUADRILATERAL,
    "tet": standard.TETRAHEDRON,
    "pyr": standard.PYRAMID,
    "wed": standard.WEDGE,
    "hex": standard.HEXAHEDRON,
}
# This gives the number of nodes for each code of a Mixed topology. Codes 1 to 3 store their own.
_NODE_COUNTS = {
    standard.LINE: {34: 3},
    standard.TRIANGLE: {4: 3, 36: 6},
    standard.QUADRILATERAL: {5: 4, 35: 9, 37: 8},
    standard.TETRAHEDRON: {6: 4, 38: 10},
    standard.PYRAMID: {7: 5, 39: 13},
    standard.WEDGE: {8: 6, 40: 15, 41: 18},
    standard.HEXAHEDRON: {9: 8, 48: 20, 49: 24, 50: 27},
}
_MIXED = standard.ElementCodes(_NODE_COUNTS)
_POLYLINE, _POLYGON = 2, 3
# Cell arrays with these names are markers. So is a grid's only integer cell array, by any name.
_MARKERS = ("name_to_read", "gmsh:physical", "medit:ref", "CellEntityIds")
_NOT_MARKERS = ("gmsh:geometrical", "gmsh:dim_tags")
_FACET_FILE = re.compile(r"facet|boundar|surface|tri|line|(?<![a-z])m[ft](?![a-z])")

# For each element type, this holds the sorted corners and the IDs in the first grid that has it.
_Seen = dict[ElementType, tuple[np.ndarray, Indices]]


def read(path: Path) -> RawMesh:
    """Read an XDMF file. If it has no facets, look for them in a neighbouring file."""
    raw = _Reader(path).read_mesh()
    if not raw.facets:
        _add_facet_file(raw, path)
    return raw


def _add_facet_file(raw: RawMesh, path: Path) -> None:
    """Name the boundary from a file of marked facets in the same folder, as FEniCS users keep.

    Exactly one file must have a name that suggests facets, the same points, and no cells.
    """
    others = (f for f in sorted(path.parent.iterdir()) if f.suffix == path.suffix and f != path)
    candidates = [other for other in others if _FACET_FILE.search(other.stem.lower())]
    matches = {}
    for other in candidates:
        with contextlib.suppress(*PARSE_ERRORS):  # an unreadable neighbour is not this mesh's error
            facets = _Reader(other).read_mesh()
            has_no_cells = not facets.half_faces and bool(raw.half_faces or not facets.polygons)
            if has_no_cells and np.array_equal(facets.points, raw.points):
                matches[other.name] = facets
    if len(matches) == 1:
        ((name, facets),) = matches.items()
        loops, ids = (facets.polygons if raw.half_faces else facets.lines).concatenate()
        for marker, members in facets.groups.items():
            raw.add_patch(marker, loops.select(np.isin(ids, concat_indices(members))))
        raw.notices.append(f"named the boundary from {name}")
    else:
        reason = "several match; keep one in the folder" if matches else "their points differ"
        raw.ignore(f"files of facets beside it, since {reason}", (f.name for f in candidates))


class _Reader:
    """This class builds a mesh from an XDMF file and the HDF5 files that it refers to."""

    def __init__(self, path: Path) -> None:
        self.path, self.root = path, parse_xml(load(path))

    def read_mesh(self) -> RawMesh:
        """Combine all grids, which must have the same points, into one mesh."""
        grids = list(_grids(self.root))
        if not grids or (geometry := grids[0].find("Geometry")) is None:
            raise MeshError("There is no Grid with a Topology and a Geometry in the file.")
        raw = RawMesh(self._read_points(geometry))
        raw.declare_unit(geometry.get("Units", ""))
        next_id, seen = 0, _Seen()
        for grid in grids:
            other = next(grid.iterfind("Geometry"), geometry)
            # A grid has points of its own only if its Geometry element holds data.
            is_separate = other is not geometry and len(other)
            points = RawMesh(self._read_points(other)).points if is_separate else None
            if points is not None and not np.array_equal(points, raw.points):
                raise MeshError("The file has several meshes. Save each to a file of its own.")
            next_id = self._add_grid(raw, grid, next_id, seen)
        return raw

    def _read_points(self, geometry: Element) -> Float[np.ndarray, "points dimension"]:
        """Read the points of a Geometry element, shifted by its Origin if it has one."""
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self._read_array(item).ravel() for item in geometry.findall("DataItem")]
        if layout in ("XYZ", "XY") and len(arrays) == 1:
            points = arrays[0].reshape(-1, len(layout))
        elif layout in ("X_Y_Z", "X_Y"):
            points = np.stack(arrays, axis=1)
        else:
            raise MeshError(f"The geometry {layout} is not supported. Save an unstructured grid.")
        origin = parse_numbers(geometry.get("Origin", "").encode())[: points.shape[1]]
        return points + origin if origin.any() else points

    def _add_grid(self, raw: RawMesh, grid: Element, first: int, seen: _Seen) -> int:
        """Add a grid's elements, markers and sets, with IDs from ``first``. Return the next ID.

        ``seen`` holds the elements of earlier grids, which this one may repeat in order to mark
        them.
        """
        (topology,) = grid.findall("Topology")
        name = topology.get("TopologyType", topology.get("Type", "")).lower()
        stream = integers(self._read_array(topology.find("DataItem")), "topology")
        base = int(topology.get("BaseOffset", "0"))
        declared = topology.get("NumberOfElements", topology.get("Dimensions"))
        count = check_count(int(declared.split()[0]), "elements") if declared else None
        if name == "mixed":
            ids = _add_mixed(raw, stream.ravel(), count, first, base)
        else:
            count = len(stream) if count is None else count
            table = checked_table(stream.ravel(), count, stream.size // max(count, 1), "elements")
            order = [int(word) for word in topology.get("Order", "").split()] or slice(None)
            ids = _add_uniform(raw, name, table[:, order] - base, first, seen)
        if (markers := self._markers(raw, grid)) is not None:
            raw.add_markers(ids, checked_table(markers, len(ids), 1, "markers").ravel())
        elif first and (title := grid.get("Name")) and (ids >= first).all():
            raw.add_group(title, ids)  # a further grid, such as the faces of one boundary
        self._add_sets(raw, grid, ids)
        return first + len(ids)

    def _add_sets(self, raw: RawMesh, grid: Element, ids: Indices) -> None:
        """Add the named element sets and point sets of a grid whose elements have these IDs."""
        others = []
        for element in grid.findall("Set"):
            name, kind = element.get("Name", "set"), element.get("SetType", element.get("Type"))
            if kind not in ("Cell", "Node"):  # the format does not fix the order of a cell's faces
                others.append(name)
                continue
            members = integers(self._read_array(element.find("DataItem")).ravel(), "set")
            if kind == "Node":
                raw.point_sets[name] = members
            else:
                raw.add_group(name, ids[LabelIndex(np.arange(len(ids)), "element")(members)])
        raw.ignore("sets of faces or edges", others)

    def _markers(self, raw: RawMesh, grid: Element) -> Indices | None:
        """Return the values of the cell array that holds a grid's markers, or None if none does.

        Any other array that might hold markers is recorded in ``raw`` as ignored.
        """
        found = {}
        for attribute in grid.findall("Attribute"):
            name, item = attribute.get("Name", ""), attribute.find("DataItem")
            if attribute.get("Center") == "Cell" and item is not None and name not in _NOT_MARKERS:
                found[name] = self._read_array(item).ravel()
        found = {n: a for n, a in found.items() if a.dtype.kind in "iu" or n in _MARKERS}
        chosen = next((n for n in found if n in _MARKERS or len(found) == 1), None)
        raw.ignore("cell arrays that may be markers", (name for name in found if name != chosen))
        if chosen is None:
            return None
        # DOLFIN gives unmarked elements the largest unsigned integer.
        return integers(np.where(found[chosen] < 2**32 - 1, found[chosen], 0), "markers")

    def _read_array(self, item: Element | None) -> np.ndarray:
        """Read the array of a DataItem in its declared shape, following at most one reference."""
        if item is not None and (reference := item.get("Reference")):
            target = (item.text or "") if reference == "XML" else reference
            item = self.root.find(target.strip().replace("/Xdmf/", "./", 1))
        if item is None or item.get("ItemType", "Uniform") != "Uniform" or item.get("Reference"):
            raise MeshError("A DataItem is missing, or is not a plain array.")
        storage, text = item.get("Format", "XML"), (item.text or "").strip()
        if storage == "HDF":
            file, _, dataset = text.rpartition(":")
            with open_hdf5(self.path.parent / file, "Reading XDMF") as data:
                values = read_dataset(data[dataset])
        elif storage == "XML":
            values = parse_numbers(text.encode())
            if item.get("NumberType", item.get("DataType", "")).endswith(("Int", "Char")):
                values = integers(values, "DataItem")
        else:
            raise MeshError(f"Arrays in the format {storage!r} are not supported. Save as HDF5.")
        shape = tuple(map(int, item.get("Dimensions", "").split())) or values.shape
        if math.prod(shape) != values.size or values.dtype.kind not in "iuf":
            raise MeshError(f"A DataItem of declared shape {shape} has {values.size} numbers.")
        return values.reshape(shape)


def _grids(element: Element) -> Iterator[Element]:
    """Yield the grids that have a topology. Only the first step of a time series is included."""
    children = [child for child in element if child.tag in ("Domain", "Grid")]
    if element.find("Topology") is not None and element.tag == "Grid":
        yield element
    for child in children[:1] if element.get("CollectionType") == "Temporal" else children:
        yield from _grids(child)


def _add_uniform(
    raw: RawMesh, name: str, table: Int[np.ndarray, "elements nodes"], first: int, seen: _Seen
) -> Indices:
    """Add elements of the one type called ``name``, and return their IDs.

    New elements are numbered from ``first``. One that is in ``seen`` is not added again and
    keeps its ID, so that a later grid can give it a marker.
    """
    ids = first + np.arange(len(table))
    if name == "polygon":
        raw.polygons.add(Ragged.from_table(table), ids)
        return ids
    kind = next((kind for start, kind in _TYPES.items() if name.startswith(start)), None)
    if kind is None:
        raise MeshError(f"The topology {name!r} is not supported. Save the mesh as .vtu.")
    corners, new = np.sort(table[:, : kind.n_corners], axis=1), np.ones(len(table), dtype=bool)
    if kind in seen:
        old_corners, old_ids = seen[kind]
        equal = match_polygons(Ragged.from_table(np.r_[old_corners, corners]))[len(old_ids) :]
        new = equal >= len(old_ids)
        ids[~new] = old_ids[equal[~new]]
    seen.setdefault(kind, (corners, ids))
    raw.add_elements(kind, table[new], ids[new])
    return ids


def _add_mixed(raw: RawMesh, stream: Indices, count: int | None, first: int, base: int) -> Indices:
    """Add the elements of a Mixed topology with IDs from ``first`` on, and return those IDs.

    Each element is stored as its code, its number of nodes if the code is 1 to 3, and its nodes,
    which are numbered from ``base``.
    """
    nodes = stream - base
    lengths = np.where((stream > 0) & (stream <= _POLYGON), 2 + np.roll(stream, -1).clip(0), 0)
    for code, (_, n_nodes) in _MIXED.items():
        lengths[stream == code] = 1 + n_nodes
    starts = record_starts(lengths, count, "mixed elements (of which none may be a polyhedron)")
    for code, members in group_by_key(stream[starts]):
        at = starts[members]
        if code in _MIXED:
            kind, n_nodes = _MIXED[code]
            raw.add_elements(kind, nodes[at[:, None] + 1 + np.arange(n_nodes)], first + members)
        elif code == _POLYLINE:
            ends = nodes[np.c_[at + 2, at + lengths[at] - 1]]
            raw.add_elements(standard.LINE, ends, first + members)
        elif code == _POLYGON:
            raw.polygons.add(slice_rows(nodes, at + 2, stream[at + 1]), first + members)
    return first + np.arange(len(starts))
