"""How exactly each Newton step's linear problem is solved."""

import jax.numpy as jnp

from jaxvem.arrays.types import Scalar

# Forcing terms: the share of the residual that a linear solve may leave.
LOOSEST_FORCING, FIRST_FORCING = 0.1, 0.01
# A step with only part of the Jacobian gains little more than this, however exactly it is solved.
PICARD_FORCING = 0.2
# A linear solve that would end within this factor of the goal goes all the way instead.
WITHIN_REACH = 30


def forcing_term(norm: Scalar, last_norm: Scalar, rest_norm: Scalar) -> Scalar:
    """Eisenstat and Walker's choice: as exact as the last step showed the model to be.

    Where no step led here, ``last_norm`` is zero and the distance from rest serves instead.
    """
    term = jnp.where(last_norm > 0, (norm / last_norm) ** 2, norm / rest_norm)
    return jnp.minimum(term, LOOSEST_FORCING)


def linear_target(wanted: Scalar | float, goal: Scalar, aim: Scalar) -> Scalar:
    """The last solve aims at a share of Newton's ``goal``, which leaves room for polishing."""
    return jnp.where(wanted < WITHIN_REACH * goal, aim * goal, wanted)
