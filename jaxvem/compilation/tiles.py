"""Applying a kernel to padded arrays one tile at a time, so that the padding costs no time.

Arrays are padded to the lengths of a size class, and their used part is a run-time value. So one
program serves every mesh of the class, and its temporary arrays do not grow with the mesh.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from typing import Any

import jax
import numpy as np
from jax.interpreters import partial_eval
from jaxtyping import Array, Int

from jaxvem.arrays.indexing import NOWHERE, padded, take_or
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.descriptions import NotPlainError, description_of
from jaxvem.compilation.kept import KeptKernel
from jaxvem.compilation.loop import Access, Mode, TileLoop
from jaxvem.compilation.primitive import call
from jaxvem.compilation.routine import Routine, Shape, shape_of
from jaxvem.tracing.hoisting import without_literals
from jaxvem.tracing.programs import Program
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import has_tracers, is_staging

# The floats of scratch space in a tile. A CPU wants them in its cache, but enough to repay the
# steps of the loop. A GPU wants to be kept busy.
LEAST_SCRATCH, MOST_SCRATCH, GPU_SCRATCH = 2**15, 2**21, 2**28
# Where that allows, there are this many tiles, so that the last one wastes little.
FEWEST_TILES = 24
ROWS_PER_TILE = 2**13  # for ``rows_of``
KEPT_KERNELS = 256  # that the host's loops have traced anew


@dataclass(frozen=True, eq=False)
class Tiles:
    """The division of some items into tiles."""

    total: int
    size: int  # the items in each
    count: Int[AnyArray, ""] | None  # of the items in use, or None if all tiles are visited


@register_fields(static=("length",))
@dataclass(frozen=True, eq=False)
class Extent:
    """The length of a padded list, and how much of it is in use on each device.

    On a GPU ``count`` is None, since a loop of run-time length would wait for the host.
    """

    count: Int[AnyArray, " parts"] | None
    length: int

    def tiles(self, floats_per_item: int) -> Tiles:
        """Return tiles that suit a kernel with about this much scratch space for each item."""
        wanted = GPU_SCRATCH / floats_per_item
        if self.count is not None:
            limits = LEAST_SCRATCH / floats_per_item, MOST_SCRATCH / floats_per_item
            wanted = np.clip(self.length / FEWEST_TILES, *limits)
        sizes = np.arange(1, max(1, min(self.length, int(wanted))) + 1)
        return self.tiles_of(int(sizes[self.length % sizes == 0][-1]))

    def tiles_of(self, size: int) -> Tiles:
        return Tiles(self.length // size, size, None if self.count is None else self.count[0])


@dataclass(frozen=True, eq=False)
class At:
    """An input of which each tile gathers the rows at its block of the index; zero for NOWHERE."""

    arrays: Any
    index: Int[AnyArray, "items ..."]


@dataclass(frozen=True, eq=False)
class Whole:
    """An input that every tile sees whole."""

    arrays: Any


@dataclass(frozen=True, eq=False)
class Into:
    """A result of this length, to which each tile adds at its block of the index."""

    length: int
    index: Int[AnyArray, "items ..."]


BLOCKS = Access(Mode.BLOCK)  # a result that has a block for each tile
SUM = Access(Mode.WHOLE)  # a result that is the sum over the tiles


def over_tiles(kernel: Callable[..., Any], tiles: Tiles, *inputs: Any, into: Any = BLOCKS) -> Any:
    """Apply a kernel to each tile that is in use. It works under all of JAX's transformations.

    Args:
        kernel: It takes one tile's share of each input, and may close over other arrays.
        tiles: How the first axis of the inputs and of the indices is divided.
        inputs: Pytrees of arrays, ``At`` and ``Whole``. Each tile gets its block of a plain array.
        into: A prefix of the kernel's results, with ``BLOCKS``, ``SUM`` or an ``Into`` as leaves.

    Returns:
        The results for all the tiles. Those of unused tiles are zero.
    """
    indices: list[AnyArray] = []

    def rows(index: AnyArray, length: int) -> Access:
        if not any(index is known for known in indices):
            indices.append(index)
        return Access(Mode.ROWS, [index is known for known in indices].index(True), length)

    def described(item: Any) -> Any:
        if isinstance(item, At):
            return jax.tree.map(lambda a: _Input(a, rows(item.index, len(a))), item.arrays)
        if isinstance(item, Whole):
            return jax.tree.map(lambda array: _Input(array, SUM), item.arrays)
        return _Input(item, BLOCKS)

    given, structure = jax.tree.flatten(jax.tree.map(described, inputs))
    shapes = jax.tree.unflatten(structure, [one.of_tile(tiles, indices) for one in given])
    routine, results, given = _traced(kernel, shapes, given)
    outputs = [
        rows(target.index, target.length) if isinstance(target, Into) else target
        for target in _for_each_leaf(into, results)
    ]
    accesses = tuple(one.access for one in given), tuple(outputs)
    loop = TileLoop(routine, *accesses, len(indices), tiles.total, tiles.size, tiles.count is None)
    return jax.tree.unflatten(results, call(loop, tiles.count, indices, [a.array for a in given]))


@dataclass(frozen=True, eq=False)
class _Input:
    array: Any
    access: Access

    def of_tile(self, tiles: Tiles, indices: Sequence[AnyArray]) -> Shape:
        like = shape_of(self.array)
        if self.access.mode == Mode.WHOLE:
            return like
        shape = like.shape
        if self.access.mode == Mode.ROWS:
            shape = *indices[self.access.indices].shape, *shape[1:]
        assert shape[0] % tiles.total == 0, f"{shape} cannot be cut into {tiles.total} tiles"
        return Shape((shape[0] // tiles.total, *shape[1:]), like.dtype)


def _for_each_leaf(prefix: Any, results: Any) -> Iterator[Any]:
    targets, outline = jax.tree.flatten(prefix, lambda node: isinstance(node, Access))
    numbered = jax.tree.unflatten(results, range(results.num_leaves))
    branches = outline.flatten_up_to(numbered)  # type: ignore[attr-defined]
    for target, branch in zip(targets, branches, strict=True):
        yield from [target] * len(jax.tree.leaves(branch))


def _traced(
    kernel: Callable[..., Any], shapes: Any, given: list[_Input]
) -> tuple[Routine, Any, list[_Input]]:
    """Trace a kernel. Return it with its results' tree, and the inputs that it reads."""
    if isinstance(kernel, KeptKernel):
        with contextlib.suppress(NotPlainError):
            return *kernel.routine_for(shapes), given
    closed, results = jax.make_jaxpr(kernel, return_shape=True)(*shapes)
    if on_host := not is_staging():
        jaxpr, constants = without_literals(closed)
    else:
        jaxpr, constants = closed.jaxpr, list(closed.consts)
        inputs, unnamed = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
        jaxpr = type(jaxpr)([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, unnamed)
    jaxpr, used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    given = list(compress([*(_Input(value, SUM) for value in constants), *given], used))
    routine = _shared_routine(Program(jaxpr)) if on_host else _routine_of(jaxpr, None)
    return routine, jax.tree.structure(results), given


def _routine_of(jaxpr: Any, key: Any) -> Routine:
    def evaluate(*arguments: Any) -> tuple[list[Any], None]:
        return jax.core.eval_jaxpr(jaxpr, [], *arguments), None

    return Routine(evaluate, [shape_of(var.aval) for var in jaxpr.invars], "tile", key)


@lru_cache(KEPT_KERNELS)
def _shared_routine(program: Program) -> Routine:
    return _routine_of(program.jaxpr, description_of(program))


def fixed_tiles(count: int, size: int) -> Tiles:
    """Return the fewest tiles of this size that hold so many items."""
    return Tiles(max(1, -(-count // size)), size, None)


def map_rows(
    kernel: Callable[..., Any],
    size: int,
    values: AnyArray,
    sources: Int[np.ndarray, "rows ..."],
    data: Any,
    shared: Any,
    into: tuple[int, Int[np.ndarray, " rows"]],
) -> Any:
    """Compute ``kernel(values[sources], data, shared)`` by tiles of this many rows.

    ``into`` is the length of the result, and the place of each row in it. The last tile is filled
    with copies of the last row, so that the kernel sees only real input.
    """
    tiles, (length, places) = fixed_tiles(len(sources), size), into
    sources, data = jax.tree.map(lambda array: padded(array, tiles.total * size), (sources, data))
    target = Into(length, padded(places.astype(np.int32), tiles.total * size, NOWHERE))
    gathered = At(values, sources.astype(np.int32))
    return over_tiles(kernel, tiles, gathered, data, Whole(shared), into=target)


def rows_of(values: AnyArray, index: Int[np.ndarray, " rows"]) -> AnyArray:
    """Return ``values[index]``, with zeros for NOWHERE.

    Outside ``jit``, neither it nor its derivatives compile anything for these lengths.
    """
    if not has_tracers(values):
        values = np.asarray(values)
        return np.where((index.T != NOWHERE), values.take(index, 0, mode="clip").T, 0).T
    if is_staging():
        return take_or(values, index)
    tiles = fixed_tiles(len(index), ROWS_PER_TILE)
    sources, places = (
        padded(rows.astype(np.int32), tiles.total * tiles.size, NOWHERE)
        for rows in (index, np.arange(len(index)))
    )
    return over_tiles(_identity, tiles, At(values, sources), into=Into(len(index), places))


@KeptKernel
def _identity(values: Array) -> Array:
    return values


def resized(values: AnyArray, length: int) -> AnyArray:
    """Return the first rows of an array, or the array with more rows of zeros, by ``rows_of``."""
    if length == len(values):
        return values
    if not has_tracers(values):
        return np.asarray(values)[:length] if length < len(values) else padded(values, length, 0)
    return rows_of(values, padded(np.arange(min(length, len(values))), length, NOWHERE))
