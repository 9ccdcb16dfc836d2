"""This module builds a quadrature rule on a polygon by moment fitting.

The rule has as many points as there are monomials. They are the Padua points of the polygon's
bounding box, and the weights are fitted to the polygon's moments. Some points lie outside the
polygon and some weights are negative, so the rule is suitable only for polynomials.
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
def _padua_tables(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the Padua points of [-1, 1]², and two matrices that give their weights.

    The first takes the edge integrals of the monomials to the polygon's Chebyshev moments, and the
    second takes those moments to the weights. Applying them in turn, without multiplying them out,
    keeps the round-off of the high degrees out of the low ones.
    """
    index = np.argwhere(np.indices((degree + 1, degree + 2)).sum(axis=0) % 2 == 0)
    points, (i, j) = np.cos(np.pi * index / [degree, degree + 1]), exponents(degree, 2).T
    unit = np.eye(degree + 1)
    # Row n holds the monomial coefficients of the Chebyshev polynomial Tₙ.
    series = np.array([np.pad(chebyshev.cheb2poly(t), (0, degree - n)) for n, t in enumerate(unit)])
    # By Euler's theorem for homogeneous functions, ∫ xᵃ yᵇ = ∮ xᵃ yᵇ (x, y)·n / (2 + a + b).
    moments = series[i, :, None] * series[j, None] / (2 + np.indices(unit.shape).sum(axis=0))
    x, y = (chebyshev.chebvander(coordinate, degree) for coordinate in points.T)
    return points, moments.reshape(len(i), -1).T, np.linalg.inv(x[:, i] * y[:, j])


def polygon_rule(
    corners: Float[Array, "vertices 2"], degree: int
) -> tuple[Float[Array, "points 2"], Float[Array, " points"]]:
    """Return points and weights that give the mean of any polynomial up to ``degree`` exactly.

    The corners may repeat, and may run in either direction.
    """
    points, to_moments, to_weights = _padua_tables(degree)
    box = lax.stop_gradient(corners)  # the rule is exact for any box
    lower, upper = box.min(axis=0), box.max(axis=0)
    middle, radius = (upper + lower) / 2, (upper - lower) / 2
    start = (corners - middle) / radius
    end, (ends, weights) = jnp.roll(start, -1, axis=0), simplex_rule(1, degree)
    on_edges = (ends[:, :1] * start[:, None] + ends[:, 1:] * end[:, None]).reshape(-1, 2)
    twice_areas = start[:, 0] * end[:, 1] - start[:, 1] * end[:, 0]
    measure = (twice_areas[:, None] * weights).reshape(-1, 1)
    # Entry [a, b] is ∮ xᵃ yᵇ (x, y)·n, by a Gauss rule on each edge.
    sums = (measure * monomials(on_edges[:, :1], degree)).T @ monomials(on_edges[:, 1:], degree)
    moments = sums.ravel() @ to_moments
    return middle + radius * points, moments @ to_weights / moments[0]
