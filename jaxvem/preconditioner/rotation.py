"""This module finds the cells where a Coriolis force is so strong that they need the patches.

Such a force leaves geostrophic flows almost free. Like the soft modes of stretched cells, they run
through whole columns of cells, and the finite-volume problem cannot represent them.

A *patch* is a group of cells whose unknowns are solved for together, by a sparse factorisation.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxvem.arrays.types import AnyArray
from jaxvem.tracing.tracers import namespace

# Without patches, solves begin to stall where the skew part of a cell's damping is this many times
# its smallest eigenvalue. Below that, they are still quicker than a factorisation of polyhedra.
MAX_ROTATION = 20


def rotating_cells(
    damping_rates: Float[AnyArray, "padded_cells 3 3"],
    rate: Float[AnyArray, ""] | float,
    n_cells: int,
) -> Bool[AnyArray, " cells"]:
    """Flag the cells whose damping matrix is mostly skew. This uses NumPy unless it is traced.

    ``damping_rates`` are ``TermsAtRest.damping`` divided by the density. ``rate`` is the inverse of
    the time step, which inertia adds as an isotropic damping, or zero for a steady flow.

    A matrix with the skew part W and the symmetric part A is flagged if |W| / √2 exceeds
    ``MAX_ROTATION`` times the sum of ``rate`` and A's smallest eigenvalue. |W| is the Frobenius
    norm, so that |W| / √2 = |ω| if W v = ω × v.
    """
    xp = namespace(damping_rates, rate)
    matrices = xp.asarray(damping_rates)[:n_cells]
    skew = (matrices - matrices.mT) / 2
    smallest = xp.linalg.eigvalsh(matrices - skew)[:, 0] + rate
    return xp.linalg.norm(skew, axis=(1, 2)) / np.sqrt(2) > MAX_ROTATION * smallest
