"""This module updates padded vectors in place, tile by tile, for iterative solvers.

Unlike ``over_tiles``, it never touches the unused tiles, and it is not differentiable.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxvem.compilation.loop import tiles_in_use
from jaxvem.compilation.tiles import Tiles

T = TypeVar("T")


class Reader(Protocol):
    """A kernel uses this to read the current tile of an array that it does not update."""

    def __call__(self, array: Array, row: Int[Array, ""] | None = None) -> Array:
        """Return one tile's block of a vector, or of one row of a matrix."""


def update_tiles(
    kernel: Callable[[Reader, T], tuple[T, Any]], tiles: Tiles | None, arrays: T, sums: Any
) -> tuple[T, Any]:
    """Update arrays by applying ``kernel(read, blocks)`` to each tile that is in use.

    Args:
        kernel: A function that returns the tile's new blocks and its terms of the sums.
        tiles: The division of the first axis. With None, or no count, the axis is one tile.
        arrays: A pytree of the arrays to update.
        sums: A pytree of the initial values of the sums.

    Returns:
        The updated arrays and the sums.
    """
    if tiles is None or tiles.count is None:
        arrays, terms = kernel(lambda array, row=None: array if row is None else array[row], arrays)
        return arrays, jax.tree.map(jnp.add, sums, terms)
    size, options = tiles.size, {"allow_negative_indices": False}

    def visit(tile: Int[Array, ""], carry: tuple[T, Any]) -> tuple[T, Any]:
        """Apply the kernel to one tile, store its blocks, and add its terms to the sums."""

        def read(array: Array, row: Int[Array, ""] | None = None) -> Array:
            """Return this tile's block of an array, or of one of its rows."""
            if row is None:
                return lax.dynamic_slice_in_dim(array, tile * size, size, **options)
            return lax.dynamic_slice(array, (row, tile * size), (1, size), **options)[0]

        def write(array: Array, old: Array, block: Array) -> Array:
            """Store this tile's new block, unless the kernel returned the old one untouched."""
            if block is old:
                return array
            return lax.dynamic_update_slice_in_dim(array, block, tile * size, 0, **options)

        arrays, sums = carry
        blocks, terms = kernel(read, before := jax.tree.map(read, arrays))
        return jax.tree.map(write, arrays, before, blocks), jax.tree.map(jnp.add, sums, terms)

    return lax.fori_loop(np.int32(0), tiles_in_use(tiles.count, size), visit, (arrays, sums))
