"""The unknowns of each patch, and the order of their elimination. Host work.

A patch solves for all the unknowns of the cells of its core. The cells of its rim only add their
stiffness at the nodes that they share with the core. Like the cells that are in no patch, they have
no pressure. So fluid can leave through them, and the patch's problem always has a solution.

A *member* is one cell of one patch. Unknowns are those of the reduced scheme.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csr_array

from jaxvem.arrays.indexing import NOWHERE
from jaxvem.arrays.ragged import (
    Indices,
    concat_ranges,
    offsets_of,
    row_indices,
    row_positions,
    sorted_unique,
)
from jaxvem.mesh import Topology
from jaxvem.preconditioner.patch_cells import Patches, face_graph
from jaxvem.solvers import dissection
from jaxvem.solvers.bisection import partition_graph
from jaxvem.solvers.dissection import Incidence, Level
from jaxvem.space.layout import Layout

# Unknowns in a leaf, counted cell by cell. Smaller leaves save few operations, and each
# level that they add costs compilation and memory traffic.
LEAF_UNKNOWNS = 500


class Constraints(NamedTuple):
    given: Bool[np.ndarray, "nodes 3"]  # components of the velocity that are no unknowns
    closed_pieces: Bool[np.ndarray, " pieces"]


class Ordering(NamedTuple):
    """The tree of each patch, and where the members' matrices go in it."""

    tree: tuple[Level, ...]
    unknowns: Int[np.ndarray, "patches most"]  # into the split vector, or NOWHERE
    patches: Indices  # of each block, which is one row of slots of one member
    rows: Indices  # each block's, among the split rows of the space
    leaves: Indices  # of each block, in its patch
    front_rows: Int[np.ndarray, "blocks 3*width+own"]  # in the leaf's front, or NOWHERE
    column_places: Int[np.ndarray, "blocks local"]


class _Members:
    """The members of all patches in turn, and their *blocks*: one for each row of slots."""

    def __init__(self, patches: Patches, layout: Layout) -> None:
        members = patches.members
        self.patches, self.cells = row_indices(members.indptr), members.indices.astype(np.int64)
        self.in_core = patches.cores[self.patches, self.cells]
        self.n_patches, self.layout = members.shape[0], layout
        cells_of_rows = layout.row_cell_ids.ravel()
        _, first_rows, row_counts = np.unique(cells_of_rows, return_index=True, return_counts=True)
        self.block_offsets = offsets_of(row_counts[self.cells])
        self.of_blocks = row_indices(self.block_offsets)
        self.rows = concat_ranges(first_rows[self.cells], row_counts[self.cells])
        self.nodes = layout.slot_node_ids[self.rows].astype(np.int64)

    def core_slots(self, n_nodes: int) -> Bool[np.ndarray, "blocks width"]:
        """Whether each slot's node belongs to the core of the block's patch."""
        real = self.nodes != NOWHERE
        keys = self.patches[self.of_blocks, None] * n_nodes + self.nodes
        return real & np.isin(keys, keys[real & self.in_core[self.of_blocks, None]])

    def graph(self, links: csr_array) -> csr_array:
        """The links between the members of each patch."""
        among = links[self.cells][:, self.cells].tocoo()
        same = self.patches[among.row] == self.patches[among.col]
        return csr_array((among.data[same], (among.row[same], among.col[same])), among.shape)


def order_patches(
    patches: Patches, topology: Topology, layout: Layout, constraints: Constraints, n_own: int
) -> Ordering:
    """``n_own`` counts a cell's interior moments and its pressure."""
    cells = _Members(patches, layout)
    given = np.vstack([constraints.given, [True] * 3]).take(cells.nodes, axis=0, mode="clip")
    inner = cells.core_slots(len(constraints.given))[..., None]
    has_pressure = cells.in_core & ~_pinned(cells, topology, constraints.closed_pieces)
    entries = _vector_entries(cells, inner & ~given, has_pressure, n_own)

    # Number the distinct unknowns of each patch.
    present, base = entries != NOWHERE, int(entries[entries != NOWHERE].max(initial=0)) + 1
    is_pressure = np.arange(entries.shape[1]) == entries.shape[1] - 1  # these must come last
    keys = ((2 * cells.patches[cells.of_blocks, None] + is_pressure) * base + entries)[present]
    keys, unknowns = np.unique(keys, return_inverse=True)
    numbers, table = _number_in_patches(keys // (2 * base), keys % base, cells.n_patches)

    # Find the level of the tree from which on each of them can be a pivot.
    graph = cells.graph(face_graph(topology, np.diff(topology.face_offsets).astype(float)))
    leaves, depth = _leaves(cells, graph, present.sum(axis=1))
    incidence = Incidence(np.repeat(leaves[cells.of_blocks], present.sum(axis=1)), unknowns)
    levels = dissection.pivot_levels(incidence, len(keys))
    neighbours = np.column_stack(graph[has_pressure][:, has_pressure].nonzero())
    last_of_blocks = offsets_of(present.sum(axis=1))[1:] - 1
    pressures = unknowns[last_of_blocks[cells.block_offsets[:-1][has_pressure]]]
    levels[pressures] = dissection.pressure_levels(leaves[has_pressure], neighbours, depth)

    tree, places = dissection.build_tree(incidence, levels, numbers, cells.n_patches, depth)
    front_rows = np.full(entries.shape, NOWHERE, dtype=np.int32)
    front_rows[present] = places
    return Ordering(
        tree,
        unknowns=table,
        patches=cells.patches[cells.of_blocks],
        rows=cells.rows,
        leaves=leaves[cells.of_blocks] % 2**depth,
        front_rows=front_rows,
        column_places=_column_places(cells, front_rows, n_own),
    )


def _pinned(
    members: _Members, topology: Topology, closed: Bool[np.ndarray, " pieces"]
) -> Bool[np.ndarray, " members"]:
    """One cell of each closed piece that lies wholly in a patch, which has no rim to leak by."""
    pieces = topology.cell_components[members.cells]
    keys = members.patches * len(closed) + pieces
    _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
    counts = np.bincount(groups, members.in_core)
    whole = counts == np.bincount(topology.cell_components)[pieces[first]]
    return np.isin(np.arange(len(keys)), first[whole & closed[pieces[first]]])


def _vector_entries(
    members: _Members,
    solved: Bool[np.ndarray, "blocks width 3"],
    has_pressure: Bool[np.ndarray, " members"],
    n_own: int,
) -> Int[np.ndarray, "blocks 3*width+own"]:
    """Each block's unknowns in the split vector. A cell's own unknowns are in its first block."""
    layout = members.layout
    n_nodes, n_cells = layout.node_ids.shape[1], layout.cell_ids.shape[1]
    length = vector_length(layout, n_own)
    part, node = np.divmod(
        np.argsort(layout.node_ids, axis=None).take(members.nodes, mode="clip"), n_nodes
    )
    velocities = (part * length + 3 * node)[..., None] + np.arange(3)
    velocities[~solved] = NOWHERE

    part, cell = np.divmod(np.argsort(layout.cell_ids, axis=None)[members.cells], n_cells)
    start, n_interior = part * length + 3 * n_nodes, n_own - 1
    interior = (start + n_interior * cell)[:, None] + np.arange(n_interior)
    interior[~members.in_core] = NOWHERE
    pressure = np.where(has_pressure, start + n_interior * n_cells + cell, NOWHERE)
    own = np.full((len(solved), n_own), NOWHERE)
    own[members.block_offsets[:-1]] = np.column_stack([interior, pressure])
    return np.hstack([velocities.reshape(len(solved), -1), own])


def vector_length(layout: Layout, n_own: int) -> int:
    """Of one part's vector of unknowns."""
    return 3 * layout.node_ids.shape[1] + n_own * layout.cell_ids.shape[1]


def _number_in_patches(
    patches: Indices, entries: Indices, n_patches: int
) -> tuple[Indices, Int[np.ndarray, "patches most"]]:
    counts = np.bincount(patches, minlength=n_patches)
    numbers = row_positions(patches)
    table = np.full((n_patches, max(1, int(counts.max()))), NOWHERE)
    table[patches, numbers] = entries
    return numbers, table


def _leaves(members: _Members, graph: csr_array, block_sizes: Indices) -> tuple[Indices, int]:
    """The leaf of each member, numbered through all patches, and the depth of the trees."""
    sizes = 1 + np.bincount(members.of_blocks, block_sizes).astype(np.int64)
    largest = np.bincount(members.patches, sizes).max()
    # METIS needs a few cells in each leaf, however large they are.
    n_leaves = min(largest / LEAF_UNKNOWNS, np.bincount(members.patches).min() / 3)
    depth, leaves = round(np.log2(max(1, n_leaves))), []
    for patch in sorted_unique(members.patches):
        inside = np.flatnonzero(members.patches == patch)
        labels = partition_graph(graph[inside][:, inside], sizes[inside], 2**depth)
        leaves.append(patch * 2**depth + labels)
    return np.concatenate(leaves), depth


def _column_places(
    members: _Members, front_rows: Int[np.ndarray, "blocks 3*width+own"], n_own: int
) -> Int[np.ndarray, "blocks local"]:
    """A block's columns are the rows of all its member's blocks, as in ``element_matrices``."""
    first, counts = members.block_offsets[:-1], np.diff(members.block_offsets)
    shape = len(first), counts.max(), front_rows.shape[1] - n_own
    of_slots = np.full(shape, NOWHERE, dtype=np.int32)
    of_slots[members.of_blocks, row_positions(members.of_blocks)] = front_rows[:, :-n_own]
    columns = np.hstack([of_slots.reshape(len(first), -1), front_rows[first, -n_own:]])
    return columns[members.of_blocks]
