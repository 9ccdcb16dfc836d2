"""Small dense linear algebra that is smooth in its arguments and fuses well."""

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


def rounded(arrays: T, precision: type = SINGLE) -> T:
    """A pytree with its double-precision arrays in this precision."""
    return jax.tree.map(lambda a: a.astype(precision) if a.dtype == np.float64 else a, arrays)


def nonzero(values: AnyArray) -> Array:
    """Return the values with ones in place of zeros, to divide by where padding has zeros."""
    return jnp.where(values == 0, 1, values)


def orthonormaliser(gram: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular C with ``C gram Cᵀ = I``. Unlike ``eigh`` it is smooth on a cube."""
    factor = jnp.linalg.cholesky(gram, symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(gram)), lower=True)


def cofactors(matrix: Float[Array, "*batch 3 3"]) -> Float[Array, "*batch 3 3"]:
    def shifted(rows: int, columns: int) -> Array:
        return jnp.roll(matrix, (-rows, -columns), axis=(-2, -1))

    return shifted(1, 1) * shifted(2, 2) - shifted(1, 2) * shifted(2, 1)


def inverse_3x3(matrix: Float[Array, "*batch 3 3"]) -> Float[Array, "*batch 3 3"]:
    """Zero for a singular matrix, such as one of padding."""
    adjugate = cofactors(matrix).swapaxes(-1, -2)
    determinant = sum(matrix[..., :1, i, None] * adjugate[..., i, None, :1] for i in range(3))
    return jnp.where(determinant == 0, 0, adjugate / jnp.where(determinant == 0, 1, determinant))


def times_3x3(
    matrix: Float[Array, "*batch 3 3"], x: Float[Array, "*batch 3"]
) -> Float[Array, "*batch 3"]:
    """Written out, since XLA fuses such sums but not tiny matrix products."""
    return matrix[..., 0] * x[..., :1] + matrix[..., 1] * x[..., 1:2] + matrix[..., 2] * x[..., 2:]


def mean_diagonal(matrix: Float[Array, "*batch 3 3"]) -> Float[Array, "*batch"]:
    return (matrix[..., 0, 0] + matrix[..., 1, 1] + matrix[..., 2, 2]) / 3


def sum_of_products(first: Iterable[AnyArray], second: Iterable[AnyArray]) -> Array:
    """Contract two short leading axes. Written out, the sum fuses with its neighbours."""
    return jnp.asarray(reduce(add, (a * b for a, b in zip(first, second, strict=True))))
