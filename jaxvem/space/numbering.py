"""This module numbers the nodes, slots and rows of each partition.

It runs on the host, in NumPy, once for each topology.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxvem.arrays.indexing import NOWHERE
from jaxvem.arrays.ragged import Indices, Ragged, row_indices
from jaxvem.element.scheme import Scheme
from jaxvem.mesh.topology import Topology
from jaxvem.space.batching import stack_partitions
from jaxvem.space.boundary_map import number_boundary
from jaxvem.space.cones import Cones, build_cones, count_cone_rows
from jaxvem.space.layout import BoundaryMap, DofMap, InnerFaces, Layout, Lengths, SetupIndices
from jaxvem.space.nodes import count_nodes, face_nodes, first_face_node, merged_nodes, padded_nodes
from jaxvem.space.packing import LocalCells, Packing
from jaxvem.space.partitions import Partitions
from jaxvem.space.size_classes import SizeClass, TileShape, choose_family


class Numbering(NamedTuple):
    """A numbering holds the sharded indices, and last the layout, which stays on the host."""

    dof_map: DofMap
    setup: SetupIndices
    cones: Cones
    inner_faces: InnerFaces
    layout: Layout


def build_numbering(
    topology: Topology, scheme: Scheme, partitions: Partitions, members: list[Indices]
) -> Numbering:
    """Pack each partition's cells into tiles, choose the size class, and build all the indices.

    ``members`` lists the cells of each partition.
    """
    by_face, family = face_nodes(topology, scheme), choose_family(topology, scheme)
    cells = [LocalCells.build(topology, by_face, ids) for ids in members]
    shape = TileShape.for_family(family, scheme)
    shape = shape.grow_to_fit(
        rows=max(local.row_counts(shape.width).max() for local in cells),
        half_faces=max(local.faces.counts.max() for local in cells),
        face_width=topology.loops.counts.max(),
    )
    packings = [Packing(local, shape) for local in cells]
    boundary = number_boundary(topology, by_face, scheme, shape.face_width)
    counts = Lengths(
        cells=topology.n_cells,
        points=topology.n_points,
        faces=topology.n_faces,
        nodes=count_nodes(topology, scheme),
        boundary_faces=len(boundary.faces),
        boundary_nodes=len(boundary.node_ids),
    )
    # Each of these lists gets at least one entry of padding.
    lists = {name: count + 1 for name, count in counts._asdict().items() if name != "cells"}
    others = {"links": len(topology.links), "cones": int(count_cone_rows(topology).sum())}
    used = max(packing.n_tiles for packing in packings)
    size = SizeClass.choose(family, shape, scheme, partitions, used, lists | others)
    lengths = Lengths(size.cells, *(size.length(*item, replicated=True) for item in lists.items()))
    dof_map = _build_dof_map(topology, packings, boundary, size)
    setups = (packing.setup_indices(topology, scheme, size.tiles) for packing in packings)
    return Numbering(
        dof_map,
        setup=jax.tree.map(lambda *arrays: _concatenate(arrays), *setups),
        cones=_stack_cones(topology, packings, size, lengths.points),
        inner_faces=_list_inner_faces(topology, packings, size),
        layout=_build_layout(topology, packings, dof_map, boundary, size, (counts, lengths)),
    )


def _concatenate(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate the partitions' arrays, without a copy if there is only one."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _build_dof_map(
    topology: Topology, packings: list[Packing], boundary: BoundaryMap, size: SizeClass
) -> DofMap:
    """Distribute the nodes among the partitions, and return the resulting DoF map."""
    scheme, tiles, shape = size.scheme, size.tiles, size.shape
    n_nodes, merged = count_nodes(topology, scheme), merged_nodes(topology, scheme)
    used = [merged[packing.local.nodes.values] for packing in packings]
    nodes, exports, local = _distribute_nodes(used, n_nodes, size)
    # These two tables have a last entry for the padding, whose node is ``n_nodes``.
    node_boundary, node_faces = np.full((2, n_nodes + 1), NOWHERE, dtype=np.int32)
    node_boundary[boundary.node_ids] = np.arange(len(boundary.node_ids))
    means = merged[first_face_node(topology, scheme) :: scheme.n_face_moments]
    node_faces[means] = np.arange(topology.n_faces)
    # The mean that a periodic pair shares belongs to its first face.
    node_faces[means[topology.periodic_faces[:, 0]]] = topology.periodic_faces[:, 0]
    row_cells = _concatenate([packing.by_row(packing.cells, tiles) for packing in packings])
    slot_nodes = [p.by_slot(numbers, tiles) for p, numbers in zip(packings, local, strict=True)]
    owned = (nodes < n_nodes).reshape(len(packings), -1)
    return DofMap(
        slot_nodes=_concatenate(slot_nodes),
        row_cells=None if shape.rows == shape.cells else row_cells,
        exports=exports,
        cells=_concatenate([packing.by_cell(packing.local.cells, tiles) for packing in packings]),
        nodes=np.where(nodes < n_nodes, nodes, NOWHERE),
        node_faces=node_faces[nodes],
        node_boundary=node_boundary[nodes],
        tiles=size.extent([packing.n_tiles for packing in packings], tiles),
        node_extent=size.extent(owned.sum(axis=1).tolist(), owned.shape[1]),
    )


def _distribute_nodes(
    used: list[Indices], n_nodes: int, size: SizeClass
) -> tuple[Indices, Int[np.ndarray, "pairs halo"], list[Indices]]:
    """Give each node to the first partition that uses it, and make it a ghost on the others.

    ``used`` lists the global node at each slot of each partition.

    Returns:
        The global numbers of the owned nodes, as a sharded array padded with ``n_nodes``; the array
        ``DofMap.exports``; and ``used`` translated into each partition's local numbers.
    """
    owner, position = np.full(n_nodes, -1), np.zeros(n_nodes, dtype=np.int64)
    owned, ghosts = [], []
    for index, nodes in enumerate(used):
        first = np.full(n_nodes, len(nodes))
        np.minimum.at(first, nodes, np.arange(len(nodes)))
        distinct = nodes[np.sort(first[first < len(nodes)])]  # by first use, for cache locality
        ghosts.append([distinct[owner[distinct] == source] for source in range(len(used))])
        owned.append(distinct[owner[distinct] < 0])
        owner[owned[-1]], position[owned[-1]] = index, np.arange(len(owned[-1]))
    # The local numbers run through the owned nodes, the padding, and then a block of ``halo`` ghost
    # nodes from each partition.
    length = size.length("nodes", max(map(len, owned)) + 1)
    pairs = [position[lists[source]] for source in range(len(used)) for lists in ghosts]
    halo = size.length("halo", max(map(len, pairs))) if len(used) > 1 else 0
    exports = stack_partitions(pairs, NOWHERE, halo).reshape(len(pairs), halo)
    local = []
    for nodes, lists in zip(used, ghosts, strict=True):
        numbers = position.copy()
        for source, imported in enumerate(lists):
            numbers[imported] = length + source * halo + np.arange(len(imported))
        local.append(numbers[nodes])
    return stack_partitions(owned, n_nodes, length), exports, local


def _stack_cones(
    topology: Topology, packings: list[Packing], size: SizeClass, n_points: int
) -> Cones:
    """Return the cones of each partition's cells, as sharded arrays."""
    lists = (build_cones(topology, packing.local.cells, n_points) for packing in packings)
    triangles, rows = zip(*lists, strict=True)
    row_cells = [packing.cells[index] for packing, index in zip(packings, rows, strict=True)]
    cells, extent = size.stack_lists("cones", row_cells)
    return Cones(stack_partitions(triangles, NOWHERE, extent.length), cells, extent)


def _list_inner_faces(topology: Topology, packings: list[Packing], size: SizeClass) -> InnerFaces:
    """List each partition's inner and periodic faces, with the first half-face of each."""
    faces, half_faces = [], []
    for packing in packings:
        face_ids, signs = packing.local.faces.values, packing.local.signs
        inner = np.flatnonzero(np.isin(face_ids, topology.links) & (signs != 0))
        found, first = np.unique(face_ids[inner], return_index=True)
        order = np.argsort(first)  # the order of the cells, for cache locality
        faces.append(found[order])
        half_faces.append(packing.half_faces[inner[first[order]]])
    shape, (stacked, extent) = size.shape, size.stack_lists("faces", faces)
    # Half-face i lies in tile i // shape.half_faces. Find the first slot of that tile.
    slots = [index // shape.half_faces * shape.rows * shape.width for index in half_faces]
    first_slots = stack_partitions(slots, 0, extent.length)
    return InnerFaces(stacked, first_slots, stack_partitions(half_faces, 0, extent.length), extent)


def _locate_boundary_faces(
    topology: Topology,
    packings: list[Packing],
    slot_nodes: Int[np.ndarray, "partitions slots"],
    boundary: BoundaryMap,
    size: SizeClass,
) -> tuple[Indices, tuple[Indices, ...]]:
    """Return the partition of each boundary face, and its local cell, slots and nodes there."""
    partition_ids, cells = np.zeros((2, len(boundary.faces)), np.int32)
    slots = np.zeros_like(boundary.nodes)
    for index, packing in enumerate(packings):
        local = packing.local
        outer = np.flatnonzero(topology.face_cells[local.faces.values, 1] < 0)
        faces = np.searchsorted(boundary.faces, local.faces.values[outer])
        offsets, entries = local.face_entries.take(outer)
        lists, rows = Ragged(offsets, packing.slots[entries]), np.arange(len(outer))
        partition_ids[faces] = index
        cells[faces] = packing.cells[row_indices(local.faces.offsets)[outer]]
        slots[faces] = padded_nodes(lists, rows, size.shape.face_width, size.scheme, NOWHERE)
    nodes = slot_nodes[partition_ids[:, None], np.where(slots == NOWHERE, 0, slots)]
    return partition_ids, (cells, slots, np.where(slots == NOWHERE, NOWHERE, nodes))


def _build_layout(
    topology: Topology,
    packings: list[Packing],
    dof_map: DofMap,
    boundary: BoundaryMap,
    size: SizeClass,
    counts_and_lengths: tuple[Lengths, Lengths],
) -> Layout:
    """Collect the indices that stay on the host."""

    def unstack(sharded: object) -> np.ndarray:
        """Reshape a sharded array to have one row for each partition."""
        return np.asarray(sharded).reshape(len(packings), -1)

    merged, shape = merged_nodes(topology, size.scheme), size.shape
    slot_node_ids = [p.by_slot(merged[p.local.nodes.values], size.tiles) for p in packings]
    n_slots = sum(packing.n_tiles for packing in packings) * shape.rows * shape.width
    return Layout(
        boundary,
        size,
        *counts_and_lengths,
        unstack(dof_map.cells),
        np.stack([packing.by_row(packing.local.cells, size.tiles) for packing in packings]),
        unstack(dof_map.nodes),
        _concatenate(slot_node_ids),
        unstack(dof_map.node_boundary),
        *_locate_boundary_faces(topology, packings, unstack(dof_map.slot_nodes), boundary, size),
        max_cell_rows=max(int(p.local.row_counts(shape.width).max()) for p in packings),
        padding=1 - sum(len(packing.slots) for packing in packings) / n_slots,
    )
