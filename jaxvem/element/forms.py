"""The projections and forms of one cell, as functions of a few contractions of its node values."""

from collections.abc import Callable
from functools import cache, reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.element.cell import Cell, Enhancement
from jaxvem.element.face import Face
from jaxvem.element.scheme import Scheme
from jaxvem.element.stabilisation import BRINKMAN_SHARE, CONVECTIVE_SHARE, moment_weight
from jaxvem.polynomials.basis import Basis
from jaxvem.polynomials.monomials import (
    degrees,
    derivatives,
    dimension,
    exponents,
    monomials,
    position,
    products,
)

# A coefficient is its mean over the cell, or the means of its products with two basis functions.
Coefficient = Float[Array, ""] | Float[Array, "n n"]


class Features(NamedTuple):
    """All that the forms see of a velocity, apart from the diagonal of the stabilisation."""

    low: Float[Array, "3 columns"]  # against the fit's DoFs, those weighted, and boundary moments
    high: Float[Array, " high"] | None  # ∫ v·n m over the boundary, for degrees k and k + 1
    interior: Float[Array, " interior"]  # D⁴, then D⁵


class Projections(NamedTuple):
    gradient: Float[Array, "3 3 lower"]  # Π⁰ₖ₋₁∇v times the cell's size; [i, j] is ∂ⱼvᵢ
    low: Float[Array, "3 lowest"]  # Π⁰ₖ₋₂v
    fit: Float[Array, "3 n"]
    misfit: Float[Array, " interior"]  # the interior DoFs of v - fit
    weighted: Float[Array, "3 n"]
    velocity: Float[Array, "3 n"] | None  # Π⁰ₖv, where the high features are given


class Material(NamedTuple):
    size: Float[Array, ""]
    viscosity: Coefficient
    resistance: Coefficient | None


def project(
    cell: Cell, enhancement: Enhancement | None, features: Features, scheme: Scheme
) -> Projections:
    """Linear in the features."""
    n, lower, n_cross = scheme.n_basis(), scheme.n_basis(-1), scheme.n_cross_moments
    plain, weighted, moments, mean = jnp.split(features.low, [n, 2 * n, 2 * n + 3 * lower], axis=1)
    moments = moments.reshape(3, 3, lower)
    cross, divergence = jnp.split(features.interior, [n_cross])
    flux = moments[0, 0] + moments[1, 1] + moments[2, 2]
    known = jnp.concatenate([cross, flux[1:] - divergence])
    low = (cell.low_projection @ known).reshape(3, -1)
    gradient = moments - jnp.einsum("ib,jab->ija", low, cell.derivatives)

    dofs = cell.interior_dofs.reshape(-1, 3 * n)
    if cell.h1_fit is None:
        assert cell.misfit is not None
        interior = jnp.pad(features.interior, (0, len(dofs) - len(known)))
        misfit = cell.misfit @ (interior - dofs @ plain.ravel())
        fit, misfit = plain + (misfit @ dofs).reshape(3, n), misfit[: len(known)]
    else:
        fit = jnp.concatenate([gradient.reshape(3, -1), mean], axis=1) @ cell.h1_fit.T
        misfit = features.interior - dofs @ fit.ravel()

    velocity = None
    if features.high is not None:
        assert enhancement is not None
        divergence = jnp.concatenate([flux[:1], divergence])
        against_gradients = features.high - enhancement.high_moments @ divergence
        velocity = _enhance(enhancement, fit, low, against_gradients, scheme.degree)
    return Projections(gradient, low, fit, misfit, weighted, velocity)


def features_of_flux(
    flux: Float[Array, " moments"], face: Face, basis: Basis, size: Float[Array, ""], scheme: Scheme
) -> Features:
    """Of a normal velocity on one boundary face, with these moments there and no DoFs."""
    k, n, lower = scheme.degree, scheme.n_basis(), scheme.n_basis(-1)
    weights = face.area / size**2 * (face.tests @ flux)
    offsets = face.offsets + face.basis.centre - basis.centre
    against_monomials = weights @ monomials(offsets @ basis.whitening.T, k + 1)
    against_basis = basis.coefficients[:lower, :lower] @ against_monomials[:lower]
    moments = jnp.outer(face.normal, face.normal)[..., None] * against_basis
    after = int(scheme.projection == "h1")  # the column of the boundary mean
    low = jnp.pad(moments.reshape(3, -1), ((0, 0), (2 * n, after)))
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
    high = tables.colouring @ moments.reshape(3, -1)
    moments = jnp.concatenate([low @ tables.product_moments[:lowest, :lowest].T, high], axis=1)
    return jnp.concatenate([low, moments @ tables.coefficients[lowest:].T], axis=1)


def convection(
    tables: Enhancement,
    velocity: Float[Array, "3 n"],
    gradient: Float[Array, "3 3 lower"],
    degree: int,
) -> Float[Array, "3 n"]:
    """Π⁰ₖ of (Π⁰ₖ₋₁∇u) Π⁰ₖu, exactly: the factors are multiplied as sums of monomials."""
    lower = gradient.shape[2]
    velocity = velocity @ tables.coefficients
    gradient = gradient @ tables.coefficients[:lower, :lower]
    pairs = jnp.einsum("ija,jb->iab", gradient, velocity).reshape(3, -1)
    collect = np.eye(dimension(2 * degree - 1), dtype=pairs.dtype)
    return pairs @ collect[products(degree - 1, degree).ravel()] @ tables.product_moments


def mean_of(coefficient: Coefficient) -> Float[Array, ""]:
    return coefficient if coefficient.ndim == 0 else coefficient[0, 0]


def weigh(coefficient: Coefficient, values: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """The projection of a coefficient times a polynomial."""
    n = values.shape[-1]
    return coefficient * values if coefficient.ndim == 0 else values @ coefficient[:n, :n]


def stabilisation_scale(
    material: Material, mean_velocity: Float[Array, "3"] | None
) -> Float[Array, ""]:
    """2ν at rest. It grows smoothly with the cell's Péclet and Darcy numbers."""
    scale = 2 * mean_of(material.viscosity)
    if mean_velocity is not None:
        advective = (CONVECTIVE_SHARE * material.size) ** 2 * (mean_velocity**2).sum()
        scale = jnp.sqrt(scale**2 + advective)
    if material.resistance is not None:
        scale += BRINKMAN_SHARE * mean_of(material.resistance) * material.size**2
    return scale * material.size


def _stabilised(cell: Cell, u: Projections, scale: Float[Array, ""]) -> dict[str, Any]:
    """The gradient of |v - fit|²_S / 2, less its diagonal part S v."""
    return {
        "fit": scale * (u.fit @ cell.stabiliser - u.weighted),
        "weighted": -scale * u.fit,
        "misfit": scale * cell.interior_weights * u.misfit,
    }


def _projected(
    cell: Cell, enhancement: Enhancement | None, features: Features, scheme: Scheme
) -> tuple[Projections, Callable[[Projections], tuple[Features]]]:
    return jax.vjp(lambda f: project(cell, enhancement, f, scheme), features)


def cell_residual(
    cell: Cell,
    enhancement: Enhancement,
    material: Material,
    features: Features,
    pressure: Float[Array, " pressure"],
    inertia: Float[Array, ""] | None,
    scheme: Scheme,
) -> tuple[Features, Float[Array, ""], Float[Array, " pressure"]]:
    """The momentum residual against each feature, the factor of S, and -∫ q div u.

    ``inertia`` multiplies the convective term; None leaves it out.
    """
    u, test = _projected(cell, enhancement, features, scheme)
    size = material.size
    stress = size * weigh(material.viscosity, u.gradient + u.gradient.swapaxes(0, 1))
    pressures = jnp.pad(pressure, (0, stress.shape[2] - len(pressure)))
    stress -= size**2 * np.eye(3, dtype=stress.dtype)[:, :, None] * pressures
    assert u.velocity is not None
    body = jnp.zeros_like(u.velocity)
    if material.resistance is not None:
        body += size**3 * weigh(material.resistance, u.velocity)
    if inertia is not None:
        body += inertia * size**2 * convection(enhancement, u.velocity, u.gradient, scheme.degree)
    scale = stabilisation_scale(material, None if inertia is None else inertia * u.low[:, 0])
    stabilised = _stabilised(cell, u, scale)
    if scheme.follows_stretch:
        weight = moment_weight(enhancement.stretch, stabilisation_scale(material, None), scale)
        fit_in_basis = enhancement.fit_moments @ enhancement.coefficients.T
        penalty = weight * (u.velocity - u.fit @ fit_in_basis)
        body += penalty
        stabilised["fit"] -= penalty @ fit_in_basis.T
    (forces,) = test(Projections(stress, jnp.zeros_like(u.low), velocity=body, **stabilised))
    return forces, scale, -(size**2) * jnp.trace(u.gradient)[: len(pressure)]


class OseenWeights(NamedTuple):
    """A cell's coefficients, each times the power of its size h that makes it a stiffness."""

    viscous: Float[Array, "*cells"]  # ν h
    stabilisation: Float[Array, "*cells"]  # σ h
    resistance: Float[Array, "*cells"] | None = None  # α h³
    wind: Float[Array, "*cells 3"] | None = None  # ū h²
    pressure: Float[Array, "*cells"] | None = None  # p h², a given constant


def cell_oseen(
    cell: Cell,
    fit_in_basis: Float[Array, "n lower"],
    weights: OseenWeights,
    features: Features,
    scheme: Scheme,
) -> Features:
    """The momentum residual in a constant wind, as far as the low features tell, for a smoother.

    The fit stands in for the moments of Π⁰ₖv above degree k - 2.
    """
    u, test = _projected(cell, None, features, scheme)
    lowest, stabilised = u.low.shape[1], _stabilised(cell, u, weights.stabilisation)
    stress = weights.viscous * (u.gradient + u.gradient.swapaxes(0, 1))
    if weights.pressure is not None:
        constant = np.eye(3)[:, :, None] * (np.arange(stress.shape[2]) == 0)
        stress -= weights.pressure * constant.astype(stress.dtype)
    body = jnp.zeros_like(u.low) if weights.resistance is None else weights.resistance * u.low
    if weights.wind is not None:
        # Written out, such short sums fuse with their neighbours; as reductions they are slow.
        convected = reduce(add, (weights.wind[j] * u.gradient[:, j] for j in range(3)))
        body += convected[:, :lowest]
        stabilised["fit"] += convected[:, lowest:] @ fit_in_basis[:, lowest:].T
    return test(Projections(stress, body, velocity=None, **stabilised))[0]
