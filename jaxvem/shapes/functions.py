"""This module evaluates a user's function of one point at many points, in fixed-size batches."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxvem.arrays.indexing import pad_rows
from jaxvem.arrays.types import AnyArray
from jaxvem.tracing.checks import explain_tracing_errors
from jaxvem.tracing.hoisting import hoist_literals
from jaxvem.tracing.programs import Program, StagedFunction
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import has_tracers, is_traced

PointFunction = Callable[[Float[Array, "3"]], ArrayLike]

BATCH_SIZE = 4096  # a fixed number of points per call, so that the function compiles only once


@register_fields()
@dataclass(frozen=True)
class BatchedFunction:
    """This class applies a traced function of one point to many points, in double precision.

    The function is a shape's level set, or the size function that grades a Voronoi mesh. The class
    is a pytree, whose leaves are the constants that the function uses.
    """

    function: StagedFunction

    def __call__(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        """Return the value at each point, as a NumPy array unless a point or constant is traced."""
        if has_tracers((points, self.function)):
            return jax.vmap(self.function)(points)
        length = BATCH_SIZE * (len(points) // BATCH_SIZE + 1)
        batches = pad_rows(np.asarray(points, float), length, 0).reshape(-1, BATCH_SIZE, 3)
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            values = [_evaluate_batch(self.function, batch) for batch in batches]
        return np.concatenate(values)[: len(points)]


@jax.jit
def _evaluate_batch(function: StagedFunction, points: Float[Array, "n 3"]) -> Float[Array, " n"]:
    return jax.vmap(function)(points)


def trace_point_function(function: PointFunction, name: str) -> BatchedFunction:
    """Trace a scalar function of one point. ``name`` is what error messages call it.

    The function is traced on every call, since a cache by identity would miss a change in a global
    variable. Functions that differ only in their constants still share their compilation.
    """
    with jax.enable_x64(True), explain_tracing_errors(name):
        closed = jax.make_jaxpr(lambda x: jnp.asarray(function(x), float))(np.zeros(3))
    if (shape := closed.out_avals[0].shape) != ():
        raise ValueError(f"{name} must give one number at a point, but its shape is {shape}.")
    jaxpr, constants = hoist_literals(closed)
    values = [one if is_traced(one) else np.asarray(one) for one in constants]
    return BatchedFunction(StagedFunction(values, Program(jaxpr), jax.tree.structure(0)))
