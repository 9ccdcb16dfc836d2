"""This module estimates a typical shear rate from a problem's data, before it is solved.

The rate gives a shear-dependent fluid the viscosity that continuation starts from, and that weights
the residual. It has the problem's own units, so that no result depends on them.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxvem.arrays.types import Scalar
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.element.face import Face

# The rate's logarithm is sought between plus and minus this bound, in this many bisections.
MAX_LOGARITHM, BISECTIONS = 70.0, 45


def typical_rate(
    viscosity: Callable[[Scalar], Scalar],
    faces: Face,
    marks: BoundaryMarks,
    speed: Scalar,
    volume: Scalar,
    load: Scalar,
) -> Scalar:
    """Return the larger of two estimates of the wall shear rate γ, or 1 if both are zero.

    The first is ``speed`` over the length 2 volume / wall area. The second solves viscosity(γ) γ =
    ``load`` / wall area by bisection, where ``load`` is the total force.
    """
    # The lower bound gives a domain without no-slip walls an area of its own size.
    wall_area = jnp.maximum(faces.area @ marks.constrains_tangential, volume ** (2 / 3))
    stress = load / wall_area

    def bisect(_: Array, bounds: Float[Array, "2"]) -> Float[Array, "2"]:
        """Halve the interval of log γ that brackets the solution of ν(γ) γ = stress."""
        rate = jnp.exp(middle := bounds.mean())
        return bounds.at[(viscosity(rate) * rate > stress).astype(int)].set(middle)

    bounds = lax.fori_loop(0, BISECTIONS, bisect, MAX_LOGARITHM * jnp.array([-1.0, 1.0]))
    by_stress = jnp.where(stress > 0, jnp.exp(bounds[0]), 0)
    rate = jnp.maximum(speed * wall_area / volume / 2, by_stress)
    return jnp.where(rate > 0, rate, 1)
