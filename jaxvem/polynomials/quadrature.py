"""This module provides quadrature rules on simplices, with positive weights that sum to one.

Faces and cells are integrated as fans of simplices over their edges. Each rule is symmetric in its
last two corners, which are the ends of that edge, so no integral depends on the mesh's numbering.
"""

import itertools
from functools import cache

import numpy as np
from jaxtyping import Float
from scipy.special import eval_legendre, roots_jacobi

Rule = tuple[Float[np.ndarray, "points corners"], Float[np.ndarray, " points"]]

# The fully symmetric rules of degree 5 (Radon's, and Walkington's) need half the points of a
# product rule. Each entry is one point of an orbit under permutation, and its weight.
_ROOT = np.sqrt(15)
_DEGREE_5: dict[int, list[tuple[tuple[float, ...], float]]] = {
    2: [
        ((1 / 3, 1 / 3, 1 / 3), 9 / 40),
        (((6 - _ROOT) / 21,) * 2 + ((9 + 2 * _ROOT) / 21,), (155 - _ROOT) / 1200),
        (((6 + _ROOT) / 21,) * 2 + ((9 - 2 * _ROOT) / 21,), (155 + _ROOT) / 1200),
    ],
    3: [
        ((0.3108859192633006098,) * 3 + (0.0673422422100981706,), 0.1126879257180158508),
        ((0.0927352503108912264,) * 3 + (0.7217942490673263208,), 0.0734930431163619495),
        ((0.0455037041256496495,) * 2 + (0.4544962958743503505,) * 2, 0.0425460207770814664),
    ],
}


@cache
def simplex_rule(dim: int, degree: int) -> Rule:
    """Return the barycentric points and the weights of a rule that is exact up to ``degree``.

    It is for the segment, the triangle or the tetrahedron, as ``dim`` is 1, 2 or 3.
    """
    if degree in (4, 5) and dim in _DEGREE_5:
        pairs = [
            (point, weight)
            for orbit, weight in _DEGREE_5[dim]
            for point in sorted(set(itertools.permutations(orbit)))
        ]
        return np.array([pair[0] for pair in pairs]), np.array([pair[1] for pair in pairs])
    # Stroud's conical product rule: each dimension is a cone over the last, with Gauss-Jacobi.
    points, weights = np.ones((1, 1)), np.ones(1)
    for level in range(dim):
        roots, factors = roots_jacobi(degree // 2 + 1, level, 0)
        apex = np.repeat((1 + roots) / 2, len(points))[:, None]
        points = np.hstack([apex, (1 - apex) * np.tile(points, (len(roots), 1))])
        weights = np.outer(factors / factors.sum(), weights).ravel()
    return points, weights


@cache
def lobatto_rule(degree: int) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Return the ``degree + 1`` Gauss-Lobatto nodes of [0, 1], and their weights."""
    nodes = np.r_[-1, roots_jacobi(degree - 1, 1, 1)[0], 1]
    return (1 + nodes) / 2, 1 / (degree * (degree + 1) * eval_legendre(degree, nodes) ** 2)
