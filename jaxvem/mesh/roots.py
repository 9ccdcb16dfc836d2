"""This module finds bracketed roots of many functions of one variable at once."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.optimize.elementwise import find_root

from jaxvem.arrays.ragged import Indices
from jaxvem.arrays.types import AnyArray
from jaxvem.tracing.tracers import is_traced, namespace, stop_gradient

Numbers = Float[AnyArray, " n"]
# Given x and some indices, it returns the value of function indices[i] at x[i].
Functions = Callable[[Numbers, Indices], Numbers]

BISECTIONS = 50  # enough to reach round-off in an interval of about unit length
SEARCH_RADIUS = 0.02  # a root is first sought within this distance of the previous one
PRECISION = 2.0**-BISECTIONS


def find_roots(
    functions: Functions, first: Numbers, second: Numbers, previous: Numbers | None = None
) -> Numbers:
    """Return a root of each function between its two bounds, ``first`` and ``second``.

    If a function has the same sign at both, the result is the bound at which it is nearer to zero.
    Among several roots, one near the ``previous`` one is preferred. The roots can be differentiated
    with respect to the values that the functions close over.

    A cut uses this to place its new points: where edges cross the surface, and at the centres of
    the fans that close the cut cells.
    """
    all_rows = np.arange(len(first))
    if previous is not None:
        first, second = _narrow_brackets(functions, first, second, previous)
    at_first, at_second = functions(first, all_rows), functions(second, all_rows)
    if is_traced(at_first, at_second):
        known = stop_gradient((first, second, at_first, at_second))
        return _traced_roots(lambda x: functions(x, all_rows), *known)
    found = np.where(np.abs(at_first) <= np.abs(at_second), first, second)
    rows = np.flatnonzero(np.sign(at_first) * np.sign(at_second) < 0)
    bounds = np.minimum(first, second)[rows], np.maximum(first, second)[rows]
    if len(rows):
        tolerances = {"xatol": PRECISION, "xrtol": PRECISION}
        found[rows] = find_root(functions, bounds, args=(rows,), tolerances=tolerances).x
    return found


def _narrow_brackets(
    functions: Functions, first: Numbers, second: Numbers, previous: Numbers
) -> tuple[Numbers, Numbers]:
    """Shrink each bracket to the neighbourhood of the previous root, if the sign changes there."""
    all_rows, xp = np.arange(len(first)), namespace(first, second, previous)
    limits = xp.minimum(first, second), xp.maximum(first, second)
    below, above = (xp.clip(previous + step, *limits) for step in (-SEARCH_RADIUS, SEARCH_RADIUS))
    has_root = stop_gradient(functions(below, all_rows) * functions(above, all_rows)) < 0
    xp = namespace(has_root)
    return xp.where(has_root, below, first), xp.where(has_root, above, second)


def _traced_roots(
    function: Callable[[Numbers], Numbers],
    first: Numbers,
    second: Numbers,
    at_first: Numbers,
    at_second: Numbers,
) -> Float[Array, " n"]:
    """Find the roots by bisection in JAX, with derivatives by the implicit function theorem.

    ``at_first`` and ``at_second`` are the functions' values at the two bounds.
    """
    first_sign = jnp.sign(at_first)
    has_root = first_sign * jnp.sign(at_second) <= 0
    nearer = jnp.where(jnp.abs(at_first) <= jnp.abs(at_second), first, second)

    def bisect(residual: Callable[[Array], Array], _: Array) -> Array:
        """Return the roots of ``residual``, ignoring the initial guess of ``custom_root``."""

        def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            """Keep the half of each bracket in which the sign changes."""
            middle = (bounds[0] + bounds[1]) / 2
            beyond = residual(middle) * first_sign > 0
            return jnp.where(beyond, middle, bounds[0]), jnp.where(beyond, bounds[1], middle)

        bounds = lax.fori_loop(0, BISECTIONS, halve, (jnp.asarray(first), jnp.asarray(second)))
        return jnp.where(has_root, bounds[0], nearer)

    def solve_tangent(derivative: Callable[[Array], Array], change: Array) -> Array:
        """Solve ``derivative(x) = change`` for x, which is zero where the derivative vanishes."""
        diagonal = derivative(jnp.ones_like(change))  # the equations are independent
        return change * jnp.where(diagonal != 0, 1 / jnp.where(diagonal != 0, diagonal, 1), 0)

    def equation(x: Array) -> Array:
        """Return the residual. Without a root, it pins x to the bound with the smaller value."""
        return jnp.where(has_root, function(x), x - nearer)

    return lax.custom_root(equation, nearer, bisect, solve_tangent)
