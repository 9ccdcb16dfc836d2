"""This module defines the index arrays that place cells and nodes on the devices.

The module ``numbering`` builds them. A *node* carries the three components of one DoF. A *slot* is
one cell's copy of a node. A cell's slots are cut into *rows* of one width, so that one kernel
serves cells of every size. A *tile* holds complete cells with their rows, and is padded to a fixed
number of each. A *half-face* is a face as one of its two cells sees it.

Each partition numbers the nodes that it owns first, and then its ghost nodes. Padding has the index
NOWHERE, and its unknowns are constrained to zero. Replicated arrays are padded at their ends, to
the ``Lengths`` of the size class.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays.ragged import Indices
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import Extent
from jaxvem.space.size_classes import SizeClass


class DofMap(NamedTuple):
    """A DoF map holds the sharded indices that the operator and the solver need."""

    slot_nodes: Int[AnyArray, "rows width"]  # the local node of each slot
    # The local cell of each row; None if each cell is one row.
    row_cells: Int[AnyArray, " rows"] | None
    exports: Int[AnyArray, "partitions halo"]  # the owned nodes that are ghosts on each partition
    cells: Int[AnyArray, " cells"]  # the mesh's number of each local cell
    nodes: Int[AnyArray, " nodes"]  # the global number of each owned node
    node_faces: Int[AnyArray, " nodes"]  # the face whose mean the node is, or NOWHERE
    node_boundary: Int[AnyArray, " nodes"]  # the node's index among the boundary nodes, or NOWHERE
    tiles: Extent
    node_extent: Extent


class HalfFaces(NamedTuple):
    """These are the half-faces of each tile's cells, as sharded arrays.

    Slots and cells are numbered within the tile. The second face of a periodic pair is listed
    twice. The first entry is reversed, so that its moments refer to the basis of the pair's first
    face. The second has the sign 0 and no cell, and only supplies the face's own geometry.
    """

    # The slots are stored in a narrow integer type, whose maximum marks padding.
    slots: Int[AnyArray, "half_faces nodes"]
    counts: Int[AnyArray, " half_faces"]  # the number of vertices
    signs: Int[AnyArray, " half_faces"]  # +1 where the normal points out of the cell
    cells: Int[AnyArray, " half_faces"]


class SetupIndices(NamedTuple):
    """These are the sharded indices that are needed only to compute the tables."""

    half_faces: HalfFaces
    face_ids: Int[AnyArray, " half_faces"]  # the mesh's face, for just one half-face of each
    boundary_ids: Int[AnyArray, " half_faces"]  # its index among the boundary faces
    slot_points: Int[AnyArray, "rows width"]  # the mesh's point, at the slots of vertices
    # A label that a face's moments of one degree share, or None at degree 2.
    slot_groups: Int[AnyArray, "rows width"] | None
    first_half_faces: Int[AnyArray, " cells"]  # each cell's first half-face, within the tile
    node_counts: Int[AnyArray, " cells"]  # the number of each cell's nodes; 0 for padding


class InnerFaces(NamedTuple):
    """These are the inner and periodic faces of each partition's cells, as sharded arrays."""

    faces: Int[AnyArray, " faces"]  # the mesh's number of each face
    first_slots: Int[AnyArray, " faces"]  # the first slot of the tile with the face's half-face
    half_faces: Int[AnyArray, " faces"]  # one of the face's half-faces, within the partition
    extent: Extent


class Links(NamedTuple):
    """Links form the cells' adjacency graph, with an edge for each inner face or periodic pair.

    The arrays are replicated.
    """

    faces: Int[AnyArray, "links 2"]  # each cell's face; the two differ only for a periodic pair
    cells: Int[AnyArray, "links 2"]
    roots: Bool[AnyArray, " cells"]  # flags one cell of each connected component, and the padding
    extent: Extent


class BoundaryMap(NamedTuple):
    """A boundary map lists the boundary faces, in the order of ``topology.boundary_faces``."""

    faces: Int[AnyArray, " faces"]
    cells: Int[AnyArray, " faces"]
    nodes: Int[AnyArray, "faces nodes"]  # each face's nodes, as indices into ``node_ids``
    node_ids: Int[AnyArray, " boundary_nodes"]  # the global number of each boundary node
    face_extent: Extent
    node_extent: Extent


class Lengths(NamedTuple):
    """These are the lengths of the replicated arrays over each kind of entity."""

    cells: int
    points: int
    faces: int
    nodes: int
    boundary_faces: int
    boundary_nodes: int


class Layout(NamedTuple):
    """A layout holds the indices that stay on the host, to place boundary conditions."""

    boundary_map: BoundaryMap  # without padding
    size_class: SizeClass
    counts: Lengths  # the true numbers of entities
    lengths: Lengths  # the padded lengths
    # The global number of each local cell, of each row's cell and of each owned node.
    cell_ids: Int[np.ndarray, "partitions cells"]
    row_cell_ids: Int[np.ndarray, "partitions rows"]
    node_ids: Int[np.ndarray, "partitions nodes"]
    slot_node_ids: Int[np.ndarray, "rows width"]  # the global number of each slot's node
    node_boundary: Int[np.ndarray, "partitions nodes"]  # as in ``DofMap``
    boundary_partitions: Indices  # the partition of each boundary face
    boundary_indices: tuple[Indices, ...]  # each boundary face's local cell, slots and nodes there
    max_cell_rows: int  # the largest number of rows in any cell
    padding: float  # the fraction of the slots in the used tiles that are padding

    @property
    def cell_indices(self) -> Indices:
        """Return the index of each of the mesh's cells in a sharded array."""
        return np.argsort(self.cell_ids.ravel())[: self.counts.cells]

    @property
    def node_indices(self) -> Indices:
        """Return the index of each global node in a sharded array."""
        return np.argsort(self.node_ids.ravel())[: self.counts.nodes]
