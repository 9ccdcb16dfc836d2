"""XDMF, with its arrays in HDF5 files or in the XML, and FEniCS's marked facets.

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

from jaxvem.arrays.ragged import Indices, Ragged, first_equal, grouped, joined, offsets_of, spans
from jaxvem.files.hdf5 import dataset_values, open_hdf5
from jaxvem.files.raw_mesh import Numbering, RawMesh, checked_table, record_starts
from jaxvem.files.source import DAMAGE, check_count, integers, load, parse_numbers, parse_xml
from jaxvem.files.standard_cells import (
    HEXAHEDRON,
    LINE,
    POINT,
    PYRAMID,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    WEDGE,
    Kind,
)
from jaxvem.runtime.errors import MeshError

_KINDS = {  # by the start of the type's name
    "polyvertex": POINT,
    "polyline": LINE,
    "edge": LINE,
    "tri": TRIANGLE,
    "quad": QUADRILATERAL,
    "tet": TETRAHEDRON,
    "pyr": PYRAMID,
    "wed": WEDGE,
    "hex": HEXAHEDRON,
}
_MIXED = {  # the kind and the number of nodes for each code. Codes 1 to 3 give their own number.
    **{4: (TRIANGLE, 3), 5: (QUADRILATERAL, 4), 6: (TETRAHEDRON, 4), 7: (PYRAMID, 5)},
    **{8: (WEDGE, 6), 9: (HEXAHEDRON, 8), 34: (LINE, 3), 35: (QUADRILATERAL, 9)},
    **{36: (TRIANGLE, 6), 37: (QUADRILATERAL, 8), 38: (TETRAHEDRON, 10), 39: (PYRAMID, 13)},
    **{40: (WEDGE, 15), 41: (WEDGE, 18), 48: (HEXAHEDRON, 20), 49: (HEXAHEDRON, 24)},
    50: (HEXAHEDRON, 27),
}
_POLYLINE, _POLYGON = 2, 3
# Integer cell arrays with these names are markers. Others serve only if there is just one.
_MARKERS = ("name_to_read", "gmsh:physical", "medit:ref", "CellEntityIds")
_NOT_MARKERS = ("gmsh:geometrical", "gmsh:dim_tags")
_FACET_FILE = re.compile(r"facet|boundar|surface|tri|line|(?<![a-z])m[ft](?![a-z])")


def read(path: Path) -> RawMesh:
    raw = _File(path).mesh()
    if not (raw.polygons if raw.sides else raw.lines):
        _add_facet_file(raw, path)
    return raw


def _add_facet_file(raw: RawMesh, path: Path) -> None:
    """FEniCS users keep the marked boundary in a second file, on the same points."""
    beside = [
        other
        for other in sorted(path.parent.iterdir())
        if other.suffix == path.suffix and other != path and _FACET_FILE.search(other.stem.lower())
    ]
    matches = {}
    for other in beside:
        with contextlib.suppress(*DAMAGE):  # it may be anything, and is no part of this mesh
            facets = _File(other).mesh()
            lower = not facets.sides and bool(raw.sides or not facets.polygons)
            if lower and np.array_equal(facets.points, raw.points):
                matches[other.name] = facets
    if len(matches) == 1:
        ((name, facets),) = matches.items()
        loops, ranks = (facets.polygons if raw.sides else facets.lines).joined()
        for marker, members in facets.groups.items():
            raw.add_patch(marker, loops.take(np.flatnonzero(np.isin(ranks, joined(members)))))
        raw.notices.append(f"named the boundary from {name}")
    else:
        reason = "several fit; keep one in the folder" if matches else "they do not fit its points"
        raw.ignore(f"files of facets beside it, since {reason}", (other.name for other in beside))


class _File:
    def __init__(self, path: Path) -> None:
        self.path, self.root = path, parse_xml(load(path))

    def mesh(self) -> RawMesh:
        """All grids, on the same points. An element that is repeated only adds its marker."""
        grids = list(_grids(self.root))
        if not grids or (geometry := grids[0].find("Geometry")) is None:
            raise MeshError("There is no Grid with a Topology and a Geometry in the file.")
        raw = RawMesh(self._points(geometry))
        raw.declare_unit(geometry.get("Units", ""))
        next_rank, earlier = 0, dict[Kind, tuple[np.ndarray, Indices]]()
        for grid in grids:
            own = next(grid.iterfind("Geometry"), geometry)
            has_own = own is not geometry and len(own)
            if has_own and not np.array_equal(RawMesh(self._points(own)).points, raw.points):
                raise MeshError("The file has several meshes. Save one to a file of its own.")
            next_rank = self._add_grid(raw, grid, next_rank, earlier)
        return raw

    def _points(self, geometry: Element) -> Float[np.ndarray, "points dimension"]:
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self._values(item).ravel() for item in geometry.findall("DataItem")]
        if layout in ("XYZ", "XY") and len(arrays) == 1:
            points = arrays[0].reshape(-1, len(layout))
        elif layout in ("X_Y_Z", "X_Y"):
            points = np.stack(arrays, axis=1)
        else:
            raise MeshError(f"The geometry {layout} is not supported. Save an unstructured grid.")
        origin = parse_numbers(geometry.get("Origin", "").encode())[: points.shape[1]]
        return points + origin if origin.any() else points

    def _add_grid(
        self,
        raw: RawMesh,
        grid: Element,
        first: int,
        earlier: dict[Kind, tuple[np.ndarray, Indices]],
    ) -> int:
        """Add a grid's elements and markers, ranked from ``first``, and give the next free rank.

        ``earlier`` collects the first table of each kind, in which repeats are looked up.
        """
        (topology,) = grid.findall("Topology")
        name = topology.get("TopologyType", topology.get("Type", "")).lower()
        stream = integers(self._values(topology.find("DataItem")), "topology")
        base = int(topology.get("BaseOffset", "0"))
        declared = topology.get("NumberOfElements", topology.get("Dimensions"))
        count = check_count(int(declared.split()[0]), "elements") if declared else None
        if name == "mixed":
            ranks = _add_mixed(raw, stream.ravel(), count, first, base)
        else:
            count = len(stream) if count is None else count
            table = checked_table(stream.ravel(), count, stream.size // max(count, 1), "elements")
            order = [int(word) for word in topology.get("Order", "").split()] or slice(None)
            ranks = _add_uniform(raw, name, table[:, order] - base, first, earlier)
        if (markers := self._markers(raw, grid)) is not None:
            raw.add_markers(ranks, checked_table(markers, len(ranks), 1, "markers").ravel())
        elif first and (title := grid.get("Name")) and (ranks >= first).all():
            raw.add_group(title, ranks)  # a further grid, such as the faces of one boundary
        self._add_sets(raw, grid, ranks)
        return first + len(ranks)

    def _add_sets(self, raw: RawMesh, grid: Element, ranks: Indices) -> None:
        """Add the named sets of a grid's elements, which have these ranks, and of its points."""
        others = []
        for element in grid.findall("Set"):
            name, kind = element.get("Name", "set"), element.get("SetType", element.get("Type"))
            if kind not in ("Cell", "Node"):  # the format does not fix the order of a cell's faces
                others.append(name)
                continue
            members = integers(self._values(element.find("DataItem")).ravel(), "set")
            if kind == "Node":
                raw.point_sets[name] = members
            else:
                raw.add_group(name, ranks[Numbering(np.arange(len(ranks)), "element")(members)])
        raw.ignore("sets of faces or edges", others)

    def _markers(self, raw: RawMesh, grid: Element) -> Indices | None:
        found = {}
        for attribute in grid.findall("Attribute"):
            name, item = attribute.get("Name", ""), attribute.find("DataItem")
            if attribute.get("Center") == "Cell" and item is not None and name not in _NOT_MARKERS:
                found[name] = self._values(item).ravel()
        found = {n: a for n, a in found.items() if a.dtype.kind in "iu" or n in _MARKERS}
        chosen = next((n for n in found if n in _MARKERS or len(found) == 1), None)
        raw.ignore("cell arrays that may be markers", (name for name in found if name != chosen))
        if chosen is None:
            return None
        # DOLFIN marks what has no marker with the largest unsigned integer.
        return integers(np.where(found[chosen] < 2**32 - 1, found[chosen], 0), "markers")

    def _values(self, item: Element | None) -> np.ndarray:
        if item is not None and (reference := item.get("Reference")):
            target = (item.text or "") if reference == "XML" else reference
            item = self.root.find(target.strip().replace("/Xdmf/", "./", 1))
        if item is None or item.get("ItemType", "Uniform") != "Uniform" or item.get("Reference"):
            raise MeshError("A DataItem is missing, or is no plain array.")
        storage, text = item.get("Format", "XML"), (item.text or "").strip()
        if storage == "HDF":
            file, _, dataset = text.rpartition(":")
            with open_hdf5(self.path.parent / file, "Reading XDMF") as data:
                values = dataset_values(data[dataset])
        elif storage == "XML":
            values = parse_numbers(text.encode())
            if item.get("NumberType", item.get("DataType", "")).endswith(("Int", "Char")):
                values = integers(values, "DataItem")
        else:
            raise MeshError(f"Arrays in the format {storage!r} are not supported. Save as HDF5.")
        shape = tuple(map(int, item.get("Dimensions", "").split())) or values.shape
        if math.prod(shape) != values.size or values.dtype.kind not in "iuf":
            raise MeshError(
                f"A DataItem declares the shape {shape}, but has {values.size} numbers."
            )
        return values.reshape(shape)


def _grids(element: Element) -> Iterator[Element]:
    """Those with a topology. Of a series in time, only the first step."""
    children = [child for child in element if child.tag in ("Domain", "Grid")]
    if element.find("Topology") is not None and element.tag == "Grid":
        yield element
    for child in children[:1] if element.get("CollectionType") == "Temporal" else children:
        yield from _grids(child)


def _add_uniform(
    raw: RawMesh,
    name: str,
    table: Int[np.ndarray, "elements nodes"],
    first: int,
    earlier: dict[Kind, tuple[np.ndarray, Indices]],
) -> Indices:
    """Gives the elements' ranks, which for those that an earlier grid had are the earlier ones."""
    ranks = first + np.arange(len(table))
    if name == "polygon":
        raw.polygons.add(Ragged.from_table(table), ranks)
        return ranks
    kind = next((kind for start, kind in _KINDS.items() if name.startswith(start)), None)
    if kind is None:
        raise MeshError(f"The topology {name!r} is not supported. Save the mesh as .vtu.")
    corners, new = np.sort(table[:, : kind.n_corners], axis=1), np.ones(len(table), dtype=bool)
    if kind in earlier:
        old_corners, old_ranks = earlier[kind]
        equal = first_equal(Ragged.from_table(np.r_[old_corners, corners]))[len(old_ranks) :]
        new = equal >= len(old_ranks)
        ranks[~new] = old_ranks[equal[~new]]
    earlier.setdefault(kind, (corners, ranks))
    raw.add_elements(kind, table[new], ranks[new])
    return ranks


def _add_mixed(raw: RawMesh, stream: Indices, count: int | None, first: int, base: int) -> Indices:
    """Each element is its code, for some its number of nodes, and its nodes from ``base`` on."""
    nodes = stream - base
    lengths = np.where((stream > 0) & (stream <= _POLYGON), 2 + np.roll(stream, -1).clip(0), 0)
    for code, (_, n_nodes) in _MIXED.items():
        lengths[stream == code] = 1 + n_nodes
    starts = record_starts(lengths, count, "mixed elements (of which none may be a polyhedron)")
    for code, members in grouped(stream[starts]):
        at = starts[members]
        if code in _MIXED:
            kind, n_nodes = _MIXED[code]
            raw.add_elements(kind, nodes[at[:, None] + 1 + np.arange(n_nodes)], first + members)
        elif code == _POLYLINE:
            raw.add_elements(LINE, nodes[np.c_[at + 2, at + lengths[at] - 1]], first + members)
        elif code == _POLYGON:
            loops = Ragged(offsets_of(stream[at + 1]), nodes[spans(at + 2, stream[at + 1])])
            raw.polygons.add(loops, first + members)
    return first + np.arange(len(starts))
