"""Applying a kernel to many items in bounded memory, and padding ragged lists for it."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxvem.mesh.ragged import Indices, offsets_of, owners

# Floats of scratch space per batch: a CPU wants it in cache, a GPU wants to be kept busy.
_SCRATCH = {"cpu": 2**21}
_ACCELERATOR_SCRATCH = 2**26


def take(tree: Any, index: Int[Array, "..."]) -> Any:
    return jax.tree.map(lambda array: array.at[index].get(mode="clip"), tree)


def accumulate(
    kernel: Callable[[Any], tuple[tuple[Int[Array, "..."], Array], ...]],
    items: Any,
    totals: tuple[Array, ...],
    floats_per_item: int,
) -> tuple[Array, ...]:
    """Add to each total the (rows, values) of ``kernel(item)``. Rows out of range are dropped."""
    count = len(jax.tree.leaves(items)[0])
    scratch = _SCRATCH.get(jax.default_backend(), _ACCELERATOR_SCRATCH)
    batches = max(1, min(count, -(-count * floats_per_item // scratch)))
    size = -(-count // batches)

    @jax.checkpoint  # a gradient recomputes each batch instead of storing them all
    def contributions(index: Int[Array, " batch"]) -> Any:
        return jax.vmap(kernel)(take(items, index))

    def step(totals: tuple[Array, ...], start: Int[Array, ""]) -> tuple[tuple[Array, ...], None]:
        index = start + jnp.arange(size, dtype=start.dtype)
        updated = []
        for total, (rows, values) in zip(totals, contributions(index), strict=True):
            real = (index < count).reshape(-1, *[1] * (rows.ndim - 1))
            updated.append(total.at[jnp.where(real, rows, len(total))].add(values, mode="drop"))
        return tuple(updated), None

    if not count:
        return totals
    return lax.scan(step, totals, jnp.arange(0, count, size, dtype=jnp.int32))[0]


def cut_into_rows(offsets: Indices, width: int) -> tuple[Indices, Indices]:
    """Lay ragged lists into rows of one width: the list of each row, the slot of each entry."""
    rows = offsets_of(-(-np.diff(offsets) // width))
    shift = np.repeat(rows[:-1] * width - offsets[:-1], np.diff(offsets))
    return owners(rows), np.arange(offsets[-1]) + shift


def row_width(counts: Indices, overhead: int = 10, waste: float = 0.15) -> int:
    """The cheapest width with little padding, if a row costs as much as ``overhead`` entries."""
    sizes, frequency = np.unique(counts, return_counts=True)
    widths = np.arange(1, sizes[-1] + 1)
    rows = -(-sizes // widths[:, None]) @ frequency
    cost = np.where(counts.sum() >= (1 - waste) * rows * widths, rows * (widths + overhead), np.inf)
    return int(widths[cost.argmin()])


def bucket_widths(counts: Indices, most: int, worth: int) -> tuple[int, ...]:
    """Widths that hold every list. A bucket is compiled only if it saves ``worth`` entries."""
    sizes, frequency = np.unique(counts, return_counts=True)
    candidates = sizes[:-1][:: -(-len(sizes) // 16)]

    def cost(widths: tuple[int, ...]) -> int:
        return np.array(widths)[np.searchsorted(widths, sizes)] @ frequency + worth * len(widths)

    choices = [itertools.combinations(map(int, candidates), n) for n in range(most)]
    return min(((*smaller, int(sizes[-1])) for smaller in itertools.chain(*choices)), key=cost)


def stack_parts(arrays: Sequence[np.ndarray], fill: int, length: int = 0) -> np.ndarray:
    """A split array of indices: each part padded to the longest, or to ``length``."""
    length = max(length, *map(len, arrays))
    stacked = np.full((len(arrays), length, *arrays[0].shape[1:]), fill, dtype=np.int32)
    for row, array in zip(stacked, arrays, strict=True):
        row[: len(array)] = array
    return stacked.reshape(len(arrays) * length, *arrays[0].shape[1:])
