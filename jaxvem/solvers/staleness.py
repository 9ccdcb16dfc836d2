"""This module decides when a preconditioner from an earlier Newton step should be rebuilt."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.solvers.gmres import LinearResult

# The digits gained by a solve are clipped to this range, so that its cost per digit is finite.
DIGITS_RANGE = (0.1, 16)


class Age(NamedTuple):
    """This records how the preconditioner has performed since its set-up."""

    steps: Int[Array, ""]
    fresh_cost: Scalar  # the iterations per digit in its first solve
    wasted: Scalar  # the iterations in excess of that rate, in all later solves
    needs_rebuild: Bool[Array, ""]

    @classmethod
    def new(cls) -> "Age":
        """Return the record of a preconditioner that has just been set up."""
        zero = jnp.zeros(())
        return cls(steps=jnp.int32(0), fresh_cost=zero, wasted=zero, needs_rebuild=jnp.array(False))

    def record(self, result: LinearResult, norm: Scalar, lifetime: Int[AnyArray, ""]) -> "Age":
        """Record a linear solve that started from the residual norm ``norm``.

        The preconditioner needs rebuilding once a solve stalls, or once it has wasted ``lifetime``
        iterations, which take as long as a new set-up.
        """
        digits = jnp.clip(jnp.log10(norm / result.residual), *DIGITS_RANGE)
        fresh_cost = jnp.where(self.steps == 0, result.iterations / digits, self.fresh_cost)
        wasted = self.wasted + jnp.maximum(0, result.iterations - fresh_cost * digits)
        return Age(self.steps + 1, fresh_cost, wasted, result.stalled | (wasted >= lifetime))
