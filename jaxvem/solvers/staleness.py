"""When a costly preconditioner, kept from an earlier Newton step, should be set up afresh."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.solvers.gmres import LinearResult

# The digits that a linear solve is credited with, so that its cost for each is finite.
DIGITS_RANGE = (0.1, 16)


class Age(NamedTuple):
    """The use that the preconditioner has had since its set-up."""

    steps: Int[Array, ""]
    fresh_cost: Scalar  # of its first solve: iterations for each digit
    wasted: Scalar  # iterations beyond that cost, in the solves since
    worn_out: Bool[Array, ""]

    @classmethod
    def new(cls) -> "Age":
        zero = jnp.zeros(())
        return cls(steps=jnp.int32(0), fresh_cost=zero, wasted=zero, worn_out=jnp.array(False))

    def after(self, result: LinearResult, norm: Scalar, lifetime: Int[AnyArray, ""]) -> "Age":
        """It is worn out once it has wasted as much time as a new set-up would take."""
        digits = jnp.clip(jnp.log10(norm / result.residual), *DIGITS_RANGE)
        fresh_cost = jnp.where(self.steps == 0, result.iterations / digits, self.fresh_cost)
        wasted = self.wasted + jnp.maximum(0, result.iterations - fresh_cost * digits)
        return Age(self.steps + 1, fresh_cost, wasted, result.stalled | (wasted >= lifetime))
