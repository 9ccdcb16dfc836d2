"""This module stabilises the fluid that enters through an opening.

The do-nothing condition does not control the momentum that such fluid brings, and the equations are
then unstable. So the opening gets an upwind flux, the traction

    t = ρ min(u·n, 0) (u - w),

with the upstream velocity w. That is the part of the cell's polynomial velocity which does not vary
along n, so t vanishes for a fully developed flow. At the end of a duct, w is also normal to the
opening. If a condition has its own coefficient β, the traction is the classical β ρ min(u·n, 0) u
instead. In a rotating frame, u·n is relative to the mesh.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.linalg import orthonormaliser
from jaxvem.arrays.types import Scalar
from jaxvem.element.face import Face, face_rule
from jaxvem.element.forms import CellState
from jaxvem.polynomials.basis import Basis
from jaxvem.polynomials.monomials import derivatives


class Backflow(NamedTuple):
    """This class holds the tables of the backflow traction on one face."""

    projection: Float[Array, "nodes face_n"]  # the L2 projection, as in ``Face``
    developed: Float[Array, "face_n n"]  # the trace of the cell's basis, less its variation along n
    values: Float[Array, "points face_n"]  # the face's basis at its quadrature points
    offsets: Float[Array, "points 3"]  # the offsets of those points from the cell's centre
    weights: Float[Array, " points"]  # the quadrature weights, times ρ β
    normal: Float[Array, "3"]
    upstream: Float[Array, "3 3"]  # the projector onto the components that w has

    @classmethod
    def of(
        cls,
        face: Face,
        coefficient: Scalar,
        upwind: Bool[Array, ""],
        duct_end: Bool[Array, ""],
        basis: Basis,
        degree: int,
    ) -> "Backflow":
        """Tabulate one face.

        ``coefficient`` is ρ β, and ``basis`` is that of the face's cell. Without ``upwind``, w is
        zero, which gives the classical traction. With ``duct_end``, w is along the normal.
        """
        offsets, weights = face_rule(face.corners, face.normal, 2 * degree)
        in_cell = basis.values(face.offsets + face.basis.centre - basis.centre, degree)
        return cls(
            projection=face.projection,
            developed=face.tests.T @ in_cell @ _developed_part(basis, face.normal, degree),
            values=face.basis.values(offsets, degree),
            offsets=offsets + face.basis.centre - basis.centre,
            weights=weights * coefficient,
            normal=face.normal,
            upstream=jnp.where(duct_end, jnp.outer(face.normal, face.normal), np.eye(3)) * upwind,
        )

    def load(self, velocity: Float[Array, "nodes 3"], cell: CellState) -> Float[Array, "nodes 3"]:
        """Return ∫ t·v at the face's nodes, given the velocity's DoFs at those nodes."""
        on_face, stage = self.projection.T @ velocity, cell.flow.continuation
        mesh = sum(term.mesh_velocity(cell.flow, self.offsets) for term in cell.terms)
        outward = stage.parameter * ((self.values @ stage.lag(on_face) - mesh) @ self.normal)
        jump = self.values @ (on_face - self.developed @ (self.upstream @ cell.flow.velocity).T)
        tractions = (self.weights * jnp.where(outward < 0, outward, 0))[:, None] * jump
        return self.projection @ (self.values.T @ tractions)


def _developed_part(basis: Basis, normal: Float[Array, "3"], degree: int) -> Float[Array, "n n"]:
    """Return the L2 projection onto a cell's polynomials that are constant along ``normal``.

    Row a of the matrix D, which is ``d_dn``, holds the monomial coefficients of the derivative of
    basis function a along the normal. Those polynomials have coefficients c with Dᵀ c = 0, so the
    projection is I - D (Dᵀ D)⁻¹ Dᵀ.
    """
    d_dn = basis.coefficients @ jnp.tensordot(basis.whitening @ normal, derivatives(degree), 1)
    varying = orthonormaliser(d_dn.T @ d_dn) @ d_dn.T
    return jnp.eye(len(d_dn)) - varying.T @ varying
