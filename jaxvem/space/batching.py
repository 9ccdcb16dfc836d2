"""Applying a kernel to many items in bounded memory, and padding ragged lists for it."""

import inspect
import itertools
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxvem.arrays import AnyArray, added_at, take
from jaxvem.ragged import Indices, offsets_of, owners

T = TypeVar("T")
Contributions = tuple[
    tuple[Int[AnyArray, "..."], Array], ...
]  # for each total, rows and their values

# A row costs as much as this many entries do, and at most this share of the entries is padding.
ROW_OVERHEAD, MOST_PADDING = 10, 0.13
# Another width of row may cost this share more than the best.
NEARLY = 0.05
# The most widths of bucket whose combinations are tried.
CANDIDATE_WIDTHS = 16
# Floats of scratch space per batch: a CPU wants it in cache, a GPU wants to be kept busy.
_SCRATCH = {"cpu": 2**21}
_ACCELERATOR_SCRATCH = 2**26
_STATIC = "scheme", "convective"  # the arguments of the element's kernels that are not arrays


@cache
def _traced_once(kernel: Callable[..., T]) -> Callable[..., T]:
    """One cell's shapes are those of any mesh, so JAX can use its trace again."""
    names = [name for name in _STATIC if name in inspect.signature(kernel).parameters]
    return jax.jit(kernel, static_argnames=names)


def each_cell(kernel: Callable[..., T], *arrays: object, **shared: object) -> T:
    """Apply a kernel for one cell along the first axis of the arrays. Keywords go to every cell."""
    return jax.vmap(partial(_traced_once(kernel), **shared))(*arrays)


def accumulate(
    kernel: Callable[[T], Contributions],
    items: T,
    totals: tuple[Array, ...],
    floats_per_item: int,
) -> tuple[Array, ...]:
    """Add to each total the (rows, values) of ``kernel(item)``. Rows out of range are dropped."""
    count = len(jax.tree.leaves(items)[0])
    scratch = _SCRATCH.get(jax.default_backend(), _ACCELERATOR_SCRATCH)
    batches = max(1, min(count, -(-count * floats_per_item // scratch)))
    size = -(-count // batches)

    @jax.checkpoint  # a gradient recomputes each batch instead of storing them all
    def contributions(index: Int[Array, " batch"]) -> Contributions:
        return jax.vmap(kernel)(take(items, index))

    def step(totals: tuple[Array, ...], start: Int[Array, ""]) -> tuple[tuple[Array, ...], None]:
        index = start + jnp.arange(size, dtype=start.dtype)
        updated = []
        for total, (rows, values) in zip(totals, contributions(index), strict=True):
            real = (index < count).reshape(-1, *[1] * (rows.ndim - 1))
            updated.append(added_at(total, jnp.where(real, rows, len(total)), values))
        return tuple(updated), None

    if not count:
        return totals
    return lax.scan(step, totals, jnp.arange(0, count, size, dtype=jnp.int32))[0]


def cut_into_rows(offsets: Indices, width: int) -> tuple[Indices, Indices]:
    """Lay ragged lists into rows of one width: the list of each row, the slot of each entry."""
    rows = offsets_of(-(-np.diff(offsets) // width))
    shift = np.repeat(rows[:-1] * width - offsets[:-1], np.diff(offsets))
    return owners(rows), np.arange(offsets[-1]) + shift


def _row_costs(counts: Indices, widths: Indices, most_padding: float) -> np.ndarray:
    sizes, frequency = np.unique(counts, return_counts=True)
    rows = -(-sizes // widths[:, None]) @ frequency
    allowed = counts.sum() >= (1 - most_padding) * rows * widths
    return np.where(allowed, rows * (widths + ROW_OVERHEAD), np.inf)


def row_width(counts: Indices) -> int:
    """The cheapest width with little padding."""
    widths = np.arange(1, counts.max() + 1)
    return int(widths[_row_costs(counts, widths, MOST_PADDING).argmin()])


def is_nearly_as_good(width: int, best: int, counts: Indices) -> bool:
    """Where each list is one row, which saves summing the rows, only that is as good."""
    costs = _row_costs(counts, np.array([width, best]), MOST_PADDING + NEARLY)
    return bool(costs[0] <= (1 + NEARLY) * costs[1]) and (width >= best or best < counts.max())


def bucket_widths(counts: Indices, most: int, worth: int) -> tuple[int, ...]:
    """Widths that hold every list. A bucket is compiled only if it saves ``worth`` entries."""
    sizes, frequency = np.unique(counts, return_counts=True)
    candidates = sizes[:-1][:: -(-len(sizes) // CANDIDATE_WIDTHS)]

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
