"""This module finds the cells where a Coriolis force is so strong that they need the patches.

Such a force leaves geostrophic flows almost free. Like the soft modes of stretched cells, they run
through whole columns of cells, and the finite-volume problem cannot represent them.

A *patch* is a group of cells whose unknowns are solved for together, by a sparse factorisation.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxvem.arrays.types import AnyArray
from jaxvem.tracing.tracers import has_tracers

# Without patches, solves begin to stall where the skew part of a cell's damping is this many times
# its smallest eigenvalue. Below that, they are still quicker than a factorisation of polyhedra.
MAX_ROTATION = 20


def rotating_cells(
    damping_rates: Float[AnyArray, "padded_cells 3 3"] | None, rate: float, n_cells: int
) -> Bool[np.ndarray, " cells"] | bool:
    """Flag the cells whose damping matrix is mostly skew.

    ``damping_rates`` are ``TermsAtRest.damping`` divided by the density. If they are missing or
    traced, no cell is flagged. ``rate`` is the inverse of the time step, which inertia adds as an
    isotropic damping, or zero for a steady flow.

    A matrix with the skew part W and the symmetric part A is flagged if |W| / √2 exceeds
    ``MAX_ROTATION`` times the sum of ``rate`` and A's smallest eigenvalue. |W| is the Frobenius
    norm, so that |W| / √2 = |ω| if W v = ω × v.
    """
    if damping_rates is None or has_tracers(damping_rates):
        return False
    matrices = np.asarray(damping_rates)[:n_cells]
    skew = (matrices - matrices.mT) / 2
    smallest = np.linalg.eigvalsh(matrices - skew)[:, 0] + rate
    return np.linalg.norm(skew, axis=(1, 2)) / np.sqrt(2) > MAX_ROTATION * smallest
