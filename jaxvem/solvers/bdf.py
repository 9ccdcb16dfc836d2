"""Backward differences of the first and second order, on uneven steps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvem.arrays import Scalar


class Difference(NamedTuple):
    """dy/dt = ``rate`` y - ``weights`` · (the last two values, the later first)."""

    rate: Scalar
    weights: Float[Array, "2"]


def backward_difference(length: Scalar, last_length: Scalar, second: Bool[Array, ""]) -> Difference:
    ratio = jnp.where(second, length / jnp.where(second, last_length, 1), 0)
    weights = jnp.stack([1 + ratio, -(ratio**2) / (1 + ratio)]) / length
    return Difference(weights.sum(), weights)


def extrapolation(
    length: Scalar, last_lengths: Float[Array, " n"], values: Float[Array, "n m"], known: Array
) -> Float[Array, " n"]:
    """The weights of the last values, the latest first, that best predict the next one.

    It is Newton's series, cut off after its least term. So a smooth flow gets a high order, and
    one that has just jumped, or whose changes are only noise, a low one. Only the first ``known``
    values count, and ``last_lengths`` are those of the steps that led to each.
    """
    count = len(last_lengths)
    usable = jnp.arange(count) < jnp.maximum(known, 1)
    lengths = jnp.where(usable, last_lengths, length) / length
    ages = 1 + jnp.cumsum(lengths) - lengths  # in steps before the next value
    # Lagrange's weights for the polynomial through the first one, two, three and more values.
    gaps, within = ages - ages[:, None], np.tri(count, dtype=bool)
    factors = jnp.where(np.eye(count, dtype=bool), 1, ages / (gaps + np.eye(count)))
    weights = within * jnp.cumprod(factors, axis=1).T
    terms = jnp.diff(weights, axis=0, prepend=0) @ values
    return weights[jnp.where(usable, (terms**2).sum(axis=1), jnp.inf).argmin()]
