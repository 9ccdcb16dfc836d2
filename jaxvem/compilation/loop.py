"""A loop that applies a routine to each tile of some arrays, and the two ways to run it.

Under a trace it is a loop of run-time length. Otherwise the host runs it, and calls one compiled
kernel for each tile, so that the arrays may have any length.
"""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from enum import StrEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxvem.arrays.indexing import scatter_add, take_or
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.routine import Routine, Shape

ALIGNMENT = 64  # bytes, at which the CPU device shares a NumPy array without a copy


class Mode(StrEnum):
    """How the tiles read an argument, or write a result. Each is its own transpose."""

    BLOCK = "block"  # each has its own block along the first axis
    ROWS = "rows"  # each gathers the rows at its block of an index, or adds to them
    WHOLE = "whole"  # each reads all of it, or adds to all of it


class Access(NamedTuple):
    mode: Mode
    indices: int = 0  # for ROWS, the place of the index among the loop's indices
    length: int = 0  # for ROWS, that of the whole array


class TileLoop(NamedTuple):
    """The static part of a loop. Its operands are the count, the indices, then the arguments.

    It visits the tiles that hold the first ``count`` items. All results start at zero.
    """

    routine: Routine
    inputs: tuple[Access, ...]
    outputs: tuple[Access, ...]
    n_indices: int = 0
    tiles: int = 0  # or 0 for a single call of the routine, on whole arrays
    size: int = 1  # the items in a tile
    is_fixed: bool = True  # whether it visits every tile, whatever the count

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """Return the count with the indices, and the arguments."""
        return list(operands[: 1 + self.n_indices]), list(operands[1 + self.n_indices :])

    def results(self, indices: Sequence[Any]) -> list[Shape]:
        """Return the shapes of the whole results."""

        def whole(access: Access, shape: tuple[int, ...]) -> tuple[int, ...]:
            if access.mode == Mode.ROWS:
                return access.length, *shape[indices[access.indices].ndim :]
            return (self.tiles * shape[0], *shape[1:]) if access.mode == Mode.BLOCK else shape

        pairs = zip(self.outputs, self.routine.results, strict=True)
        return [Shape(whole(access, one.shape), one.dtype) for access, one in pairs]


def run_traced(*operands: Array, loop: TileLoop) -> list[Array]:
    (count, *indices), arguments = loop.split(operands)
    if not loop.tiles:
        return loop.routine(*arguments)

    def visit(tile: Array | int, totals: list[Array]) -> list[Array]:
        def block(array: Array) -> Array:
            size = len(array) // loop.tiles
            return lax.dynamic_slice_in_dim(array, tile * size, size, allow_negative_indices=False)

        def read(access: Access, array: Array) -> Array:
            if access.mode == Mode.ROWS:
                return take_or(array, rows[access.indices])
            return block(array) if access.mode == Mode.BLOCK else array

        def written(access: Access, total: Array, values: Array) -> Array:
            if access.mode == Mode.ROWS:
                return scatter_add(total, rows[access.indices], values)
            if access.mode == Mode.WHOLE:
                return total + values
            start = tile * len(values)
            return lax.dynamic_update_slice_in_dim(
                total, values, start, 0, allow_negative_indices=False
            )

        rows = [*map(block, indices)]
        return [
            *map(written, loop.outputs, totals, loop.routine(*map(read, loop.inputs, arguments)))
        ]

    totals = [jnp.zeros(one.shape, one.dtype) for one in loop.results(indices)]
    if loop.tiles == 1:
        return visit(0, totals)
    visited = (
        np.int32(loop.tiles)
        if loop.is_fixed
        else lax.div(count + (loop.size - 1), np.int32(loop.size))
    )
    return lax.fori_loop(np.int32(0), visited, visit, totals)


def run_on_host(*operands: AnyArray, loop: TileLoop) -> list[Array]:
    (count, *indices), arguments = loop.split(operands)
    kernel = loop.routine.jitted
    if not loop.tiles:
        pairs = zip(arguments, loop.routine.shapes, strict=True)
        return list(kernel(*(_strong(array, like) for array, like in pairs)))
    indices, arguments = ([*map(np.asarray, arrays)] for arrays in (indices, arguments))

    def block(array: np.ndarray, tile: int) -> np.ndarray:
        size = len(array) // loop.tiles
        return array[tile * size : (tile + 1) * size]

    def visit(tile: int) -> list[np.ndarray]:
        def read(access: Access, array: np.ndarray) -> np.ndarray:
            if access.mode == Mode.ROWS:
                return _gathered(array, block(indices[access.indices], tile))
            return block(array, tile) if access.mode == Mode.BLOCK else array

        with jax.enable_x64(True):  # which may be set for the calling thread alone
            return [*map(np.asarray, kernel(*map(read, loop.inputs, arguments)))]

    totals = [*map(_aligned_zeros, loop.results(indices))]

    def write(tile: int, results: list[np.ndarray]) -> None:
        for access, total, values in zip(loop.outputs, totals, results, strict=True):
            if access.mode == Mode.ROWS:
                rows = block(indices[access.indices], tile)
                np.add.at(total, rows[rows < len(total)], values[rows < len(total)])
            else:
                (block(total, tile) if access.mode == Mode.BLOCK else total)[...] += values

    visited = range(loop.tiles if loop.is_fixed else -(-int(count) // loop.size))
    # The first tile compiles the kernel, alone. This thread's own settings would compile another.
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        for tiles in visited[:1], visited[1:]:
            for tile, results in zip(tiles, threads.map(visit, tiles), strict=True):
                write(tile, results)
    return jax.device_put(totals, may_alias=True)


def _strong(array: Any, like: Shape) -> AnyArray:
    """Return an array that is not weakly typed, so that it shares the routine's one compilation."""
    return np.asarray(array, like.dtype) if jax.typeof(array).weak_type else array


def _gathered(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    values = array.take(rows, axis=0, mode="clip")
    values[rows >= len(array)] = 0
    return values


def _aligned_zeros(like: Shape) -> np.ndarray:
    """Return zeros that take no memory until they are written, so that spare tiles cost none."""
    size = like.size * like.dtype.itemsize
    memory = np.zeros(size + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    return memory[start : start + size].view(like.dtype).reshape(like.shape)
