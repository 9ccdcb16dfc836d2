"""This module holds the description of a Jacobian that linear solvers and preconditioners share."""

from typing import NamedTuple

from jaxvem.arrays.types import Map, Scalar, Vector

# The continuation parameter, and the fraction of Newton's linearisation as opposed to Picard's.
Stage = tuple[Scalar | float, Scalar | float]

TRUE_PROBLEM: Stage = (1.0, 1.0)


class Jacobian(NamedTuple):
    """The Jacobian at the point ``x`` and at one stage of the continuation, or its transpose."""

    x: Vector
    stage: Stage
    apply: Map
    transposed: bool = False
