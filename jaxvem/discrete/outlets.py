"""The boundary term of the do-nothing condition.

The weak form has the stress 2ν ε(u), whose natural condition would bend a developed flow at an
outlet. Taking ∫ ν (∇uᵀ n)·v away leaves ν ∂u/∂n - p n, which such a flow satisfies.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.types import Scalar
from jaxvem.discrete.face_terms import CellState, Physics
from jaxvem.element.face import Face, gradient_projection
from jaxvem.element.projections import fit_dofs, project
from jaxvem.element.scheme import Scheme


class Outlet(NamedTuple):
    """The tables of one face."""

    gradient: Float[Array, "nodes 3 lower"]  # Π⁰ₖ₋₁ of the tangential gradient of each φ
    tests: Float[Array, "nodes lower"]  # ∫ ν φ m, without ν if that depends on the flow
    fit: Float[Array, "nodes n"]  # the DoFs of the basis of its cell's fit
    normal: Float[Array, "3"]
    offset: Float[Array, "3"]  # of its middle from its cell's
    square: Bool[Array, ""]  # its opening is square to a curved slip wall

    @classmethod
    def of(
        cls,
        face: Face,
        centre: Float[Array, "3"],
        viscosity: Scalar | Float[Array, "nodes lower"],
        square: Bool[Array, ""],
        slots: tuple[Float[Array, "nodes columns"], Float[Array, " nodes"]],
        scheme: Scheme,
    ) -> "Outlet":
        """Tabulate a face, given its cell's centre and the cell's tables at the face's slots.

        ``viscosity`` is a constant, or else ``tests`` already.
        """
        gradient, tests = gradient_projection(face, scheme.degree), viscosity
        if viscosity.ndim == 0:
            tests = face.area * viscosity * face.projection[:, : gradient.shape[2]]
        offset = face.basis.centre - centre
        return cls(gradient, tests, fit_dofs(*slots, scheme), face.normal, offset, square)

    def load(self, _: object, cell: CellState, physics: Physics) -> Float[Array, "nodes 3"]:
        """Return the load of the cell's polynomial fit to the velocity.

        With the velocity's own DoFs, this term would outweigh the stabilisation of a cell with many
        nodes and make the equations indefinite.
        """
        convection, rheology, scheme = physics
        u = project(cell.cell, None, cell.features._replace(high=None), scheme)
        load = self._load_of(self.fit @ u.fit.T)
        if rheology is None:
            return load
        strain = (u.gradient + u.gradient.swapaxes(0, 1)) / cell.material.size
        thinning = cell.material.thinning(rheology, convection)
        return load * thinning.at(cell.enhancement, strain, self.offset, scheme.degree)

    def _load_of(self, values: Float[Array, "nodes 3"]) -> Float[Array, "nodes 3"]:
        """Return ∫ ν (∇uᵀ n)·φ. Where div u = 0, ∇uᵀ n is ∇ₜ(u·n) - n divₜ u, which a face knows.

        Where only the facets of a slip wall let u cross the opening's rim, the second part is
        integrated by parts, without the rim's term.
        """
        gradient = jnp.einsum("ni,nja->ija", values, self.gradient)
        spreading = jnp.where(
            self.square,
            -jnp.einsum("nja,aj->n", self.gradient, self.tests.T @ values),
            self.tests @ jnp.trace(gradient),
        )
        shear = self.tests @ jnp.tensordot(self.normal, gradient, 1).T
        return shear - spreading[:, None] * self.normal
