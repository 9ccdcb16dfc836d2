"""This module chooses how accurately the linear problem of each Newton step is solved."""

import jax.numpy as jnp

from jaxvem.arrays.types import Scalar

# A forcing term is the fraction of the residual that a linear solve may leave.
MAX_FORCING, FIRST_FORCING = 0.1, 0.01
# A Picard step reduces the residual by little more than this, however accurately it is solved.
PICARD_FORCING = 0.2
# A linear solve that would end within this factor of the goal goes all the way instead.
WITHIN_REACH = 30


def forcing_term(norm: Scalar, last_norm: Scalar, rest_norm: Scalar) -> Scalar:
    """Return Eisenstat and Walker's forcing term (norm / last_norm)², up to a limit.

    If no step led to this point, ``last_norm`` is zero and norm / rest_norm is used instead.

    These are the norms of the residual now, before the last step, and for the fluid at rest.
    """
    term = jnp.where(last_norm > 0, (norm / last_norm) ** 2, norm / rest_norm)
    return jnp.minimum(term, MAX_FORCING)


def linear_target(wanted: Scalar | float, goal: Scalar, aim: Scalar) -> Scalar:
    """Return the residual norm at which a linear solve stops.

    It is ``wanted``, unless that is close to Newton's ``goal``. Then it is the fraction ``aim`` of
    the goal, which leaves a margin for the final correction of the fluxes.
    """
    return jnp.where(wanted < WITHIN_REACH * goal, aim * goal, wanted)
