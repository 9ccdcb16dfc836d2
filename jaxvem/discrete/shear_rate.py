"""A typical shear rate, guessed from a problem's data before it is solved.

It gives a shear-dependent fluid the viscosity that continuation starts from and that residuals are
weighed with. It has the problem's own units, so that no result depends on them.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxvem.arrays.types import Scalar
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.element.face import Face

# The logarithm of a rate lies within this of zero, and is bisected this often.
WIDEST_LOGARITHM, BISECTIONS = 70.0, 45


def typical_rate(
    viscosity: Callable[[Scalar], Scalar],
    faces: Face,
    marks: BoundaryMarks,
    speed: Scalar,
    volume: Scalar,
    load: Scalar,
) -> Scalar:
    """Return the larger of the wall shear rates that this ``speed`` and total ``load`` give."""
    wall_area = jnp.maximum(faces.area @ marks.holds_tangential, volume ** (2 / 3))
    stress = load / wall_area

    def halve(_: Array, bounds: Float[Array, "2"]) -> Float[Array, "2"]:
        rate = jnp.exp(middle := bounds.mean())
        return bounds.at[(viscosity(rate) * rate > stress).astype(int)].set(middle)

    bounds = lax.fori_loop(0, BISECTIONS, halve, WIDEST_LOGARITHM * jnp.array([-1.0, 1.0]))
    by_stress = jnp.where(stress > 0, jnp.exp(bounds[0]), 0)
    rate = jnp.maximum(speed * wall_area / volume / 2, by_stress)
    return jnp.where(rate > 0, rate, 1)
