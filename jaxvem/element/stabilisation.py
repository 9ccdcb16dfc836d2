"""This module gives the weights of the stabilisation, which controls what the projections miss.

The default has two terms. One penalises the DoFs of v - Πv, as the paper's recipes do, with a
weight sᵢ for each DoF. The other penalises Π⁰ₖv - Πv, and acts on stretched cells. There a small
velocity across the cell implies a large one along it, since div v is fixed. The load and the
convective term see that large velocity through Π⁰ₖv, and no weight on the DoFs can restrain it
without locking the element. The second term also acts where a flow changes much within a cell, as
where it meets a sharp body.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.arrays.linalg import inverse_3x3
from jaxvem.element.scheme import Scheme

# A node's least weight is this divided by the cell's number of nodes, so 1 for a cube's corners.
MIN_WEIGHT = 8
# A stretched cell is stabilised with this fraction of its stiffness across its thickness. All of
# that stiffness would lock flows that vary only along the cell, and none leaves hourglass modes.
STRETCH_FRACTION = 0.01
# These weight |ū| h and α h² beside 2ν in the stabilisation's factor σ. Without the first, Newton's
# method diverges at high Péclet numbers.
CONVECTIVE_WEIGHT = 0.2
BRINKMAN_WEIGHT = 0.02
# This weights a time step's inertia in σ. With α's weight, short steps take 1.5 times the
# iterations.
INERTIA_WEIGHT = 0.1
# This is the fraction of a stretched cell's stiffness that penalises Π⁰ₖv - Πv. More locks a flow
# along the cell. With less, the load of a lubrication flow excites the hourglass modes.
VISCOUS_MOMENT_WEIGHT = 0.1
# This weights Π⁰ₖv - Πv against convection, on a very stretched cell. Half of it is the least with
# which Newton's method converges in an under-resolved boundary layer.
CONVECTIVE_MOMENT_WEIGHT = 10
# This weights Π⁰ₖv - Πv against ρ |∇u|, on any cell. Half of it is the least with which Newton's
# method converges at an under-resolved stagnation point, where (∇u) Π⁰ₖv·Π⁰ₖv is negative.
STRAIN_MOMENT_WEIGHT = 1


class Stretch(NamedTuple):
    """This class measures a cell's anisotropy, against an isotropic cell of equal volume."""

    to_isotropic: Float[Array, "3 3"]  # the map from its area vectors to the isotropic cell's
    stiffness: Float[Array, ""]  # A, the mean of (size / width)² over its axes; 1 if isotropic


def cell_stretch(whitening: Float[Array, "3 3"]) -> Stretch:
    """Measure the anisotropy of one cell.

    ``whitening`` is the triangular map under which the cell's inertia tensor is the identity.
    Scaled to a unit determinant, it maps the cell to an isotropic one of the same volume.
    """
    unimodular = whitening / jnp.cbrt(jnp.prod(jnp.diagonal(whitening)))
    return Stretch(inverse_3x3(unimodular).T, (unimodular**2).sum() / 3)


def node_energy(squares: Float[Array, "3 3"], stretch: Stretch) -> Float[Array, ""]:
    """Return the default energy dᵢ of a node, ⅔ tr(M Mᵀ G).

    ``squares`` is M Mᵀ, where M holds the node's boundary moments ∫ φ nⱼ m. The metric G is mostly
    that of the isotropic cell. On such a cell, dᵢ is the mean diagonal of the ε:ε consistency
    matrix, less the part that comes through the cell's interior. On a flat cell that part would
    grow as the cube of the aspect ratio.
    """
    isotropic = stretch.to_isotropic.T @ stretch.to_isotropic
    metric = (1 - STRETCH_FRACTION) * isotropic + STRETCH_FRACTION * np.eye(3)
    return 2 / 3 * squares.ravel() @ metric.ravel()


def dof_weights(
    energy: Float[Array, "*dofs"], floor: Float[Array, "*dofs"], scheme: Scheme
) -> Float[Array, "*dofs"]:
    """Return the weight sᵢ of each DoF, from its energy dᵢ and a lower bound.

    The weight is hypot(floor, dᵢ) for "smooth", max(floor, dᵢ) for "d-recipe", and the floor alone
    for "dofi-dofi". In the last two, which are the paper's, the floor is the cell's diameter.
    """
    if scheme.stabilisation == "smooth":
        return jnp.sqrt(floor**2 + energy**2)
    return jnp.maximum(floor, energy if scheme.stabilisation == "d-recipe" else 0 * energy)


def moment_weight(
    stiffness: Float[Array, ""], at_rest: Float[Array, ""], scale: Float[Array, ""]
) -> Float[Array, ""]:
    """Return the weight of the mean square of Π⁰ₖv - Πv, which is zero on an isotropic cell.

    It is a weighted sum of (A - 1) σ₀ and (1 - 1/A)² (σ - σ₀). Here A is ``Stretch.stiffness``, σ
    is ``scale``, the factor of the whole stabilisation, and σ₀ is ``at_rest``, that factor without
    convection.
    """
    viscous = VISCOUS_MOMENT_WEIGHT * (stiffness - 1) * at_rest
    convective = CONVECTIVE_MOMENT_WEIGHT * (1 - 1 / stiffness) ** 2 * (scale - at_rest)
    return viscous + convective


def strain_weight(
    at_rest: Float[Array, ""], gradient: Float[Array, "3 3 lower"]
) -> Float[Array, ""]:
    """Return hypot(σ₀, |G|) - σ₀, times a constant, which convection adds to ``moment_weight``.

    ``at_rest`` is σ₀, and ``gradient`` is G = ρ h³ ∇u.
    """
    return STRAIN_MOMENT_WEIGHT * (jnp.sqrt(at_rest**2 + (gradient**2).sum()) - at_rest)
