"""This module holds the viscous stress of a fluid whose viscosity depends on the shear rate.

The stress is sampled at the Gauss points of the box that has the cell's inertia tensor. Their
weights are fitted to the cell's moments, so that a constant viscosity is integrated exactly.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.types import Scalar
from jaxvem.element.terms import CellFlow, CellTerm, Coefficients, Contribution
from jaxvem.polynomials.monomials import dimension
from jaxvem.terms.box_rule import box_rule
from jaxvem.terms.linear import NewtonianStress

Law = Callable[[Scalar, Float[Array, "3"]], Scalar]  # the viscosity at a shear rate and a point

MIN_RATE = 1e-6  # the smallest shear rate that a law receives, as a fraction of the typical one


class Rheology(NamedTuple):
    """A rheology holds the viscosity law, and the smallest shear rate that it receives."""

    law: Law
    min_rate: Scalar  # added in quadrature, which keeps a power law finite and smooth at rest


class ShearDependentStress(CellTerm):
    """This term is the stress 2ν(γ) ε(u), where γ = √(2 ε:ε) is the shear rate.

    ``shared`` is a ``Rheology``. ``cells`` holds the viscosity ν₀ at a typical shear rate, from
    which continuation starts: at the parameter λ, the viscosity is ν₀ (ν / ν₀)^λ.
    """

    is_linear: bool = False
    error = NewtonianStress.error

    @classmethod
    def of(cls, law: Law, rate: Scalar, centres: Float[Array, "cells 3"]) -> CellTerm:
        """Build the term for the cells with these centres, given a typical shear rate."""
        typical = jax.lax.stop_gradient(jax.vmap(law, (None, 0))(rate, centres))
        return cls(typical, Rheology(law, MIN_RATE * rate))

    def _viscosity(self, flow: CellFlow, strain: Array, offset: Float[Array, "3"]) -> Scalar:
        """Return the viscosity at an offset from the centre, in double precision.

        ``strain`` is 2ε there. If it is a polynomial, its root mean square over the cell is used.
        """
        (law, min_rate), square = self.shared, (strain.astype(float) ** 2).sum() / 2
        rate = jnp.sqrt(flow.continuation.lag(square) + min_rate**2)
        ratio = law(rate, (flow.geometry.centre + offset).astype(float)) / self.cells
        return (self.cells * ratio**flow.continuation.parameter).astype(strain.dtype)

    def evaluate(self, flow: CellFlow) -> Contribution:
        """Project the stress by quadrature, and give the viscosity at the cell's RMS shear rate.

        The stress's coefficient for the basis function m is Σ w 2ν(γ) ε m over the rule's points.
        The weights w sum to 1, and ``fit`` gives them from the cell's means of the monomials.
        """
        tables, strain, lower = flow.tables, flow.strain, flow.gradient.shape[2]
        points, monomials, fit = (a.astype(strain.dtype) for a in _fitted_rule(flow.degree))
        basis = monomials @ tables.coefficients[:lower, :lower].T
        strains = basis @ strain.reshape(9, -1).T
        offsets = flow.geometry.size * points @ tables.unwhitening.T
        weights = fit @ tables.product_moments[: fit.shape[1], 0]
        weights *= jax.vmap(lambda *at: self._viscosity(flow, *at))(strains, offsets)
        stress = ((strains * weights[:, None]).T @ basis).reshape(strain.shape)
        viscosity = self._viscosity(flow, strain, jnp.zeros(3))
        return Contribution(Coefficients(viscosity=viscosity), stress=stress)

    def viscosity_at(self, flow: CellFlow, offset: Float[Array, "3"]) -> Scalar:
        """Return the viscosity at the shear rate of the point at this offset from the centre."""
        gradient = flow.gradient_at(offset)
        return self._viscosity(flow, gradient + gradient.T, offset)

    def is_invalid(self, flow: CellFlow) -> Bool[Array, ""]:
        return NewtonianStress(self.cells).is_invalid(flow)


@cache
def _fitted_rule(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points, the monomials of degree k - 1 there, and the map from moments to weights.

    The weights are the nearest to Gauss's that integrate polynomials of degree 2k - 2 on the cell.
    """
    points, monomials, least_squares = box_rule(2 * degree - 1, 2 * degree - 2)
    return points, monomials[:, : dimension(degree - 1)], least_squares.T
