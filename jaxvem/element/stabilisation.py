"""The weights of the stabilisation, which gives an energy to what the projections cannot see.

The default has two terms. One penalises the DoFs of v - Πv, as the paper's recipes do. The other
penalises Π⁰ₖv - Πv, and acts on stretched cells. There a small velocity across the cell implies
a large one along it, since div v is given. The load and the convective term see that large
velocity through Π⁰ₖv, and no weight on the DoFs can restrain it without locking the element. It
also acts where a flow changes much within a cell, as where it meets a sharp body.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.arrays.linalg import inverse_3x3
from jaxvem.element.scheme import Scheme

# The least weight of a node is this over the cell's number of nodes: 1 for the corners of a cube.
LEAST_WEIGHT = 8
# A stretched cell is stabilised with this share of its stiffness across its thickness. The whole of
# it would lock flows that vary only along the cell; none of it leaves hourglass modes.
STRETCH_SHARE = 0.01
# Weights of |ū| h and α h² beside 2ν. Without the first, Newton diverges at high Péclet numbers.
CONVECTIVE_SHARE = 0.2
BRINKMAN_SHARE = 0.02
# The same in the mass matrix. With α's weight, short steps take 1.5 times the iterations.
INERTIA_SHARE = 0.1
# The share of that stiffness for Π⁰ₖv - Πv. More locks a flow along the cell. With less, the load
# of a lubrication flow excites the hourglass modes.
VISCOUS_MOMENT_SHARE = 0.1
# The weight of Π⁰ₖv - Πv against convection, on a very stretched cell. Half of it is the least
# with which Newton converges in an under-resolved boundary layer.
CONVECTIVE_MOMENT_WEIGHT = 10
# The same on any cell, against ρ |∇u|. Half of it is the least with which Newton converges at an
# under-resolved stagnation point, where (∇u) Π⁰ₖv·Π⁰ₖv is negative.
STRAIN_MOMENT_WEIGHT = 1


class Stretch(NamedTuple):
    """How far a cell is from round."""

    to_round: Float[Array, "3 3"]  # maps area vectors to those of a round cell of equal volume
    stiffness: Float[Array, ""]  # mean of (size / width)² over the principal axes; 1 if round


def cell_stretch(whitening: Float[Array, "3 3"]) -> Stretch:
    """``whitening`` is the triangular map under which the cell's inertia tensor is the identity."""
    rounding = whitening / jnp.cbrt(jnp.prod(jnp.diagonal(whitening)))
    return Stretch(inverse_3x3(rounding).T, (rounding**2).sum() / 3)


def node_energy(squares: Float[Array, "3 3"], stretch: Stretch) -> Float[Array, ""]:
    """The default dᵢ, from M Mᵀ, where M holds a node's boundary moments ∫ φ nⱼ m.

    On a round cell it is the mean diagonal of the ε:ε consistency matrix, less the part that comes
    through the interior of the cell. On a flat cell that part grows as the aspect ratio cubed.
    """
    as_if_round = stretch.to_round.T @ stretch.to_round
    metric = (1 - STRETCH_SHARE) * as_if_round + STRETCH_SHARE * np.eye(3)
    return 2 / 3 * squares.ravel() @ metric.ravel()


def dof_weights(
    energy: Float[Array, "*dofs"], floor: Float[Array, "*dofs"], scheme: Scheme
) -> Float[Array, "*dofs"]:
    """sᵢ from dᵢ. In the paper's recipes the floor is the cell's diameter."""
    if scheme.stabilisation == "smooth":
        return jnp.sqrt(floor**2 + energy**2)
    return jnp.maximum(floor, energy if scheme.stabilisation == "d-recipe" else 0 * energy)


def moment_weight(
    stiffness: Float[Array, ""], at_rest: Float[Array, ""], scale: Float[Array, ""]
) -> Float[Array, ""]:
    """The weight of the mean square of Π⁰ₖv - Πv. It vanishes on a round cell.

    ``scale`` is the factor of the whole stabilisation, and ``at_rest`` that without convection.
    """
    viscous = VISCOUS_MOMENT_SHARE * (stiffness - 1) * at_rest
    convective = CONVECTIVE_MOMENT_WEIGHT * (1 - 1 / stiffness) ** 2 * (scale - at_rest)
    return viscous + convective


def strain_weight(
    at_rest: Float[Array, ""], gradient: Float[Array, "3 3 lower"]
) -> Float[Array, ""]:
    """What convection adds to that weight. ``gradient`` is ρ h³ ∇u."""
    return STRAIN_MOMENT_WEIGHT * (jnp.sqrt(at_rest**2 + (gradient**2).sum()) - at_rest)
