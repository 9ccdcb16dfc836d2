"""This module defines the hierarchical, orthonormal polynomial basis of a face or a cell."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvem.polynomials.monomials import derivatives, dimension, monomials


class Basis(NamedTuple):
    """A basis holds the polynomials m(x) = coefficients @ monomials(whitening @ (x - centre)).

    They are orthonormal for the mean over their face or cell, are ordered by degree, and begin with
    1. The whitening is a linear map to coordinates in which the face or cell has a similar size in
    every direction. It keeps the monomials well conditioned on slivers.
    """

    centre: Float[Array, "3"]
    whitening: Float[Array, "dim 3"]
    coefficients: Float[Array, "n n"]  # lower triangular, with a row for each basis function

    def values(self, offsets: Float[Array, "*batch 3"], degree: int) -> Float[Array, "*batch m"]:
        """Evaluate the basis functions.

        Args:
            offsets: The points, relative to ``centre``.
            degree: The highest degree to evaluate.

        Returns:
            The value of each function up to that degree, along the last axis.
        """
        n = dimension(degree, len(self.whitening))
        return monomials(offsets @ self.whitening.T, degree) @ self.coefficients[:n, :n].T

    def gradients(self, gram: Float[Array, "n n"], degree: int) -> Float[Array, "3 n lower"]:
        """Expand the derivatives of the basis functions in the same basis.

        Args:
            gram: The means of the products of the monomials, over the face or cell.
            degree: The degree of the basis.

        Returns:
            An array whose entry ``[j, a, b]`` is the mean of (∂mₐ/∂xⱼ) m_b, for m_b of lower degree
            than the basis.
        """
        table = derivatives(degree, len(self.whitening))
        lower = table.shape[2]
        means = gram[:lower, :lower] @ self.coefficients[:lower, :lower].T
        whitened = self.coefficients @ (table @ means)
        return jnp.einsum("dj,dab->jab", self.whitening, whitened)
