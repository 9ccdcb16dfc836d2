"""This module defines the boundary term of the do-nothing condition.

The weak form has the stress 2ν ε(u), whose natural boundary condition would bend a fully developed
flow at an outlet. Subtracting ∫ ν (∇uᵀ n)·v leaves the traction ν ∂u/∂n - p n, which such a flow
satisfies.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxvem.element.face import Face, gradient_projection
from jaxvem.element.forms import CellState
from jaxvem.element.projections import fit_dofs
from jaxvem.element.scheme import Scheme


class Outlet(NamedTuple):
    """This class holds the tables of the do-nothing term on one face."""

    gradient: Float[Array, "nodes 3 lower"]  # Π⁰ₖ₋₁ of the tangential gradient of each φ
    tests: Float[Array, "nodes lower"]  # ∫ φ m, for each node's φ and each basis function m
    weighted_tests: Float[Array, "nodes lower"] | None  # ∫ ν φ m, if ν is a function of the point
    fit: Float[Array, "nodes n"]  # the face's DoFs of each basis polynomial of the cell's fit
    normal: Float[Array, "3"]
    offset: Float[Array, "3"]  # the face's centre, relative to the cell's
    perpendicular: Bool[Array, ""]  # whether its opening meets a curved slip wall at a right angle

    @classmethod
    def of(
        cls,
        face: Face,
        centre: Float[Array, "3"],
        weighted_tests: Float[Array, "nodes lower"] | None,
        perpendicular: Bool[Array, ""],
        slots: tuple[Float[Array, "nodes columns"], Float[Array, " nodes"]],
        scheme: Scheme,
    ) -> "Outlet":
        """Tabulate a face, given its cell's centre and the cell's tables at the face's slots.

        ``slots`` holds the rows of ``Tables.low`` and ``Tables.weights`` at the face's nodes, from
        which the DoFs of the fit's basis are recovered.
        """
        gradient, offset = gradient_projection(face, scheme.degree), face.basis.centre - centre
        tests, fit = face.area * face.projection[:, : gradient.shape[2]], fit_dofs(*slots, scheme)
        return cls(gradient, tests, weighted_tests, fit, face.normal, offset, perpendicular)

    def load(self, _: object, cell: CellState) -> Float[Array, "nodes 3"]:
        """Return the load of the cell's polynomial fit to the velocity.

        With the velocity's own DoFs, this term would outweigh the stabilisation of a cell with many
        nodes and make the equations indefinite.
        """
        viscosities = (term.viscosity_at(cell.flow, self.offset) for term in cell.terms)
        viscosity = sum(nu.astype(self.tests.dtype) for nu in viscosities if nu is not None)
        tests = viscosity * self.tests + (0 if self.weighted_tests is None else self.weighted_tests)
        return self._gradient_load(self.fit @ cell.projections.fit.T, tests)

    def _gradient_load(
        self, values: Float[Array, "nodes 3"], tests: Array
    ) -> Float[Array, "nodes 3"]:
        """Return ∫ ν (∇uᵀ n)·φ, given the DoFs ``values`` of u, and ∫ ν φ m as ``tests``.

        Where div u = 0, ∇uᵀ n is ∇ₜ(u·n) - n divₜ u, which needs only tangential derivatives. On an
        opening that is perpendicular to a curved slip wall, u crosses the rim only because of the
        error in the wall's normals. There the second part is integrated by parts, and the rim's
        term is dropped.
        """
        gradient = jnp.einsum("ni,nja->ija", values, self.gradient)
        divergence = jnp.where(
            self.perpendicular,
            -jnp.einsum("nja,aj->n", self.gradient, tests.T @ values),
            tests @ jnp.trace(gradient),
        )
        shear = tests @ jnp.tensordot(self.normal, gradient, 1).T
        return shear - divergence[:, None] * self.normal
