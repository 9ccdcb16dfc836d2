"""The boundary term of the do-nothing condition.

The weak form has the stress 2ν ε(u), whose natural condition would bend a developed flow at an
outlet. Taking ∫ ν (∇uᵀ n)·v away leaves ν ∂u/∂n - p n, which such a flow satisfies.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxvem.element.face import Face, gradient_projection
from jaxvem.element.forms import CellState
from jaxvem.element.projections import fit_dofs
from jaxvem.element.scheme import Scheme


class Outlet(NamedTuple):
    """The tables of one face."""

    gradient: Float[Array, "nodes 3 lower"]  # Π⁰ₖ₋₁ of the tangential gradient of each φ
    tests: Float[Array, "nodes lower"]  # ∫ φ m, for each node's φ and each basis function m
    weighted_tests: Float[Array, "nodes lower"] | None  # ∫ ν φ m, if ν is a function of the point
    fit: Float[Array, "nodes n"]  # the DoFs of the basis of its cell's fit
    normal: Float[Array, "3"]
    offset: Float[Array, "3"]  # of its middle from its cell's
    square: Bool[Array, ""]  # its opening is square to a curved slip wall

    @classmethod
    def of(
        cls,
        face: Face,
        centre: Float[Array, "3"],
        weighted_tests: Float[Array, "nodes lower"] | None,
        square: Bool[Array, ""],
        slots: tuple[Float[Array, "nodes columns"], Float[Array, " nodes"]],
        scheme: Scheme,
    ) -> "Outlet":
        """Tabulate a face, given its cell's centre and the cell's tables at the face's slots."""
        gradient, offset = gradient_projection(face, scheme.degree), face.basis.centre - centre
        tests, fit = face.area * face.projection[:, : gradient.shape[2]], fit_dofs(*slots, scheme)
        return cls(gradient, tests, weighted_tests, fit, face.normal, offset, square)

    def load(self, _: object, cell: CellState) -> Float[Array, "nodes 3"]:
        """Return the load of the cell's polynomial fit to the velocity.

        With the velocity's own DoFs, this term would outweigh the stabilisation of a cell with many
        nodes and make the equations indefinite.
        """
        viscosities = (term.viscosity_at(cell.flow, self.offset) for term in cell.terms)
        viscosity = sum(one.astype(self.tests.dtype) for one in viscosities if one is not None)
        tests = viscosity * self.tests + (0 if self.weighted_tests is None else self.weighted_tests)
        return self._load_of(self.fit @ cell.projections.fit.T, tests)

    def _load_of(self, values: Float[Array, "nodes 3"], tests: Array) -> Float[Array, "nodes 3"]:
        """Return ∫ ν (∇uᵀ n)·φ. Where div u = 0, ∇uᵀ n is ∇ₜ(u·n) - n divₜ u, which a face knows.

        Where only the facets of a slip wall let u cross the opening's rim, the second part is
        integrated by parts, without the rim's term.
        """
        gradient = jnp.einsum("ni,nja->ija", values, self.gradient)
        spreading = jnp.where(
            self.square,
            -jnp.einsum("nja,aj->n", self.gradient, tests.T @ values),
            tests @ jnp.trace(gradient),
        )
        shear = tests @ jnp.tensordot(self.normal, gradient, 1).T
        return shear - spreading[:, None] * self.normal
