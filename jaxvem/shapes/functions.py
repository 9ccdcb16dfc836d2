"""A user's function of one point, evaluated at many by the host."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxvem.arrays import AnyArray, padded
from jaxvem.tracing import is_traced, traceable

PointFunction = Callable[[Float[Array, "3"]], ArrayLike]

BATCH = 4096  # points in each call, so that the function is compiled only once


def batched(
    function: PointFunction, name: str
) -> Callable[[Float[AnyArray, "n 3"]], Float[AnyArray, " n"]]:
    """In double precision. The values are NumPy's, unless they or the points are traced.

    It is compiled anew each time: a cache by identity would miss a change in a global.
    """

    def at_points(points: Float[AnyArray, "n 3"]) -> Float[Array, " n"]:
        return jax.vmap(lambda x: jnp.asarray(function(x), float))(jnp.asarray(points))

    with jax.enable_x64(True), traceable(name):
        program = jax.make_jaxpr(at_points)(np.zeros((BATCH, 3)))
    if (shape := program.out_avals[0].shape[1:]) != ():
        raise ValueError(f"{name} must give one number at a point, but its shape is {shape}.")
    compiled = jax.jit(at_points)

    def values(points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        if is_traced(points, *program.consts):
            return at_points(points)
        length = BATCH * (len(points) // BATCH + 1)
        batches = padded(np.asarray(points), length, 0).reshape(-1, BATCH, 3)
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return np.concatenate([compiled(batch) for batch in batches])[: len(points)]

    return values
