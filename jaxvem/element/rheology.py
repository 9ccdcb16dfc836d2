"""The viscous stress in one cell, where the viscosity depends on the shear rate.

It is sampled on Gauss's points in the box that has the cell's inertia. Their weights are fitted to
the cell's moments, so that a constant viscosity is integrated exactly.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxvem.arrays.types import Scalar
from jaxvem.element.cell import Enhancement
from jaxvem.polynomials.monomials import dimension, exponents

Strain = Float[Array, "3 3 lower"]  # Π⁰ₖ₋₁ of ∇u + ∇uᵀ


class Rheology(NamedTuple):
    law: Callable[[Scalar, Float[Array, "3"]], Scalar]  # of the shear rate and the point
    least_rate: Scalar  # added in quadrature, which keeps a power law finite and smooth at rest


class Thinning(NamedTuple):
    """A rheology in one cell, and how much of it there is."""

    rheology: Rheology
    centre: Float[Array, "3"]
    size: Scalar
    reference: Scalar  # the viscosity from which continuation starts
    share: Scalar | float  # of the way from that to the law's, in the logarithm
    newton_share: Scalar | float  # of the viscosity's derivative that is kept

    def viscosity(self, strain: Float[Array, "*entries"], offset: Float[Array, "3"]) -> Scalar:
        """At an offset from the centre, for the strain there or for its whole polynomial."""
        square = (strain.astype(float) ** 2).sum() / 2
        fixed = jax.lax.stop_gradient(square)
        rate = jnp.sqrt(fixed + self.newton_share * (square - fixed) + self.rheology.least_rate**2)
        ratio = self.rheology.law(rate, (self.centre + offset).astype(float)) / self.reference
        return (self.reference * ratio**self.share).astype(strain.dtype)

    def typical(self, strain: Strain) -> Scalar:
        """The viscosity at the cell's root mean square rate."""
        return self.viscosity(strain, jnp.zeros(3))

    def at(self, tables: Enhancement, strain: Strain, offset: Float[Array, "3"], k: int) -> Scalar:
        local = tables.whitening @ offset / self.size
        values = jnp.prod(local ** exponents(k - 1), axis=1).astype(strain.dtype)
        return self.viscosity(strain @ (_basis(tables, strain) @ values), offset)

    def stress(self, tables: Enhancement, strain: Strain, degree: int) -> Strain:
        points, monomials, fit = (a.astype(strain.dtype) for a in _rule(degree))
        weights = fit @ tables.product_moments[: fit.shape[1], 0]
        values = monomials @ _basis(tables, strain).T
        strains, offsets = (
            values @ strain.reshape(9, -1).T,
            self.size * points @ tables.unwhitening.T,
        )
        weights *= jax.vmap(self.viscosity)(strains, offsets)
        return ((strains * weights[:, None]).T @ values).reshape(strain.shape)


def _basis(tables: Enhancement, strain: Strain) -> Float[Array, "lower lower"]:
    return tables.coefficients[: strain.shape[2], : strain.shape[2]]


@cache
def _rule(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, the monomials of degree k - 1 there, and the map from moments to weights."""
    nodes, weights = legendre.leggauss(2 * degree - 1)
    index = np.indices((len(nodes),) * 3).reshape(3, -1).T
    points, roots = np.sqrt(3) * nodes[index], np.sqrt((weights[index] / 2).prod(axis=1))
    values = (points[:, None] ** exponents(2 * degree - 2)).prod(axis=2)
    fit = roots[:, None] * np.linalg.pinv(roots[:, None] * values).T
    return points, values[:, : dimension(degree - 1)], fit
