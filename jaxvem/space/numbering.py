"""Numbering the nodes, slots and rows of each part. Host work, once for a topology."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxvem.arrays.indexing import NOWHERE
from jaxvem.arrays.ragged import Indices, Ragged, owners
from jaxvem.element.scheme import Scheme
from jaxvem.mesh.topology import Topology
from jaxvem.space.batching import stack_parts
from jaxvem.space.boundary_map import boundary_map_of
from jaxvem.space.cones import Cones, cone_rows, cones_of
from jaxvem.space.layout import BoundaryMap, DofMap, InnerFaces, Layout, Lengths, SetupIndices
from jaxvem.space.nodes import count_nodes, face_nodes, first_face_node, joined_nodes, padded_nodes
from jaxvem.space.packing import Packing, PartCells
from jaxvem.space.parts import Parts
from jaxvem.space.size_classes import SizeClass, TileShape, family_of


class Numbering(NamedTuple):
    """The split indices, and what stays on the host."""

    dof_map: DofMap
    setup: SetupIndices
    cones: Cones
    inner_faces: InnerFaces
    layout: Layout


def build_numbering(
    topology: Topology, scheme: Scheme, parts: Parts, members: list[Indices]
) -> Numbering:
    """``members`` lists the cells of each part."""
    by_face, family = face_nodes(topology, scheme), family_of(topology, scheme)
    cells, shape = (
        [PartCells.of(topology, by_face, own) for own in members],
        TileShape.of(family, scheme),
    )
    shape = shape.holding(
        rows=max(part.row_counts(shape.width).max() for part in cells),
        sides=max(part.sides.counts.max() for part in cells),
        face_width=topology.loops.counts.max(),
    )
    packings = [Packing(part, shape) for part in cells]
    boundary = boundary_map_of(topology, by_face, scheme, shape.face_width)
    counts = Lengths(
        cells=topology.n_cells,
        points=topology.n_points,
        faces=topology.n_faces,
        nodes=count_nodes(topology, scheme),
        boundary_faces=len(boundary.faces),
        boundary_nodes=len(boundary.node_ids),
    )
    lists = {name: count + 1 for name, count in counts._asdict().items() if name != "cells"}
    others = {"links": len(topology.links), "cones": int(cone_rows(topology).sum())}
    used = max(packing.n_tiles for packing in packings)
    size = SizeClass.of(family, shape, scheme, parts, used, lists | others)
    lengths = Lengths(size.cells, *(size.length(*item, whole=True) for item in lists.items()))
    dof_map = _dof_map(topology, packings, boundary, size)
    setups = (packing.setup_indices(topology, scheme, size.tiles) for packing in packings)
    return Numbering(
        dof_map,
        setup=jax.tree.map(lambda *arrays: _end_to_end(arrays), *setups),
        cones=_cones(topology, packings, size, lengths.points),
        inner_faces=_inner_faces(topology, packings, size),
        layout=_layout(topology, packings, dof_map, boundary, size, (counts, lengths)),
    )


def _end_to_end(arrays: tuple[np.ndarray, ...] | list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _dof_map(
    topology: Topology, packings: list[Packing], boundary: BoundaryMap, size: SizeClass
) -> DofMap:
    scheme, tiles, shape = size.scheme, size.tiles, size.shape
    n_nodes, joined = count_nodes(topology, scheme), joined_nodes(topology, scheme)
    nodes, exports, local = _share_nodes(
        [joined[p.part.nodes.values] for p in packings], n_nodes, size
    )
    on_boundary, face_of = np.full((2, n_nodes + 1), NOWHERE, dtype=np.int32)
    on_boundary[boundary.node_ids] = np.arange(len(boundary.node_ids))
    means = joined[first_face_node(topology, scheme) :: scheme.n_face_moments]
    face_of[means] = np.arange(topology.n_faces)
    face_of[means[topology.twins[:, 0]]] = topology.twins[:, 0]
    row_cells = _end_to_end([packing.by_row(packing.cells, tiles) for packing in packings])
    owned = (nodes < n_nodes).reshape(len(packings), -1)
    return DofMap(
        slot_nodes=_end_to_end([p.by_slot(n, tiles) for p, n in zip(packings, local, strict=True)]),
        row_cells=None if shape.rows == shape.cells else row_cells,
        exports=exports,
        cells=_end_to_end([packing.by_cell(packing.part.cells, tiles) for packing in packings]),
        nodes=np.where(nodes < n_nodes, nodes, NOWHERE),
        node_faces=face_of[nodes],
        node_boundary=on_boundary[nodes],
        tiles=size.extent([packing.n_tiles for packing in packings], tiles),
        node_extent=size.extent(owned.sum(axis=1).tolist(), owned.shape[1]),
    )


def _share_nodes(
    used: list[Indices], n_nodes: int, size: SizeClass
) -> tuple[Indices, Int[np.ndarray, "pairs halo"], list[Indices]]:
    """Give each node to the first part that uses it: owned nodes, exports, and local numbers.

    The first is a split array, whose padding is ``n_nodes``.
    """
    owner, place = np.full(n_nodes, -1), np.zeros(n_nodes, dtype=np.int64)
    owned, ghosts = [], []
    for index, nodes in enumerate(used):
        first = np.full(n_nodes, len(nodes))
        np.minimum.at(first, nodes, np.arange(len(nodes)))
        touched = nodes[np.sort(first[first < len(nodes)])]  # in order of use, for the cache
        ghosts.append([touched[owner[touched] == lender] for lender in range(len(used))])
        owned.append(touched[owner[touched] < 0])
        owner[owned[-1]], place[owned[-1]] = index, np.arange(len(owned[-1]))
    # A part's numbers run through its own nodes, spare ones, and what each other part sends it.
    length = size.length("nodes", max(map(len, owned)) + 1)
    pairs = [place[lists[lender]] for lender in range(len(used)) for lists in ghosts]
    halo = size.length("halo", max(map(len, pairs))) if len(used) > 1 else 0
    exports = stack_parts(pairs, NOWHERE, halo).reshape(len(pairs), halo)
    local = []
    for nodes, lists in zip(used, ghosts, strict=True):
        numbers = place.copy()
        for lender, lent in enumerate(lists):
            numbers[lent] = length + lender * halo + np.arange(len(lent))
        local.append(numbers[nodes])
    return stack_parts(owned, n_nodes, length), exports, local


def _cones(topology: Topology, packings: list[Packing], size: SizeClass, n_points: int) -> Cones:
    lists = [cones_of(topology, p.part.cells, n_points) for p in packings]
    cells, extent = size.stacked(
        "cones", [p.cells[rows] for p, (_, rows) in zip(packings, lists, strict=True)]
    )
    return Cones(
        stack_parts([triangles for triangles, _ in lists], NOWHERE, extent.length), cells, extent
    )


def _inner_faces(topology: Topology, packings: list[Packing], size: SizeClass) -> InnerFaces:
    faces, sides = [], []
    for packing in packings:
        own, signs = packing.part.sides.values, packing.part.signs
        inner = np.flatnonzero(np.isin(own, topology.links) & (signs != 0))
        found, first = np.unique(own[inner], return_index=True)
        order = np.argsort(first)  # that of the cells, for the cache
        faces.append(found[order])
        sides.append(packing.sides[inner[first[order]]])
    shape, (stacked, extent) = size.shape, size.stacked("faces", faces)
    slots = [places // shape.sides * shape.rows * shape.width for places in sides]
    first_slots, own_sides = (stack_parts(lists, 0, extent.length) for lists in (slots, sides))
    return InnerFaces(stacked, first_slots, own_sides, extent)


def _boundary_places(
    topology: Topology,
    packings: list[Packing],
    slot_nodes: Int[np.ndarray, "parts slots"],
    boundary: BoundaryMap,
    size: SizeClass,
) -> tuple[Indices, tuple[Indices, ...]]:
    """Return the part of each boundary face, and the places of its cell, slots and nodes there."""
    owning_parts, cells = np.zeros((2, len(boundary.faces)), np.int32)
    slots = np.zeros_like(boundary.nodes)
    for index, packing in enumerate(packings):
        part = packing.part
        sides = np.flatnonzero(topology.face_cells[part.sides.values, 1] < 0)
        faces = np.searchsorted(boundary.faces, part.sides.values[sides])
        offsets, entries = part.side_entries.take(sides)
        lists, rows = Ragged(offsets, packing.slots[entries]), np.arange(len(sides))
        owning_parts[faces], cells[faces] = index, packing.cells[owners(part.sides.offsets)[sides]]
        slots[faces] = padded_nodes(lists, rows, size.shape.face_width, size.scheme, NOWHERE)
    nodes = slot_nodes[owning_parts[:, None], np.where(slots == NOWHERE, 0, slots)]
    return owning_parts, (cells, slots, np.where(slots == NOWHERE, NOWHERE, nodes))


def _layout(
    topology: Topology,
    packings: list[Packing],
    dof_map: DofMap,
    boundary: BoundaryMap,
    size: SizeClass,
    counts_and_lengths: tuple[Lengths, Lengths],
) -> Layout:
    def by_part(split: object) -> np.ndarray:
        return np.asarray(split).reshape(len(packings), -1)

    joined, shape = joined_nodes(topology, size.scheme), size.shape
    slot_node_ids = [p.by_slot(joined[p.part.nodes.values], size.tiles) for p in packings]
    n_slots = sum(packing.n_tiles for packing in packings) * shape.rows * shape.width
    return Layout(
        boundary,
        size,
        *counts_and_lengths,
        by_part(dof_map.cells),
        np.stack([packing.by_row(packing.part.cells, size.tiles) for packing in packings]),
        by_part(dof_map.nodes),
        _end_to_end(slot_node_ids),
        by_part(dof_map.node_boundary),
        *_boundary_places(topology, packings, by_part(dof_map.slot_nodes), boundary, size),
        most_slot_rows=max(int(p.part.row_counts(shape.width).max()) for p in packings),
        padding=1 - sum(len(packing.slots) for packing in packings) / n_slots,
    )
