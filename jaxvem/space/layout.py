"""Where everything lies on the devices. Built once for a topology, on the host.

Faces are padded into a few buckets. A cell's nodes are cut into rows of one width, so that one
kernel serves cells of every size. Each part numbers the nodes it owns, then those it borrows.
Padding points at a spare node and at spare cells, whose unknowns are held at zero.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxvem.element.scheme import Scheme
from jaxvem.mesh import Topology
from jaxvem.mesh.ragged import NOWHERE, Indices, Ragged, distinct, offsets_of, owners
from jaxvem.polynomials.monomials import degrees, dimension
from jaxvem.space.batching import bucket_widths, cut_into_rows, row_width, stack_parts
from jaxvem.space.cones import Cones, cell_sides, cones_of
from jaxvem.space.nodes import count_nodes, face_nodes, first_face_node, padded_loops, padded_nodes


class Links(NamedTuple):
    """Split indices that the operator and the solver need."""

    slot_nodes: Int[Any, "rows width"]
    row_cells: Int[Any, " rows"] | None  # None where each cell is one row
    exports: Int[Any, "parts halo"]  # the owned nodes that each part borrows
    cells: Int[Any, " cells"]  # the mesh's number of each, or NOWHERE
    nodes: Int[Any, " nodes"]  # likewise
    node_faces: Int[Any, " nodes"]  # the face whose mean a node is
    node_boundary: Int[Any, " nodes"]  # its place among the boundary nodes


class FaceBucket(NamedTuple):
    vertices: Int[Any, "faces width"]
    counts: Int[Any, " faces"]
    cells: Int[Any, "faces 2"]
    slots: Int[Any, "faces 2 nodes"]


class Recipe(NamedTuple):
    """Split indices that only the computation of the tables needs."""

    buckets: tuple[FaceBucket, ...]
    cones: Cones
    cells: Int[Any, " cells"]  # as in Links, but a spare cell copies a real one
    node_counts: Int[Any, " cells"]
    slot_groups: Int[Any, " slots"] | None  # shared by a face's moments of one degree


class Skin(NamedTuple):
    """The boundary faces, in the order of ``topology.boundary_faces``."""

    faces: Int[Any, " faces"]
    cells: Int[Any, " faces"]
    vertices: Int[Any, "faces width"]
    counts: Int[Any, " faces"]
    nodes: Int[Any, "faces nodes"]  # among the boundary nodes
    node_ids: Int[Any, " boundary_nodes"]


class Layout(NamedTuple):
    """What stays on the host, to place boundary conditions."""

    skin: Skin
    # The mesh's number of each cell, of each row's cell and of each node, or NOWHERE.
    cell_ids: Int[np.ndarray, "parts cells"]
    row_cell_ids: Int[np.ndarray, "parts rows"]
    node_ids: Int[np.ndarray, "parts nodes"]
    slot_node_ids: Int[np.ndarray, "rows width"]
    node_boundary: Int[np.ndarray, "parts nodes"]
    skin_parts: Indices  # the part of each boundary face
    skin_slots: Int[np.ndarray, "faces nodes"]  # its nodes' slots there
    most_rows: int  # of any one cell
    padding: float  # the share of the slots that is padding


class _Part(NamedTuple):
    cells: Indices
    side_cells: Indices
    side_faces: Indices
    side_signs: Indices
    side_entries: Ragged  # for each node of each side, its entry in ``nodes``
    nodes: Ragged  # the distinct nodes of each cell


def _part(topology: Topology, by_face: Ragged, cells: Indices, n_nodes: int) -> _Part:
    (offsets, faces), signs = cell_sides(topology, cells)
    sides = by_face.take(faces)
    keys = owners(sides.offsets[offsets]) * n_nodes + sides.values
    keys, entries = np.unique(keys, return_inverse=True)
    owner, nodes = np.divmod(keys, n_nodes)
    lists = Ragged(offsets_of(np.bincount(owner)), nodes)
    return _Part(cells, owners(offsets), faces, signs, Ragged(sides.offsets, entries), lists)


def build_layout(
    topology: Topology,
    scheme: Scheme,
    members: list[Indices],
    width: int | None = None,
    buckets: int | None = None,
) -> tuple[Links, Recipe, Layout]:
    """``members`` lists the cells of each part. ``width`` and ``buckets`` override the padding."""
    n_nodes, by_face = count_nodes(topology, scheme), face_nodes(topology, scheme)
    n_cells = max(map(len, members))
    parts = [_part(topology, by_face, np.resize(m, n_cells), n_nodes) for m in members]
    counts = np.concatenate([part.nodes.counts for part in parts])
    width = width or row_width(counts)
    row_cells, slots = zip(*(cut_into_rows(p.nodes.offsets, width) for p in parts), strict=True)
    n_rows = max(map(len, row_cells))

    used = [p.nodes.values[: p.nodes.offsets[len(m)]] for p, m in zip(parts, members, strict=True)]
    owned, exports, local = _share_nodes(used, n_nodes)
    spare = max(map(len, owned))
    slot_nodes = np.full((len(parts), n_rows * width), spare, dtype=np.int32)
    for row, places, nodes in zip(slot_nodes, slots, local, strict=True):
        row[places[: len(nodes)]] = nodes

    skin = _skin(topology, by_face, scheme)
    nodes = stack_parts(owned, n_nodes, spare + 1)
    on_boundary, face_of = np.full((2, n_nodes + 1), NOWHERE, dtype=np.int32)
    on_boundary[skin.node_ids] = np.arange(len(skin.node_ids))
    face_of[first_face_node(topology, scheme) : -1 : scheme.n_face_moments] = np.arange(
        topology.n_faces
    )
    links = Links(
        slot_nodes.reshape(-1, width),
        None if n_rows == n_cells else stack_parts(row_cells, n_cells - 1),
        exports,
        stack_parts(members, NOWHERE),
        np.where(nodes < n_nodes, nodes, NOWHERE),
        face_of[nodes],
        on_boundary[nodes],
    )

    side_slots = [
        Ragged(p.side_entries.offsets, s[p.side_entries.values])
        for p, s in zip(parts, slots, strict=True)
    ]
    cones = [cones_of(topology, part.cells) for part in parts]
    recipe = Recipe(
        _face_buckets(topology, scheme, parts, members, side_slots, buckets),
        Cones(*(stack_parts(arrays, 0) for arrays in zip(*cones, strict=True))),
        stack_parts([part.cells for part in parts], 0),
        counts.astype(np.int32),
        _slot_groups(topology, scheme, parts, slots, n_rows * width),
    )

    skin_parts, skin_slots = np.zeros_like(skin.faces), np.zeros_like(skin.nodes)
    for index, (part, lists) in enumerate(zip(parts, side_slots, strict=True)):
        real = part.side_cells < len(members[index])
        sides = np.flatnonzero(real & (topology.face_cells[part.side_faces, 1] < 0))
        faces = np.searchsorted(skin.faces, part.side_faces[sides])
        skin_parts[faces] = index
        skin_slots[faces] = padded_nodes(lists, sides, skin.vertices.shape[1], scheme, NOWHERE)
    padding = 1 - sum(map(len, used)) / slot_nodes.size
    node_boundary = links.node_boundary.reshape(len(parts), -1)
    most_rows = -(-int(counts.max()) // width)
    cell_ids = links.cells.reshape(len(parts), -1)
    row_cell_ids = stack_parts(
        [ids[r] for ids, r in zip(cell_ids, row_cells, strict=True)], NOWHERE
    )
    slot_node_ids = np.full_like(slot_nodes, NOWHERE)
    for row, places, nodes in zip(slot_node_ids, slots, used, strict=True):
        row[places[: len(nodes)]] = nodes
    ids = (
        cell_ids,
        row_cell_ids.reshape(len(parts), -1),
        links.nodes.reshape(len(parts), -1),
        slot_node_ids.reshape(-1, width),
    )
    layout = Layout(skin, *ids, node_boundary, skin_parts, skin_slots, most_rows, padding)
    return links, recipe, layout


def _share_nodes(
    used: list[Indices], n_nodes: int
) -> tuple[list[Indices], Int[np.ndarray, "pairs halo"], list[Indices]]:
    """Give each node to the first part that uses it: owned nodes, exports, and local numbers."""
    owner, place = np.full(n_nodes, -1), np.zeros(n_nodes, dtype=np.int64)
    owned, borrowed = [], []
    for index, nodes in enumerate(used):
        first = np.full(n_nodes, len(nodes))
        np.minimum.at(first, nodes, np.arange(len(nodes)))
        touched = nodes[np.sort(first[first < len(nodes)])]  # in order of use, for the cache
        borrowed.append([touched[owner[touched] == lender] for lender in range(len(used))])
        owned.append(touched[owner[touched] < 0])
        owner[owned[-1]], place[owned[-1]] = index, np.arange(len(owned[-1]))
    spare = max(map(len, owned))
    pairs = [place[lists[lender]] for lender in range(len(used)) for lists in borrowed]
    exports = stack_parts(pairs, spare).reshape(len(pairs), max(map(len, pairs)))
    local = []
    for nodes, lists in zip(used, borrowed, strict=True):
        numbers = place.copy()
        for lender, lent in enumerate(lists):
            numbers[lent] = spare + 1 + lender * exports.shape[1] + np.arange(len(lent))
        local.append(numbers[nodes])
    return owned, exports, local


def _face_buckets(
    topology: Topology,
    scheme: Scheme,
    parts: list[_Part],
    members: list[Indices],
    side_slots: list[Ragged],
    buckets: int | None,
) -> tuple[FaceBucket, ...]:
    sizes = np.diff(topology.face_offsets)
    widths = bucket_widths(sizes, buckets or 3, 0 if buckets else 60_000 // scheme.degree**3)
    bucket_of = np.searchsorted(widths, sizes)
    paired = []
    for part, real in zip(parts, members, strict=True):
        # A face is computed once for both its cells; a spare cell has copies of its own.
        copy = np.where(part.side_cells < len(real), 0, part.side_cells)
        keys, items = np.unique(copy * len(sizes) + part.side_faces, return_inverse=True)
        sides = np.full((len(keys), 2), -1)
        sides[items, (1 - part.side_signs) // 2] = np.arange(len(items))
        order = np.argsort(sides.max(axis=1))
        paired.append((keys[order] % len(sizes), sides[order]))

    result = []
    for bucket, width in enumerate(widths):
        faces, cells, slots = [], [], []
        for part, lists, (face, sides) in zip(parts, side_slots, paired, strict=True):
            face, sides = face[bucket_of[face] == bucket], sides[bucket_of[face] == bucket]
            faces.append(face)
            cells.append(np.where(sides >= 0, part.side_cells[sides], NOWHERE))
            nodes = padded_nodes(lists, sides.ravel(), width, scheme, NOWHERE)
            slots.append(nodes.reshape(len(face), 2, nodes.shape[1]))
        any_face = int(np.argmax(bucket_of == bucket))
        loops = padded_loops(topology, stack_parts(faces, any_face), width)
        vertices, counts = (array.astype(np.int32) for array in loops)
        result.append(
            FaceBucket(vertices, counts, stack_parts(cells, NOWHERE), stack_parts(slots, NOWHERE))
        )
    return tuple(result)


def _slot_groups(
    topology: Topology, scheme: Scheme, parts: list[_Part], slots: tuple[Indices, ...], size: int
) -> Indices | None:
    if scheme.n_face_moments == 1:
        return None
    starts = np.array([dimension(d - 1, 2) for d in degrees(scheme.degree - 2, 2)])
    groups = np.tile(np.arange(size, dtype=np.int32), (len(parts), 1))
    for row, part, places in zip(groups, parts, slots, strict=True):
        moment = part.nodes.values - first_face_node(topology, scheme)
        entries = np.flatnonzero(moment >= 0)
        moment = moment[entries] % scheme.n_face_moments
        row[places[entries]] = places[entries - moment + starts[moment]]
    return groups.ravel()


def _skin(topology: Topology, by_face: Ragged, scheme: Scheme) -> Skin:
    faces = topology.boundary_faces
    width = int(np.diff(topology.face_offsets)[faces].max())
    nodes = padded_nodes(by_face, faces, width, scheme, NOWHERE)
    ids = distinct(nodes[nodes != NOWHERE])
    places = np.where(nodes == NOWHERE, NOWHERE, np.searchsorted(ids, nodes))
    arrays = (
        faces,
        topology.face_cells[faces, 0],
        *padded_loops(topology, faces, width),
        places,
        ids,
    )
    return Skin(*(array.astype(np.int32) for array in arrays))
