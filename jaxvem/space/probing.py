"""This module finds a matrix-free operator's element matrices by probing all cells at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvem.arrays.types import AnyArray
from jaxvem.space.layout import DofMap
from jaxvem.space.tile import Slots

# The most probes that run together. More give larger matrix products, but outgrow the cache.
_BATCH = 16


class CellValues(NamedTuple):
    """These are each cell's private copies of its unknowns, or of its residual."""

    slots: Slots
    inner: Float[Array, "cells inner"]  # the interior moments, then the pressures


def row_owners(dof_map: DofMap) -> Int[AnyArray, " rows"]:
    """Return the local cell of each row."""
    return jnp.arange(len(dof_map.slot_nodes)) if dof_map.row_cells is None else dof_map.row_cells


def element_matrices(
    operator: Callable[[CellValues], CellValues], dof_map: DofMap, n_inner: int, max_rows: int
) -> CellValues:
    """Apply ``operator`` to each local unit vector, and stack the columns on a new first axis.

    A cell's local unknowns are those at its slots, padded to ``max_rows`` rows, and then its
    ``n_inner`` interior moments and pressures.

    The preconditioner's patches and the sparse Jacobian are assembled from these matrices.
    """
    (rows, width), owners = dof_map.slot_nodes.shape, row_owners(dof_map)
    ranks = jnp.arange(rows) - jnp.searchsorted(owners, owners)  # each row's index in its cell
    slot_ids = 3 * width * ranks[:, None, None] + jnp.arange(3 * width).reshape(width, 3)
    n_nodal = 3 * width * max_rows
    inner_ids = jnp.broadcast_to(n_nodal + jnp.arange(n_inner), (len(dof_map.cells), n_inner))
    numbers = CellValues(slot_ids, inner_ids)

    def probe(unknown: Int[Array, ""]) -> CellValues:
        """Apply the operator to values that are 1 at this local unknown of every cell, else 0."""
        return operator(jax.tree.map(lambda ids: (ids == unknown).astype(float), numbers))

    # Split the probes into batches of equal size. The surplus probes match no unknown.
    count = n_nodal + n_inner
    n_batches = -(-count // _BATCH)
    batches = jnp.arange(n_batches * -(-count // n_batches)).reshape(n_batches, -1)
    responses = jax.lax.map(jax.vmap(probe), batches)
    return jax.tree.map(lambda a: a.reshape(batches.size, *a.shape[2:])[:count], responses)
