"""This module computes the polynomial projections of a velocity in one cell.

The projections depend only on a few sums over the cell's nodes, called its *features*, so no
element matrix is ever formed. The *fit* is the projection Π that the stabilisation compares the
velocity with. Below, m is a function of the cell's basis, and φ is the shape function of a node.

Of the interior DoFs, D⁴ are the moments against x ∧ Pₖ₋₃, and D⁵ those of the divergence. A cell's
*whitened* coordinates make the covariance of its points the identity.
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
from jaxvem.polynomials.monomials import derivatives, dimension, exponents, graded_index, monomials


class LowColumns(NamedTuple):
    """These are the column blocks of ``Tables.low``, and so of its nodal sums ``Features.low``."""

    weighted_dofs: Float[Array, "*batch n"]  # the DoFs of the fit's basis, times the weights sᵢ
    boundary_moments: Float[Array, "*batch 3*lower"]  # ∫ φ nⱼ m over the cell's faces
    # Only the paper's fits have these columns: the unweighted DoFs for Πᴰ, and for Π∇ the mean of
    # φ over the cell's boundary.
    unweighted: Float[Array, "*batch 0or1orn"]


def low_columns(low: Float[Array, "*batch columns"], scheme: Scheme) -> LowColumns:
    """Split the last axis of ``Tables.low`` or ``Features.low`` into its column blocks."""
    n = scheme.n_basis()
    return LowColumns(*jnp.split(low, [n, n + 3 * scheme.n_basis(-1)], axis=-1))


def n_low_columns(scheme: Scheme) -> int:
    """Return the total number of columns in ``LowColumns``."""
    unweighted = 1 if scheme.projection == "h1" else 0 if scheme.weighted_fit else scheme.n_basis()
    return scheme.n_basis() + 3 * scheme.n_basis(-1) + unweighted


def fit_dofs(
    low: Float[Array, "*slots columns"], weights: Float[Array, "*slots"], scheme: Scheme
) -> Float[Array, "*slots n"]:
    """Recover the nodal DoFs of the fit's basis from ``Tables.low``. They are zero at padding.

    That table stores them times the stabilisation's ``weights`` sᵢ, which are divided out here.
    """
    return low_columns(low, scheme).weighted_dofs / jnp.where(weights > 0, weights, 1)[..., None]


class Features(NamedTuple):
    """Features are the linear functionals of a velocity that determine its projections.

    The forms use nothing else of the velocity, except in the diagonal part of the stabilisation.
    """

    low: Float[Array, "3 columns"]  # Σ over the nodes of each component times ``LowColumns``
    # ∫ p v·n over the boundary, for the monomials p of degree k and k + 1.
    high: Float[Array, " high"] | None
    interior: Float[Array, " interior"]  # the interior DoFs: D⁴, then D⁵


class Projections(NamedTuple):
    """These are the projections of a velocity v, and what the stabilisation needs of it.

    All but the fit are expressed in the cell's orthonormal basis.
    """

    gradient: Float[Array, "3 3 lower"]  # Π⁰ₖ₋₁∇v times the cell's size; [i, j] is ∂ⱼvᵢ
    low: Float[Array, "3 lowest"]  # Π⁰ₖ₋₂v
    fit: Float[Array, "3 n"]  # Πv, in the fit's own basis
    misfit: Float[Array, " interior"]  # the interior DoFs of v - Πv, times their weights in the fit
    interior: Float[Array, " interior"]  # the interior DoFs of v
    weighted: Float[Array, "3 n"]  # Σ sᵢ vᵢ dofᵢ over the nodes, for the fit's basis
    enhanced: Float[Array, "3 n"] | None  # Π⁰ₖv, or None without ``Features.high``

    @property
    def velocity(self) -> Float[Array, "3 n"]:
        """Return Π⁰ₖv, which must have been computed."""
        assert self.enhanced is not None
        return self.enhanced


def project(
    cell: Cell, enhancement: Enhancement | None, features: Features, scheme: Scheme
) -> Projections:
    """Compute a velocity's projections, which are linear in its features.

    Π⁰ₖv is left out if ``features.high`` is None, and ``enhancement`` is then not needed.
    """
    columns, interior = low_columns(features.low, scheme), features.interior
    moments = columns.boundary_moments.reshape(3, 3, -1)
    cross, divergence = jnp.split(interior, [scheme.n_cross_moments])
    # Integration by parts gives ∫ v·∇m = ∫ m v·n - ∫ m div v. Together with D⁴, that determines
    # every moment up to degree k - 2.
    flux = moments[0, 0] + moments[1, 1] + moments[2, 2]
    low = (cell.low_projection @ jnp.concatenate([cross, flux[1:] - divergence])).reshape(3, -1)
    # Likewise, ∫ ∂ⱼvᵢ m = ∫ vᵢ nⱼ m - ∫ vᵢ ∂ⱼm.
    gradient = moments - jnp.einsum("ib,jab->ija", low, cell.derivatives)
    if cell.h1_fit is None:
        node_fit = columns.weighted_dofs if scheme.weighted_fit else columns.unweighted
        fit, misfit = _least_squares_fit(cell, node_fit, interior)
    else:
        data = jnp.concatenate([gradient.reshape(3, -1), columns.unweighted], axis=1)
        fit = data @ cell.h1_fit.T
        misfit = interior - cell.interior_dofs.reshape(-1, fit.size) @ fit.ravel()

    velocity = None
    if features.high is not None:
        assert enhancement is not None
        divergence = jnp.concatenate([flux[:1], divergence])
        # These are the moments ∫ v·∇p = ∫ p v·n - ∫ p div v, for p of degree k and k + 1.
        against_gradients = features.high - enhancement.high_moments @ divergence
        velocity = _enhanced_projection(enhancement, fit, low, against_gradients, scheme.degree)
    return Projections(gradient, low, fit, misfit, interior, columns.weighted_dofs, velocity)


def _least_squares_fit(
    cell: Cell, node_fit: Float[Array, "3 n"], interior: Float[Array, " interior"]
) -> tuple[Float[Array, "3 n"], Float[Array, " interior"]]:
    """Correct the fit to the nodes for the interior DoFs, and return it with its ``misfit``.

    ``node_fit`` is the least-squares fit a to the nodal DoFs alone, in the fit's basis, and
    ``interior`` holds the interior DoFs t of v. With W the interior DoFs of that basis and Λ their
    weights, Woodbury's identity gives the misfit r = (Λ⁻¹ + W Wᵀ)⁻¹ (t - W a) and the fit a + Wᵀ r.
    Any further rows of W remove the regularisation of the nodal fit, and have t = 0.
    """
    assert cell.woodbury_inverse is not None
    dofs = cell.interior_dofs.reshape(-1, node_fit.size)
    target = jnp.pad(interior, (0, len(dofs) - len(interior)))
    misfit = cell.woodbury_inverse @ (target - dofs @ node_fit.ravel())
    return node_fit + (misfit @ dofs).reshape(node_fit.shape), misfit[: len(interior)]


def flux_features(
    remainder: Float[Array, " moments"],
    face: Face,
    basis: Basis,
    size: Float[Array, ""],
    scheme: Scheme,
) -> Features:
    """Return what a boundary face adds to its cell's features to make the normal velocity exact.

    ``remainder`` holds the moments, against the face's basis, of the part of the prescribed u·n
    that the DoFs do not represent. ``basis`` and ``size`` are those of the cell.

    With r for that part, the face adds ∫ r nᵢ nⱼ m to the boundary moments of component i, and
    ∫ r p to ``Features.high``. Both are divided by the square of the size.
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
    """Return two matrices that split the vector monomials of degree k - 1 and k.

    A homogeneous field p of degree d is ∇(x·p) / (d + 1) plus a field x ∧ q. The first matrix takes
    the moments of v against the vector monomials to its moments against their parts x ∧ q. The
    second takes the moments of v against gradients to those against their gradient parts.
    """
    lowest, lower = dimension(degree - 2), dimension(degree - 1)
    powers = exponents(degree)[lowest:]
    raised = graded_index(powers + np.eye(3, dtype=np.int64)[:, None]) - lower
    lift = np.eye(dimension(degree + 1) - lower)[raised] / (powers.sum(axis=1)[:, None] + 1)
    lift = lift.reshape(3 * len(powers), -1)
    gradients = derivatives(degree + 1)[:, lower:, lowest:].transpose(1, 0, 2)
    return np.eye(len(lift)) - lift @ gradients.reshape(lift.shape[1], -1), lift


def _enhanced_projection(
    tables: Enhancement,
    fit: Float[Array, "3 n"],
    low: Float[Array, "3 lowest"],
    against_gradients: Float[Array, " high"],
    degree: int,
) -> Float[Array, "3 n"]:
    """Return the L2 projection Π⁰ₖv, by completing the moments of Π⁰ₖ₋₂v up to degree k.

    The further moments against gradients are known. By the definition of the enhanced space, those
    against the fields x ∧ q equal the fit's.

    ``fit`` is Πv in the fit's basis, and ``low`` is Π⁰ₖ₋₂v. ``against_gradients`` holds ∫ v·∇p for
    the monomials p of degree k and k + 1. The monomials are in the cell's whitened coordinates, so
    the moments are split in those coordinates, and then mapped back.
    """
    lowest = low.shape[1]
    cross_part, gradient_part = (part.astype(fit.dtype) for part in _gradient_split(degree))
    moments = tables.whitening @ (fit @ tables.fit_moments[:, lowest:])
    moments = cross_part @ moments.ravel() + gradient_part @ against_gradients
    high = tables.unwhitening @ moments.reshape(3, -1)
    moments = jnp.concatenate([low @ tables.product_moments[:lowest, :lowest].T, high], axis=1)
    return jnp.concatenate([low, moments @ tables.coefficients[lowest:].T], axis=1)
