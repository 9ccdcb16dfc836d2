"""This module numbers the unknowns of each patch and orders their elimination, in NumPy.

A patch solves for all the unknowns of the cells in its core. The cells of its rim only add their
stiffness at the nodes that they share with the core. Like the cells that are in no patch, they have
no pressure. So fluid can leave through them, and the patch's problem always has a solution.

A *member* is one cell of one patch. Its element matrix is cut into *blocks*, one for each of its
rows of slots. The unknowns are those of the reduced scheme, and a cell's *inner* unknowns are its
interior moments followed by its pressure.

A connected component of the mesh is *closed* if it has no open boundary, such as an outlet.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csr_array

from jaxvem.arrays.indexing import NOWHERE
from jaxvem.arrays.ragged import Indices, concat_ranges, offsets_of, row_indices, row_positions
from jaxvem.mesh import Topology
from jaxvem.preconditioner.patch_cells import Patches, face_graph
from jaxvem.solvers import dissection
from jaxvem.solvers.bisection import partition_graph
from jaxvem.solvers.dissection import Incidence, Level
from jaxvem.solvers.multifrontal import Blocks
from jaxvem.space.layout import Layout

# A leaf of the elimination tree has about this many unknowns, counting a shared one once for each
# of its cells. Smaller leaves save few operations, and each level that they add costs compilation
# and memory traffic.
LEAF_UNKNOWNS = 500
# All the trees have one depth. It is limited so that even the smallest patch has about this many
# cells in each leaf, however many unknowns they have.
MIN_LEAF_CELLS = 3


class Constraints(NamedTuple):
    """This says which unknowns the boundary conditions remove from the patches."""

    prescribed: Bool[np.ndarray, "nodes 3"]  # the velocity components that are not unknowns
    # This flags the connected components in which the pressure is determined up to a constant.
    closed: Bool[np.ndarray, " components"]


class Ordering(NamedTuple):
    """This holds the elimination tree of each patch, and where each block goes in its leaves."""

    tree: tuple[Level, ...]
    unknowns: Int[np.ndarray, "patches unknowns"]  # indices into the sharded vector, or NOWHERE
    block_patches: Indices  # the patch of each block, ascending
    block_rows: Indices  # the index of each block's row of slots, among the space's sharded rows
    blocks: Blocks  # for all the patches in turn, without an axis over them


class _Members:
    """This lists the members of all the patches in turn, and the blocks of each member."""

    def __init__(self, patches: Patches, layout: Layout) -> None:
        members = patches.members
        self.n_patches, self.layout = members.shape[0], layout
        # These arrays have an entry for each member.
        self.patches, self.cells = row_indices(members.indptr), members.indices.astype(np.int64)
        self.in_core = patches.cores[self.patches, self.cells]
        row_cells = layout.row_cell_ids.ravel()
        _, first_rows, row_counts = np.unique(row_cells, return_index=True, return_counts=True)
        self.block_offsets = offsets_of(row_counts[self.cells])
        # These have an entry for each block.
        self.block_members = row_indices(self.block_offsets)
        self.block_patches = self.patches[self.block_members]
        self.rows = concat_ranges(first_rows[self.cells], row_counts[self.cells])
        self.nodes = layout.slot_node_ids[self.rows].astype(np.int64)

    def core_slots(self, n_nodes: int) -> Bool[np.ndarray, "blocks width"]:
        """Flag the slots whose node belongs to a cell in the core of their block's patch."""
        valid = self.nodes != NOWHERE
        keys = self.block_patches[:, None] * n_nodes + self.nodes  # one for each (patch, node)
        return valid & np.isin(keys, keys[valid & self.in_core[self.block_members, None]])

    def graph(self, cell_graph: csr_array) -> csr_array:
        """Return the graph that joins two members if they are adjacent cells of the same patch."""
        edges = cell_graph[self.cells][:, self.cells].tocoo()
        same = self.patches[edges.row] == self.patches[edges.col]
        return csr_array((edges.data[same], (edges.row[same], edges.col[same])), edges.shape)


def order_patches(
    patches: Patches, topology: Topology, layout: Layout, constraints: Constraints, n_inner: int
) -> Ordering:
    """Number the unknowns of each patch, and order them by nested dissection.

    ``n_inner`` is the number of a cell's interior moments, plus one for its pressure.
    """
    members, prescribed = _Members(patches, layout), constraints.prescribed
    free = members.core_slots(len(prescribed))[..., None]
    free = free & ~prescribed.take(members.nodes, axis=0, mode="clip")
    has_pressure = members.in_core & ~_pinned_pressures(members, topology, constraints.closed)
    indices = _vector_indices(members, free, has_pressure, n_inner)

    # Number the distinct unknowns. The keys sort them by patch, then with the pressures last, as
    # ``build_tree`` requires, and then by their index in the vector.
    present = indices != NOWHERE
    base, counts = int(indices[present].max(initial=0)) + 1, present.sum(axis=1)
    is_pressure = np.arange(indices.shape[1]) == indices.shape[1] - 1
    keys = ((2 * members.block_patches[:, None] + is_pressure) * base + indices)[present]
    keys, unknowns = np.unique(keys, return_inverse=True)
    unknown_patches = keys // (2 * base)
    table = pad_groups(unknown_patches, members.n_patches, keys % base)

    # Find the lowest level of the tree at which each unknown can be a pivot. The graph weights each
    # face by its number of vertices, as a measure of the unknowns that its two cells share.
    graph = members.graph(face_graph(topology, np.diff(topology.face_offsets).astype(float)))
    leaves, depth = _partition_into_leaves(members, graph, counts)
    incidence = Incidence(np.repeat(leaves[members.block_members], counts), unknowns)
    levels = dissection.pivot_levels(incidence, len(keys))
    neighbours = np.column_stack(graph[has_pressure][:, has_pressure].nonzero())
    # A member's pressure is the last unknown of its first block.
    last_entries = offsets_of(counts)[1:] - 1
    pressures = unknowns[last_entries[members.block_offsets[:-1][has_pressure]]]
    levels[pressures] = dissection.pressure_levels(leaves[has_pressure], neighbours, depth)

    numbers = row_positions(unknown_patches)
    tree, positions = dissection.build_tree(incidence, levels, numbers, members.n_patches, depth)
    front_rows = np.full(indices.shape, NOWHERE, dtype=np.int32)
    front_rows[present] = positions
    columns = _front_columns(members, front_rows, n_inner)
    blocks = Blocks(leaves[members.block_members] % 2**depth, front_rows, columns)
    return Ordering(tree, table, members.block_patches, members.rows, blocks)


def _pinned_pressures(
    members: _Members, topology: Topology, closed: Bool[np.ndarray, " components"]
) -> Bool[np.ndarray, " members"]:
    """Flag one member of each closed connected component that lies entirely in a patch's core.

    Such a component has no rim for fluid to leave through, so its pressure is determined only up to
    a constant. The flagged member's pressure is pinned to zero, so that the patch's matrix is
    nonsingular.
    """
    components = topology.cell_components[members.cells]
    keys = members.patches * len(closed) + components  # one for each (patch, component)
    _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
    core_counts = np.bincount(groups, members.in_core)
    covered = core_counts == np.bincount(topology.cell_components)[components[first]]
    return np.isin(np.arange(len(keys)), first[covered & closed[components[first]]])


def _vector_indices(
    members: _Members,
    free: Bool[np.ndarray, "blocks width 3"],
    has_pressure: Bool[np.ndarray, " members"],
    n_inner: int,
) -> Int[np.ndarray, "blocks 3*width+inner"]:
    """Return the index in the sharded vector of each block's unknowns, or NOWHERE for absent ones.

    Each partition's section of the vector holds three components for each node, then the interior
    moments of each cell, and then the pressures. A member's inner unknowns are in its first block.
    """
    layout = members.layout
    n_nodes, n_cells = layout.node_ids.shape[1], layout.cell_ids.shape[1]
    length = vector_length(layout, n_inner)
    # Sorting inverts the layout: it gives the position of each node or cell in the sharded arrays.
    positions = np.argsort(layout.node_ids, axis=None).take(members.nodes, mode="clip")
    partition, node = np.divmod(positions, n_nodes)
    velocities = (partition * length + 3 * node)[..., None] + np.arange(3)
    velocities[~free] = NOWHERE

    partition, cell = np.divmod(np.argsort(layout.cell_ids, axis=None)[members.cells], n_cells)
    start, n_interior = partition * length + 3 * n_nodes, n_inner - 1
    interior = (start + n_interior * cell)[:, None] + np.arange(n_interior)
    interior[~members.in_core] = NOWHERE
    pressure = np.where(has_pressure, start + n_interior * n_cells + cell, NOWHERE)
    inner = np.full((len(free), n_inner), NOWHERE)
    inner[members.block_offsets[:-1]] = np.column_stack([interior, pressure])
    return np.hstack([velocities.reshape(len(free), -1), inner])


def vector_length(layout: Layout, n_inner: int) -> int:
    """Return the padded length of one partition's vector of unknowns."""
    return 3 * layout.node_ids.shape[1] + n_inner * layout.cell_ids.shape[1]


def pad_groups(groups: Indices, n_groups: int, values: np.ndarray) -> np.ndarray:
    """Return a table with a row for each group, which holds its ``values`` and then NOWHERE.

    ``groups`` gives the group of each value, and must be ascending.
    """
    positions = row_positions(groups)
    table = np.full((n_groups, positions.max(initial=0) + 1, *values.shape[1:]), NOWHERE, np.int32)
    table[groups, positions] = values
    return table


def _partition_into_leaves(
    members: _Members, graph: csr_array, block_sizes: Indices
) -> tuple[Indices, int]:
    """Bisect each patch recursively, and return each member's leaf and the depth of the trees.

    Patch p has the 2^depth leaves from p 2^depth on. ``block_sizes`` counts each block's unknowns.
    """
    sizes = 1 + np.bincount(members.block_members, block_sizes).astype(np.int64)
    max_unknowns = np.bincount(members.patches, sizes).max()
    min_cells = np.bincount(members.patches).min()
    n_leaves = min(max_unknowns / LEAF_UNKNOWNS, min_cells / MIN_LEAF_CELLS)
    depth, leaves = round(np.log2(max(1, n_leaves))), []
    for patch in range(members.n_patches):
        inside = np.flatnonzero(members.patches == patch)
        labels = partition_graph(graph[inside][:, inside], sizes[inside], 2**depth)
        leaves.append(patch * 2**depth + labels)
    return np.concatenate(leaves), depth


def _front_columns(
    members: _Members, front_rows: Int[np.ndarray, "blocks 3*width+inner"], n_inner: int
) -> Int[np.ndarray, "blocks local"]:
    """Return the position of each block's columns in its leaf's front, given those of the rows.

    A block has a column for every unknown of its member, in the order of ``element_matrices``: the
    slots of all the member's blocks, padded to the most that any member has, then the inner ones.
    """
    first = members.block_offsets[:-1]
    nodal = pad_groups(members.block_members, len(first), front_rows[:, :-n_inner])
    columns = np.hstack([nodal.reshape(len(first), -1), front_rows[first, -n_inner:]])
    return columns[members.block_members]
