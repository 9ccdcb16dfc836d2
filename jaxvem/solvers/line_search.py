"""This module backtracks along a Newton step until the residual has decreased enough."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxvem.arrays.types import Scalar, Vector

# Armijo's rule: a step must achieve this fraction of the decrease that the linear model predicts.
SUFFICIENT_DECREASE = 0.01
# Rather than take a step shorter than this, the continuation retreats.
SHORTEST_STEP = 0.2
# A step on a linear problem is exact, so one that cannot halve the residual has met round-off.
LINEAR_DECREASE = 0.5


class LineSearch(NamedTuple):
    """This holds the point to evaluate next, and the step that leads to it."""

    point: Vector
    origin: Vector
    origin_norm: Scalar  # the norm of the residual at the origin
    length: Scalar  # 1 for a full step, and 0 for a point that no step led to

    @classmethod
    def at(cls, point: Vector) -> "LineSearch":
        """Return the state at a point that was not reached by a step, such as a starting point."""
        zero = jnp.zeros((), point.dtype)
        return cls(point, origin=point, origin_norm=zero, length=zero)

    @property
    def on_trial(self) -> Bool[Array, ""]:
        """Tell whether the point is the end of a step that has yet to be accepted."""
        return self.length > 0

    @property
    def can_shorten(self) -> Bool[Array, ""]:
        """Tell whether half of the step would still be longer than SHORTEST_STEP."""
        return self.length / 2 > SHORTEST_STEP

    def accepts(self, norm: Scalar, linear: bool) -> Bool[Array, ""]:
        """Tell whether the point is acceptable, given the norm of its residual."""
        factor = LINEAR_DECREASE if linear else 1 - SUFFICIENT_DECREASE * self.length
        return jnp.where(self.on_trial, norm <= factor * self.origin_norm, jnp.isfinite(norm))

    def take_step(self, step: Vector, norm: Scalar) -> "LineSearch":
        """Accept the point, whose residual has this norm, and try a full step from it."""
        return LineSearch(self.point + step, self.point, norm, length=jnp.ones_like(norm))

    def shorten(self) -> "LineSearch":
        """Halve the step."""
        return self._replace(point=(self.origin + self.point) / 2, length=self.length / 2)
