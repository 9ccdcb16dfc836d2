"""This module builds the loops that compute the derivative of a ``TileLoop``.

An argument is *active* if it is differentiated. Concrete tangents go through ``jvp_loop``, which
stores nothing. Traced tangents go through ``primal_loop`` and then ``linear_loop``. They occur in
reverse mode, and also in forward mode under ``jit`` or ``vmap``.

Between those two, a loop over tiles stores only the values that its kernel marks for saving, and
recomputes the rest. A loop that is a single call stores all that JAX would.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Var, jaxpr_as_fun

from jaxvem.compilation.loop import Access, Mode, TileLoop
from jaxvem.compilation.routine import Json, Routine, shape_of
from jaxvem.tracing.derivatives import SAVED
from jaxvem.tracing.programs import dependents
from jaxvem.tracing.tracers import is_traced

Flags = Sequence[bool]
ListFunction = Callable[..., list[Any]]


def restrict(function: ListFunction, arguments: Sequence[Any], active: Flags) -> ListFunction:
    """Return a function of the active arguments alone, with the others fixed at these values."""

    def restricted(*values: Any) -> list[Any]:
        """Call the function with these values in the places of the active arguments."""
        supplied = iter(values)
        return function(*(next(supplied) if active[i] else x for i, x in enumerate(arguments)))

    return restricted


def _nonzero_tangents(jaxpr: ClosedJaxpr, first_tangent: int) -> list[bool]:
    """Flag the floating-point results that depend on the arguments from ``first_tangent`` on.

    The tangents among the other results are always zero.
    """
    dependent = dependents(jaxpr.jaxpr, first_tangent)
    return [
        isinstance(atom, Var) and atom in dependent and jnp.issubdtype(like.dtype, jnp.inexact)
        for atom, like in zip(jaxpr.jaxpr.outvars, map(shape_of, jaxpr.out_avals), strict=True)
    ]


def jvp_loop(loop: TileLoop, active: Flags) -> TileLoop:
    """Return the loop that maps the arguments and tangents to the results and their tangents.

    It serves concrete tangents only. Tangents that are always zero are left out, and the routine's
    metadata flags those that remain.
    """
    routine, n = loop.routine, len(active)
    shapes = *routine.shapes, *compress(routine.shapes, active)

    def values_and_tangents(*values: Any) -> list[Any]:
        """Return the results and all their tangents, given n arguments and then the tangents."""
        function = restrict(routine, values[:n], active)
        results, tangents = jax.jvp(function, tuple(compress(values, active)), values[n:])
        return [*results, *tangents]

    def flat(*values: Any) -> tuple[list[Any], Json]:
        """Evaluate the JVP without its zero tangents, and flag those that are kept."""
        jaxpr, count = jax.make_jaxpr(values_and_tangents)(*shapes), len(loop.outputs)
        nonzero, results = _nonzero_tangents(jaxpr, n)[count:], jaxpr_as_fun(jaxpr)(*values)
        return [*results[:count], *compress(results[count:], nonzero)], nonzero

    derived = routine.derived("jvp", active, flat, shapes)
    inputs = *loop.inputs, *compress(loop.inputs, active)
    outputs = *loop.outputs, *compress(loop.outputs, derived.summary.metadata)
    return loop._replace(routine=derived, inputs=inputs, outputs=outputs)


class _PrimalPart:
    """This flat function returns a routine's results, then the residuals of its linearisation.

    Residuals, in JAX's sense, are the values that the linearised function closes over. Calling this
    records where each comes from, which ``tangents`` needs.
    """

    def __init__(self, routine: Routine, active: Flags, is_tiled: bool) -> None:
        self.routine, self.active, self.is_tiled = routine, active, is_tiled

    def __call__(self, *arguments: Any) -> tuple[list[Any], None]:
        """Linearise the routine at these arguments, and return its results and new residuals.

        In a tiled loop each residual gets a first axis of length 1, along which the loop stacks
        those of all the tiles.
        """
        function: ListFunction = self.routine.__call__
        if self.is_tiled:
            policy = jax.checkpoint_policies.save_only_these_names(SAVED)
            function = jax.checkpoint(function, policy=policy, prevent_cse=False)
        function = restrict(function, arguments, self.active)
        results, linear = jax.linearize(function, *compress(arguments, self.active))
        residuals, self.structure = jax.tree.flatten(linear)
        residuals = [*map(_constant_if_float0, residuals)]
        # Each residual is a constant, an argument, or an extra result. Its source is either its
        # position among the arguments and extra results, or its constant value.
        positions = {id(argument): i for i, argument in enumerate(arguments)}
        stored = {id(r): r for r in residuals if is_traced(r) and id(r) not in positions}
        positions |= {key: len(arguments) + i for i, key in enumerate(stored)}
        self.sources = [(positions[id(r)], None) if is_traced(r) else (None, r) for r in residuals]
        return [*results, *(r[None] if self.is_tiled else r for r in stored.values())], None

    def tangents(self, known: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
        """Apply the linearisation to tangents. ``known`` is the arguments, then the residuals."""
        n = len(self.active)
        known = [*known[:n], *(r[0] if self.is_tiled else r for r in known[n:])]
        residuals = [value if index is None else known[index] for index, value in self.sources]
        return jax.tree.unflatten(self.structure, residuals)(*tangents)


def _constant_if_float0(value: Any) -> Any:
    """Replace a ``float0`` value, the empty tangent of an integer, by a constant."""
    like = shape_of(value)
    return np.zeros(like.shape, like.dtype) if like.dtype == jax.dtypes.float0 else value


def primal_loop(loop: TileLoop, active: Flags) -> TileLoop:
    """Return the loop that computes the results, then the residuals for ``linear_loop``.

    The pair replaces ``jvp_loop`` whenever the tangents are traced, in forward or reverse mode.
    """
    function = _PrimalPart(loop.routine, active, is_tiled := loop.tiles > 0)
    routine = loop.routine.derived("primal", [active, is_tiled], function, loop.routine.shapes)
    stored = Access(Mode.BLOCK if loop.tiles else Mode.FULL)
    outputs = *loop.outputs, *[stored] * (len(routine.summary.results) - len(loop.outputs))
    return loop._replace(routine=routine, outputs=outputs)


def linear_loop(loop: TileLoop, primal: TileLoop, active: Flags) -> TileLoop:
    """Return the loop that maps arguments, residuals and input tangents to output tangents.

    Tangents that are always zero are left out. The routine's metadata flags those that remain.
    """
    count, routine = len(loop.outputs), primal.routine
    known = *routine.shapes, *routine.summary.results[count:]
    shapes = [*map(shape_of, (*known, *compress(routine.shapes, active)))]

    def flat(*values: Any) -> tuple[list[Any], Json]:
        """Apply the linearisation without its zero tangents, and flag those that are kept."""
        _, part = routine.traced, routine.function  # tracing it finds the residuals
        assert isinstance(part, _PrimalPart)
        jaxpr = jax.make_jaxpr(lambda *v: part.tangents(v[: len(known)], v[len(known) :]))(*shapes)
        nonzero = _nonzero_tangents(jaxpr, len(known))
        return list(compress(jaxpr_as_fun(jaxpr)(*values), nonzero)), nonzero

    linear = routine.derived("linear", None, flat, shapes)
    inputs = *loop.inputs, *primal.outputs[count:], *compress(loop.inputs, active)
    outputs = tuple(compress(loop.outputs, linear.summary.metadata))
    return loop._replace(routine=linear, inputs=inputs, outputs=outputs)
