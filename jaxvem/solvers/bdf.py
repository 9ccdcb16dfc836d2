"""This module gives BDF1 and BDF2 on variable steps, and a predictor for the next value."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import comb

from jaxvem.arrays.indexing import materialise
from jaxvem.arrays.types import Scalar

EVEN_TOLERANCE = 1e-6  # the relative difference up to which two steps count as equal
MIN_PRONY_VALUES = 4  # the fewest evenly spaced values that Prony's method needs
RIDGE = 1e-12  # regularises the least-squares fit where the flow has only a few modes
# A Prony correction above this multiple of the polynomial's last term comes from a jump.
MAX_CORRECTION = 3


def backward_difference(
    length: Scalar, last_length: Scalar, second: Bool[Array, ""]
) -> tuple[Scalar, Float[Array, "2"]]:
    """Return the rate and the weights of the difference dy/dt ≈ rate yₙ₊₁ - weights · (yₙ, yₙ₋₁).

    It is BDF2 for a step h = ``length`` if ``second``, and otherwise BDF1.
    With the step ratio ω = h / ``last_length``, the weights are (1 + ω, -ω² / (1 + ω)) / h and the
    rate is their sum. BDF1 is the case ω = 0.
    """
    ratio = jnp.where(second, length / jnp.where(second, last_length, 1), 0)
    weights = jnp.stack([1 + ratio, -(ratio**2) / (1 + ratio)]) / length
    return weights.sum(), weights


def extrapolation_weights(
    length: Scalar, last_lengths: Float[Array, " n"], values: Float[Array, "n m"], known: Array
) -> Float[Array, " n"]:
    """Return the weights of the last values, the latest first, that predict the next value.

    Only the first ``known`` values are valid. ``last_lengths`` are the steps that led to each of
    them, and ``length`` is the next step. The prediction is polynomial, and is corrected by Prony's
    method if enough of the latest steps are as long as the next.
    """
    n_equal = jnp.cumprod(abs(last_lengths[:-1] - length) <= EVEN_TOLERANCE * length).sum()
    even = jnp.minimum(n_equal + 1, known)  # the number of evenly spaced values
    uses_prony = even >= MIN_PRONY_VALUES
    used = jnp.where(uses_prony, even - 1, known)
    weights, last_term = _newton_series(length, last_lengths, values, used)
    correction = _prony_correction(weights, values, even)
    is_small = jnp.linalg.norm(correction @ values) <= MAX_CORRECTION * last_term
    return weights + jnp.where(uses_prony & is_small, correction, 0)


def _prony_correction(
    weights: Float[Array, " n"], values: Float[Array, "n m"], known: Array
) -> Float[Array, " n"]:
    """Return a correction to ``weights`` by Prony's method, for decaying and oscillating modes.

    The error that ``weights`` would have made one step ago is fitted, by least squares, with the
    backward differences of all orders before that step. The correction is the same combination of
    the differences one step later.

    ``weights`` predict the next value from ``values``, which have the latest first. Only the first
    ``known`` of those are evenly spaced, and only their differences are used.
    """
    count = len(weights)
    orders, ages = np.arange(1, count - 1)[:, None], np.arange(count)
    differencing = (orders < known - 1) * ((-1) ** ages * comb(orders, ages))
    error = values[0] - weights[:-1] @ values[1:]
    # If XLA fuses this product into the next, that one takes far longer.
    differences = materialise(differencing[:, :-1] @ values[1:])
    gram = differences @ differences.T
    ridge = jnp.where(jnp.diag(gram) > 0, RIDGE * jnp.diag(gram), 1)
    return jnp.linalg.solve(gram + jnp.diag(ridge), differences @ error) @ differencing


def _newton_series(
    length: Scalar, last_lengths: Float[Array, " n"], values: Float[Array, "n m"], known: Array
) -> tuple[Float[Array, " n"], Scalar]:
    """Return the weights of Newton's series, truncated at its smallest term, and that term's norm.

    A smooth flow thus gets a high order. One that has just jumped, or whose changes are only noise,
    gets a low order.
    """
    count = len(last_lengths)
    usable = jnp.arange(count) < jnp.maximum(known, 1)
    lengths = jnp.where(usable, last_lengths, length) / length
    # The time from each value to the next one, in units of the next step.
    ages = 1 + jnp.cumsum(lengths) - lengths
    # Row k holds the Lagrange weights of the polynomial through the latest k + 1 values.
    gaps, within = ages - ages[:, None], np.tri(count, dtype=bool)
    factors = jnp.where(np.eye(count, dtype=bool), 1, ages / (gaps + np.eye(count)))
    weights = within * jnp.cumprod(factors, axis=1).T
    terms = jnp.diff(weights, axis=0, prepend=0) @ values
    sizes = jnp.where(usable, jnp.linalg.norm(terms, axis=1), jnp.inf)
    return weights[sizes.argmin()], sizes.min()
