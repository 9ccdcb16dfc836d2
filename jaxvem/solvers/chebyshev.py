"""Polynomial smoothing, and the eigenvalue estimate that it rests on."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxvem.solvers.krylov import Map, Scalar, Vector

Steps = Float[Any, "steps 2"]  # the momentum and the length of each; zeros pad the end


def first_kind(degree: int, ratio: float) -> Steps:
    """Damps the spectrum in [1 / ratio, 1] evenly."""
    centre, radius = (1 + 1 / ratio) / 2, (1 - 1 / ratio) / 2
    steps, rho = [(0.0, 1 / centre)], radius / centre
    for _ in range(degree - 1):
        following = 1 / (2 * centre / radius - rho)
        steps.append((following * rho, 2 * following / radius))
        rho = following
    return np.array(steps)


def fourth_kind(degree: int) -> Steps:
    """Reaches lower into the spectrum in (0, 1], and damps less."""
    i = np.arange(degree)[:, None]
    return np.hstack([np.maximum(2 * i - 1, 0), 8 * i + 4]) / (2 * i + 3)


def smooth(
    operator: Map, relax: Map, x: Vector, rhs: Vector, is_residual: Array | bool, steps: Steps
) -> Vector:
    """Improve ``x``. With ``is_residual``, ``rhs`` is its residual under a fuller operator."""

    def step(i: Array, carry: tuple[Vector, Vector, Vector]) -> tuple[Vector, Vector, Vector]:
        x, update, rhs = carry
        image = operator(x)
        if is_residual is not False:
            rhs = jnp.where(is_residual & (i == 0), rhs + image, rhs)
        update = steps[i, 0] * update + steps[i, 1] * relax(rhs - image)
        return x + update, update, rhs

    return lax.fori_loop(0, (steps[:, 1] > 0).sum(), step, (x, jnp.zeros_like(x), rhs))[0]


def noise(shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Fixed numbers in [-1, 1) with no pattern, far cheaper to compile than ``jax.random``."""
    bits = jnp.arange(np.prod(shape), dtype=np.uint32) * np.uint32(2654435761)
    bits = (bits ^ (bits >> 15)) * np.uint32(2246822519)
    return ((bits >> 8).astype(np.float32) / 2**23 - 1).reshape(shape)


def largest_eigenvalue(
    operator: Map, relax: Map, start: Vector, total: Callable[[Array], Array], count: int = 8
) -> Scalar:
    """A Lanczos estimate, from below, for ``relax`` after ``operator``. Both are symmetric."""

    def step(carry: tuple[Vector, Vector], _: None) -> tuple[tuple[Vector, Vector], Array]:
        residual, previous = carry
        vector = relax(residual)
        length = jnp.sqrt(jnp.maximum(total((vector * residual).sum()), 0))
        factor = jnp.where(length > 1e-4, 1 / length, 0)
        vector, residual = factor * vector, factor * residual
        image = operator(vector)
        product = total((image * vector).sum())
        return (image - product * residual - length * previous, residual), jnp.stack(
            [product, length]
        )

    diagonal, lengths = lax.scan(step, (start, 0 * start), length=count)[1].T
    matrix = jnp.diag(diagonal) + jnp.diag(lengths[1:], -1)
    return jnp.linalg.eigvalsh(matrix, symmetrize_input=False)[-1]
