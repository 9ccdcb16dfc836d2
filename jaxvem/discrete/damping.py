"""Tractions against the velocity on a face: the friction of a slip wall, and backflow damping."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvem.arrays import AnyArray, take
from jaxvem.element.face import Face, face_rule
from jaxvem.element.forms import Convection
from jaxvem.space.operator import Slots, at_slots


class DampedFace(NamedTuple):
    values: Float[Array, "points nodes"]  # of the projection of each node's function
    weights: Float[Array, " points"]
    normal: Float[Array, "3"]
    friction: Float[Array, ""]
    backflow: Float[Array, ""]  # times the density


class Damping(NamedTuple):
    """Split arrays."""

    faces: Int[AnyArray, " faces"]  # among the boundary's
    slots: Int[AnyArray, "faces nodes"]
    tables: DampedFace

    def loads(self, slots: Slots, convection: Convection) -> Float[Array, "faces nodes 3"]:
        """∫ t·φ, for the traction t = (β ρ min(u·n, 0) - friction) u."""
        return jax.vmap(partial(_load, convection=convection))(
            self.tables, at_slots(slots, self.slots)
        )

    def friction_diagonal(self) -> Float[Array, "faces nodes"]:
        """The sums of the sizes along each row of the friction's matrix, which bound it."""
        values, weights = self.tables.values, self.tables.weights * self.tables.friction[:, None]
        return abs((values * weights[..., None]).mT @ values).sum(axis=2)


class DampingCoefficients(NamedTuple):
    """On every boundary face."""

    friction: Float[AnyArray, " faces"]
    backflow: Float[AnyArray, " faces"]


def build_damping(
    boundary: Face,
    coefficients: DampingCoefficients,
    faces: Int[AnyArray, " faces"],
    slots: Int[AnyArray, "faces nodes"],
    degree: int,
) -> Damping:
    def tables(face: Face, own: DampingCoefficients) -> DampedFace:
        offsets, weights = face_rule(face.corners, face.normal, 2 * degree)
        values = face.basis.values(offsets, degree) @ face.projection.T
        return DampedFace(values, weights, face.normal, *map(jnp.asarray, own))

    return Damping(faces, slots, jax.vmap(tables)(*take((boundary, coefficients), faces)))


def _load(
    face: DampedFace, dofs: Float[Array, "nodes 3"], convection: Convection
) -> Float[Array, "nodes 3"]:
    velocity = face.values @ dofs
    outward = convection.wind(velocity) @ face.normal
    factor = face.backflow * jnp.where(outward < 0, outward, 0) - face.friction
    return face.values.T @ ((face.weights * factor)[:, None] * velocity)
