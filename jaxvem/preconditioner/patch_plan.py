"""Patches as large as time and memory allow, dealt out to the devices. Host work."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays.indexing import NOWHERE
from jaxvem.arrays.ragged import Indices, row_positions
from jaxvem.mesh import Mesh
from jaxvem.preconditioner.patch_cells import Patches, overlapping_patches, with_neighbours
from jaxvem.preconditioner.patch_unknowns import (
    Constraints,
    Ordering,
    order_patches,
    vector_length,
)
from jaxvem.solvers.dissection import Cost, Level, factorisation_cost
from jaxvem.solvers.multifrontal import Blocks
from jaxvem.space.exchange import Exchange, plan_exchange
from jaxvem.space.space import Space
from jaxvem.space.subset import Subset, plan_subset

T = TypeVar("T")

# A patch of fewer cells than this is mostly rim, so cutting it again saves nothing.
SMALLEST_PATCH = 30
# If one patch holds this share of the cells, the rest cost less to factorise than to iterate on.
MOST_CELLS = 0.5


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
    exact: bool  # one patch holds every cell
    cost: Cost  # of all the patches on one device, like the rest
    matrix_entries: float
    bytes: float


class _Draft(NamedTuple):
    """One way to cut the patches, and what it would cost."""

    chosen: Bool[np.ndarray, " cells"]
    ordering: Ordering
    seats: Int[np.ndarray, "partitions colours seats"]
    cost: Cost  # of all the patches on one device, like the rest
    matrix_entries: float
    bytes: float
    excess: float  # over the budget, as a factor


def plan_patches(
    space: Space,
    mesh: Mesh,
    chosen: Bool[np.ndarray, " cells"],
    constraints: Constraints,
    budget: Budget,
) -> PatchPlan:
    """The fewest patches on the ``chosen`` cells that keep to the budget, or come nearest to it."""
    make_draft, count = partial(_draft, space, mesh, constraints, budget), 1
    draft, most = make_draft(chosen, 1), int(np.ceil(chosen.sum() / SMALLEST_PATCH))
    while draft.excess > 1 and count < most:
        more = int(min(np.ceil(count * max(2, draft.excess)), most))
        smaller = make_draft(chosen, more)
        if smaller.bytes > max(budget.bytes, draft.bytes):  # the overlap outweighs the gain
            break
        draft, count = smaller, more
    if count == 1 and MOST_CELLS <= chosen.mean() < 1:
        whole = make_draft(np.ones_like(chosen), 1)
        draft = whole if whole.excess <= 1 else draft
    return PatchPlan(
        space.partitions.put(_deal_out(draft, space), sharded=True),
        exact=count == 1 and bool(draft.chosen.all()),
        cost=draft.cost,
        matrix_entries=draft.matrix_entries,
        bytes=draft.bytes,
    )


def _draft(
    space: Space,
    mesh: Mesh,
    constraints: Constraints,
    budget: Budget,
    chosen: Bool[np.ndarray, " cells"],
    count: int,
) -> _Draft:
    patches, n_own = overlapping_patches(mesh, chosen, count), space.scheme.n_cross_moments + 1
    ordering = order_patches(patches, mesh.topology, space.layout, constraints, n_own)
    seats, one = _seats(patches, space.partitions.count), factorisation_cost(ordering.tree)
    cost = Cost(one.flops * seats[0].size, one.entries * seats[0].size, one.scratch)
    matrices = ordering.front_rows.size * ordering.column_places.shape[1] / space.partitions.count
    # The factors, the element matrices and a copy, and three levels of one patch's fronts.
    # Among several patches, each one's factors are made apart and then copied to their place.
    entries = cost.entries + 2 * matrices + 3 * cost.scratch + one.entries * (seats[0].size > 1)
    needed = entries * np.dtype(budget.precision).itemsize
    excess = max(one.flops / ordering.unknowns.shape[1] / budget.flops, needed / budget.bytes)
    return _Draft(chosen, ordering, seats, cost, matrices, needed, excess)


def _seats(patches: Patches, n_parts: int) -> Int[np.ndarray, "partitions colours seats"]:
    """The patches that each part solves at once in each colour. An empty *seat* has -1."""
    sizes = np.bincount(patches.colours)
    order = np.argsort(patches.colours, kind="stable")
    colours = patches.colours[order]
    seat, part = np.divmod(row_positions(colours), n_parts)
    seats = np.full((n_parts, len(sizes), seat.max() + 1), -1)
    seats[(part + colours) % n_parts, colours, seat] = order
    return seats


def _deal_out(draft: _Draft, space: Space) -> PatchIndices:
    """Turn the arrays over all patches into split arrays, with each patch in its seat."""
    ordering, seats, layout = draft.ordering, draft.seats, space.layout
    subset, n_own = plan_subset(layout, draft.chosen), space.scheme.n_cross_moments + 1
    surroundings = plan_subset(layout, with_neighbours(space.mesh.topology, draft.chosen))
    n_parts, n_rows = layout.row_cell_ids.shape

    def seated(by_patch: np.ndarray) -> np.ndarray:
        return np.concatenate([by_patch, np.full_like(by_patch[:1], NOWHERE)])[seats]

    def split(by_patch: T) -> T:
        return jax.tree.map(
            lambda a: seated(a).reshape(-1, *seats.shape[2:], *a.shape[1:]), by_patch
        )

    subset_rows = len(subset.rows) // n_parts
    sources = ordering.rows // n_rows * subset_rows + subset.row_indices[ordering.rows]
    sources = seated(_by_patch(ordering.patches, sources))
    blocks = Blocks(ordering.leaves, ordering.front_rows, ordering.column_places)
    return PatchIndices(
        subset,
        surroundings,
        plan_exchange(seated(ordering.unknowns), vector_length(layout, n_own)),
        plan_exchange(sources.reshape(n_parts, seats[0].size, -1), subset_rows),
        split(Blocks(*(_by_patch(ordering.patches, np.asarray(array)) for array in blocks))),
        split(ordering.tree),
    )


def _by_patch(patches: Indices, values: np.ndarray) -> Int[np.ndarray, "patches most ..."]:
    counts = np.bincount(patches)
    table = np.full((len(counts), counts.max(), *values.shape[1:]), NOWHERE, dtype=np.int32)
    table[patches, row_positions(patches)] = values
    return table
