"""Backward differences of the first and second order, on uneven steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays import Scalar

# A step of more than this many times the last starts from the last state, not an extrapolation.
MOST_GROWTH = 3.1


class Difference(NamedTuple):
    """dy/dt = ``rate`` y - ``weights`` · (the last two values, the later first)."""

    rate: Scalar
    weights: Float[Array, "2"]


def backward_difference(length: Scalar, last_length: Scalar, second: Bool[Array, ""]) -> Difference:
    ratio = jnp.where(second, length / jnp.where(second, last_length, 1), 0)
    weights = jnp.stack([1 + ratio, -(ratio**2) / (1 + ratio)]) / length
    return Difference(weights.sum(), weights)


def extrapolation(
    length: Scalar, last_lengths: Float[Array, "2"], known: Int[Array, ""]
) -> Float[Array, "3"]:
    """The weights of the last three values, of which so many are ``known``, a step later."""
    first, second = jnp.where(jnp.arange(2) + 1 < known, last_lengths, length)
    linear = (known >= 2) & (length < MOST_GROWTH * first)
    quadratic = linear & (known >= 3) & (first < MOST_GROWTH * second)
    # Newton's form, with divided differences as weights.
    slope, older_slope = jnp.array([1, -1, 0]) / first, jnp.array([0, 1, -1]) / second
    curvature = (slope - older_slope) / (first + second)
    return jnp.array([1, 0, 0]) + length * (
        linear * slope + quadratic * (length + first) * curvature
    )
