from math import factorial, prod

import numpy as np
import pytest

from jaxvem.polynomials.monomials import cross_fields, derivatives, dimension, exponents, monomials
from jaxvem.polynomials.polygon import polygon_rule
from jaxvem.polynomials.quadrature import lobatto_rule, simplex_rule


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("degree", [2, 5, 6, 11])
def test_simplex_rules_integrate_monomials(dim, degree):
    points, weights = simplex_rule(dim, degree)
    for powers in exponents(degree, dim):
        exact = factorial(dim) * prod(map(factorial, powers)) / factorial(sum(powers) + dim)
        assert weights @ (points[:, 1:] ** powers).prod(axis=1) == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("degree", [5, 11])
def test_the_polygon_rule_integrates_monomials_on_an_l(degree):
    corners = np.array([(0, 0), (0, 2), (1, 2), (1, 1), (2, 1), (2, 0), (0, 0)], dtype=float)
    points, weights = polygon_rule(corners, degree)
    i, j = exponents(degree, 2).T + 1
    np.testing.assert_allclose(
        3 * weights @ monomials(points, degree), (2**i + 2**j - 1) / (i * j), 1e-10
    )


@pytest.mark.parametrize("degree", [2, 3, 6])
def test_lobatto_rules_are_exact_to_twice_their_degree_less_one(degree):
    nodes, weights = lobatto_rule(degree)
    powers = np.arange(2 * degree)
    np.testing.assert_allclose(weights @ nodes[:, None] ** powers, 1 / (powers + 1))


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_gradients_and_cross_fields_span_the_vector_polynomials(degree):
    gradients = derivatives(degree + 1)[:, 1:].transpose(1, 0, 2)
    fields = np.concatenate([gradients, cross_fields(degree)]).reshape(-1, 3 * dimension(degree))
    assert np.linalg.matrix_rank(fields) == len(fields) == 3 * dimension(degree)
    x = np.array([0.3, -0.7, 1.1])
    np.testing.assert_allclose(cross_fields(degree) @ monomials(x, degree) @ x, 0, atol=1e-14)
