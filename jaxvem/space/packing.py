"""This module packs the cells of one partition into tiles.

It runs on the host, in NumPy, once for each topology.

A *half-face* is a face as one of its cells sees it, so an inner face has two.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays import ragged
from jaxvem.arrays.indexing import NOWHERE
from jaxvem.arrays.ragged import Indices, Ragged
from jaxvem.element.scheme import Scheme
from jaxvem.mesh.topology import Topology
from jaxvem.polynomials.monomials import degrees, dimension
from jaxvem.space.cones import signed_faces
from jaxvem.space.layout import HalfFaces, SetupIndices
from jaxvem.space.nodes import first_face_node
from jaxvem.space.size_classes import TileShape


class LocalCells(NamedTuple):
    """These are the cells of one partition, in order, with their half-faces and their nodes."""

    cells: Indices
    faces: Ragged  # the faces of each cell, with an entry for each half-face
    signs: Indices  # the sign of each half-face, as in ``HalfFaces``
    is_reversed: Bool[np.ndarray, " half_faces"]
    face_entries: Ragged  # for each node of each half-face, its index into ``nodes.values``
    nodes: Ragged  # the distinct nodes of each cell, before periodic images are identified

    @classmethod
    def build(cls, topology: Topology, by_face: Ragged, cells: Indices) -> "LocalCells":
        """List the half-faces and nodes of ``cells``. ``by_face`` lists the nodes of every face."""
        (offsets, faces), signs = signed_faces(topology, cells)
        # List the second face of each periodic pair twice, as ``HalfFaces`` describes.
        is_second = np.isin(faces, topology.periodic_faces[:, 1])
        source = np.repeat(np.arange(len(faces)), 1 + is_second)
        is_reversed = is_second[source] & (ragged.row_positions(source) == 0)
        signs = np.where(is_second[source], -1 * is_reversed, signs[source])
        offsets, faces = ragged.offsets_of(1 + is_second)[offsets], faces[source]
        # Sorting the keys (cell, node) finds the distinct nodes of each cell.
        lists, n_nodes = by_face.take(faces), int(by_face.values.max()) + 1
        keys = ragged.row_indices(lists.offsets[offsets]) * n_nodes + lists.values
        keys, entries = np.unique(keys, return_inverse=True)
        owner, nodes = np.divmod(keys, n_nodes)
        face_entries = Ragged(lists.offsets, entries)
        by_cell = Ragged(ragged.offsets_of(np.bincount(owner)), nodes)
        return cls(cells, Ragged(offsets, faces), signs, is_reversed, face_entries, by_cell)

    def row_counts(self, width: int) -> Indices:
        """Return the number of rows of ``width`` slots that each cell needs."""
        return -(-self.nodes.counts // width)


def tile_starts(sizes: Int[np.ndarray, "kinds cells"], capacity: tuple[int, ...]) -> Indices:
    """Pack the cells greedily, in order, and return each tile's first cell and then their count.

    ``sizes[i]`` is how much of resource i each cell needs, and ``capacity[i]`` is how much of it a
    tile has.
    """
    totals, starts = [*map(ragged.offsets_of, sizes)], [0]
    while (first := starts[-1]) < sizes.shape[1]:
        pairs = zip(totals, capacity, strict=True)
        starts.append(min(int(t.searchsorted(t[first] + cap, "right")) - 1 for t, cap in pairs))
    return np.array(starts)


@dataclass(frozen=True)
class Packing:
    """A packing assigns the cells, rows, slots and half-faces of a partition to tiles.

    Its indices count through all the tiles, including the padding at the end of each.
    """

    local: LocalCells
    shape: TileShape

    @cached_property
    def _row_counts(self) -> Indices:
        """Return the number of rows of slots that each cell needs."""
        return self.local.row_counts(self.shape.width)

    @cached_property
    def _starts(self) -> Indices:
        """Return the first cell of each tile, and then the number of cells."""
        rows = self._row_counts
        sizes = np.stack([np.ones_like(rows), rows, self.local.faces.counts])
        return tile_starts(sizes, (self.shape.cells, self.shape.rows, self.shape.half_faces))

    @property
    def n_tiles(self) -> int:
        """Return the number of tiles that the cells fill."""
        return len(self._starts) - 1

    def _first_indices(self, counts: Indices, capacity: int) -> Indices:
        """Return the index of each cell's first item, given its ``counts`` of those items.

        That is its tile's number times the ``capacity``, plus the items of the tile's earlier
        cells.
        """
        tiles, offsets = ragged.row_indices(self._starts), ragged.offsets_of(counts)
        return tiles * capacity + offsets[:-1] - offsets[self._starts[tiles]]

    @cached_property
    def cells(self) -> Indices:
        """Return the packed index of each cell."""
        return self._first_indices(np.ones_like(self._row_counts), self.shape.cells)

    @cached_property
    def slots(self) -> Indices:
        """Return the slot of each entry of ``local.nodes``."""
        first_rows = self._first_indices(self._row_counts, self.shape.rows)
        return ragged.concat_ranges(first_rows * self.shape.width, self.local.nodes.counts)

    @cached_property
    def half_faces(self) -> Indices:
        """Return the packed index of each half-face."""
        counts = self.local.faces.counts
        return ragged.concat_ranges(self._first_indices(counts, self.shape.half_faces), counts)

    def by_cell(self, values: Indices, tiles: int, fill: int = NOWHERE) -> Indices:
        """Lay out a value for each cell in a padded array of this many tiles."""
        return _scatter(values, self.cells, tiles * self.shape.cells, fill)

    def by_row(self, by_cell: Indices, tiles: int) -> Indices:
        """Lay out a value for each cell in a padded array that repeats it for each of its rows."""
        counts = self._row_counts
        rows = ragged.concat_ranges(self._first_indices(counts, self.shape.rows), counts)
        return _scatter(np.repeat(by_cell, counts), rows, tiles * self.shape.rows)

    def by_slot(self, values: Indices, tiles: int) -> Int[np.ndarray, "rows width"]:
        """Lay out a value for each entry of ``local.nodes`` in a padded array over the slots."""
        length = tiles * self.shape.rows * self.shape.width
        return _scatter(values, self.slots, length).reshape(-1, self.shape.width)

    def by_half_face(self, values: Indices, tiles: int, fill: int = NOWHERE) -> Indices:
        """Lay out a value for each half-face in a padded array of this many tiles."""
        return _scatter(values, self.half_faces, tiles * self.shape.half_faces, fill)

    def setup_indices(self, topology: Topology, scheme: Scheme, tiles: int) -> SetupIndices:
        """Build this partition's ``SetupIndices``, padded to this many tiles."""
        local, shape, faces = self.local, self.shape, self.local.faces.values
        # Just one half-face of each face supplies that face's geometry.
        is_primary = (local.signs >= 0) & ~local.is_reversed
        outer = is_primary & (topology.face_cells[faces, 1] < 0)
        boundary, nodes = np.searchsorted(topology.boundary_faces, faces), local.nodes.values
        cells = self.cells[ragged.row_indices(local.faces.offsets)] % shape.cells
        half_faces = HalfFaces(
            slots=self._half_face_slots(scheme, tiles),
            counts=self.by_half_face(topology.loops.counts[faces], tiles, 1),
            signs=self.by_half_face(local.signs, tiles, 0),
            cells=self.by_half_face(np.where(local.signs != 0, cells, NOWHERE), tiles),
        )
        firsts = self.half_faces[local.faces.offsets[:-1]] % shape.half_faces
        return SetupIndices(
            half_faces,
            face_ids=self.by_half_face(np.where(is_primary, faces, NOWHERE), tiles),
            boundary_ids=self.by_half_face(np.where(outer, boundary, NOWHERE), tiles),
            slot_points=self.by_slot(np.where(nodes < topology.n_points, nodes, NOWHERE), tiles),
            slot_groups=self._slot_groups(topology, scheme, tiles),
            first_half_faces=self.by_cell(firsts, tiles),
            node_counts=self.by_cell(local.nodes.counts, tiles, 0),
        )

    def _half_face_slots(self, scheme: Scheme, tiles: int) -> Int[np.ndarray, "half_faces nodes"]:
        """Return each half-face's slots within its tile: those on its edges, then its moments."""
        (offsets, entries), shape = self.local.face_entries, self.shape
        n_slots, width = shape.rows * shape.width, scheme.degree * shape.face_width
        rows = ragged.row_indices(offsets)
        columns = ragged.row_positions(rows)
        on_edges = (np.diff(offsets) - scheme.n_face_moments)[rows]
        # A reversed half-face lists its edge nodes backwards. The moments follow the padding.
        around = np.where(self.local.is_reversed[rows], -columns % on_edges, columns)
        columns = np.where(columns < on_edges, around, columns - on_edges + width)
        dtype = np.int16 if n_slots < np.iinfo(np.int16).max else np.int32
        n_columns = width + scheme.n_face_moments
        table = np.full((tiles * shape.half_faces, n_columns), np.iinfo(dtype).max, dtype)
        table[self.half_faces[rows], columns] = self.slots[entries] % n_slots
        return table

    def _slot_groups(self, topology: Topology, scheme: Scheme, tiles: int) -> Indices | None:
        """Label each face moment by the first slot of that face and degree, others by their own."""
        if scheme.n_face_moments == 1:
            return None
        # For each moment of a face, find the first moment of the same degree.
        starts = np.array([dimension(d - 1, 2) for d in degrees(scheme.degree - 2, 2)])
        moments = self.local.nodes.values - first_face_node(topology, scheme)
        numbers = moments % scheme.n_face_moments
        groups = self.slots + (moments >= 0) * (starts[numbers] - numbers)
        return self.by_slot(groups % (self.shape.rows * self.shape.width), tiles)


def _scatter(values: Indices, indices: Indices, length: int, fill: int = NOWHERE) -> Indices:
    """Return an array of ``fill`` with ``values`` at these ``indices``."""
    table = np.full(length, fill, np.int32)
    table[indices] = values
    return table
