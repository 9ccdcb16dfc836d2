"""This module computes the residual of one cell from its terms and its stabilisation.

Each form is written as the polynomials with which it tests the projections of v. The transpose of
``project`` then turns those into forces on the features.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.element.cell import Cell, Enhancement
from jaxvem.element.projections import Features, Projections, project
from jaxvem.element.scheme import Scheme
from jaxvem.element.stabilisation import (
    BRINKMAN_WEIGHT,
    CONVECTIVE_WEIGHT,
    INERTIA_WEIGHT,
    moment_weight,
    strain_weight,
)
from jaxvem.element.terms import (
    CellFlow,
    CellGeometry,
    CellTerm,
    CellTerms,
    Coefficients,
    Continuation,
    total,
)
from jaxvem.polynomials.monomials import dimension, products
from jaxvem.tracing.derivatives import save_for_backward


class CellState(NamedTuple):
    """This class holds the flow in one cell, and the terms with that cell's own arrays."""

    projections: Projections
    flow: CellFlow
    terms: tuple[CellTerm, ...]


class CellData(NamedTuple):
    """This class holds all that the terms need except the velocity, for one cell or for each."""

    cell: Cell
    enhancement: Enhancement
    geometry: CellGeometry
    terms: tuple  # each term's ``cells``

    def state(
        self, u: Projections, terms: tuple[CellTerm, ...], continuation: Continuation, degree: int
    ) -> CellState:
        """Return one cell's state, given the projections ``u`` of its velocity.

        ``terms`` lack their per-cell arrays, which are put back here. If the projections lack Π⁰ₖu,
        then Π⁰ₖ₋₂u stands in for it.
        """
        velocity, gradient = u.enhanced, u.gradient / self.geometry.size
        if velocity is None:
            velocity = jnp.pad(u.low, ((0, 0), (0, dimension(degree) - u.low.shape[1])))
        flow = CellFlow(velocity, gradient, self.geometry, self.enhancement, continuation, degree)
        return CellState(u, flow, CellTerms(self.terms, terms).combine())


def convective_term(
    tables: Enhancement,
    mass_flux: Float[Array, "3 n"],
    gradient: Float[Array, "3 3 lower"],
    degree: int,
) -> Float[Array, "3 n"]:
    """Return Π⁰ₖ of (m·∇)u exactly, by multiplying the two factors as sums of monomials.

    ``mass_flux`` is m, and ``gradient`` is ∇u, with ∂ⱼuᵢ at [i, j]. Both are in the cell's
    orthonormal basis, as the result is.
    """
    lower = gradient.shape[2]
    mass_flux = mass_flux @ tables.coefficients
    gradient = gradient @ tables.coefficients[:lower, :lower]
    pairs = jnp.einsum("ija,jb->iab", gradient, mass_flux).reshape(3, -1)
    # Rows of the identity add each product of two monomials to the monomial that it equals.
    collect = np.eye(dimension(2 * degree - 1), dtype=pairs.dtype)
    return pairs @ collect[products(degree - 1, degree).ravel()] @ tables.product_moments


def stabilisation_scale(
    coefficients: Coefficients, size: Float[Array, "*cells"]
) -> Float[Array, "*cells"]:
    """Return the factor of the stabilisation, h (√(4ν² + c₁² |m|² h²) + c₂ α h² + c₃ β h²).

    It is 2ν h in a Stokes flow, and grows smoothly with the cell's Péclet and Darcy numbers.
    ``Coefficients`` defines ν, m, α and β, and c₁, c₂ and c₃ are the three weights below.
    """
    viscosity, resistance, inertia, mass_flux, _ = coefficients
    scale = 0 if viscosity is None else 2 * viscosity
    if mass_flux is not None:
        scale = jnp.sqrt(scale**2 + (CONVECTIVE_WEIGHT * size) ** 2 * (mass_flux**2).sum(axis=-1))
    if resistance is not None:
        scale += BRINKMAN_WEIGHT * resistance * size**2
    if inertia is not None:
        scale += INERTIA_WEIGHT * inertia * size**2
    return scale * size


def _stabilisation(cell: Cell, u: Projections, scale: Float[Array, ""]) -> dict[str, Array]:
    """Return the gradient of the energy |v - Πv|²_S / 2, without its diagonal part S v.

    It is multiplied by ``scale``. Each entry is the derivative with respect to the field of
    ``Projections`` that has its name.

    S is the diagonal matrix of the DoFs' weights sᵢ. Let D hold the nodal DoFs of the fit's basis,
    and write Πv = D a. Over the nodes, the energy is then vᵀ S v / 2 - a·w + aᵀ K a / 2, where a is
    ``u.fit``, w = Dᵀ S v is ``u.weighted`` and K = Dᵀ S D is ``cell.stabiliser``. The interior DoFs
    add Σ sᵢ (v - Πv)ᵢ² / 2.
    """
    if cell.stabiliser is None:
        # A weighted fit minimises this very energy, so its own variation adds nothing.
        return {
            "fit": jnp.zeros_like(u.fit),
            "weighted": -scale * u.fit,
            "misfit": jnp.zeros_like(u.misfit),
            "interior": scale * u.misfit,
        }
    return {
        "fit": scale * (u.fit @ cell.stabiliser - u.weighted),
        "weighted": -scale * u.fit,
        "misfit": scale * cell.interior_weights * u.misfit,
        "interior": jnp.zeros_like(u.interior),
    }


def _project_with_transpose(
    cell: Cell, enhancement: Enhancement | None, features: Features, scheme: Scheme
) -> tuple[Projections, Callable[[Projections], tuple[Features]]]:
    """Return the projections, and the map from their test polynomials to forces on the features."""
    return jax.vjp(lambda f: project(cell, enhancement, f, scheme), features)


def cell_residual(
    data: CellData,
    features: Features,
    pressure: Float[Array, " pressure"],
    terms: tuple[CellTerm, ...],
    continuation: Continuation,
    scheme: Scheme,
) -> tuple[Features, Float[Array, ""], Float[Array, " pressure"]]:
    """Evaluate the weak form in one cell, as ``element.terms`` states it, with the stabilisation.

    The form is ∫ (σ - p I):Π⁰ₖ₋₁∇v + (g + (m·∇)u)·Π⁰ₖv, where the ``terms`` give the stress σ, the
    force g and the mass flux m. ``features`` are the sums over the DoFs of u that determine its
    projections, and ``pressure`` holds the leading coefficients of p in the cell's basis.

    Returns:
        The momentum residual against each feature, the factor of the stabilisation's diagonal S,
        and the continuity residual -∫ q div u.
    """
    cell, enhancement, (size, _), _ = data
    u, transpose = _project_with_transpose(cell, enhancement, features, scheme)
    u, flow, terms = data.state(save_for_backward(u), terms, continuation, scheme.degree)
    contributions = (term.evaluate(flow) for term in terms)
    coefficients, force, stress, mass_flux, flux_gradient = total(contributions, size.dtype)
    pressures = jnp.pad(pressure, (0, u.gradient.shape[2] - len(pressure)))
    stress = (0 if stress is None else stress) - np.eye(3, dtype=size.dtype)[:, :, None] * pressures
    force = jnp.zeros_like(u.velocity) if force is None else size**3 * force
    if mass_flux is not None:
        force += size**2 * convective_term(enhancement, mass_flux, u.gradient, scheme.degree)
    scale = stabilisation_scale(coefficients, size)
    stabilisation = _stabilisation(cell, u, scale)
    if scheme.has_stretch_terms:
        # Add the penalty on Π⁰ₖv - Πv, which ``element.stabilisation`` explains.
        no_flux = coefficients._replace(mass_flux=None)
        weight = moment_weight(enhancement.stretch, stabilisation_scale(no_flux, size), scale)
        if flux_gradient is not None:
            # The inertia is left out, or else a steady state would depend on the time step.
            viscous = stabilisation_scale(no_flux._replace(inertia=None), size)
            weight += strain_weight(viscous, size**3 * flux_gradient)
        fit_in_basis = enhancement.fit_moments @ enhancement.coefficients.T
        penalty = weight * (u.velocity - u.fit @ fit_in_basis)
        force += penalty
        stabilisation["fit"] -= penalty @ fit_in_basis.T
    tests = Projections(size**2 * stress, jnp.zeros_like(u.low), enhanced=force, **stabilisation)
    return transpose(tests)[0], scale, -(size**2) * jnp.trace(u.gradient)[: len(pressure)]


class OseenWeights(NamedTuple):
    """These are a cell's coefficients, each scaled to a stiffness by a power of its size h."""

    viscous: Float[Array, "*cells"]  # ν h
    stabilisation: Float[Array, "*cells"]  # the factor of S
    drag: Float[Array, "*cells"] | None = None  # (α + β) h³
    reaction: Float[Array, "*cells 3 3"] | None = None  # R h³
    mass_flux: Float[Array, "*cells 3"] | None = None  # m h²
    pressure: Float[Array, "*cells"] | None = None  # p h², for a prescribed constant p


def cell_oseen(
    cell: Cell,
    fit_in_basis: Float[Array, "n lower_or_n"],
    weights: OseenWeights,
    features: Features,
    scheme: Scheme,
) -> Features:
    """Approximate the momentum residual of the Oseen problem in one cell, for the smoother.

    The form is ∫ 2ν ε(u):ε(v) - p div v + ((α + β + R) u + (m·∇)u)·v, with the stabilisation less
    its diagonal part. ``weights`` holds the coefficients, which are constant in the cell.

    It reads only the low features, so the fit stands in for the moments of Π⁰ₖv above degree k - 2.
    Each row of ``fit_in_basis`` is a function of the fit's basis, in the cell's orthonormal basis.
    """
    u, transpose = _project_with_transpose(cell, None, features, scheme)
    lowest, stabilisation = u.low.shape[1], _stabilisation(cell, u, weights.stabilisation)
    stress = weights.viscous * (u.gradient + u.gradient.swapaxes(0, 1))
    if weights.pressure is not None:
        constant = np.eye(3)[:, :, None] * (np.arange(stress.shape[2]) == 0)
        stress -= weights.pressure * constant.astype(stress.dtype)
    force, higher = jnp.zeros_like(u.low), fit_in_basis[:, lowest:]
    for factor, apply in (weights.drag, jnp.multiply), (weights.reaction, jnp.matmul):
        if factor is not None:
            force += apply(factor, u.low)
            stabilisation["fit"] += apply(factor, u.fit @ higher) @ higher.T
    if weights.mass_flux is not None:
        # Written out, such short sums fuse with their neighbours; as reductions they are slow.
        convection = reduce(add, (weights.mass_flux[j] * u.gradient[:, j] for j in range(3)))
        force += convection[:, :lowest]
        stabilisation["fit"] += convection[:, lowest:] @ higher[:, : stress.shape[2] - lowest].T
    return transpose(Projections(stress, force, enhanced=None, **stabilisation))[0]
