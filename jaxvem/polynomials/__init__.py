"""Monomials, orthonormal bases and quadrature rules."""
