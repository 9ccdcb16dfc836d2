"""This module finds the cells where a rotation or an anisotropic drag needs the patches.

A strong Coriolis force leaves geostrophic flows almost free, and a strongly anisotropic drag does
the same to flows along its soft directions. Like the soft modes of stretched cells, such flows run
through whole columns of cells, and the finite-volume problem cannot represent them.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxvem.arrays.types import AnyArray
from jaxvem.tracing.tracers import has_tracers

# Without patches, the iterations about double when the skew part of a cell's damping, or its largest
# eigenvalue, is this many times its smallest eigenvalue.
MAX_ROTATION, MAX_ANISOTROPY = 4, 50


def anisotropic_cells(
    damping_rates: Float[AnyArray, "padded_cells 3 3"] | None, rate: float, n_cells: int
) -> Bool[np.ndarray, " cells"] | bool:
    """Flag the cells whose damping is far from isotropic, or none if it is not concrete.

    ``rate`` is the inverse of the time step, or zero. Inertia adds it as an isotropic damping.
    """
    if damping_rates is None or has_tracers(damping_rates):
        return False
    matrices = np.asarray(damping_rates)[:n_cells]
    skew = (matrices - matrices.mT) / 2
    smallest, _, largest = np.linalg.eigvalsh(matrices - skew).T + rate
    rotation = np.linalg.norm(skew, axis=(1, 2)) / np.sqrt(2)
    return (rotation > MAX_ROTATION * smallest) | (largest > MAX_ANISOTROPY * smallest)
