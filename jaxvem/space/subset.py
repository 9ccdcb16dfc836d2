"""Some of a space's cells, as a space of their own on the same nodes."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays import NOWHERE, AnyArray, take, take_or
from jaxvem.ragged import flags_at
from jaxvem.space.batching import stack_parts
from jaxvem.space.layout import DofMap, Layout
from jaxvem.space.operator import Tables


class Subset(NamedTuple):
    """Split indices, padded with NOWHERE. Cells and rows keep their order."""

    cells: Int[AnyArray, " chosen_cells"]
    rows: Int[AnyArray, " chosen_rows"]
    row_cells: Int[AnyArray, " chosen_rows"]  # among the chosen cells; padding joins the last
    row_places: Int[AnyArray, " rows"]  # of each of the space's rows among the chosen, or NOWHERE


def plan_subset(layout: Layout, chosen: Bool[np.ndarray, " cells"]) -> Subset:
    """``chosen`` is in the mesh's order."""
    cells = [np.flatnonzero(flags_at(chosen, ids)) for ids in layout.cell_ids]
    rows = [np.flatnonzero(flags_at(chosen, ids)) for ids in layout.row_cell_ids]
    row_cells, places = [], np.full(layout.row_cell_ids.shape, NOWHERE, dtype=np.int32)
    for part, kept in enumerate(rows):
        row_cells.append(np.cumsum(np.diff(layout.row_cell_ids[part, kept], prepend=-1) != 0) - 1)
        places[part, kept] = np.arange(len(kept))
    return Subset(
        stack_parts(cells, NOWHERE),
        stack_parts(rows, NOWHERE),
        stack_parts(row_cells, max(map(len, cells)) - 1),
        places.ravel(),
    )


def subset_dof_map(dof_map: DofMap, subset: Subset) -> DofMap:
    spare_node = len(dof_map.nodes) - 1
    return dof_map._replace(
        slot_nodes=take_or(dof_map.slot_nodes, subset.rows, spare_node),
        row_cells=None if dof_map.row_cells is None else subset.row_cells,
        cells=take_or(dof_map.cells, subset.cells, NOWHERE),
    )


def subset_slots(
    slots: Int[AnyArray, "*places"], subset: Subset, width: int
) -> Int[AnyArray, "*places"]:
    """Their numbers among the chosen rows, or NOWHERE."""
    rows = take_or(subset.row_places, slots // width, NOWHERE)
    return jax.numpy.where(rows == NOWHERE, NOWHERE, rows * width + slots % width)


def subset_tables(tables: Tables, subset: Subset) -> Tables:
    """A row of padding is zero, and a cell of padding copies a real one."""
    by_row = {name: getattr(tables, name) for name in ("low", "high", "weights", "blocks")}
    by_cell = {name: value for name, value in tables._asdict().items() if name not in by_row}
    return Tables(
        **jax.tree.map(lambda array: take_or(array, subset.rows), by_row),
        **take(by_cell, subset.cells),
    )
