"""This module batches the element's kernels over cells, and stacks the partitions' index lists."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TypeVar

import jax
import numpy as np

T = TypeVar("T")


@cache
def _jit_kernel(kernel: Callable[..., T]) -> Callable[..., T]:
    """Wrap a kernel in ``jit``, so that JAX reuses its trace: one cell's shapes suit any mesh."""
    return jax.jit(kernel, static_argnames="scheme")


def map_cells(kernel: Callable[..., T], *arrays: object, **shared: object) -> T:
    """Map a kernel for one cell over the first axis of the arrays. All cells share the keywords."""
    return jax.vmap(partial(_jit_kernel(kernel), **shared))(*arrays)


def stack_partitions(arrays: Sequence[np.ndarray], fill: int, length: int = 0) -> np.ndarray:
    """Concatenate one array for each partition into a sharded array.

    Each is first padded with ``fill`` to the longest of them, or to ``length`` if that is longer.
    """
    length = max(length, *map(len, arrays))
    stacked = np.full((len(arrays), length, *arrays[0].shape[1:]), fill, np.int32)
    for row, array in zip(stacked, arrays, strict=True):
        row[: len(array)] = array
    return stacked.reshape(len(arrays) * length, *arrays[0].shape[1:])
