"""This module does small dense linear algebra in forms that are smooth and that XLA can fuse."""

from collections.abc import Iterable
from functools import reduce
from operator import add
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxvem.arrays.types import AnyArray

T = TypeVar("T")

SINGLE = np.float32


def to_precision(arrays: T, precision: type = SINGLE) -> T:
    """Cast the double-precision arrays of a pytree to ``precision``, and leave the others."""
    return jax.tree.map(lambda a: a.astype(precision) if a.dtype == np.float64 else a, arrays)


def safe_divisor(values: AnyArray) -> Array:
    """Replace zeros by ones, so that a division is safe where the divisor is padding."""
    return jnp.where(values == 0, 1, values)


def orthonormaliser(gram: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the lower triangular C with ``C gram Cᵀ = I``, the inverse Cholesky factor.

    Unlike ``eigh``, this is differentiable where eigenvalues repeat, as they do on a cube.
    """
    factor = jnp.linalg.cholesky(gram, symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(gram)), lower=True)


def cofactors(matrix: Float[Array, "*batch 3 3"]) -> Float[Array, "*batch 3 3"]:
    """Return the cofactors Cᵢⱼ = Aᵢ₊₁,ⱼ₊₁ Aᵢ₊₂,ⱼ₊₂ - Aᵢ₊₁,ⱼ₊₂ Aᵢ₊₂,ⱼ₊₁, with indices mod 3."""

    def shifted(rows: int, columns: int) -> Array:
        """Return the matrix whose entry [i, j] is A[i + rows, j + columns], with indices mod 3."""
        return jnp.roll(matrix, (-rows, -columns), axis=(-2, -1))

    return shifted(1, 1) * shifted(2, 2) - shifted(1, 2) * shifted(2, 1)


def inverse_3x3(matrix: Float[Array, "*batch 3 3"]) -> Float[Array, "*batch 3 3"]:
    """Return adj(A) / det(A), or zero for a singular matrix such as one of padding."""
    adjugate = cofactors(matrix).swapaxes(-1, -2)
    determinant = sum(matrix[..., :1, i, None] * adjugate[..., i, None, :1] for i in range(3))
    return jnp.where(determinant == 0, 0, adjugate / jnp.where(determinant == 0, 1, determinant))


def matvec_3x3(
    matrix: Float[Array, "*batch 3 3"], x: Float[Array, "*batch 3"]
) -> Float[Array, "*batch 3"]:
    """Return ``matrix @ x`` as an explicit sum, since XLA fuses sums but not tiny products."""
    return matrix[..., 0] * x[..., :1] + matrix[..., 1] * x[..., 1:2] + matrix[..., 2] * x[..., 2:]


def mean_diagonal(matrix: Float[Array, "*batch 3 3"]) -> Float[Array, "*batch"]:
    """Return the mean of the diagonal entries, tr(A) / 3."""
    return (matrix[..., 0, 0] + matrix[..., 1, 1] + matrix[..., 2, 2]) / 3


def sum_of_products(first: Iterable[AnyArray], second: Iterable[AnyArray]) -> Array:
    """Return Σᵢ first[i] * second[i] as an explicit sum, which XLA can fuse."""
    return jnp.asarray(reduce(add, (a * b for a, b in zip(first, second, strict=True))))
