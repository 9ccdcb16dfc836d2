"""A ``TileLoop`` as a JAX primitive, with its rules for derivatives and batches.

A loop of run-time length has no transpose in JAX. Here each transformation of a loop is another
loop, over the same tiles, whose routine is that transformation of the first.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvem.compilation.linearisation import jvp_of, linear_part_of, primal_part_of
from jaxvem.compilation.loop import Access, Mode, TileLoop, run_on_host, run_traced
from jaxvem.compilation.routine import Shape
from jaxvem.tracing.tracers import is_traced

loop_p = Primitive("over_tiles")
loop_p.multiple_results = True


def _abstract(*operands: Any, loop: TileLoop) -> tuple[list[Any], Any]:
    shapes = loop.results(loop.split(operands)[0][1:])
    return [jax.core.ShapedArray(one.shape, one.dtype) for one in shapes], loop.routine.effects


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], loop: TileLoop) -> tuple[list, list]:
    (control, arguments), tangents = loop.split(operands), loop.split(tangents)[1]
    moving = [type(t) is not ad.Zero and t.dtype != jax.dtypes.float0 for t in tangents]
    tangents, n = list(compress(tangents, moving)), len(loop.outputs)
    if not is_traced(*tangents):  # they are neither to be transposed nor batched by themselves
        both = jvp_of(loop, moving)
        results = loop_p.bind(*control, *arguments, *tangents, loop=both)
        values, changes, varying = results[:n], results[n:], both.routine.facts
    else:
        primal = primal_part_of(loop, moving)
        results = loop_p.bind(*control, *arguments, loop=primal)
        linear = linear_part_of(loop, primal, moving)
        changes = loop_p.bind(*control, *arguments, *results[n:], *tangents, loop=linear)
        values, varying = results[:n], linear.routine.facts
    found = iter(changes)
    return values, [
        next(found) if varies else ad.Zero(jax.typeof(value).to_tangent_aval())
        for value, varies in zip(values, varying, strict=True)
    ]


def _transpose(cotangents: Sequence[Any], *operands: Any, loop: TileLoop) -> list[Any]:
    control, arguments = loop.split(operands)
    linear = [ad.is_undefined_primal(argument) for argument in arguments]
    fixed, given = [not flag for flag in linear], [type(c) is not ad.Zero for c in cotangents]
    routine = loop.routine

    def transposed(*values: Any) -> tuple[list[Any], None]:
        def of_linear(*unknown: Any) -> list[Any]:
            sources = iter(values), iter(unknown)
            return list(compress(routine(*(next(sources[flag]) for flag in linear)), given))

        pull_back = jax.linear_transpose(of_linear, *compress(routine.shapes, linear))
        return list(pull_back(list(values[sum(fixed) :]))), None

    if not any(given):
        return [None] * len(operands)
    shapes = [*compress(routine.shapes, fixed), *compress(routine.results, given)]
    reverse = loop._replace(
        routine=routine.derived("transpose", [linear, given], transposed, shapes),
        inputs=(*compress(loop.inputs, fixed), *compress(loop.outputs, given)),
        outputs=tuple(compress(loop.inputs, linear)),
    )
    known = *compress(arguments, fixed), *compress(cotangents, given)
    results = iter(loop_p.bind(*control, *known, loop=reverse))
    return [None] * len(control) + [next(results) if flag else None for flag in linear]


def _batch(operands: Sequence[Any], axes: Sequence[Any], loop: TileLoop) -> tuple[list, list]:
    """Give each tile the whole batch, whose axis comes after those that the loop indexes."""
    (control, arguments), (control_axes, own_axes) = loop.split(operands), loop.split(axes)
    if any(axis is not None for axis in control_axes):
        return _in_turn(operands, axes, loop), [0] * len(loop.outputs)
    batched = [axis is not None for axis in own_axes]
    size = next(a.shape[i] for a, i in zip(arguments, own_axes, strict=True) if i is not None)

    def outer(access: Access) -> int:
        return int(access.mode != Mode.WHOLE)

    def inner(access: Access) -> int:
        return control[1 + access.indices].ndim if access.mode == Mode.ROWS else outer(access)

    in_axes = [inner(one) if flag else None for one, flag in zip(loop.inputs, batched, strict=True)]
    out_axes = [*map(inner, loop.outputs)]
    shapes = [
        one if axis is None else Shape((*one.shape[:axis], size, *one.shape[axis:]), one.dtype)
        for one, axis in zip(loop.routine.shapes, in_axes, strict=True)
    ]

    def mapped(*values: Any) -> tuple[list[Any], None]:
        return jax.vmap(loop.routine, tuple(in_axes), out_axes)(*values), None

    routine = loop.routine.derived("vmap", [in_axes, out_axes, size], mapped, shapes)
    moved = (
        array if axis is None else jnp.moveaxis(array, axis, outer(access))
        for array, axis, access in zip(arguments, own_axes, loop.inputs, strict=True)
    )
    results = loop_p.bind(*control, *moved, loop=loop._replace(routine=routine))
    return results, [*map(outer, loop.outputs)]


def _in_turn(operands: Sequence[Any], axes: Sequence[Any], loop: TileLoop) -> list[Any]:
    """Run the loop for each member of a batch whose members have their own tiles."""
    batched = {
        i: jnp.moveaxis(operands[i], axis, 0) for i, axis in enumerate(axes) if axis is not None
    }
    return jax.lax.map(
        lambda own: loop_p.bind(*(own.get(i, a) for i, a in enumerate(operands)), loop=loop),
        batched,
    )


def _fancy_batch(_: object, operands: Sequence[Any], axes: Sequence[Any], loop: TileLoop) -> Any:
    if all(axis is None for axis in axes):
        return loop_p.bind(*operands, loop=loop), [None] * len(loop.outputs)
    return _batch(operands, axes, loop)


def call(loop: TileLoop, count: Any, indices: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
    """Run a loop, under whatever transformations are active."""
    return loop_p.bind(np.int32(0) if count is None else count, *indices, *arguments, loop=loop)


loop_p.def_impl(run_on_host)
loop_p.def_effectful_abstract_eval(_abstract)
mlir.register_lowering(loop_p, mlir.lower_fun(run_traced, multiple_results=True))
ad.primitive_jvps[loop_p] = _jvp
ad.primitive_transposes[loop_p] = _transpose
batching.fancy_primitive_batchers[loop_p] = _fancy_batch
