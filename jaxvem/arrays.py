"""Names for kinds of arrays, and reading at indices that may be padding."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int

T = TypeVar("T")

AnyArray = np.ndarray | Array  # on the host or on a device
Scalar = Float[Array, ""]
Vector = Float[Array, " n"]
Map = Callable[[Vector], Vector]

NOWHERE = 2**31 - 1  # the index of padding, which is dropped when written to


def take(arrays: T, index: Int[AnyArray, "..."]) -> T:
    """``array[index]`` for each array of a pytree. NOWHERE gives the last entry."""
    return jax.tree.map(lambda array: array.at[index].get(mode="clip"), arrays)


def take_or(values: AnyArray, index: Int[AnyArray, "..."], fill: int | bool = 0) -> Array:
    """``values[index]``, with ``fill`` for NOWHERE."""
    return jax.numpy.asarray(values).at[index].get(mode="fill", fill_value=fill)


def padded(array: AnyArray, length: int, fill: int | None = None) -> AnyArray:
    """With more rows: of ``fill``, or else copies of the last. Known values stay on the host."""
    pad = jax.numpy.pad if isinstance(array, jax.core.Tracer) else np.pad
    widths = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
    return pad(array, widths, "edge") if fill is None else pad(array, widths, constant_values=fill)


def take_unchecked(values: Array, index: Int[AnyArray, "..."]) -> Array:
    """``values[index]`` where there is no NOWHERE, which is faster."""
    return values.at[index].get(mode="promise_in_bounds")
