"""The polynomial projections of a velocity in one cell.

They need only a few sums over the cell's nodes, its *features*. That is why no element matrix is
ever formed. The *fit* is the projection Π that the stabilisation compares the velocity with.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.element.cell import Cell, Enhancement
from jaxvem.element.face import Face
from jaxvem.element.scheme import Scheme
from jaxvem.polynomials.basis import Basis
from jaxvem.polynomials.monomials import (
    degrees,
    derivatives,
    dimension,
    exponents,
    monomials,
    position,
)


class LowColumns(NamedTuple):
    """The columns of ``Features.low``, and of the table by which the nodes give it."""

    weighted_dofs: Float[Array, "*batch n"]  # the DoFs of the fit's basis, times the weights sᵢ
    boundary_moments: Float[Array, "*batch 3*lower"]  # ∫ φ nⱼ m over the cell's faces
    # What only the paper's fits need: for Πᴰ those DoFs themselves, and for Π∇ the mean of φ.
    unweighted: Float[Array, "*batch 0or1orn"]


def low_columns(low: Float[Array, "*batch columns"], scheme: Scheme) -> LowColumns:
    n = scheme.n_basis()
    return LowColumns(*jnp.split(low, [n, n + 3 * scheme.n_basis(-1)], axis=-1))


def n_low_columns(scheme: Scheme) -> int:
    unweighted = 1 if scheme.projection == "h1" else 0 if scheme.weighted_fit else scheme.n_basis()
    return scheme.n_basis() + 3 * scheme.n_basis(-1) + unweighted


def fit_dofs(
    low: Float[Array, "*slots columns"], weights: Float[Array, "*slots"], scheme: Scheme
) -> Float[Array, "*slots n"]:
    """The DoFs of the fit's basis, from the tables. They are zero at padding."""
    return low_columns(low, scheme).weighted_dofs / jnp.where(weights > 0, weights, 1)[..., None]


class Features(NamedTuple):
    """All that the forms see of a velocity, apart from the diagonal of the stabilisation."""

    low: Float[Array, "3 columns"]  # each component, summed against ``LowColumns``
    high: Float[Array, " high"] | None  # ∫ v·n m over the boundary, for degrees k and k + 1
    interior: Float[Array, " interior"]  # D⁴, then D⁵


class Projections(NamedTuple):
    gradient: Float[Array, "3 3 lower"]  # Π⁰ₖ₋₁∇v times the cell's size; [i, j] is ∂ⱼvᵢ
    low: Float[Array, "3 lowest"]  # Π⁰ₖ₋₂v
    fit: Float[Array, "3 n"]  # Πv
    misfit: Float[Array, " interior"]  # the interior DoFs of v - fit, times their weights in it
    interior: Float[Array, " interior"]  # those of v
    weighted: Float[Array, "3 n"]  # Σ sᵢ vᵢ times the DoFs of the fit's basis
    enhanced: Float[Array, "3 n"] | None  # Π⁰ₖv, where the high features are given

    @property
    def velocity(self) -> Float[Array, "3 n"]:
        assert self.enhanced is not None
        return self.enhanced


def project(
    cell: Cell, enhancement: Enhancement | None, features: Features, scheme: Scheme
) -> Projections:
    """Linear in the features. Without the high ones, Π⁰ₖv is left out."""
    columns = low_columns(features.low, scheme)
    moments = columns.boundary_moments.reshape(3, 3, -1)
    cross, divergence = jnp.split(features.interior, [scheme.n_cross_moments])
    # By parts, ∫ v·∇m = ∫ m v·n - ∫ m div v. With D⁴, that gives every moment up to degree k - 2.
    flux = moments[0, 0] + moments[1, 1] + moments[2, 2]
    low = (cell.low_projection @ jnp.concatenate([cross, flux[1:] - divergence])).reshape(3, -1)
    # By parts again, ∫ ∂ⱼvᵢ m = ∫ vᵢ nⱼ m - ∫ vᵢ ∂ⱼm.
    gradient = moments - jnp.einsum("ib,jab->ija", low, cell.derivatives)
    if cell.h1_fit is None:
        node_fit = columns.weighted_dofs if scheme.weighted_fit else columns.unweighted
        fit, misfit = _least_squares_fit(cell, node_fit, features.interior)
    else:
        known = jnp.concatenate([gradient.reshape(3, -1), columns.unweighted], axis=1)
        fit = known @ cell.h1_fit.T
        misfit = features.interior - cell.interior_dofs.reshape(-1, fit.size) @ fit.ravel()

    velocity = None
    if features.high is not None:
        assert enhancement is not None
        divergence = jnp.concatenate([flux[:1], divergence])
        against_gradients = features.high - enhancement.high_moments @ divergence
        velocity = _enhance(enhancement, fit, low, against_gradients, scheme.degree)
    return Projections(
        gradient, low, fit, misfit, features.interior, columns.weighted_dofs, velocity
    )


def _least_squares_fit(
    cell: Cell, node_fit: Float[Array, "3 n"], interior: Float[Array, " interior"]
) -> tuple[Float[Array, "3 n"], Float[Array, " interior"]]:
    """The fit and its misfit. The fit to the nodes alone is corrected for the interior DoFs."""
    assert cell.misfit is not None
    dofs = cell.interior_dofs.reshape(-1, node_fit.size)
    wanted = jnp.pad(interior, (0, len(dofs) - len(interior)))
    misfit = cell.misfit @ (wanted - dofs @ node_fit.ravel())
    return node_fit + (misfit @ dofs).reshape(node_fit.shape), misfit[: len(interior)]


def features_of_flux(
    remainder: Float[Array, " moments"],
    face: Face,
    basis: Basis,
    size: Float[Array, ""],
    scheme: Scheme,
) -> Features:
    """What a boundary face adds to its cell's features, for the part of u·n that its DoFs miss.

    ``remainder`` is that part's means against the face's basis. ``basis`` and ``size`` are the
    cell's.
    """
    k, n, lower = scheme.degree, scheme.n_basis(), scheme.n_basis(-1)
    weights = face.area / size**2 * (face.tests @ remainder)
    offsets = face.offsets + face.basis.centre - basis.centre
    against_monomials = weights @ monomials(offsets @ basis.whitening.T, k + 1)
    against_basis = basis.coefficients[:lower, :lower] @ against_monomials[:lower]
    moments = jnp.outer(face.normal, face.normal)[..., None] * against_basis
    low = jnp.pad(moments.reshape(3, -1), ((0, 0), (n, n_low_columns(scheme) - n - 3 * lower)))
    return Features(low, against_monomials[lower:], jnp.zeros(3 * scheme.n_basis(-2)))


@cache
def _gradient_split(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """A homogeneous field p of degree d is ∇(x·p) / (d + 1) plus a field x ∧ q.

    For d = k - 1 and k, the matrices that take the moments of v against monomial fields to those
    against the second part, and its moments against gradients to those against the first.
    """
    lowest, lower = dimension(degree - 2), dimension(degree - 1)
    powers = exponents(degree)[lowest:]
    raised = position(powers + np.eye(3, dtype=np.int64)[:, None]) - lower
    lift = np.eye(dimension(degree + 1) - lower)[raised] / (degrees(degree)[lowest:, None] + 1)
    lift = lift.reshape(3 * len(powers), -1)
    gradients = derivatives(degree + 1)[:, lower:, lowest:].transpose(1, 0, 2)
    return np.eye(len(lift)) - lift @ gradients.reshape(lift.shape[1], -1), lift


def _enhance(
    tables: Enhancement,
    fit: Float[Array, "3 n"],
    low: Float[Array, "3 lowest"],
    against_gradients: Float[Array, " high"],
    degree: int,
) -> Float[Array, "3 n"]:
    """Π⁰ₖv. Its high moments against the fields x ∧ q are those of the fit, by definition."""
    lowest = low.shape[1]
    cross_part, gradient_part = (part.astype(fit.dtype) for part in _gradient_split(degree))
    moments = tables.whitening @ (fit @ tables.fit_moments[:, lowest:])
    moments = cross_part @ moments.ravel() + gradient_part @ against_gradients
    high = tables.unwhitening @ moments.reshape(3, -1)
    moments = jnp.concatenate([low @ tables.product_moments[:lowest, :lowest].T, high], axis=1)
    return jnp.concatenate([low, moments @ tables.coefficients[lowest:].T], axis=1)
