"""Flexible GMRES and conjugate gradients, as traceable loops that can report failure."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

Vector = Float[Array, " n"]
Scalar = Float[Array, ""]
Map = Callable[[Vector], Vector]


class LinearResult(NamedTuple):
    solution: Vector
    iterations: Int[Array, ""]
    residual: Scalar  # the recurrence's estimate, which callers confirm


class _Arnoldi(NamedTuple):
    steps: Int[Array, ""]
    basis: Float[Array, "restart+1 n"]
    directions: Float[Array, "restart n"]
    triangle: Float[Array, "restart restart"]
    rotation: Float[Array, "restart+1 restart+1"]  # the product of the Givens rotations
    residual: Scalar


def fgmres(
    operator: Map,
    preconditioner: Map,
    rhs: Vector,
    target: Scalar | float,
    restart: int,
    max_iterations: Int[Array, ""] | int,
    total: Callable[[Array], Array] = lambda x: x,
    storage: Any = None,
) -> LinearResult:
    """Right-preconditioned, from zero, until the residual's norm is at most ``target``.

    ``total`` sums over devices. Directions are rounded to ``storage`` before the operator sees
    them, which saves memory and costs no accuracy.
    """
    dtype, tiny = rhs.dtype, jnp.finfo(rhs.dtype).tiny

    def norm(vector: Vector) -> Scalar:
        return jnp.sqrt(total((vector * vector).sum()))

    def combine(vectors: Array, factors: Array, count: Array, start: Vector) -> Vector:
        return lax.fori_loop(
            0, count, lambda i, x: x + factors[i] * vectors[i].astype(dtype), start
        )

    def extend(state: _Arnoldi) -> _Arnoldi:
        j = state.steps
        direction = preconditioner(state.basis[j]).astype(state.directions.dtype)
        direction = lax.optimization_barrier(direction)  # or XLA may skip the rounding

        def orthogonalise(i: Array, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            vector, column = carry
            product = total((state.basis[i] * vector).sum())
            return vector - product * state.basis[i], column.at[i].set(product)

        start = operator(direction.astype(dtype)), jnp.zeros(restart + 1, dtype)
        vector, column = lax.fori_loop(0, j + 1, orthogonalise, start)
        length = norm(vector)
        column = state.rotation @ column
        pivot = jnp.maximum(jnp.hypot(column[j], length), tiny)
        # A direction that adds nothing must leave the residual as it was.
        cos, sin = column[j] / pivot, jnp.where(pivot > tiny, length / pivot, 1)
        upper, lower = state.rotation[j], state.rotation[j + 1]
        rows = jnp.stack([cos * upper + sin * lower, cos * lower - sin * upper])
        return _Arnoldi(
            j + 1,
            state.basis.at[j + 1].set(vector / jnp.maximum(length, tiny)),
            state.directions.at[j].set(direction),
            state.triangle.at[:, j].set(column.at[j].set(jnp.where(pivot > tiny, pivot, 1))[:-1]),
            lax.dynamic_update_slice_in_dim(state.rotation, rows, j, axis=0),
            state.residual * sin,
        )

    def cycle(carry: tuple[LinearResult, Vector, Array, Array]) -> Any:
        result, residual, basis, directions = carry
        length, left = result.residual, jnp.minimum(restart, max_iterations - result.iterations)
        eye = jnp.eye(restart + 1, dtype=dtype)
        start = _Arnoldi(
            jnp.int32(0), basis.at[0].set(residual / length), directions, eye[1:, 1:], eye, length
        )
        end = lax.while_loop(lambda s: (s.steps < left) & (s.residual > target), extend, start)
        projected = length * end.rotation[:, 0]
        used = jnp.arange(restart) < end.steps
        factors = solve_triangular(end.triangle, jnp.where(used, projected[:-1], 0))
        solution = combine(end.directions, factors, end.steps, result.solution)
        result = LinearResult(solution, result.iterations + end.steps, end.residual)
        factors = projected[end.steps] * end.rotation[end.steps]
        needed = jnp.where(unfinished((result,)), end.steps + 1, 0)
        return result, combine(end.basis, factors, needed, 0 * rhs), end.basis, end.directions

    def unfinished(carry: tuple[Any, ...]) -> Array:
        return (carry[0].residual > target) & (carry[0].iterations < max_iterations)

    start = LinearResult(jnp.zeros_like(rhs), jnp.int32(0), norm(rhs))
    basis = jnp.zeros((restart + 1, len(rhs)), dtype)
    directions = jnp.zeros((restart, len(rhs)), storage or dtype)
    return lax.while_loop(unfinished, cycle, (start, rhs, basis, directions))[0]


def conjugate_gradients(
    operator: Map, diagonal: Vector, rhs: Vector, tolerance: float, max_iterations: int
) -> Vector:
    """With Jacobi's preconditioner, for a positive semi-definite operator."""
    initial = (rhs * rhs / diagonal).sum()

    def step(carry: Any) -> Any:
        count, solution, residual, direction, product = carry
        image = operator(direction)
        length = product / (direction * image).sum()
        residual = residual - length * image
        following = (residual * residual / diagonal).sum()
        onward = residual / diagonal + following / product * direction
        return count + 1, solution + length * direction, residual, onward, following

    def unfinished(carry: Any) -> Array:
        return (carry[0] < max_iterations) & (carry[4] > tolerance**2 * initial)

    return lax.while_loop(unfinished, step, (0, 0 * rhs, rhs, rhs / diagonal, initial))[1]
