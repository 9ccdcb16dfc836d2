"""Continuation: from the linear problem, at the parameter 0, to the real one at 1, in stages."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxvem.arrays.types import Scalar, Vector

# A stage before the last only has to come near enough for the next to start from it.
STAGE_REDUCTION = 0.1
# A stage is too long if Newton takes this many steps and is still far from its solution.
STAGE_STEPS = 12
NEARLY_SOLVED = 1e-3
# Increments grow after a success and shrink after a failure. Unequal factors avoid a cycle.
GROWTH, SHRINKAGE = 2, 3
# Increments this small mean a turning point, or no steady flow.
SMALLEST_INCREMENT = 1e-4
# Newton's steps are wild, and hard to solve for, from a residual above this share of that at rest.
# A stage that starts there takes Picard's step, and gains this share of Newton's with each further.
FAR, NEWTON_SHARE_GAIN = 0.2, 0.35
# With this as the last solved parameter, the first success goes straight on to 1.
NOTHING_SOLVED = -1


class Stage(NamedTuple):
    parameter: Scalar
    solved: Scalar  # the parameter of the last stage that succeeded
    solution: Vector  # of that stage
    first_norm: Scalar  # of this stage's residual, before its first step
    steps: Int[Array, ""]
    newton_share: Scalar  # of its next step: 0 for Picard's linearisation and 1 for Newton's

    @classmethod
    def first(cls, rest: Vector) -> "Stage":
        zero = jnp.zeros((), rest.dtype)
        return cls(
            zero,
            zero + NOTHING_SOLVED,
            rest,
            first_norm=zero,
            steps=jnp.int32(0),
            newton_share=zero + 1,
        )

    def measured(self, norm: Scalar) -> "Stage":
        """With its first residual, if this is it."""
        return self._replace(first_norm=jnp.where(self.steps == 0, norm, self.first_norm))

    def starts_far(self, rest_norm: Scalar) -> Bool[Array, ""]:
        """Whether its first step should be Picard's, and is not yet."""
        is_far = (self.parameter > 0) & (self.first_norm > FAR * rest_norm)
        return is_far & (self.steps == 0) & (self.newton_share > 0)

    def by_picard(self) -> "Stage":
        return self._replace(newton_share=0 * self.newton_share)

    def after(self, stepped: Bool[Array, ""]) -> "Stage":
        newton_share = jnp.minimum(1, self.newton_share + stepped * NEWTON_SHARE_GAIN)
        return self._replace(steps=self.steps + stepped, newton_share=newton_share)

    def _at(self, parameter: Scalar) -> "Stage":
        newton_share = jnp.ones_like(self.newton_share)
        return self._replace(parameter=parameter, steps=jnp.int32(0), newton_share=newton_share)

    @property
    def target(self) -> Scalar:
        return STAGE_REDUCTION * self.first_norm

    def is_nearly_solved(self, norm: Scalar) -> Bool[Array, ""]:
        return norm < NEARLY_SOLVED * self.first_norm

    def is_too_long(self, norm: Scalar) -> Bool[Array, ""]:
        return (self.steps >= STAGE_STEPS) & ~self.is_nearly_solved(norm)

    @property
    def can_retreat(self) -> Bool[Array, ""]:
        return (self.parameter > 0) & (self.parameter - self.solved >= SMALLEST_INCREMENT)

    def advanced(self, solution: Vector) -> "Stage":
        parameter = jnp.minimum(1, self.parameter + GROWTH * (self.parameter - self.solved))
        return self._at(parameter)._replace(solved=self.parameter, solution=solution)

    def retreated(self) -> "Stage":
        """A stage nearer to the last one that succeeded; without one, the linear problem."""
        nearer = self.solved + (self.parameter - self.solved) / SHRINKAGE
        parameter = jnp.where(self.solved == NOTHING_SOLVED, 0, nearer)
        return self._at(parameter)
