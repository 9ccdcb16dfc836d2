"""Backtracking along a Newton step, until the residual has fallen."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxvem.arrays.types import Scalar, Vector

# Armijo's rule: a step must gain this share of what the linear model promises.
SUFFICIENT_DECREASE = 0.01
# A step that must be shorter than this does less than a retreat in the continuation.
SHORTEST_STEP = 0.2
# A step on a linear problem is exact, so one that cannot halve the residual has met round-off.
LINEAR_DECREASE = 0.5


class LineSearch(NamedTuple):
    """The point to try next, and the step that leads to it."""

    point: Vector
    origin: Vector
    origin_norm: Scalar  # of the residual there
    length: Scalar  # 1 for a full step, and 0 for a point that no step led to

    @classmethod
    def at(cls, point: Vector) -> "LineSearch":
        zero = jnp.zeros((), point.dtype)
        return cls(point, origin=point, origin_norm=zero, length=zero)

    @property
    def on_trial(self) -> Bool[Array, ""]:
        return self.length > 0

    @property
    def can_shorten(self) -> Bool[Array, ""]:
        return self.length / 2 > SHORTEST_STEP

    def accepts(self, norm: Scalar, linear: bool) -> Bool[Array, ""]:
        """Whether the point is good enough, given the norm of its residual."""
        share = LINEAR_DECREASE if linear else 1 - SUFFICIENT_DECREASE * self.length
        return jnp.where(self.on_trial, norm <= share * self.origin_norm, jnp.isfinite(norm))

    def stepped(self, step: Vector, norm: Scalar) -> "LineSearch":
        """Accept the point, whose residual has this norm, and try a full step from it."""
        return LineSearch(self.point + step, self.point, norm, length=jnp.ones_like(norm))

    def shortened(self) -> "LineSearch":
        return self._replace(point=(self.origin + self.point) / 2, length=self.length / 2)
