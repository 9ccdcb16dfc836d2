"""This module gives the element's tests their geometry and quadrature, without using jaxvem."""

import itertools

import numpy as np

# A seeded, irregular and non-convex polygon, anticlockwise. It is star-shaped about the origin.
_random = np.random.default_rng(3)
_angles = 2 * np.pi * (np.arange(6) + _random.uniform(-0.2, 0.2, 6)) / 6
_radii = np.array([1, 0.25, 1, 0.9, 0.8, 1.1]) * _random.uniform(0.8, 1.2, 6)
OUTLINE = _radii[:, None] * np.column_stack([np.cos(_angles), np.sin(_angles)])

# The Gauss-Legendre rule on [0, 1] that is exact to degree 13.
_roots, _weights = np.polynomial.legendre.leggauss(7)
GAUSS_POINTS, GAUSS_WEIGHTS = (1 + _roots) / 2, _weights / 2
# The Gauss-Lobatto nodes and weights on [0, 1], by the degree of the element.
LOBATTO = {
    2: ([0, 1 / 2, 1], [1 / 6, 2 / 3, 1 / 6]),
    3: ([0, (1 - 0.2**0.5) / 2, (1 + 0.2**0.5) / 2, 1], [1 / 12, 5 / 12, 5 / 12, 1 / 12]),
}


def outline_rule():
    """Return points and weights for integrals over the outline, by Duffy's transformation."""
    following = np.roll(OUTLINE, -1, axis=0)
    twice_areas = np.linalg.det(np.stack([OUTLINE, following], axis=1))
    on_edges = OUTLINE + GAUSS_POINTS[:, None, None] * (following - OUTLINE)
    points = GAUSS_POINTS[:, None, None, None] * on_edges
    weights = np.einsum("r,t,e->rte", GAUSS_POINTS * GAUSS_WEIGHTS, GAUSS_WEIGHTS, twice_areas)
    return points.reshape(-1, 2), weights.ravel()


def edge_points(vertices, degree):
    """Return each edge's first vertex and its interior Gauss-Lobatto points, edge by edge."""
    edges = zip(vertices, np.roll(vertices, -1, axis=0), strict=True)
    return np.array([a + t * (b - a) for a, b in edges for t in LOBATTO[degree][0][:-1]])


def edge_rule(vertices, degree):
    """Return the weights at ``edge_points`` for an integral around the loop."""
    lengths = np.linalg.norm(np.roll(vertices, -1, axis=0) - vertices, axis=1)
    weights = np.outer(lengths, LOBATTO[degree][1])
    weights[:, 0] += np.roll(weights[:, -1], 1)
    return weights[:, :-1].ravel()


def monomial_values(x, degree):
    """Evaluate the monomials in the order 1, x, y, z, x², xy, xz, y², …."""
    factors = [
        list(axes)
        for d in range(degree + 1)
        for axes in itertools.combinations_with_replacement(range(x.shape[1]), d)
    ]
    return np.column_stack([x[:, axes].prod(axis=1) for axes in factors])


def basis_values(basis, x, degree):
    """Evaluate a ``Basis`` from its definition."""
    return monomial_values((x - basis.centre) @ basis.whitening.T, degree) @ basis.coefficients.T


def random_polynomial(degree, *shape):
    """Return a seeded polynomial in three variables, whose values have this shape."""
    count = monomial_values(np.zeros((1, 3)), degree).shape[1]
    coefficients = np.random.default_rng(degree).normal(size=(count, *shape))
    return lambda x: monomial_values(x, degree) @ coefficients


def gradient_of(function, x):
    """Differentiate by the complex step, which is exact to round-off. The direction comes last."""
    return np.stack([function(x + 1e-30j * unit).imag / 1e-30 for unit in np.eye(3)], axis=-1)
