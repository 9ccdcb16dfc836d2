"""The loops that give the derivative of a ``TileLoop``.

For a reverse derivative, a loop over tiles stores only what its kernel marks by ``saved``, and
computes the rest again. A single call stores all that JAX would.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun

from jaxvem.compilation.loop import Access, Mode, TileLoop
from jaxvem.compilation.routine import Plain, Routine, shape_of
from jaxvem.tracing.derivatives import SAVED
from jaxvem.tracing.programs import dependents
from jaxvem.tracing.tracers import is_traced

Flags = Sequence[bool]


def _of_moving(
    function: Callable[..., list[Any]], arguments: Sequence[Any], moving: Flags
) -> Callable[..., list[Any]]:
    """Return the function of the moving arguments alone."""

    def of_moving(*values: Any) -> list[Any]:
        found = iter(values)
        return function(*(next(found) if m else a for a, m in zip(arguments, moving, strict=True)))

    return of_moving


def _varying(jaxpr: ClosedJaxpr, first_tangent: int) -> list[bool]:
    """Flag the tangents among a program's results that are not always zero."""
    found = dependents(jaxpr.jaxpr, first_tangent)
    return [
        isinstance(atom, Var) and atom in found and jnp.issubdtype(like.dtype, jnp.inexact)
        for atom, like in zip(jaxpr.jaxpr.outvars, map(shape_of, jaxpr.out_avals), strict=True)
    ]


def jvp_of(loop: TileLoop, moving: Flags) -> TileLoop:
    """Return the loop from the arguments and the tangents to the results and their tangents."""
    routine, n = loop.routine, len(moving)
    shapes = *routine.shapes, *compress(routine.shapes, moving)

    def both(*values: Any) -> list[Any]:
        function = _of_moving(routine, values[:n], moving)
        results, changes = jax.jvp(function, tuple(compress(values, moving)), values[n:])
        return [*results, *changes]

    def flat(*values: Any) -> tuple[list[Any], Plain]:
        jaxpr, count = jax.make_jaxpr(both)(*shapes), len(loop.outputs)
        varying, results = _varying(jaxpr, n)[count:], jaxpr_as_fun(jaxpr)(*values)
        return [*results[:count], *compress(results[count:], varying)], varying

    derived = routine.derived("jvp", moving, flat, shapes)
    return loop._replace(
        routine=derived,
        inputs=(*loop.inputs, *compress(loop.inputs, moving)),
        outputs=(*loop.outputs, *compress(loop.outputs, derived.facts)),
    )


class _PrimalPart:
    """The function that gives a routine's results and the residuals of its linearisation."""

    def __init__(self, routine: Routine, moving: Flags, is_tiled: bool) -> None:
        self.routine, self.moving, self.is_tiled = routine, moving, is_tiled

    def __call__(self, *arguments: Any) -> tuple[list[Any], None]:
        function: Callable[..., list[Any]] = self.routine.__call__
        if self.is_tiled:
            policy = jax.checkpoint_policies.save_only_these_names(SAVED)
            function = jax.checkpoint(function, policy=policy, prevent_cse=False)
        results, linear = jax.linearize(
            _of_moving(function, arguments, self.moving), *compress(arguments, self.moving)
        )
        residuals, self.structure = jax.tree.flatten(linear)
        residuals = [*map(_known_if_empty, residuals)]
        # Each residual is a constant, an argument, or a further result.
        places = {id(argument): i for i, argument in enumerate(arguments)}
        stored = {id(r): r for r in residuals if is_traced(r) and id(r) not in places}
        places |= {key: len(arguments) + i for i, key in enumerate(stored)}
        self.sources = [(places[id(r)], None) if is_traced(r) else (None, r) for r in residuals]
        return [*results, *(r[None] if self.is_tiled else r for r in stored.values())], None

    def tangents(self, known: Sequence[Any], changes: Sequence[Any]) -> list[Any]:
        """Apply the linearisation, given the arguments and the further results."""
        n = len(self.moving)
        known = [*known[:n], *(r[0] if self.is_tiled else r for r in known[n:])]
        residuals = [value if place is None else known[place] for place, value in self.sources]
        return jax.tree.unflatten(self.structure, residuals)(*changes)


def _known_if_empty(value: Any) -> Any:
    """Replace the tangent of an integer, which holds nothing, by a constant."""
    like = shape_of(value)
    return np.zeros(like.shape, like.dtype) if like.dtype == jax.dtypes.float0 else value


def primal_part_of(loop: TileLoop, moving: Flags) -> TileLoop:
    """Return the loop that gives the results, and then what ``linear_part_of`` needs."""
    function = _PrimalPart(loop.routine, moving, loop.tiles > 0)
    routine = loop.routine.derived(
        "primal", [moving, loop.tiles > 0], function, loop.routine.shapes
    )
    stored = Access(Mode.BLOCK if loop.tiles else Mode.WHOLE)
    outputs = *loop.outputs, *[stored] * (len(routine.results) - len(loop.outputs))
    return loop._replace(routine=routine, outputs=outputs)


def linear_part_of(loop: TileLoop, primal: TileLoop, moving: Flags) -> TileLoop:
    """Return the loop from the arguments, the stored values and the tangents to the tangents."""
    count, routine = len(loop.outputs), primal.routine
    known = *routine.shapes, *routine.results[count:]
    shapes = [*map(shape_of, (*known, *compress(routine.shapes, moving)))]

    def flat(*values: Any) -> tuple[list[Any], Plain]:
        _, part = routine.traced, routine.function  # tracing it finds the residuals
        assert isinstance(part, _PrimalPart)
        jaxpr = jax.make_jaxpr(lambda *v: part.tangents(v[: len(known)], v[len(known) :]))(*shapes)
        varying = _varying(jaxpr, len(known))
        return list(compress(jaxpr_as_fun(jaxpr)(*values), varying)), varying

    linear = routine.derived("linear", None, flat, shapes)
    return loop._replace(
        routine=linear,
        inputs=(*loop.inputs, *primal.outputs[count:], *compress(loop.inputs, moving)),
        outputs=tuple(compress(loop.outputs, linear.facts)),
    )
