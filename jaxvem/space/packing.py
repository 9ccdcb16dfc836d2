"""Packing the cells of one device into tiles. Host work, once for a topology."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays.indexing import NOWHERE
from jaxvem.arrays.ragged import Indices, Ragged, offsets_of, owners, ranks, spans
from jaxvem.element.scheme import Scheme
from jaxvem.mesh.topology import Topology
from jaxvem.polynomials.monomials import degrees, dimension
from jaxvem.space.cones import cell_sides
from jaxvem.space.layout import SetupIndices, Sides
from jaxvem.space.nodes import first_face_node
from jaxvem.space.size_classes import TileShape


class PartCells(NamedTuple):
    """The cells of one device, in order. A *side* is a face as one of its cells sees it."""

    cells: Indices
    sides: Ragged  # the faces of each cell
    signs: Indices  # of each side, as in ``Sides``
    is_reversed: Bool[np.ndarray, " sides"]
    side_entries: Ragged  # for each node of each side, its entry in ``nodes``
    nodes: Ragged  # the distinct nodes of each cell, before any are joined

    @classmethod
    def of(cls, topology: Topology, by_face: Ragged, cells: Indices) -> "PartCells":
        """``by_face`` lists the nodes of every face."""
        (offsets, faces), signs = cell_sides(topology, cells)
        is_second = np.isin(faces, topology.twins[:, 1])
        sides = np.repeat(np.arange(len(faces)), 1 + is_second)
        is_reversed = is_second[sides] & (ranks(sides) == 0)
        signs = np.where(is_second[sides], -1 * is_reversed, signs[sides])
        offsets, faces = offsets_of(1 + is_second)[offsets], faces[sides]
        lists, n_nodes = by_face.take(faces), int(by_face.values.max()) + 1
        keys = owners(lists.offsets[offsets]) * n_nodes + lists.values
        keys, entries = np.unique(keys, return_inverse=True)
        owner, nodes = np.divmod(keys, n_nodes)
        by_side = Ragged(lists.offsets, entries)
        by_cell = Ragged(offsets_of(np.bincount(owner)), nodes)
        return cls(cells, Ragged(offsets, faces), signs, is_reversed, by_side, by_cell)

    def row_counts(self, width: int) -> Indices:
        return -(-self.nodes.counts // width)


def tile_starts(sizes: Int[np.ndarray, "kinds cells"], room: tuple[int, ...]) -> Indices:
    """Return the first cell of each tile, and then their count.

    Each tile takes the next cells for as long as it has room for their sizes of every kind.
    """
    totals, starts = [*map(offsets_of, sizes)], [0]
    while (first := starts[-1]) < sizes.shape[1]:
        pairs = zip(totals, room, strict=True)
        starts.append(min(int(t.searchsorted(t[first] + most, "right")) - 1 for t, most in pairs))
    return np.array(starts)


@dataclass(frozen=True)
class Packing:
    """The place of each cell, row, slot and side of a part, counted through all its tiles."""

    part: PartCells
    shape: TileShape

    @cached_property
    def _row_counts(self) -> Indices:
        return self.part.row_counts(self.shape.width)

    @cached_property
    def _starts(self) -> Indices:
        sizes = np.stack([np.ones_like(self._row_counts), self._row_counts, self.part.sides.counts])
        return tile_starts(sizes, (self.shape.cells, self.shape.rows, self.shape.sides))

    @property
    def n_tiles(self) -> int:
        return len(self._starts) - 1

    def _firsts(self, counts: Indices, room: int) -> Indices:
        """Return the place of each cell's first item, given its items and a tile's room."""
        tiles, offsets = owners(self._starts), offsets_of(counts)
        return tiles * room + offsets[:-1] - offsets[self._starts[tiles]]

    @cached_property
    def cells(self) -> Indices:
        return self._firsts(np.ones_like(self._row_counts), self.shape.cells)

    @cached_property
    def slots(self) -> Indices:
        """The slot of each entry of ``part.nodes``."""
        first_rows = self._firsts(self._row_counts, self.shape.rows)
        return spans(first_rows * self.shape.width, self.part.nodes.counts)

    @cached_property
    def sides(self) -> Indices:
        counts = self.part.sides.counts
        return spans(self._firsts(counts, self.shape.sides), counts)

    def by_cell(self, values: Indices, tiles: int, fill: int = NOWHERE) -> Indices:
        return _placed(values, self.cells, tiles * self.shape.cells, fill)

    def by_row(self, by_cell: Indices, tiles: int) -> Indices:
        counts = self._row_counts
        rows = spans(self._firsts(counts, self.shape.rows), counts)
        return _placed(np.repeat(by_cell, counts), rows, tiles * self.shape.rows)

    def by_slot(self, values: Indices, tiles: int) -> Int[np.ndarray, "rows width"]:
        length = tiles * self.shape.rows * self.shape.width
        return _placed(values, self.slots, length).reshape(-1, self.shape.width)

    def by_side(self, values: Indices, tiles: int, fill: int = NOWHERE) -> Indices:
        return _placed(values, self.sides, tiles * self.shape.sides, fill)

    def setup_indices(self, topology: Topology, scheme: Scheme, tiles: int) -> SetupIndices:
        part, shape, faces = self.part, self.shape, self.part.sides.values
        reports = (part.signs >= 0) & ~part.is_reversed  # the side that gives its face's geometry
        outer = reports & (topology.face_cells[faces, 1] < 0)
        boundary, nodes = np.searchsorted(topology.boundary_faces, faces), part.nodes.values
        cells = np.where(
            part.signs != 0, self.cells[owners(part.sides.offsets)] % shape.cells, NOWHERE
        )
        sides = Sides(
            slots=self._side_slots(scheme, tiles),
            counts=self.by_side(topology.loops.counts[faces], tiles, 1),
            signs=self.by_side(part.signs, tiles, 0),
            cells=self.by_side(cells, tiles),
        )
        return SetupIndices(
            sides,
            side_faces=self.by_side(np.where(reports, faces, NOWHERE), tiles),
            side_boundary=self.by_side(np.where(outer, boundary, NOWHERE), tiles),
            slot_points=self.by_slot(np.where(nodes < topology.n_points, nodes, NOWHERE), tiles),
            slot_groups=self._slot_groups(topology, scheme, tiles),
            first_sides=self.by_cell(self.sides[part.sides.offsets[:-1]] % shape.sides, tiles),
            node_counts=self.by_cell(part.nodes.counts, tiles, 0),
        )

    def _side_slots(self, scheme: Scheme, tiles: int) -> Int[np.ndarray, "sides nodes"]:
        """Return the slots of each side within its tile: those on its edges, then its moments."""
        (offsets, entries), shape = self.part.side_entries, self.shape
        n_slots, width = shape.rows * shape.width, scheme.degree * shape.face_width
        sides = owners(offsets)
        places, on_edges = ranks(sides), (np.diff(offsets) - scheme.n_face_moments)[sides]
        around = np.where(self.part.is_reversed[sides], -places % on_edges, places)
        places = np.where(places < on_edges, around, places - on_edges + width)
        kind = np.int16 if n_slots < np.iinfo(np.int16).max else np.int32
        table = np.full(
            (tiles * shape.sides, width + scheme.n_face_moments), np.iinfo(kind).max, kind
        )
        table[self.sides[sides], places] = self.slots[entries] % n_slots
        return table

    def _slot_groups(self, topology: Topology, scheme: Scheme, tiles: int) -> Indices | None:
        """For each slot, give the first slot of its face's moments of that degree, or itself."""
        if scheme.n_face_moments == 1:
            return None
        starts = np.array([dimension(d - 1, 2) for d in degrees(scheme.degree - 2, 2)])
        moments = self.part.nodes.values - first_face_node(topology, scheme)
        numbers = moments % scheme.n_face_moments
        groups = self.slots + (moments >= 0) * (starts[numbers] - numbers)
        return self.by_slot(groups % (self.shape.rows * self.shape.width), tiles)


def _placed(values: Indices, places: Indices, length: int, fill: int = NOWHERE) -> Indices:
    table = np.full(length, fill, np.int32)
    table[places] = values
    return table
