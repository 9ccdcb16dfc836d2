"""This module gives the Gauss points of a box that stands in for a cell of any shape.

A cell's *whitened* coordinates are centred on it, and make the covariance of its points the
identity.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from jaxvem.polynomials.monomials import exponents


class BoxRule(NamedTuple):
    """A box rule holds the Gauss points of a box, and fits polynomials to values there."""

    points: Float[np.ndarray, "points 3"]  # in a cell's whitened coordinates
    monomials: Float[np.ndarray, "points n"]
    # The map from values at the points to the monomial coefficients of their L2 projection.
    least_squares: Float[np.ndarray, "n points"]


@cache
def box_rule(count: int, degree: int) -> BoxRule:
    """Return ``count``³ Gauss points, with the monomials up to ``degree``.

    The box is [-√3, √3]³. Like every cell in its whitened coordinates, it has unit variances.
    """
    nodes, weights = legendre.leggauss(count)
    index = np.indices((count,) * 3).reshape(3, -1).T
    points, roots = np.sqrt(3) * nodes[index], np.sqrt((weights[index] / 2).prod(axis=1))
    monomials = (points[:, None] ** exponents(degree)).prod(axis=2)
    return BoxRule(points, monomials, np.linalg.pinv(roots[:, None] * monomials) * roots)
