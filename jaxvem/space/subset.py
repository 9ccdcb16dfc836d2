"""This module restricts a space to some of its cells, while keeping all its nodes."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays.indexing import NOWHERE, replace_padding, take, take_or
from jaxvem.arrays.ragged import take_flags
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import Extent
from jaxvem.space.batching import stack_partitions
from jaxvem.space.layout import DofMap, Layout
from jaxvem.space.tile import Tables


class Subset(NamedTuple):
    """A subset lists the chosen cells and rows, in their original order.

    The arrays are sharded, and padded with NOWHERE.
    """

    cells: Int[AnyArray, " chosen_cells"]
    rows: Int[AnyArray, " chosen_rows"]
    # Each row's index into ``cells``; the last for padding.
    row_cells: Int[AnyArray, " chosen_rows"]
    row_indices: Int[AnyArray, " rows"]  # the inverse of ``rows``
    cell_indices: Int[AnyArray, " cells"]  # the inverse of ``cells``


def plan_subset(layout: Layout, chosen: Bool[np.ndarray, " cells"]) -> Subset:
    """Return the subset of the cells that ``chosen`` flags, in the mesh's order.

    Element matrices are computed on such a subset: for the cells in and around the preconditioner's
    patches, or for all cells when the Jacobian is assembled.
    """

    def select(ids: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """List each partition's entries whose cell is chosen, and return the inverse map too."""
        lists = [np.flatnonzero(take_flags(chosen, local)) for local in ids]
        inverse = np.full_like(ids, NOWHERE)
        for local, selected in zip(inverse, lists, strict=True):
            local[selected] = np.arange(len(selected))
        return lists, inverse.ravel()

    cells, cell_indices = select(layout.cell_ids)
    rows, row_indices = select(layout.row_cell_ids)
    # A cell's rows are consecutive, so counting the changes of cell numbers the chosen cells.
    row_cells = [
        np.cumsum(np.diff(ids[selected], prepend=-1) != 0) - 1
        for ids, selected in zip(layout.row_cell_ids, rows, strict=True)
    ]
    last_cell = max(map(len, cells)) - 1
    lists = stack_partitions(cells, NOWHERE), stack_partitions(rows, NOWHERE)
    return Subset(*lists, stack_partitions(row_cells, last_cell), row_indices, cell_indices)


def subset_dof_map(dof_map: DofMap, subset: Subset) -> DofMap:
    """Return the DoF map of the chosen cells, which form a single tile."""
    return dof_map._replace(
        slot_nodes=take_or(dof_map.slot_nodes, subset.rows, NOWHERE),
        row_cells=None if dof_map.row_cells is None else subset.row_cells,
        cells=take_or(dof_map.cells, subset.cells, NOWHERE),
        tiles=Extent(None, 1),
    )


def subset_slots(
    slots: Int[AnyArray, "*places"], subset: Subset, width: int
) -> Int[AnyArray, "*places"]:
    """Renumber slots of the full space as slots of the subset, or NOWHERE if they are outside."""
    rows = take_or(subset.row_indices, slots // width, NOWHERE)
    return jax.numpy.where(rows == NOWHERE, NOWHERE, rows * width + slots % width)


def subset_tables(tables: Tables, subset: Subset) -> Tables:
    """Return the chosen cells' tables. Padding rows are zero, and padding cells copy a real one."""
    by_row = {name: getattr(tables, name) for name in ("low", "high", "weights", "blocks")}
    by_cell = {name: value for name, value in tables._asdict().items() if name not in by_row}
    return Tables(
        **jax.tree.map(lambda array: take_or(array, subset.rows), by_row),
        **take(by_cell, replace_padding(subset.cells)),
    )
