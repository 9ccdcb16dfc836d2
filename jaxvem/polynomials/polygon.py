"""A rule for polynomials on a polygon, with as many points as there are monomials.

The points are Padua's, in the polygon's bounding box, and the weights are fitted to its moments.
Some points lie outside the polygon and some weights are negative, so it suits polynomials only.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxvem.polynomials.monomials import exponents, monomials
from jaxvem.polynomials.quadrature import simplex_rule


@cache
def _fitting(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points in [-1, 1]², and the maps from edge sums to Chebyshev moments and on to weights.

    Apart, the two maps keep the round-off of the high degrees out of the low ones.
    """
    index = np.argwhere(np.indices((degree + 1, degree + 2)).sum(axis=0) % 2 == 0)
    points, (i, j) = np.cos(np.pi * index / [degree, degree + 1]), exponents(degree, 2).T
    unit = np.eye(degree + 1)
    series = np.array(
        [np.pad(chebyshev.cheb2poly(unit[n]), (0, degree - n)) for n in range(len(unit))]
    )
    # Euler's theorem takes the integral of a homogeneous polynomial to the edges.
    moments = series[i, :, None] * series[j, None] / (2 + np.indices(unit.shape).sum(axis=0))
    x, y = (chebyshev.chebvander(coordinate, degree) for coordinate in points.T)
    return points, moments.reshape(len(i), -1).T, np.linalg.inv(x[:, i] * y[:, j])


def polygon_rule(
    corners: Float[Array, "vertices 2"], degree: int
) -> tuple[Float[Array, "points 2"], Float[Array, " points"]]:
    """Points, and weights that sum to one. Corners may repeat, and run either way round."""
    points, to_moments, to_weights = _fitting(degree)
    fixed = lax.stop_gradient(corners)  # the rule is exact for any box
    lower, upper = fixed.min(axis=0), fixed.max(axis=0)
    middle, radius = (upper + lower) / 2, (upper - lower) / 2
    start = (corners - middle) / radius
    end, (ends, weights) = jnp.roll(start, -1, axis=0), simplex_rule(1, degree)
    along = (ends[:, :1] * start[:, None] + ends[:, 1:] * end[:, None]).reshape(-1, 2)
    areas = start[:, 0] * end[:, 1] - start[:, 1] * end[:, 0]
    measure = (areas[:, None] * weights).reshape(-1, 1)
    sums = (measure * monomials(along[:, :1], degree)).T @ monomials(along[:, 1:], degree)
    moments = sums.ravel() @ to_moments
    return middle + radius * points, moments @ to_weights / moments[0]
