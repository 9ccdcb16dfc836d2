"""The element matrices of a matrix-free operator, found by probing all cells at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvem.arrays.types import AnyArray
from jaxvem.space.layout import DofMap
from jaxvem.space.tile import Slots

# Probes that run together. More make larger products, and leave the cache sooner.
_BATCH = 16


class CellValues(NamedTuple):
    """Each cell's own copy of its unknowns, or of its residual."""

    slots: Slots
    own: Float[Array, "cells own"]  # the interior moments, then the pressures


def row_owners(dof_map: DofMap) -> Int[AnyArray, " rows"]:
    return jnp.arange(len(dof_map.slot_nodes)) if dof_map.row_cells is None else dof_map.row_cells


def element_matrices(
    operator: Callable[[CellValues], CellValues], dof_map: DofMap, n_own: int, most_slot_rows: int
) -> CellValues:
    """The response to each local unknown, along a new first axis.

    A cell's local unknowns are those of its rows, padded to ``most_slot_rows``, and then its own.
    """
    (rows, width), owners = dof_map.slot_nodes.shape, row_owners(dof_map)
    ranks = jnp.arange(rows) - jnp.searchsorted(owners, owners)  # of each row, in its cell
    of_slots = 3 * width * ranks[:, None, None] + jnp.arange(3 * width).reshape(width, 3)
    first_own = 3 * width * most_slot_rows
    of_own = jnp.broadcast_to(first_own + jnp.arange(n_own), (len(dof_map.cells), n_own))

    def probe(unknown: Int[Array, ""]) -> CellValues:
        return operator(CellValues(*((of == unknown).astype(float) for of in (of_slots, of_own))))

    count = first_own + n_own
    n_batches = -(-count // _BATCH)
    batches = jnp.arange(n_batches * -(-count // n_batches)).reshape(n_batches, -1)
    responses = jax.lax.map(jax.vmap(probe), batches)
    return jax.tree.map(lambda a: a.reshape(batches.size, *a.shape[2:])[:count], responses)
