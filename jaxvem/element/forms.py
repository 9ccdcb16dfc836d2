"""The forms of one cell: viscous, convective, resistive and stabilising.

Each is written as what it tests the projections with. The transpose of ``project`` then turns that
into forces on the features.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.arrays.types import Scalar
from jaxvem.element.cell import Cell, Enhancement
from jaxvem.element.projections import Features, Projections, project
from jaxvem.element.rheology import Rheology, Thinning
from jaxvem.element.scheme import Scheme
from jaxvem.element.stabilisation import (
    BRINKMAN_SHARE,
    CONVECTIVE_SHARE,
    INERTIA_SHARE,
    moment_weight,
    strain_weight,
)
from jaxvem.polynomials.monomials import (
    dimension,
    products,
)
from jaxvem.tracing.derivatives import saved

# A coefficient is its mean over the cell, or the means of its products with two basis functions.
Coefficient = Float[Array, ""] | Float[Array, "n n"]


class Material(NamedTuple):
    size: Float[Array, ""]  # h, the cube root of the volume
    viscosity: Coefficient
    resistance: Coefficient | None
    density: Float[Array, ""]
    # In a time step, the density times the factor of the new velocity in the time derivative.
    inertia: Float[Array, ""] | None = None
    # Only for a shear-dependent fluid, whose ``viscosity`` is then a typical one.
    centre: Float[Array, "3"] | None = None

    @property
    def drag(self) -> Coefficient | None:
        """The resistance and the inertia, which act alike. Also for a batch of cells."""
        if self.resistance is None or self.inertia is None:
            return self.inertia if self.resistance is None else self.resistance
        if self.resistance.ndim == self.inertia.ndim:
            return self.resistance + self.inertia
        identity = jnp.eye(self.resistance.shape[-1], dtype=self.inertia.dtype)
        return self.resistance + self.inertia[..., None, None] * identity

    def thinning(self, rheology: Rheology, convection: "Convection") -> Thinning:
        assert self.centre is not None
        return Thinning(rheology, self.centre, self.size, self.viscosity, *convection)


class Convection(NamedTuple):
    """How much of the convective term (∇u) w there is, and how it is linearised.

    The same shares hold for the dependence of a viscosity on the shear rate.
    """

    reynolds_share: Scalar | float  # its factor, which continuation takes from 0 to 1
    # The share of the derivative of the wind w = u that is kept: 0 is Picard's, 1 is Newton's.
    newton_share: Scalar | float = 1.0

    def wind(self, velocity: Float[Array, "3 ..."]) -> Float[Array, "3 ..."]:
        fixed = jax.lax.stop_gradient(velocity)
        return self.reynolds_share * (fixed + self.newton_share * (velocity - fixed))


FULL_CONVECTION = Convection(1.0)


def convected(
    tables: Enhancement,
    wind: Float[Array, "3 n"],
    gradient: Float[Array, "3 3 lower"],
    degree: int,
) -> Float[Array, "3 n"]:
    """Π⁰ₖ of (Π⁰ₖ₋₁∇u) Π⁰ₖw, exactly: the factors are multiplied as sums of monomials."""
    lower = gradient.shape[2]
    wind = wind @ tables.coefficients
    gradient = gradient @ tables.coefficients[:lower, :lower]
    pairs = jnp.einsum("ija,jb->iab", gradient, wind).reshape(3, -1)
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
        advective = (CONVECTIVE_SHARE * material.size) ** 2 * (
            (material.density * mean_velocity) ** 2
        ).sum()
        scale = jnp.sqrt(scale**2 + advective)
    if material.resistance is not None:
        scale += BRINKMAN_SHARE * mean_of(material.resistance) * material.size**2
    if material.inertia is not None:
        scale += INERTIA_SHARE * material.inertia * material.size**2
    return scale * material.size


def inertial_share(material: Material) -> Float[Array, ""]:
    """Of a time step's inertia and the viscosity together, on the cell's scale."""
    assert material.inertia is not None
    inertia = material.inertia * material.size**2
    return inertia / (inertia + 2 * mean_of(material.viscosity))


def _stabilised(cell: Cell, u: Projections, scale: Float[Array, ""]) -> dict[str, Array]:
    """The gradient of |v - fit|²_S / 2, less its diagonal part S v."""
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


def _projected(
    cell: Cell, enhancement: Enhancement | None, features: Features, scheme: Scheme
) -> tuple[Projections, Callable[[Projections], tuple[Features]]]:
    """The projections, and the map from what tests them to forces on the features."""
    return jax.vjp(lambda f: project(cell, enhancement, f, scheme), features)


def viscous_stress(
    enhancement: Enhancement,
    material: Material,
    gradient: Float[Array, "3 3 lower"],
    convection: Convection,
    rheology: Rheology | None,
    scheme: Scheme,
) -> tuple[Float[Array, "3 3 lower"], Material]:
    """Π⁰ₖ₋₁ of 2ν ε(u), and the material with the viscosity that this flow gives it.

    ``gradient`` is times the cell's size, as in ``Projections``.
    """
    strain = (gradient + gradient.swapaxes(0, 1)) / material.size
    if rheology is None:
        return weigh(material.viscosity, strain), material
    thinning = material.thinning(rheology, convection)
    stress = thinning.stress(enhancement, strain, scheme.degree)
    return stress, material._replace(viscosity=thinning.typical(strain))


def cell_residual(
    cell: Cell,
    enhancement: Enhancement,
    material: Material,
    features: Features,
    pressure: Float[Array, " pressure"],
    convection: Convection,
    convective: bool,
    rheology: Rheology | None,
    scheme: Scheme,
) -> tuple[Features, Float[Array, ""], Float[Array, " pressure"]]:
    """The momentum residual against each feature, the factor of S, and -∫ q div u."""
    u, test = _projected(cell, enhancement, features, scheme)
    size, u = material.size, saved(u)
    stress, material = viscous_stress(
        enhancement, material, u.gradient, convection, rheology, scheme
    )
    stress *= size**2
    pressures = jnp.pad(pressure, (0, stress.shape[2] - len(pressure)))
    stress -= size**2 * np.eye(3, dtype=stress.dtype)[:, :, None] * pressures
    body = jnp.zeros_like(u.velocity)
    if material.drag is not None:
        body += size**3 * weigh(material.drag, u.velocity)
    if convective:
        wind = material.density * convection.wind(u.velocity)
        body += size**2 * convected(enhancement, wind, u.gradient, scheme.degree)
    scale = stabilisation_scale(material, convection.wind(u.low[:, 0]) if convective else None)
    stabilised = _stabilised(cell, u, scale)
    if scheme.follows_stretch:
        weight = moment_weight(enhancement.stretch, stabilisation_scale(material, None), scale)
        if convective:  # without inertia, or a steady state would depend on the time step
            viscous = stabilisation_scale(material._replace(inertia=None), None)
            weight += strain_weight(
                viscous, material.density * size**2 * convection.wind(u.gradient)
            )
        fit_in_basis = enhancement.fit_moments @ enhancement.coefficients.T
        penalty = weight * (u.velocity - u.fit @ fit_in_basis)
        body += penalty
        stabilised["fit"] -= penalty @ fit_in_basis.T
    (forces,) = test(Projections(stress, jnp.zeros_like(u.low), enhanced=body, **stabilised))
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
    fit_in_basis: Float[Array, "n lower_or_n"],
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
    body, higher = jnp.zeros_like(u.low), fit_in_basis[:, lowest:]
    if weights.resistance is not None:
        body += weights.resistance * u.low
        stabilised["fit"] += weights.resistance * (u.fit @ higher) @ higher.T
    if weights.wind is not None:
        # Written out, such short sums fuse with their neighbours; as reductions they are slow.
        convected = reduce(add, (weights.wind[j] * u.gradient[:, j] for j in range(3)))
        body += convected[:, :lowest]
        stabilised["fit"] += convected[:, lowest:] @ fit_in_basis[:, lowest : stress.shape[2]].T
    return test(Projections(stress, body, enhanced=None, **stabilised))[0]
