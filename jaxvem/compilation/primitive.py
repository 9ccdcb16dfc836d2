"""This module makes a ``TileLoop`` a JAX primitive, with rules for derivatives and batching.

JAX cannot transpose a loop of run-time length. Here each transformation of a loop is another loop
over the same tiles, whose routine is that transformation of the original routine.

A *routine* is a function of a flat list of arrays of fixed shapes. Here it is a tile's kernel.
"""

from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvem.compilation.linearisation import jvp_loop, linear_loop, primal_loop, restrict
from jaxvem.compilation.loop import Access, Mode, TileLoop, run_on_host, run_traced
from jaxvem.compilation.routine import Shape
from jaxvem.tracing.tracers import is_traced

loop_p = Primitive("over_tiles")
loop_p.multiple_results = True


def _abstract(*operands: Any, loop: TileLoop) -> tuple[list[Any], Any]:
    """Return the types of a loop's results, and its side effects."""
    shapes = loop.results(loop.split(operands)[0][1:])
    return [jax.core.ShapedArray(item.shape, item.dtype) for item in shapes], loop.routine.effects


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], loop: TileLoop) -> tuple[list, list]:
    """Return a loop's results and their tangents.

    Traced tangents may later be transposed or batched apart from the primal values, so they get a
    linear loop of their own. Concrete tangents share one loop with the primal values.
    """
    (control, arguments), tangents = loop.split(operands), loop.split(tangents)[1]
    active = [type(t) is not ad.Zero and t.dtype != jax.dtypes.float0 for t in tangents]
    tangents, n = list(compress(tangents, active)), len(loop.outputs)
    if not is_traced(*tangents):  # Forward mode with traced tangents takes the other branch.
        combined = jvp_loop(loop, active)
        results = loop_p.bind(*control, *arguments, *tangents, loop=combined)
        values, derivatives, nonzero = results[:n], results[n:], combined.routine.summary.metadata
    else:
        primal = primal_loop(loop, active)
        results = loop_p.bind(*control, *arguments, loop=primal)
        linear = linear_loop(loop, primal, active)
        derivatives = loop_p.bind(*control, *arguments, *results[n:], *tangents, loop=linear)
        values, nonzero = results[:n], linear.routine.summary.metadata
    remaining = iter(derivatives)
    zeros = [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values]
    return values, [next(remaining) if nonzero[i] else zero for i, zero in enumerate(zeros)]


def _transpose(cotangents: Sequence[Any], *operands: Any, loop: TileLoop) -> list[Any]:
    """Return the cotangents of the operands in which the loop is linear, and None for others.

    The transposed loop reads the cotangents in the modes in which the results were written, and
    writes in the modes in which the linear arguments were read.
    """
    control, arguments = loop.split(operands)
    linear = [ad.is_undefined_primal(argument) for argument in arguments]
    # A result is seeded if its cotangent is not a symbolic zero.
    fixed, seeded = [not flag for flag in linear], [type(c) is not ad.Zero for c in cotangents]
    routine = loop.routine

    def transposed(*values: Any) -> tuple[list[Any], None]:
        """Map the fixed arguments and nonzero cotangents to the linear arguments' cotangents."""

        def linear_map(*unknown: Any) -> list[Any]:
            """Call the routine on these linear arguments, and keep the seeded results."""
            sources = iter(values), iter(unknown)
            return list(compress(routine(*(next(sources[flag]) for flag in linear)), seeded))

        pull_back = jax.linear_transpose(linear_map, *compress(routine.shapes, linear))
        return list(pull_back(list(values[sum(fixed) :]))), None

    if not any(seeded):
        return [None] * len(operands)
    shapes = [*compress(routine.shapes, fixed), *compress(routine.summary.results, seeded)]
    reverse = loop._replace(
        routine=routine.derived("transpose", [linear, seeded], transposed, shapes),
        inputs=(*compress(loop.inputs, fixed), *compress(loop.outputs, seeded)),
        outputs=tuple(compress(loop.inputs, linear)),
    )
    known = *compress(arguments, fixed), *compress(cotangents, seeded)
    results = iter(loop_p.bind(*control, *known, loop=reverse))
    return [None] * len(control) + [next(results) if flag else None for flag in linear]


def _batch(_: object, operands: Sequence[Any], axes: Sequence[Any], loop: TileLoop) -> Any:
    """Apply ``vmap`` to a loop's routine, so that each tile processes the entire batch.

    The batch axis is placed after the axes that the loop indexes. Return the results and their
    batch axes.
    """
    if all(axis is None for axis in axes):
        return loop_p.bind(*operands, loop=loop), [None] * len(loop.outputs)
    (control, arguments), (control_axes, arg_axes) = loop.split(operands), loop.split(axes)
    if any(axis is not None for axis in control_axes):
        return _map_over_batch(operands, axes, loop), [0] * len(loop.outputs)
    size = next(a.shape[i] for a, i in zip(arguments, arg_axes, strict=True) if i is not None)

    def loop_axis(access: Access) -> int:
        """Return the position of the batch axis in an operand or result of the loop."""
        return int(access.mode != Mode.FULL)

    def tile_axis(access: Access) -> int:
        """Return the position of the batch axis in one tile's argument or result."""
        return control[1 + access.indices].ndim if access.mode == Mode.ROWS else loop_axis(access)

    pairs = zip(loop.inputs, arg_axes, strict=True)
    in_axes = [None if axis is None else tile_axis(access) for access, axis in pairs]
    out_axes = [*map(tile_axis, loop.outputs)]
    shapes = [
        item if axis is None else Shape((*item.shape[:axis], size, *item.shape[axis:]), item.dtype)
        for item, axis in zip(loop.routine.shapes, in_axes, strict=True)
    ]

    def mapped(*values: Any) -> tuple[list[Any], None]:
        """Apply the routine to each member of the batch."""
        return jax.vmap(loop.routine, tuple(in_axes), out_axes)(*values), None

    routine = loop.routine.derived("vmap", [in_axes, out_axes, size], mapped, shapes)
    moved = (
        array if axis is None else jnp.moveaxis(array, axis, loop_axis(access))
        for array, axis, access in zip(arguments, arg_axes, loop.inputs, strict=True)
    )
    results = loop_p.bind(*control, *moved, loop=loop._replace(routine=routine))
    return results, [*map(loop_axis, loop.outputs)]


def _map_over_batch(operands: Sequence[Any], axes: Sequence[Any], loop: TileLoop) -> list[Any]:
    """Run the loop once for each member of a batch whose counts or index arrays differ."""
    batched = [axis is not None for axis in axes]
    run_member = restrict(partial(loop_p.bind, loop=loop), operands, batched)
    members = [jnp.moveaxis(a, i, 0) for a, i in zip(operands, axes, strict=True) if i is not None]
    return jax.lax.map(lambda member: run_member(*member), members)


def run_loop(loop: TileLoop, count: Any, indices: list[Any], arguments: list[Any]) -> list[Any]:
    """Run a loop under whatever transformations are active. ``count`` is None for a fixed loop."""
    return loop_p.bind(np.int32(0) if count is None else count, *indices, *arguments, loop=loop)


loop_p.def_impl(run_on_host)
loop_p.def_effectful_abstract_eval(_abstract)
mlir.register_lowering(loop_p, mlir.lower_fun(run_traced, multiple_results=True))
ad.primitive_jvps[loop_p] = _jvp
ad.primitive_transposes[loop_p] = _transpose
batching.fancy_primitive_batchers[loop_p] = _batch
