"""This module defines the loop that applies a routine to each tile, and two ways to run it.

Under a trace it is a loop of run-time length. Otherwise the host runs it, and calls one compiled
kernel for each tile, so that the arrays may have any length.

A *routine* is a function of a flat list of arrays of fixed shapes. Here it is a tile's kernel.
"""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from enum import StrEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxvem.arrays.indexing import scatter_add, take_or
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.routine import Routine, Shape

ALIGNMENT = 64  # the alignment in bytes at which JAX can use a NumPy array without copying it

_update_slice = partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)


class Mode(StrEnum):
    """A mode says how the tiles read an argument or write a result.

    Writing in a mode is the transpose of reading in it.
    """

    BLOCK = "block"  # each tile has its own block along the first axis
    ROWS = "rows"  # each tile gathers, or adds to, the rows at its block of an index array
    FULL = "whole"  # each tile reads, or adds to, the entire array


class Access(NamedTuple):
    """This describes how a loop reads one argument or writes one result."""

    mode: Mode
    indices: int = 0  # for ROWS, the position of the index array among the loop's indices
    length: int = 0  # for ROWS, the number of rows of the indexed array


class TileLoop(NamedTuple):
    """This holds the static parameters of a loop over tiles.

    The loop's operands are a count, then the index arrays, then the routine's arguments. It visits
    the tiles that hold the first ``count`` items. All results start at zero.
    """

    routine: Routine
    inputs: tuple[Access, ...]
    outputs: tuple[Access, ...]
    n_indices: int = 0
    tiles: int = 0  # the number of tiles, or 0 to call the routine once on the entire arrays
    size: int = 1  # the number of items in a tile
    is_fixed: bool = True  # whether it visits every tile, whatever the count

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """Split the operands into the count with the index arrays, and the arguments."""
        return list(operands[: 1 + self.n_indices]), list(operands[1 + self.n_indices :])

    def results(self, indices: Sequence[Any]) -> list[Shape]:
        """Return the shapes of the loop's results, given its index arrays."""

        def full_shape(access: Access, shape: tuple[int, ...]) -> tuple[int, ...]:
            """Return the shape of an assembled result, given the ``shape`` of one tile's."""
            if access.mode == Mode.ROWS:
                return access.length, *shape[indices[access.indices].ndim :]
            return (self.tiles * shape[0], *shape[1:]) if access.mode == Mode.BLOCK else shape

        pairs = zip(self.outputs, self.routine.summary.results, strict=True)
        return [Shape(full_shape(access, result.shape), result.dtype) for access, result in pairs]


def tiles_in_use(count: Any, size: int) -> Array:
    """Return ⌈count / size⌉, the number of tiles that hold ``count`` items, under a trace."""
    return lax.div(count + (size - 1), np.int32(size))


def run_traced(*operands: Array, loop: TileLoop) -> list[Array]:
    """Express the loop in ``jax.lax`` operations. This is how the primitive is lowered."""
    (count, *indices), arguments = loop.split(operands)
    if not loop.tiles:
        return loop.routine(*arguments)

    def visit(tile: Array | int, totals: list[Array]) -> list[Array]:
        """Apply the routine to one tile, and add its results to the totals."""

        def block(array: Array) -> Array:
            """Return this tile's block of an array."""
            size = len(array) // loop.tiles
            return lax.dynamic_slice_in_dim(array, tile * size, size, allow_negative_indices=False)

        def read(access: Access, array: Array) -> Array:
            """Return what this tile receives of one argument."""
            if access.mode == Mode.ROWS:
                return take_or(array, rows[access.indices])
            return block(array) if access.mode == Mode.BLOCK else array

        def write(access: Access, total: Array, values: Array) -> Array:
            """Return one total with this tile's values added, or stored in its block."""
            if access.mode == Mode.ROWS:
                return scatter_add(total, rows[access.indices], values)
            if access.mode == Mode.FULL:
                return total + values
            return _update_slice(total, values, tile * len(values), 0)

        rows = [*map(block, indices)]
        results = loop.routine(*map(read, loop.inputs, arguments))
        return [*map(write, loop.outputs, totals, results)]

    totals = [jnp.zeros(result.shape, result.dtype) for result in loop.results(indices)]
    if loop.tiles == 1:
        return visit(0, totals)
    visited = np.int32(loop.tiles) if loop.is_fixed else tiles_in_use(count, loop.size)
    return lax.fori_loop(np.int32(0), visited, visit, totals)


def run_on_host(*operands: AnyArray, loop: TileLoop) -> list[Array]:
    """Run the loop eagerly: NumPy gathers and scatters, and threads call the compiled kernel."""
    (count, *indices), arguments = loop.split(operands)
    kernel = loop.routine.jitted
    if not loop.tiles:
        return list(kernel(*map(_strongly_typed, arguments, loop.routine.shapes)))
    indices, arguments = ([*map(np.asarray, arrays)] for arrays in (indices, arguments))

    def block(array: np.ndarray, tile: int) -> np.ndarray:
        """Return a view of one tile's block of an array."""
        size = len(array) // loop.tiles
        return array[tile * size : (tile + 1) * size]

    def visit(tile: int) -> list[np.ndarray]:
        """Call the kernel on one tile, in a worker thread, and return its results."""

        def read(access: Access, array: np.ndarray) -> np.ndarray:
            """Return what this tile receives of one argument."""
            if access.mode == Mode.ROWS:
                return _gather(array, block(indices[access.indices], tile))
            return block(array, tile) if access.mode == Mode.BLOCK else array

        with jax.enable_x64(True):  # the caller may have enabled this for its own thread only
            return [*map(np.asarray, kernel(*map(read, loop.inputs, arguments)))]

    totals = [*map(_aligned_zeros, loop.results(indices))]

    def write(tile: int, results: list[np.ndarray]) -> None:
        """Add one tile's results to the totals. Only the calling thread does this."""
        for access, total, values in zip(loop.outputs, totals, results, strict=True):
            if access.mode == Mode.ROWS:
                rows = block(indices[access.indices], tile)
                np.add.at(total, rows[rows < len(total)], values[rows < len(total)])
            else:
                (block(total, tile) if access.mode == Mode.BLOCK else total)[...] += values

    visited = range(loop.tiles if loop.is_fixed else -(-int(count) // loop.size))
    # The first tile runs alone, so that the kernel is compiled once. It too runs in the pool,
    # because the calling thread's own JAX settings would compile a second version.
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        for tiles in visited[:1], visited[1:]:
            for tile, results in zip(tiles, threads.map(visit, tiles), strict=True):
                write(tile, results)
    return jax.device_put(totals, may_alias=True)


def _strongly_typed(array: Any, like: Shape) -> AnyArray:
    """Return an array that is not weakly typed, so that it shares the routine's one compilation."""
    return np.asarray(array, like.dtype) if jax.typeof(array).weak_type else array


def _gather(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return ``array[rows]`` in NumPy, with zeros where a row is NOWHERE."""
    values = array.take(rows, axis=0, mode="clip")
    values[rows >= len(array)] = 0
    return values


def _aligned_zeros(like: Shape) -> np.ndarray:
    """Return aligned zeros that take no memory until written, so that unused tiles cost none."""
    size = like.size * like.dtype.itemsize
    memory = np.zeros(size + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    return memory[start : start + size].view(like.dtype).reshape(like.shape)
