"""The roots of many functions of one variable, each between two bounds."""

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
Functions = Callable[[Numbers, Indices], Numbers]  # the values of some of them, by their indices

BISECTIONS = 50  # of an interval of about unit length
NEAR = 0.02
PRECISION = 2.0**-BISECTIONS


def roots(
    functions: Functions, first: Numbers, second: Numbers, earlier: Numbers | None = None
) -> Numbers:
    """Where a function keeps its sign, the bound at which it is nearer to zero.

    Among several roots, one near the ``earlier`` one is preferred. The roots can be differentiated
    with respect to what the functions close over.
    """
    every = np.arange(len(first))
    if earlier is not None:
        first, second = _narrowed(functions, first, second, earlier)
    at_first, at_second = functions(first, every), functions(second, every)
    if is_traced(at_first, at_second):
        known = stop_gradient((first, second, at_first, at_second))
        return _traced_roots(lambda x: functions(x, every), *known)
    found = np.where(np.abs(at_first) <= np.abs(at_second), first, second)
    rows = np.flatnonzero(np.sign(at_first) * np.sign(at_second) < 0)
    bounds = np.minimum(first, second)[rows], np.maximum(first, second)[rows]
    if len(rows):
        tolerances = {"xatol": PRECISION, "xrtol": PRECISION}
        found[rows] = find_root(functions, bounds, args=(rows,), tolerances=tolerances).x
    return found


def _narrowed(
    functions: Functions, first: Numbers, second: Numbers, earlier: Numbers
) -> tuple[Numbers, Numbers]:
    every, xp = np.arange(len(first)), namespace(first, second)
    limits = xp.minimum(first, second), xp.maximum(first, second)
    below, above = (xp.clip(earlier + step, *limits) for step in (-NEAR, NEAR))
    has_root = stop_gradient(functions(below, every) * functions(above, every)) < 0
    xp = namespace(has_root)
    return xp.where(has_root, below, first), xp.where(has_root, above, second)


def _traced_roots(
    function: Callable[[Numbers], Numbers],
    first: Numbers,
    second: Numbers,
    at_first: Numbers,
    at_second: Numbers,
) -> Float[Array, " n"]:
    first_sign = jnp.sign(at_first)
    has_root = first_sign * jnp.sign(at_second) <= 0
    nearer = jnp.where(jnp.abs(at_first) <= jnp.abs(at_second), first, second)

    def bisect(residual: Callable[[Array], Array], _: Array) -> Array:
        def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bounds[0] + bounds[1]) / 2
            beyond = residual(middle) * first_sign > 0
            return jnp.where(beyond, middle, bounds[0]), jnp.where(beyond, bounds[1], middle)

        bounds = lax.fori_loop(0, BISECTIONS, halve, (jnp.asarray(first), jnp.asarray(second)))
        return jnp.where(has_root, bounds[0], nearer)

    def divide(derivative: Callable[[Array], Array], change: Array) -> Array:
        slopes = derivative(jnp.ones_like(change))
        return change * jnp.where(slopes != 0, 1 / jnp.where(slopes != 0, slopes, 1), 0)

    return lax.custom_root(
        lambda x: jnp.where(has_root, function(x), x - nearer), nearer, bisect, divide
    )
