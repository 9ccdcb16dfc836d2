"""Gathers and scatters whose indices may be padding, but are never negative."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxvem.arrays.types import AnyArray

T = TypeVar("T")
NOWHERE = 2**31 - 1  # the index of padding, which is dropped when written to
FEW_LABELS = 16


def _rows(values: AnyArray, index: Int[AnyArray, "..."], **options: Any) -> Array:
    """Unlike NumPy's indexing, it spends no steps on negative indices, and is quick to trace."""
    rest, rank = values.shape[1:], np.ndim(index)
    if not np.size(index):
        return jnp.zeros((*np.shape(index), *rest), values.dtype)
    numbers = lax.GatherDimensionNumbers(
        offset_dims=tuple(range(rank, rank + len(rest))),
        collapsed_slice_dims=(0,),
        start_index_map=(0,),
    )
    return lax.gather(values, lax.expand_dims(index, [rank]), numbers, (1, *rest), **options)


def take(arrays: T, index: Int[AnyArray, "..."]) -> T:
    """``array[index]`` for each array of a pytree. NOWHERE gives the last entry."""
    return jax.tree.map(lambda array: _rows(array, index, mode="clip"), arrays)


def take_or(values: AnyArray, index: Int[AnyArray, "..."], fill: int | bool = 0) -> Array:
    """``values[index]``, with ``fill`` for NOWHERE."""
    return _rows(jnp.asarray(values), index, mode="fill", fill_value=fill)


def scatter_add(values: Array, index: Int[AnyArray, "..."], terms: AnyArray) -> Array:
    """With ``terms`` added to the rows at ``index``. Those for NOWHERE are dropped."""
    rank = np.ndim(index)
    numbers = lax.ScatterDimensionNumbers(
        update_window_dims=tuple(range(rank, terms.ndim)),
        inserted_window_dims=(0,),
        scatter_dims_to_operand_dims=(0,),
    )
    return lax.scatter_add(values, lax.expand_dims(index, [rank]), terms, numbers, mode="drop")


def padded(array: AnyArray, length: int, fill: int | None = None) -> Any:
    """With more rows: of ``fill``, or else copies of the last. Known values stay on the host."""
    pad = jnp.pad if isinstance(array, jax.core.Tracer) else np.pad
    widths = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
    return pad(array, widths, "edge") if fill is None else pad(array, widths, constant_values=fill)


def without_padding(index: Int[AnyArray, " n"]) -> Int[Array, " n"]:
    """Replace NOWHERE by the first index, or by 0, so that padding reads values that are real."""
    return jnp.where(index == NOWHERE, jnp.where(index[0] == NOWHERE, 0, index[0]), index)


def sum_by_label(values: Array, labels: Int[AnyArray, " n"], count: int) -> Array:
    """Sum the rows that have each label. Those with NOWHERE are dropped.

    A GPU's additions to one address run in turn, so a few sums are masked reductions instead.
    """
    if count > FEW_LABELS:
        return scatter_add(jnp.zeros((count, *values.shape[1:]), values.dtype), labels, values)
    masks = (labels == np.arange(count, dtype=np.int32)[:, None]).reshape(
        count, -1, *[1] * (values.ndim - 1)
    )
    return jnp.where(masks, values, 0).sum(axis=1)


def materialise(array: Array) -> Array:
    """Written to memory once and in this order, and not folded into the steps that follow."""
    return lax.optimization_barrier(array.ravel()).reshape(array.shape)
