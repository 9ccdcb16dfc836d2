"""A user's function of one point, evaluated at many by the host."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxvem.arrays.indexing import padded
from jaxvem.arrays.types import AnyArray
from jaxvem.tracing.checks import traceable
from jaxvem.tracing.hoisting import without_literals
from jaxvem.tracing.programs import Program, Staged
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import has_tracers, is_traced

PointFunction = Callable[[Float[Array, "3"]], ArrayLike]

BATCH = 4096  # points in each call, so that the function is compiled only once


@register_fields()
@dataclass(frozen=True)
class Batched:
    """A function of many points, in double precision. Its leaves are the numbers that it uses."""

    function: Staged

    def __call__(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        """Return the values, which are NumPy's unless they or the points are traced."""
        if has_tracers((points, self.function)):
            return jax.vmap(self.function)(points)
        length = BATCH * (len(points) // BATCH + 1)
        batches = padded(np.asarray(points, float), length, 0).reshape(-1, BATCH, 3)
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            values = [_on_batch(self.function, batch) for batch in batches]
        return np.concatenate(values)[: len(points)]


@jax.jit
def _on_batch(function: Staged, points: Float[Array, "n 3"]) -> Float[Array, " n"]:
    return jax.vmap(function)(points)


def batched(function: PointFunction, name: str) -> Batched:
    """Trace a function anew, since a cache by identity would miss a change in a global.

    Functions that differ only in their numbers share their compilation.
    """
    with jax.enable_x64(True), traceable(name):
        closed = jax.make_jaxpr(lambda x: jnp.asarray(function(x), float))(np.zeros(3))
    if (shape := closed.out_avals[0].shape) != ():
        raise ValueError(f"{name} must give one number at a point, but its shape is {shape}.")
    jaxpr, constants = without_literals(closed)
    values = [one if is_traced(one) else np.asarray(one) for one in constants]
    return Batched(Staged(values, Program(jaxpr), jax.tree.structure(0)))
