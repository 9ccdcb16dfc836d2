"""Hierarchical polynomial bases, orthonormal for the mean over a face or a cell."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvem.polynomials.monomials import derivatives, dimension, monomials


class Basis(NamedTuple):
    """``coefficients @ monomials(whitening @ (x - centre))``. Whitening tames slivers."""

    centre: Float[Array, "3"]
    whitening: Float[Array, "dim 3"]
    coefficients: Float[Array, "n n"]

    def values(self, offsets: Float[Array, "*batch 3"], degree: int) -> Float[Array, "*batch m"]:
        """The functions up to ``degree``, at offsets from the centre."""
        n = dimension(degree, len(self.whitening))
        return monomials(offsets @ self.whitening.T, degree) @ self.coefficients[:n, :n].T

    def gradients(self, gram: Float[Array, "n n"], degree: int) -> Float[Array, "3 n lower"]:
        """``[j, a, b]``: the mean of ∂ⱼmₐ m_b, given the Gram matrix of the monomials."""
        table = derivatives(degree, len(self.whitening))
        lower = table.shape[2]
        means = gram[:lower, :lower] @ self.coefficients[:lower, :lower].T
        local = self.coefficients @ (table @ means)
        return jnp.einsum("dj,dab->jab", self.whitening, local)
