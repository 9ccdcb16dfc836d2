"""The friction of a slip wall: the traction -friction · u."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxvem.arrays.types import Scalar
from jaxvem.element.face import Face


class Friction(NamedTuple):
    """The tables of one face."""

    projection: Float[Array, "nodes n"]  # as in ``Face``
    factor: Scalar  # the friction times the area
    diagonal: Float[Array, " nodes"]  # the absolute row sums of the matrix, which bound it

    @classmethod
    def of(cls, face: Face, friction: Scalar) -> "Friction":
        factor, gram = friction * face.area, face.projection @ face.projection.T
        return cls(face.projection, factor, abs(factor * gram).sum(axis=1))

    def divided_by(self, scale: Scalar) -> "Friction":
        return self._replace(factor=self.factor / scale, diagonal=self.diagonal / scale)

    def load(self, velocity: Float[Array, "nodes 3"], _: object) -> Float[Array, "nodes 3"]:
        return -self.factor * self.projection @ (self.projection.T @ velocity)
