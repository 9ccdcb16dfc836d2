"""Some of a space's cells, as a space of their own on the same nodes."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays import NOWHERE, AnyArray, take, take_or
from jaxvem.ragged import flags_at
from jaxvem.space.batching import stack_parts
from jaxvem.space.face_fluxes import table_by_slot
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
        faces=None,
    )


def subset_slots(
    slots: Int[AnyArray, "*places"], subset: Subset, width: int
) -> Int[AnyArray, "*places"]:
    """Their numbers among the chosen rows, or NOWHERE."""
    rows = take_or(subset.row_places, slots // width, NOWHERE)
    return jax.numpy.where(rows == NOWHERE, NOWHERE, rows * width + slots % width)


def subset_tables(tables: Tables, dof_map: DofMap, subset: Subset) -> Tables:
    """A row of padding is zero, and a cell of padding copies a real one. All are kept by slot."""
    by_row = {name: getattr(tables, name) for name in ("low", "weights", "blocks")}
    by_cell = {k: value for k, value in tables._asdict().items() if k not in (*by_row, "high")}
    if isinstance(tables.high, tuple):
        width = dof_map.slot_nodes.shape[1]
        slots = [subset_slots(sides.slots, subset, width) for sides in dof_map.faces or ()]
        high = table_by_slot(tables.high, slots, len(subset.rows), width)
    else:
        high = take_or(tables.high, subset.rows)
    return Tables(
        high=high,
        **jax.tree.map(lambda array: take_or(array, subset.rows), by_row),
        **take(by_cell, subset.cells),
    )


def whole_subset(dof_map: DofMap) -> Subset:
    rows = np.arange(len(dof_map.slot_nodes), dtype=np.int32)
    row_cells = rows if dof_map.row_cells is None else dof_map.row_cells
    return Subset(np.arange(len(dof_map.cells), dtype=np.int32), rows, row_cells, row_places=rows)
