"""Patches as large as time and memory allow, dealt out to the devices. Host work."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxvem.mesh import Mesh
from jaxvem.mesh.ragged import Indices, offsets_of
from jaxvem.preconditioner.patch_cells import Patches, overlapping_patches, with_neighbours
from jaxvem.preconditioner.patch_unknowns import (
    Constraints,
    Ordering,
    order_patches,
    vector_length,
)
from jaxvem.solvers.dissection import Cost, Level, cost_of
from jaxvem.solvers.multifrontal import Blocks
from jaxvem.space.exchange import Exchange, plan_exchange
from jaxvem.space.layout import NOWHERE, Layout
from jaxvem.space.space import Space
from jaxvem.space.subset import Subset, plan_subset

# A patch of fewer cells than this is mostly rim, so cutting it again saves nothing.
SMALLEST_PATCH = 30


class Budget(NamedTuple):
    flops: float  # of a factorisation, for each unknown of the patch
    bytes: float  # on each device
    precision: type  # of the factors


class PatchIndices(NamedTuple):
    """Split indices. Each part has the same number of patches in each colour; some are empty."""

    subset: Subset  # the part's own cells that lie in anyone's patch
    surroundings: Subset  # those, and the cells that touch them
    unknowns: Exchange  # by colour: (patches, unknowns) from the vector
    matrices: Exchange  # by patch: its blocks from the subsets' rows
    blocks: Blocks
    tree: tuple[Level, ...]


@dataclass(frozen=True)
class PatchPlan:
    indices: PatchIndices
    count: int
    cost: Cost  # of all the patches on one device, like the rest
    matrix_entries: float
    bytes: float


def plan_patches(
    space: Space,
    mesh: Mesh,
    chosen: Bool[np.ndarray, " cells"],
    constraints: Constraints,
    budget: Budget,
) -> PatchPlan:
    """The fewest patches on the ``chosen`` cells that keep to the budget, or else the smallest."""
    n_own, count = space.scheme.n_cross_moments + 1, 1
    while True:
        patches = overlapping_patches(mesh, chosen, count)
        ordering = order_patches(patches, mesh.topology, space.layout, constraints, n_own)
        seats = _seats(patches, space.parts.count)
        cost = cost_of(ordering.tree)
        matrices = ordering.row_places.size * ordering.column_places.shape[1] / space.parts.count
        # The factors, the element matrices and a copy, and three levels of one patch's fronts.
        numbers = seats[0].size * cost.entries + 2 * matrices + 3 * cost.scratch
        needed = numbers * np.dtype(budget.precision).itemsize
        excess = max(cost.flops / ordering.unknowns.shape[1] / budget.flops, needed / budget.bytes)
        if excess <= 1 or count * SMALLEST_PATCH >= chosen.sum():
            break
        count = int(min(np.ceil(count * max(2, excess)), np.ceil(chosen.sum() / SMALLEST_PATCH)))
    subsets = [
        plan_subset(space.layout, c) for c in (chosen, with_neighbours(mesh.topology, chosen))
    ]
    indices = _deal_out(ordering, seats, subsets[0], subsets[1], space.layout, n_own)
    total = Cost(cost.flops * seats[0].size, cost.entries * seats[0].size, cost.scratch)
    return PatchPlan(space.parts.put(indices, split=True), count, total, matrices, needed)


def _seats(patches: Patches, n_parts: int) -> Int[np.ndarray, "parts colours seats"]:
    """The patches that each part solves in each colour, or -1."""
    sizes = np.bincount(patches.colours)
    order = np.argsort(patches.colours, kind="stable")
    colours = patches.colours[order]
    seat, part = np.divmod(np.arange(len(order)) - offsets_of(sizes)[colours], n_parts)
    seats = np.full((n_parts, len(sizes), seat.max() + 1), -1)
    seats[(part + colours) % n_parts, colours, seat] = order
    return seats


def _deal_out(
    ordering: Ordering,
    seats: Int[np.ndarray, "parts colours seats"],
    subset: Subset,
    surroundings: Subset,
    layout: Layout,
    n_own: int,
) -> PatchIndices:
    n_parts, n_rows = layout.row_cell_ids.shape

    def seated(by_patch: np.ndarray) -> np.ndarray:
        return np.concatenate([by_patch, np.full_like(by_patch[:1], NOWHERE)])[seats]

    def split(by_patch: Any) -> Any:
        return jax.tree.map(
            lambda a: seated(a).reshape(-1, *seats.shape[2:], *a.shape[1:]), by_patch
        )

    subset_rows = len(subset.rows) // n_parts
    sources = ordering.rows // n_rows * subset_rows + subset.row_places[ordering.rows]
    sources = seated(_by_patch(ordering.patches, sources))
    blocks = Blocks(ordering.leaves, ordering.row_places, ordering.column_places)
    return PatchIndices(
        subset,
        surroundings,
        plan_exchange(seated(ordering.unknowns), vector_length(layout, n_own)),
        plan_exchange(sources.reshape(n_parts, seats[0].size, -1), subset_rows),
        split(Blocks(*(_by_patch(ordering.patches, array) for array in blocks))),
        split(ordering.tree),
    )


def _by_patch(patches: Indices, values: np.ndarray) -> Int[np.ndarray, "patches most ..."]:
    counts = np.bincount(patches)
    table = np.full((len(counts), counts.max(), *values.shape[1:]), NOWHERE, dtype=np.int32)
    table[patches, np.arange(len(patches)) - offsets_of(counts)[patches]] = values
    return table
