"""This package provides monomials, orthonormal bases and quadrature rules."""
