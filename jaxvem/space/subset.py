"""Some of a space's cells, as a space of their own on the same nodes."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays.indexing import NOWHERE, take, take_or, without_padding
from jaxvem.arrays.ragged import flags_at
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import Extent
from jaxvem.space.batching import stack_parts
from jaxvem.space.layout import DofMap, Layout
from jaxvem.space.tile import Tables


class Subset(NamedTuple):
    """Split indices, padded with NOWHERE. Cells and rows keep their order."""

    cells: Int[AnyArray, " chosen_cells"]
    rows: Int[AnyArray, " chosen_rows"]
    row_cells: Int[AnyArray, " chosen_rows"]  # among the chosen cells; padding joins the last
    row_places: Int[AnyArray, " rows"]  # of each of the space's rows among the chosen
    cell_places: Int[AnyArray, " cells"]  # likewise


def plan_subset(layout: Layout, chosen: Bool[np.ndarray, " cells"]) -> Subset:
    """``chosen`` is in the mesh's order."""

    def lists_and_places(ids: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        lists, places = (
            [np.flatnonzero(flags_at(chosen, own)) for own in ids],
            np.full_like(ids, NOWHERE),
        )
        for own, kept in zip(places, lists, strict=True):
            own[kept] = np.arange(len(kept))
        return lists, places.ravel()

    cells, cell_places = lists_and_places(layout.cell_ids)
    rows, row_places = lists_and_places(layout.row_cell_ids)
    row_cells = [
        np.cumsum(np.diff(ids[kept], prepend=-1) != 0) - 1
        for ids, kept in zip(layout.row_cell_ids, rows, strict=True)
    ]
    return Subset(
        stack_parts(cells, NOWHERE),
        stack_parts(rows, NOWHERE),
        stack_parts(row_cells, max(map(len, cells)) - 1),
        row_places,
        cell_places,
    )


def subset_dof_map(dof_map: DofMap, subset: Subset) -> DofMap:
    """Return the map of the chosen cells, as a single tile."""
    return dof_map._replace(
        slot_nodes=take_or(dof_map.slot_nodes, subset.rows, NOWHERE),
        row_cells=None if dof_map.row_cells is None else subset.row_cells,
        cells=take_or(dof_map.cells, subset.cells, NOWHERE),
        tiles=Extent(None, 1),
    )


def subset_slots(
    slots: Int[AnyArray, "*places"], subset: Subset, width: int
) -> Int[AnyArray, "*places"]:
    """Return the slots' numbers among the chosen rows, or NOWHERE."""
    rows = take_or(subset.row_places, slots // width, NOWHERE)
    return jax.numpy.where(rows == NOWHERE, NOWHERE, rows * width + slots % width)


def subset_tables(tables: Tables, subset: Subset) -> Tables:
    """Return the chosen cells' tables. A row of padding is zero, and a cell copies a real one."""
    by_row = {name: getattr(tables, name) for name in ("low", "high", "weights", "blocks")}
    by_cell = {name: value for name, value in tables._asdict().items() if name not in by_row}
    return Tables(
        **jax.tree.map(lambda array: take_or(array, subset.rows), by_row),
        **take(by_cell, without_padding(subset.cells)),
    )
