"""This module gathers and scatters rows by indices that may be padding but are never negative."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxvem.arrays.types import AnyArray

T = TypeVar("T")
NOWHERE = 2**31 - 1  # the index of padding; a write to it is dropped
FEW_LABELS = 16  # the most labels for which masked reductions replace a scatter


def _gather_rows(values: AnyArray, index: Int[AnyArray, "..."], **options: Any) -> Array:
    """Return ``values[index]`` by ``lax.gather``, to which the options are passed.

    Unlike NumPy-style indexing, this spends no operations on negative indices and is quick to
    trace.
    """
    row_shape, rank = values.shape[1:], np.ndim(index)
    if not np.size(index):
        return jnp.zeros((*np.shape(index), *row_shape), values.dtype)
    dimensions = lax.GatherDimensionNumbers(
        offset_dims=tuple(range(rank, rank + len(row_shape))),
        collapsed_slice_dims=(0,),
        start_index_map=(0,),
    )
    starts = lax.expand_dims(index, [rank])
    return lax.gather(values, starts, dimensions, (1, *row_shape), **options)


def take(arrays: T, index: Int[AnyArray, "..."]) -> T:
    """Return ``array[index]`` for each array of a pytree. NOWHERE reads the last row."""
    return jax.tree.map(lambda array: _gather_rows(array, index, mode="clip"), arrays)


def take_or(values: AnyArray, index: Int[AnyArray, "..."], fill: int | bool = 0) -> Array:
    """Return ``values[index]``, with ``fill`` where the index is NOWHERE."""
    return _gather_rows(jnp.asarray(values), index, mode="fill", fill_value=fill)


def scatter_add(values: Array, index: Int[AnyArray, "..."], terms: AnyArray) -> Array:
    """Return ``values`` with ``terms`` added to the rows at ``index``, skipping NOWHERE."""
    rank = np.ndim(index)
    dimensions = lax.ScatterDimensionNumbers(
        update_window_dims=tuple(range(rank, terms.ndim)),
        inserted_window_dims=(0,),
        scatter_dims_to_operand_dims=(0,),
    )
    return lax.scatter_add(values, lax.expand_dims(index, [rank]), terms, dimensions, mode="drop")


def scatter_sum(terms: AnyArray, index: Int[AnyArray, "..."], count: int) -> Array:
    """Return ``count`` rows, of which row i is the sum of the terms whose index is i."""
    zeros = jnp.zeros((count, *terms.shape[np.ndim(index) :]), terms.dtype)
    return scatter_add(zeros, index, terms)


def pad_rows(array: AnyArray, length: int, fill: int | None = None) -> Any:
    """Pad an array to ``length`` rows, with ``fill`` or else with copies of its last row.

    The result is a NumPy array unless the input is traced.
    """
    pad = jnp.pad if isinstance(array, jax.core.Tracer) else np.pad
    widths = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
    return pad(array, widths, "edge") if fill is None else pad(array, widths, constant_values=fill)


def replace_padding(index: Int[AnyArray, " n"]) -> Int[Array, " n"]:
    """Replace NOWHERE by the first index, or by 0, so that padding reads valid data."""
    return jnp.where(index == NOWHERE, jnp.where(index[0] == NOWHERE, 0, index[0]), index)


def sum_by_label(values: Array, labels: Int[AnyArray, " n"], count: int) -> Array:
    """Return the sum of the rows with each label below ``count``, skipping NOWHERE.

    A GPU serialises additions to one address, so a few sums are computed as masked reductions.
    """
    if count > FEW_LABELS:
        return scatter_sum(values, labels, count)
    masks = labels == np.arange(count, dtype=np.int32)[:, None]
    return jnp.where(lax.expand_dims(masks, range(2, values.ndim + 1)), values, 0).sum(axis=1)


def materialise(array: Array) -> Array:
    """Make XLA store an array in row-major order instead of fusing it into later operations."""
    return lax.optimization_barrier(array.ravel()).reshape(array.shape)
