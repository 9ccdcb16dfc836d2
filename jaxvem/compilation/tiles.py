"""This module applies a kernel to padded arrays tile by tile, so that padding costs no time.

Arrays are padded to the lengths of a size class, and their used part is a run-time value. So one
program serves every mesh of the class, and its temporary arrays do not grow with the mesh.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from typing import Any

import jax
import numpy as np
from jax.interpreters import partial_eval
from jaxtyping import Array, Int

from jaxvem.arrays.indexing import NOWHERE, pad_rows, take_or
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.caching import CachedKernel
from jaxvem.compilation.descriptions import DescriptionError, program_digest
from jaxvem.compilation.loop import Access, Mode, TileLoop
from jaxvem.compilation.primitive import run_loop
from jaxvem.compilation.routine import Routine, Shape, shape_of
from jaxvem.tracing.hoisting import hoist_literals
from jaxvem.tracing.programs import Program
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import has_tracers, is_staging

# These bound a tile's scratch space, in floats. On a CPU it should fit in the cache, yet outweigh
# the overhead of a loop iteration. A GPU needs far more to be kept busy.
MIN_SCRATCH, MAX_SCRATCH, GPU_SCRATCH = 2**15, 2**21, 2**28
# Within those bounds there are at least this many tiles, so that the last one wastes little.
MIN_TILES = 24
ROWS_PER_TILE = 2**13  # the size of a tile when rows are gathered outside ``jit``
MAX_SHARED_ROUTINES = 256  # the number of routines that are cached for loops run on the host


@dataclass(frozen=True, eq=False)
class Tiles:
    """This describes how the first axis of some arrays is divided into tiles."""

    total: int  # the number of tiles
    size: int  # the number of items in each tile
    count: Int[AnyArray, ""] | None  # the number of items in use, or None to visit all tiles


@register_fields(static=("length",))
@dataclass(frozen=True, eq=False)
class Extent:
    """An extent is the length of a padded list, and how much of it each device uses.

    On a GPU ``count`` is None, since a loop of run-time length would wait for the host.
    """

    count: Int[AnyArray, " parts"] | None
    length: int

    def tiles(self, floats_per_item: int) -> Tiles:
        """Return tiles that suit a kernel with about this much scratch space for each item.

        Their size is the largest divisor of the length that does not exceed the wanted size.
        """
        wanted = GPU_SCRATCH / floats_per_item
        if self.count is not None:
            limits = MIN_SCRATCH / floats_per_item, MAX_SCRATCH / floats_per_item
            wanted = np.clip(self.length / MIN_TILES, *limits)
        sizes = np.arange(1, max(1, min(self.length, int(wanted))) + 1)
        size = int(sizes[self.length % sizes == 0][-1])
        return Tiles(self.length // size, size, None if self.count is None else self.count[0])


@dataclass(frozen=True, eq=False)
class Gather:
    """This marks an input from which each tile gathers the rows at its block of ``index``.

    NOWHERE reads as zero.
    """

    arrays: Any
    index: Int[AnyArray, "items ..."]


@dataclass(frozen=True, eq=False)
class Broadcast:
    """This marks an input that every tile receives in its entirety."""

    arrays: Any


@dataclass(frozen=True, eq=False)
class Scatter:
    """This marks a result of ``length`` rows, to which each tile adds at its block of ``index``."""

    length: int
    index: Int[AnyArray, "items ..."]


BLOCKS = Access(Mode.BLOCK)  # a result that has a block for each tile
SUM = Access(Mode.FULL)  # a result that is summed over the tiles, or an input that all read whole


def over_tiles(kernel: Callable[..., Any], tiles: Tiles, *inputs: Any, into: Any = BLOCKS) -> Any:
    """Apply a kernel to each tile that is in use. This works under all of JAX's transformations.

    Args:
        kernel: A function of one tile's part of each input. It may close over other arrays.
        tiles: The division of the first axis of the inputs and of their index arrays.
        inputs: Pytrees of arrays, ``Gather`` and ``Broadcast``. A bare array is cut into blocks.
        into: How to assemble the kernel's results: a pytree prefix of them, whose leaves are
            ``BLOCKS``, ``SUM`` or a ``Scatter``.

    Returns:
        The assembled results, to which unused tiles contribute zeros.
    """
    indices: list[AnyArray] = []

    def rows(index: AnyArray, length: int) -> Access:
        """Return the access through an index array, which becomes an operand only once."""
        if id(index) not in map(id, indices):
            indices.append(index)
        return Access(Mode.ROWS, [*map(id, indices)].index(id(index)), length)

    def to_input(item: Any) -> Any:
        """Pair each array of an input with the way in which the tiles read it."""
        if isinstance(item, Gather):
            return jax.tree.map(lambda a: _Input(a, rows(item.index, len(a))), item.arrays)
        if isinstance(item, Broadcast):
            return jax.tree.map(lambda array: _Input(array, SUM), item.arrays)
        return _Input(item, BLOCKS)

    operands, structure = jax.tree.flatten(jax.tree.map(to_input, inputs))
    shapes = jax.tree.unflatten(structure, [x.tile_shape(tiles, indices) for x in operands])
    routine, results, operands = _trace_kernel(kernel, shapes, operands)
    outputs = [
        rows(target.index, target.length) if isinstance(target, Scatter) else target
        for target in _broadcast_prefix(into, results)
    ]
    accesses = tuple(x.access for x in operands), tuple(outputs)
    loop = TileLoop(routine, *accesses, len(indices), tiles.total, tiles.size, tiles.count is None)
    return results.unflatten(run_loop(loop, tiles.count, indices, [x.array for x in operands]))


@dataclass(frozen=True, eq=False)
class _Input:
    """This pairs an input array with the way in which the tiles read it."""

    array: Any
    access: Access

    def tile_shape(self, tiles: Tiles, indices: Sequence[AnyArray]) -> Shape:
        """Return the shape of the part that one tile receives."""
        like = shape_of(self.array)
        if self.access.mode == Mode.FULL:
            return like
        shape = like.shape
        if self.access.mode == Mode.ROWS:
            shape = *indices[self.access.indices].shape, *shape[1:]
        assert shape[0] % tiles.total == 0, f"{shape} cannot be cut into {tiles.total} tiles"
        return Shape((shape[0] // tiles.total, *shape[1:]), like.dtype)


def _broadcast_prefix(prefix: Any, structure: Any) -> list[Any]:
    """Return, for each leaf of a tree structure, the leaf of ``prefix`` that lies above it."""
    tree = jax.tree.unflatten(structure, range(structure.num_leaves))
    targets = jax.tree.broadcast(prefix, tree, is_leaf=lambda node: isinstance(node, Access))
    return structure.flatten_up_to(targets)


def _trace_kernel(
    kernel: Callable[..., Any], shapes: Any, operands: list[_Input]
) -> tuple[Routine, Any, list[_Input]]:
    """Trace a kernel. Return its routine, its results' tree structure and the inputs it reads.

    The arrays that it closes over become further inputs. Outside ``jit`` so do its literals, so
    that kernels which differ only in their numbers share one compilation.
    """
    if isinstance(kernel, CachedKernel):
        with contextlib.suppress(DescriptionError):
            return *kernel.routine_for(shapes), operands
    closed, results = jax.make_jaxpr(kernel, return_shape=True)(*shapes)
    # Either way, the jaxpr's constants become its leading arguments.
    if on_host := not is_staging():
        jaxpr, constants = hoist_literals(closed)
    else:
        jaxpr, constants = closed.jaxpr, list(closed.consts)
        inputs, unnamed = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
        jaxpr = type(jaxpr)([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, unnamed)
    jaxpr, used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    operands = list(compress([*(_Input(value, SUM) for value in constants), *operands], used))
    routine = _shared_routine(Program(jaxpr)) if on_host else _routine_from(jaxpr, None)
    return routine, jax.tree.structure(results), operands


def _routine_from(jaxpr: Any, key: Any) -> Routine:
    """Return the routine that evaluates an open jaxpr. Given a key, it is cached on disk."""

    def evaluate(*arguments: Any) -> tuple[list[Any], None]:
        """Evaluate the jaxpr as a flat function, with no metadata."""
        return jax.core.eval_jaxpr(jaxpr, [], *arguments), None

    return Routine(evaluate, [shape_of(var.aval) for var in jaxpr.invars], "tile", key)


@lru_cache(MAX_SHARED_ROUTINES)
def _shared_routine(program: Program) -> Routine:
    """Return one routine for all programs of the same structure."""
    return _routine_from(program.jaxpr, program_digest(program))


def fixed_tiles(count: int, size: int) -> Tiles:
    """Return the fewest tiles of this size that hold ``count`` items. All are visited."""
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
    """Compute ``kernel(values[sources], data, shared)`` in tiles of ``size`` rows.

    ``into`` is the length of the result, and the row of it to which each computed row is added. The
    last tile is filled with copies of the last row, so that the kernel sees only valid input.
    """
    tiles, (length, targets) = fixed_tiles(len(sources), size), into
    sources, data = jax.tree.map(lambda array: pad_rows(array, tiles.total * size), (sources, data))
    target = Scatter(length, pad_rows(targets.astype(np.int32), tiles.total * size, NOWHERE))
    gathered = Gather(values, sources.astype(np.int32))
    return over_tiles(kernel, tiles, gathered, data, Broadcast(shared), into=target)


def take_rows(values: AnyArray, index: Int[np.ndarray, " rows"]) -> AnyArray:
    """Return ``values[index]``, with zeros for NOWHERE.

    Outside ``jit``, neither this nor its derivatives need a compilation for each new length.
    """
    if not has_tracers(values):
        values = np.asarray(values)
        return np.where((index.T != NOWHERE), values.take(index, 0, mode="clip").T, 0).T
    if is_staging():
        return take_or(values, index)
    tiles = fixed_tiles(len(index), ROWS_PER_TILE)
    sources = pad_rows(index.astype(np.int32), tiles.total * tiles.size, NOWHERE)
    targets = pad_rows(np.arange(len(index), dtype=np.int32), len(sources), NOWHERE)
    return over_tiles(_identity, tiles, Gather(values, sources), into=Scatter(len(index), targets))


@CachedKernel
def _identity(values: Array) -> Array:
    """Return the rows unchanged, as the kernel of a loop that only gathers and scatters."""
    return values


def resize_rows(values: AnyArray, length: int) -> AnyArray:
    """Truncate an array, or pad it with zeros, to ``length`` rows, without compiling for it."""
    if length == len(values):
        return values
    if not has_tracers(values):
        return np.asarray(values)[:length] if length < len(values) else pad_rows(values, length, 0)
    return take_rows(values, pad_rows(np.arange(min(length, len(values))), length, NOWHERE))
