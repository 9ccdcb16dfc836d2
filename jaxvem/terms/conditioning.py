"""This module finds where a force may be far from an isotropic drag, whatever its traced numbers.

The solver prepares a factorisation there, which the common drags should not have to compile.
"""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxvem.arrays.types import AnyArray
from jaxvem.mesh import Mesh
from jaxvem.physics.fields import TracedField
from jaxvem.terms.pointwise import GRADIENT_PERTURBATION, TINY, VELOCITY_PERTURBATION
from jaxvem.tracing.tracers import has_tracers, stop_gradient

# The usual preconditioner serves any drag whose matrix has a norm of at most this many times the
# smallest eigenvalue of its symmetric part, however strong it is.
MAX_CONDITION = 20
SAME_MATRIX = 1e-6  # the largest difference between two matrices of unit norm that count as equal


def may_be_ill_conditioned(force: TracedField, mesh: Mesh) -> Bool[np.ndarray, " cells"]:
    """Flag the cells at whose centroid the matrix ∂f/∂u at rest may be ill conditioned.

    ``force`` is a function of x, ∇u and u. Its matrix is sampled twice, with random numbers in
    place of the traced ones. It can be judged if those only scale it, and is flagged otherwise.
    """
    random = np.random.default_rng(0)
    first, second = (_unit_matrices(force, mesh, random) for _ in range(2))
    smallest = abs(np.linalg.eigvalsh((first + first.mT) / 2)).min(axis=1)
    is_ill_conditioned = np.linalg.norm(first, axis=(1, 2)) > MAX_CONDITION * smallest
    return is_ill_conditioned | (abs(first - second).max(axis=(1, 2)) > SAME_MATRIX)


def _unit_matrices(
    force: TracedField, mesh: Mesh, random: np.random.Generator
) -> Float[np.ndarray, "cells 3 3"]:
    """Return ∂f/∂u at each centroid over its norm, or zero, for random values of traced numbers."""

    def stand_in(value: AnyArray) -> AnyArray:
        """Replace a traced array by random numbers. Integers become zero, a valid index."""
        return random.random(value.shape).astype(value.dtype) if has_tracers(value) else value

    with jax.ensure_compile_time_eval():
        sample = replace(force, values=[*map(stand_in, stop_gradient(force.values))])
        derivative = jax.vmap(jax.jacfwd(sample, 2), (0, None, None))
        rest = TINY * GRADIENT_PERTURBATION, TINY * VELOCITY_PERTURBATION
        matrices = np.asarray(derivative(stop_gradient(mesh).reference.cell_centroids, *rest))
    matrices = np.where(np.isfinite(matrices), matrices, 0)
    norms = np.linalg.norm(matrices, axis=(1, 2), keepdims=True)
    return matrices / np.where(norms > 0, norms, 1)
