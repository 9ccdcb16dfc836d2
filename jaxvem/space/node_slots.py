"""The slots of each node, so that a node can fetch their sum.

Adding into scattered places is serial on a CPU and needs atomics on a GPU. Fetching is neither.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays import NOWHERE, AnyArray, added_at, take_or
from jaxvem.ragged import Indices, offsets_of
from jaxvem.space.batching import stack_parts
from jaxvem.space.capacities import Capacities

# A vertex of a Voronoi mesh has this many cells, and so has an edge of a hexahedral one.
FETCHED = 4
# The least room for further slots, for each node. A short list varies too much to size a kernel by.
LEAST_FURTHER = 0.03


class NodeSlots(NamedTuple):
    """Split indices, for a part's own nodes and then those that it borrows.

    A slot is known by the place of its first component in an array of shape (rows, 3, width).
    """

    first: Int[AnyArray, "nodes fetched"]
    further: Int[AnyArray, " further"]
    further_nodes: Int[AnyArray, " further"]


def plan_node_slots(
    nodes: list[Indices], slots: list[Indices], n_nodes: int, width: int, capacities: Capacities
) -> NodeSlots:
    """From the node of each of these slots, on each part."""
    first = np.full((len(nodes), n_nodes, FETCHED), NOWHERE, dtype=np.int32)
    further, further_nodes = [], []
    for table, node, slot in zip(first, nodes, slots, strict=True):
        order = np.argsort(node, kind="stable")
        node, (row, place) = node[order], np.divmod(slot[order], width)
        slot = 3 * width * row + place
        rank = np.arange(len(node)) - offsets_of(np.bincount(node))[node]
        early = rank < FETCHED
        table[node[early], rank[early]] = slot[early]
        further.append(slot[~early])
        further_nodes.append(node[~early])
    most = max(int(LEAST_FURTHER * n_nodes), *map(len, further))
    length = capacities.length("further slots", most)
    lists = (stack_parts(of_parts, NOWHERE, length) for of_parts in (further, further_nodes))
    return NodeSlots(first.reshape(-1, FETCHED), *lists)


def sums_at_nodes(slots: Float[Array, "rows 3 width"], index: NodeSlots) -> Float[Array, "nodes 3"]:
    def values(places: Int[AnyArray, " places"]) -> Float[Array, "places 3"]:
        # Unsigned, so that NOWHERE stays out of range.
        components = slots.shape[2] * np.arange(3, dtype=np.uint32)
        return take_or(slots.ravel(), places.astype(np.uint32)[:, None] + components)

    sums = sum((values(places) for places in index.first.T[1:]), values(index.first[:, 0]))
    return added_at(sums, index.further_nodes, values(index.further))
