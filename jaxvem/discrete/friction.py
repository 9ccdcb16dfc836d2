"""This module defines the friction of a Navier slip wall, the traction t = -friction · u."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxvem.arrays.types import Scalar
from jaxvem.element.face import Face


class Friction(NamedTuple):
    """This class holds the tables of the friction on one face."""

    projection: Float[Array, "nodes n"]  # the L2 projection, as in ``Face``
    factor: Scalar  # the friction times the area
    diagonal: Float[Array, " nodes"]  # the matrix's absolute row sums, an upper bound on it

    @classmethod
    def of(cls, face: Face, friction: Scalar) -> "Friction":
        """Tabulate one face, given its friction coefficient."""
        factor, gram = friction * face.area, face.projection @ face.projection.T
        return cls(face.projection, factor, abs(factor * gram).sum(axis=1))

    def divided_by(self, scale: Scalar) -> "Friction":
        """Return the tables of the same term divided by ``scale``.

        The smoother needs them, since it divides its whole operator by a typical cell's scale.
        """
        return self._replace(factor=self.factor / scale, diagonal=self.diagonal / scale)

    def load(self, velocity: Float[Array, "nodes 3"], _: object) -> Float[Array, "nodes 3"]:
        """Return -∫ friction Π⁰ₖu·Π⁰ₖv at the face's nodes."""
        return -self.factor * self.projection @ (self.projection.T @ velocity)
