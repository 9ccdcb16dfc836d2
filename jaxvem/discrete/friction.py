"""This module defines the friction of a Navier slip wall, the traction t = -friction · u."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvem.arrays.types import Scalar
from jaxvem.element.face import Face
from jaxvem.element.surface import Surface


def true_area(face: Face, surface: Surface) -> Scalar:
    """Return the area of a face's image on the true wall, which is ∫ cos θ (1 + d div n).

    Here n is the wall's normal, θ the face's tilt from it and d the distance along it.
    """

    def project(point: Float[Array, "3"]) -> tuple[Array, tuple[Array, Array]]:
        """Return the normal near a point, and then again with the offset to the wall."""
        (normal,), (offset,) = surface.project(point[None], face.normal)
        return normal, (normal, offset)

    slopes, (normal, _) = jax.jacfwd(project, has_aux=True)(face.basis.centre + face.centroid)
    offset = face.tests[:, 0] @ surface.project(face.basis.centre + face.offsets, face.normal)[1]
    ratio = normal @ face.normal * (1 + offset @ normal * jnp.trace(slopes))
    return face.area * jnp.maximum(ratio, 0)


class Friction(NamedTuple):
    """This class holds the tables of the friction on one face."""

    projection: Float[Array, "nodes n"]  # the L2 projection, as in ``Face``
    factor: Scalar  # the friction times the area of the true wall
    diagonal: Float[Array, " nodes"]  # the matrix's absolute row sums, an upper bound on it

    @classmethod
    def of(cls, face: Face, surface: Surface, friction: Scalar) -> "Friction":
        """Tabulate one face, given its friction coefficient and the true wall near it."""
        factor, gram = friction * true_area(face, surface), face.projection @ face.projection.T
        return cls(face.projection, factor, abs(factor * gram).sum(axis=1))

    def divided_by(self, scale: Scalar) -> "Friction":
        """Return the tables of the same term divided by ``scale``.

        The smoother needs them, since it divides its whole operator by a typical cell's scale.
        """
        return self._replace(factor=self.factor / scale, diagonal=self.diagonal / scale)

    def load(self, velocity: Float[Array, "nodes 3"], _: object) -> Float[Array, "nodes 3"]:
        """Return -∫ friction Π⁰ₖu·Π⁰ₖv at the face's nodes."""
        return -self.factor * self.projection @ (self.projection.T @ velocity)
