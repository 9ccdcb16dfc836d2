"""This module tabulates monomials in graded order, so that those of lower degree form a prefix."""

import itertools
import math
from functools import cache, reduce
from operator import mul

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int


def dimension(degree: int, dim: int = 3) -> int:
    """Return the number of monomials up to ``degree`` in ``dim`` variables.

    A negative degree gives 0.
    """
    return math.comb(degree + dim, dim) if degree >= 0 else 0


@cache
def exponents(degree: int, dim: int = 3) -> Int[np.ndarray, "monomials dim"]:
    """Return the exponents of the monomials up to ``degree``, ordered 1, x, y, z, x², xy, …."""
    powers = [p for p in itertools.product(range(degree + 1), repeat=dim) if sum(p) <= degree]
    powers.sort(key=lambda p: (sum(p), [-e for e in p]))
    return np.array(powers, dtype=np.int64).reshape(-1, dim)


def degrees(degree: int, dim: int = 3) -> Int[np.ndarray, " monomials"]:
    """Return the total degree of each monomial up to ``degree``."""
    return exponents(degree, dim).sum(axis=1)


def graded_index(powers: Int[np.ndarray, "*batch dim"]) -> Int[np.ndarray, "*batch"]:
    """Return the index, in the graded order, of the monomial with each row of exponents."""
    dim, degree = powers.shape[-1], int(powers.sum(axis=-1).max(initial=0))
    table = np.zeros((degree + 1,) * dim, dtype=np.int64)
    table[tuple(exponents(degree, dim).T)] = np.arange(dimension(degree, dim))
    return table[tuple(np.moveaxis(powers, -1, 0))]


@cache
def products(first: int, second: int, dim: int = 3) -> Int[np.ndarray, "first second"]:
    """Tabulate the index of the product of two monomials, up to degree ``first`` and ``second``."""
    return graded_index(exponents(first, dim)[:, None] + exponents(second, dim))


@cache
def derivatives(degree: int, dim: int = 3) -> Float[np.ndarray, "dim monomials lower"]:
    """Tabulate the derivatives: ``[j, a, b]`` is the coefficient of monomial b in ∂ⱼ monomial a."""
    lower = exponents(degree - 1, dim)
    table = np.zeros((dim, dimension(degree, dim), len(lower)))
    for j, unit in enumerate(np.eye(dim, dtype=np.int64)):
        table[j, graded_index(lower + unit), np.arange(len(lower))] = lower[:, j] + 1
    return table


@cache
def cross_fields(degree: int) -> Float[np.ndarray, "fields 3 monomials"]:
    """Return the monomial coefficients of a basis of the fields x ∧ q, up to ``degree``.

    Here q is a vector polynomial and ∧ is the cross product. Together with the gradients, these
    fields span all the vector polynomials.

    A cell's interior DoFs include the velocity's moments against them.
    """
    fields = []
    for powers in exponents(degree - 1):
        # x ∧ (x q) = 0 is the only relation; it makes the fields x ∧ (x₀ q e₀) redundant.
        for axis in range(int(powers[0] > 0), 3):
            field = np.zeros((3, dimension(degree)))
            a, b = (axis + 1) % 3, (axis + 2) % 3
            field[a, graded_index(powers + np.eye(3, dtype=np.int64)[b])] = 1
            field[b, graded_index(powers + np.eye(3, dtype=np.int64)[a])] = -1
            fields.append(field)
    return np.array(fields).reshape(-1, 3, dimension(degree))


def monomials(x: Float[Array, "*batch dim"], degree: int) -> Float[Array, "*batch monomials"]:
    """Evaluate the monomials up to ``degree`` at the points ``x``."""
    # Masked products fuse into one loop, and unlike a power they are differentiable at zero.
    powers = exponents(degree, x.shape[-1])
    values = jnp.ones((*x.shape[:-1], len(powers)), x.dtype)
    for axis, power in itertools.product(range(x.shape[-1]), range(degree)):
        values *= jnp.where(powers[:, axis] > power, x[..., axis, None], 1)
    # The barrier keeps XLA from fusing the loop into a matrix product: ten times slower on a CPU.
    return lax.optimization_barrier(values)


def monomials_on_first_axis(
    x: Float[Array, "dim *batch"], degree: int
) -> Float[Array, "monomials *batch"]:
    """Evaluate the monomials with the points along the last axes, which is faster for many."""
    powers = [[jnp.ones_like(row), *itertools.accumulate([row] * degree, mul)] for row in x]
    factors = ([powers[axis][e] for axis, e in enumerate(row)] for row in exponents(degree, len(x)))
    return lax.optimization_barrier(jnp.stack([reduce(mul, row) for row in factors]))
