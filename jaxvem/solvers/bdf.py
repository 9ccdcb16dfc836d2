"""Backward differences of the first and second order, on uneven steps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import comb

from jaxvem.arrays.indexing import materialise
from jaxvem.arrays.types import Scalar

EVEN = 1e-6  # steps that differ by this share count as equal
LEAST_TO_LEARN_FROM = 4  # evenly spaced values
RIDGE = 1e-12  # keeps the fit regular where the flow has only a few modes
MOST_CORRECTION = 3  # times the polynomial's last term. A larger one comes from a jump.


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

    Only the first ``known`` values count, and ``last_lengths`` are those of the steps that led to
    each. Where the last steps were as long as this one, they show what a polynomial misses.
    """
    alike = jnp.cumprod(abs(last_lengths[:-1] - length) <= EVEN * length).sum()
    even = jnp.minimum(alike + 1, known)  # the values that are evenly spaced
    learns = even >= LEAST_TO_LEARN_FROM
    used = jnp.where(learns, even - 1, known)
    weights, least_term = _newton_series(length, last_lengths, values, used)
    correction = _learnt_correction(weights, values, even)
    is_modest = jnp.linalg.norm(correction @ values) <= MOST_CORRECTION * least_term
    return weights + jnp.where(learns & is_modest, correction, 0)


def _learnt_correction(
    weights: Float[Array, " n"], values: Float[Array, "n m"], known: Array
) -> Float[Array, " n"]:
    """Prony's method, which suits the decaying and swinging modes that polynomials do not.

    What ``weights`` would have missed one step ago is fitted by the backward differences, of all
    orders, before that step. The same sum of the differences, one step later, is the correction.
    """
    count = len(weights)
    orders, ages = np.arange(1, count - 1)[:, None], np.arange(count)
    differencing = (orders < known - 1) * ((-1) ** ages * comb(orders, ages))
    missed = values[0] - weights[:-1] @ values[1:]
    # Left to fuse the two products, XLA takes far longer over the second.
    changes = materialise(differencing[:, :-1] @ values[1:])
    gram = changes @ changes.T
    ridge = jnp.where(jnp.diag(gram) > 0, RIDGE * jnp.diag(gram), 1)
    return jnp.linalg.solve(gram + jnp.diag(ridge), changes @ missed) @ differencing


def _newton_series(
    length: Scalar, last_lengths: Float[Array, " n"], values: Float[Array, "n m"], known: Array
) -> tuple[Float[Array, " n"], Scalar]:
    """The weights of Newton's series, cut off after its least term, and the size of that term.

    So a smooth flow gets a high order, and one that has just jumped, or whose changes are only
    noise, a low one.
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
    sizes = jnp.where(usable, jnp.linalg.norm(terms, axis=1), jnp.inf)
    return weights[sizes.argmin()], sizes.min()
