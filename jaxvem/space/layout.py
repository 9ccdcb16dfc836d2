"""Where everything lies on the devices. ``numbering`` builds it.

A *node* carries the three components of one DoF. A *slot* is one cell's copy of a node. A cell's
slots are cut into *rows* of one width, so that one kernel serves cells of every size. A *tile*
holds whole cells with their rows, and is padded to a fixed number of each.

Each part numbers the nodes that it owns, then its ghost nodes. The index of padding is NOWHERE,
and its unknowns are held at zero. Whole arrays are padded at their ends, to ``Lengths``.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays.ragged import Indices
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import Extent
from jaxvem.space.size_classes import SizeClass


class DofMap(NamedTuple):
    """Split indices that the operator and the solver need."""

    slot_nodes: Int[AnyArray, "rows width"]
    row_cells: Int[AnyArray, " rows"] | None  # None where each cell is one row
    exports: Int[AnyArray, "parts halo"]  # the owned nodes that are ghosts on each other part
    cells: Int[AnyArray, " cells"]  # the mesh's number of each
    nodes: Int[AnyArray, " nodes"]  # likewise
    node_faces: Int[AnyArray, " nodes"]  # the face whose mean a node is
    node_boundary: Int[AnyArray, " nodes"]  # its place among the boundary nodes
    tiles: Extent
    node_extent: Extent


class Sides(NamedTuple):
    """The faces of each tile's cells, as split arrays. Slots and cells count within the tile.

    The second of two joined faces is reversed, so that its moments are against the first one's
    basis. A further side, with the sign 0, then gives its own geometry.
    """

    slots: Int[AnyArray, "sides nodes"]  # in a short type, whose largest value is padding
    counts: Int[AnyArray, " sides"]  # of the vertices
    signs: Int[AnyArray, " sides"]  # +1 where the normal points out of the cell
    cells: Int[AnyArray, " sides"]


class SetupIndices(NamedTuple):
    """Split indices that only the computation of the tables needs."""

    sides: Sides
    side_faces: Int[AnyArray, " sides"]  # the mesh's number, on one side of each face
    side_boundary: Int[AnyArray, " sides"]  # likewise, the place among the boundary faces
    slot_points: Int[AnyArray, "rows width"]  # for the nodes that are vertices
    slot_groups: Int[AnyArray, "rows width"] | None  # shared by a face's moments of one degree
    first_sides: Int[AnyArray, " cells"]  # within the tile
    node_counts: Int[AnyArray, " cells"]


class InnerFaces(NamedTuple):
    """The faces between cells that each part loads, as split arrays."""

    faces: Int[AnyArray, " faces"]
    slots: Int[AnyArray, " faces"]  # the first slot of the tile that holds one of its sides
    sides: Int[AnyArray, " faces"]  # that side, in the part
    extent: Extent


class Links(NamedTuple):
    """The graph of the cells, as whole arrays. Its edges are the inner and the periodic faces."""

    sides: Int[AnyArray, "links 2"]  # the face as each cell sees it
    cells: Int[AnyArray, "links 2"]
    roots: Bool[AnyArray, " cells"]  # one cell of each connected component, and the padding
    extent: Extent


class BoundaryMap(NamedTuple):
    """The boundary faces, in the order of ``topology.boundary_faces``."""

    faces: Int[AnyArray, " faces"]
    cells: Int[AnyArray, " faces"]
    nodes: Int[AnyArray, "faces nodes"]  # among the boundary nodes
    node_ids: Int[AnyArray, " boundary_nodes"]
    face_extent: Extent
    node_extent: Extent


class Lengths(NamedTuple):
    """The lengths of the whole arrays."""

    cells: int
    points: int
    faces: int
    nodes: int
    boundary_faces: int
    boundary_nodes: int


class Layout(NamedTuple):
    """What stays on the host, to place boundary conditions."""

    boundary_map: BoundaryMap  # without padding
    size_class: SizeClass
    counts: Lengths  # of what is real
    lengths: Lengths  # with the padding
    # The mesh's number of each cell, of each row's cell and of each node.
    cell_ids: Int[np.ndarray, "parts cells"]
    row_cell_ids: Int[np.ndarray, "parts rows"]
    node_ids: Int[np.ndarray, "parts nodes"]
    slot_node_ids: Int[np.ndarray, "rows width"]
    node_boundary: Int[np.ndarray, "parts nodes"]
    boundary_parts: Indices  # the part of each boundary face
    boundary_places: tuple[Indices, ...]  # there, the places of its cell, its slots and its nodes
    most_slot_rows: int  # of any one cell
    padding: float  # the share of the slots in the used tiles that is padding

    @property
    def cell_places(self) -> Indices:
        """Where each of the mesh's cells stands in a split array."""
        return np.argsort(self.cell_ids.ravel())[: self.counts.cells]

    @property
    def node_places(self) -> Indices:
        return np.argsort(self.node_ids.ravel())[: self.counts.nodes]
