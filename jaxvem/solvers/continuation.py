"""This module continues in stages from the linear problem, at parameter 0, to the full one at 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxvem.arrays.types import Scalar, Vector

# A stage before the last need only reduce its residual by this factor, to start the next.
STAGE_REDUCTION = 0.1
# A stage is abandoned after this many Newton steps, unless its residual has fallen by the factor
# below.
STAGE_STEPS = 12
NEARLY_SOLVED = 1e-3
# Increments grow after a success and shrink after a failure. Unequal factors avoid a cycle.
GROWTH, SHRINKAGE = 2, 3
# Increments this small mean a turning point, or no steady flow.
SMALLEST_INCREMENT = 1e-4
# Newton's steps are erratic and hard to solve for if the residual exceeds FAR times that at rest. A
# stage that starts there takes a Picard step, then raises Newton's weight by the increment in each
# further step.
FAR, WEIGHT_INCREMENT = 0.2, 0.35
# A scaled start aims at this many times the solution. From above, Newton's steps on a convex drag
# need no line search, but from far below they overshoot.
START_MARGIN = 2
# With this as the last solved parameter, the first success goes straight on to 1.
NOTHING_SOLVED = -1


class Stage(NamedTuple):
    """A stage is the attempt to solve the equations at one value of the continuation parameter."""

    parameter: Scalar
    solved: Scalar  # the parameter of the last stage that succeeded
    solution: Vector  # the solution of that stage
    first_norm: Scalar  # the norm of this stage's residual before its first step
    steps: Int[Array, ""]
    newton_weight: Scalar  # 0 if the next step uses Picard's linearisation, and 1 for Newton's

    @classmethod
    def first(cls, rest: Vector) -> "Stage":
        """Return the stage of the linear problem, where ``rest`` is the fluid at rest."""
        zero = jnp.zeros((), rest.dtype)
        solved, steps = zero + NOTHING_SOLVED, jnp.int32(0)
        return cls(zero, solved, rest, first_norm=zero, steps=steps, newton_weight=zero + 1)

    def record_norm(self, norm: Scalar) -> "Stage":
        """Record the norm of the residual as the stage's first, if no step has been taken yet."""
        return self._replace(first_norm=jnp.where(self.steps == 0, norm, self.first_norm))

    def starts_far(self, rest_norm: Scalar) -> Bool[Array, ""]:
        """Tell whether the stage should switch to Picard's linearisation for its first step."""
        is_far = (self.parameter > 0) & (self.first_norm > FAR * rest_norm)
        return is_far & (self.steps == 0) & (self.newton_weight > 0)

    def start_scale(self, rest_norm: Scalar) -> Scalar:
        """Return the factor by which to scale the linear problem's solution x₀, to start from it.

        A quadratic drag of norm r at x₀ has the norm s² r at s x₀. It balances a load of the norm
        r₀ where s = √(r₀ / r). Each Newton step from x₀ would only halve the excess. The factor
        is 1 unless this stage goes from the linear problem to the full one.
        """
        factor = START_MARGIN * jnp.sqrt(rest_norm / self.first_norm)
        return jnp.where((self.solved == 0) & (self.parameter == 1), factor, 1)

    def use_picard(self) -> "Stage":
        """Return the stage with Picard's linearisation for its next step."""
        return self._replace(newton_weight=0 * self.newton_weight)

    def record_step(self, stepped: Bool[Array, ""]) -> "Stage":
        """If a step was taken, count it and move the linearisation towards Newton's."""
        newton_weight = jnp.minimum(1, self.newton_weight + stepped * WEIGHT_INCREMENT)
        return self._replace(steps=self.steps + stepped, newton_weight=newton_weight)

    def _restart_at(self, parameter: Scalar) -> "Stage":
        """Return a new stage at this parameter, with the same last solution."""
        newton_weight = jnp.ones_like(self.newton_weight)
        return self._replace(parameter=parameter, steps=jnp.int32(0), newton_weight=newton_weight)

    @property
    def target(self) -> Scalar:
        """Return the residual norm at which an intermediate stage counts as solved."""
        return STAGE_REDUCTION * self.first_norm

    def is_nearly_solved(self, norm: Scalar) -> Bool[Array, ""]:
        """Tell whether the residual has fallen below NEARLY_SOLVED times the stage's first."""
        return norm < NEARLY_SOLVED * self.first_norm

    def is_too_long(self, norm: Scalar) -> Bool[Array, ""]:
        """Tell whether the stage has used up its steps while still far from its solution."""
        return (self.steps >= STAGE_STEPS) & ~self.is_nearly_solved(norm)

    @property
    def can_retreat(self) -> Bool[Array, ""]:
        """Tell whether there is room for a stage between the last solved one and this one."""
        return (self.parameter > 0) & (self.parameter - self.solved >= SMALLEST_INCREMENT)

    def advance(self, solution: Vector) -> "Stage":
        """Accept this stage's solution, and return the next stage, with a larger increment."""
        parameter = jnp.minimum(1, self.parameter + GROWTH * (self.parameter - self.solved))
        return self._restart_at(parameter)._replace(solved=self.parameter, solution=solution)

    def retreat(self) -> "Stage":
        """Return a stage nearer to the last solved one, or the linear problem if there is none."""
        nearer = self.solved + (self.parameter - self.solved) / SHRINKAGE
        return self._restart_at(jnp.where(self.solved == NOTHING_SOLVED, 0, nearer))
