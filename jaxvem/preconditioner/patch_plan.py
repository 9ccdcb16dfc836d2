"""This module chooses the number of patches, and distributes them among the devices.

Larger patches need fewer iterations, so they are made as large as a budget of time and memory
allows. Everything here runs on the host, in NumPy.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays.indexing import NOWHERE
from jaxvem.arrays.ragged import Indices, row_positions
from jaxvem.mesh import Mesh
from jaxvem.preconditioner.patch_cells import overlapping_patches, with_neighbours
from jaxvem.preconditioner.patch_unknowns import (
    Constraints,
    Ordering,
    order_patches,
    pad_groups,
    vector_length,
)
from jaxvem.solvers.dissection import Cost, Level, factorisation_cost
from jaxvem.solvers.multifrontal import Blocks
from jaxvem.space.exchange import Exchange, plan_exchange
from jaxvem.space.space import Space
from jaxvem.space.subset import Subset, plan_subset

# A patch of fewer cells than this is mostly overlap, so dividing it again saves nothing.
MIN_PATCH_CELLS = 30


class Budget(NamedTuple):
    """This holds the limits on the cost of the patches."""

    flops: float  # the operations to factorise a patch, divided by its number of unknowns
    bytes: float  # the memory on each device
    precision: type  # the floating-point type of the factors


class PatchIndices(NamedTuple):
    """This holds the sharded indices that the patch solver needs.

    Each partition solves a batch of patches in each colour. Empty patches pad all the batches to
    one size. ``blocks`` and ``tree`` have two leading axes, over the colours and over the batch.
    """

    subset: Subset  # the partition's cells that lie in a patch, whichever partition solves it
    surroundings: Subset  # its cells that lie in a patch or share a vertex with one
    unknowns: Exchange  # gathers a batch's unknowns from a vector, in one round for each colour
    matrices: Exchange  # gathers a patch's blocks from the subset's rows, in one round for each
    blocks: Blocks  # where those blocks go in the fronts of the leaves
    tree: tuple[Level, ...]  # the elimination tree of each patch


@dataclass(frozen=True)
class PatchPlan:
    """This holds the indices of the patches, and estimates of their cost on each device."""

    indices: PatchIndices
    exact: bool  # whether a single patch holds every cell
    cost: Cost  # the cost of factorising all the device's patches
    matrix_entries: float  # the number of entries in its element matrices
    bytes: float  # its peak memory


class _Candidate(NamedTuple):
    """This is one division of the chosen cells into patches, with its costs as in ``PatchPlan``."""

    chosen: Bool[np.ndarray, " cells"]
    ordering: Ordering
    schedule: Int[np.ndarray, "partitions colours batch"]
    cost: Cost
    matrix_entries: float
    bytes: float
    budget_ratio: float  # the operations or the memory divided by its budget, whichever is larger


def plan_patches(
    space: Space,
    mesh: Mesh,
    chosen: Bool[np.ndarray, " cells"],
    constraints: Constraints,
    budget: Budget,
) -> PatchPlan:
    """Cover the ``chosen`` cells with a few large patches that keep within the budget.

    Their number grows from one until they meet the budget, or until more would not help. So the
    result can exceed the budget. ``mesh`` has the space's topology, and concrete points.
    """
    divide, count = partial(_build_candidate, space, mesh, constraints, budget), 1
    best, max_count = divide(chosen, 1), int(np.ceil(chosen.sum() / MIN_PATCH_CELLS))
    while best.budget_ratio > 1 and count < max_count:
        next_count = int(min(np.ceil(count * max(2, best.budget_ratio)), max_count))
        finer = divide(chosen, next_count)
        if finer.bytes > max(budget.bytes, best.bytes):  # The overlap outweighs the saving.
            break
        best, count = finer, next_count
    indices = space.partitions.put(_distribute(best, space), sharded=True)
    exact = count == 1 and bool(best.chosen.all())
    return PatchPlan(indices, exact, best.cost, best.matrix_entries, best.bytes)


def _build_candidate(
    space: Space,
    mesh: Mesh,
    constraints: Constraints,
    budget: Budget,
    chosen: Bool[np.ndarray, " cells"],
    count: int,
) -> _Candidate:
    """Divide the chosen cells into ``count`` patches, order their unknowns, and find the cost."""
    patches, n_inner = overlapping_patches(mesh, chosen, count), space.scheme.n_cross_moments + 1
    ordering = order_patches(patches, mesh.topology, space.layout, constraints, n_inner)
    schedule = _schedule(patches.colours, space.partitions.count)
    single, per_device = factorisation_cost(ordering.tree), schedule[0].size
    cost = Cost(single.flops * per_device, single.entries * per_device, single.scratch)
    blocks = ordering.blocks
    matrix_entries = blocks.rows.size * blocks.columns.shape[1] / space.partitions.count
    # Memory holds the factors, two copies of the element matrices, and three levels of one patch's
    # fronts. With several patches, each one's factors are also held once more before being stored.
    entries = cost.entries + 2 * matrix_entries + 3 * cost.scratch
    memory = (entries + single.entries * (per_device > 1)) * np.dtype(budget.precision).itemsize
    ratio = max(single.flops / ordering.unknowns.shape[1] / budget.flops, memory / budget.bytes)
    return _Candidate(chosen, ordering, schedule, cost, matrix_entries, memory, ratio)


def _schedule(colours: Indices, n_partitions: int) -> Int[np.ndarray, "partitions colours batch"]:
    """Return the batch of patches that each partition solves in each colour, padded with -1.

    Each colour's patches go to the partitions in turn. Colour c starts at partition c, so that the
    remainders are spread evenly.
    """
    patches = np.argsort(colours, kind="stable")
    colours = colours[patches]
    position, turn = np.divmod(row_positions(colours), n_partitions)
    schedule = np.full((n_partitions, colours.max() + 1, position.max() + 1), -1)
    schedule[(turn + colours) % n_partitions, colours, position] = patches
    return schedule


def _distribute(candidate: _Candidate, space: Space) -> PatchIndices:
    """Rearrange the arrays over all patches into sharded arrays, as the schedule says."""
    ordering, schedule, layout = candidate.ordering, candidate.schedule, space.layout
    subset, n_inner = plan_subset(layout, candidate.chosen), space.scheme.n_cross_moments + 1
    surroundings = plan_subset(layout, with_neighbours(space.mesh.topology, candidate.chosen))
    n_partitions, n_rows = layout.row_cell_ids.shape
    by_patch = partial(pad_groups, ordering.block_patches, len(ordering.unknowns))

    def arrange(table: np.ndarray) -> np.ndarray:
        """Replace the axis over patches by the schedule's three. Index -1 reads an empty patch."""
        return np.concatenate([table, np.full_like(table[:1], NOWHERE)])[schedule]

    def shard(table: np.ndarray) -> np.ndarray:
        """Arrange a table, and merge the axes over partitions and colours into a sharded one."""
        return arrange(table).reshape(-1, schedule.shape[2], *table.shape[1:])

    # Convert each block's index among the space's sharded rows to that among the subset's.
    rows, subset_rows = ordering.block_rows, len(subset.rows) // n_partitions
    sources = arrange(by_patch(rows // n_rows * subset_rows + subset.row_indices[rows]))
    return PatchIndices(
        subset,
        surroundings,
        plan_exchange(arrange(ordering.unknowns), vector_length(layout, n_inner)),
        plan_exchange(sources.reshape(n_partitions, schedule[0].size, -1), subset_rows),
        jax.tree.map(shard, jax.tree.map(by_patch, ordering.blocks)),
        jax.tree.map(shard, ordering.tree),
    )
