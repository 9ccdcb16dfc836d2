"""Flexible GMRES and conjugate gradients, as traceable loops that can report failure."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

Vector = Float[Array, " n"]
Scalar = Float[Array, ""]
Map = Callable[[Vector], Vector]


class LinearResult(NamedTuple):
    solution: Vector
    iterations: Int[Array, ""]
    residual: Scalar  # the recurrence's estimate, which callers confirm
    stalled: Bool[Array, ""]  # it was given up, for falling behind its pace


class Pace(NamedTuple):
    """How fast a solve must converge to be worth going on with."""

    grace: Int[Array, ""] | int  # iterations before it is judged, since GMRES often starts slowly
    rate: Scalar | float  # the least mean fall of the residual's logarithm, in each iteration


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
    pace: Pace | None = None,
) -> LinearResult:
    """Right-preconditioned, from zero, until the residual's norm is at most ``target``.

    ``total`` sums over devices. Directions are rounded to ``storage`` before the operator sees
    them, which saves memory and costs no accuracy.
    """
    dtype, tiny = rhs.dtype, jnp.finfo(rhs.dtype).tiny

    def norm(vector: Vector) -> Scalar:
        return jnp.sqrt(total((vector * vector).sum()))

    def behind(iterations: Int[Array, ""], residual: Scalar) -> Bool[Array, ""]:
        if pace is None:
            return jnp.array(False)
        late = (iterations >= pace.grace) & (
            residual > first_norm * jnp.exp(-pace.rate * iterations)
        )
        return (late | jnp.isnan(residual)) & ~(residual <= target)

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

        def goes_on(state: _Arnoldi) -> Bool[Array, ""]:
            stalled = behind(result.iterations + state.steps, state.residual)
            return (state.steps < left) & (state.residual > target) & ~stalled

        end = lax.while_loop(goes_on, extend, start)
        projected = length * end.rotation[:, 0]
        used = jnp.arange(restart) < end.steps
        factors = solve_triangular(end.triangle, jnp.where(used, projected[:-1], 0))
        solution = combine(end.directions, factors, end.steps, result.solution)
        iterations = result.iterations + end.steps
        result = LinearResult(solution, iterations, end.residual, behind(iterations, end.residual))
        factors = projected[end.steps] * end.rotation[end.steps]
        needed = jnp.where(unfinished((result,)), end.steps + 1, 0)
        return result, combine(end.basis, factors, needed, 0 * rhs), end.basis, end.directions

    def unfinished(carry: tuple[Any, ...]) -> Array:
        result = carry[0]
        return (result.residual > target) & (result.iterations < max_iterations) & ~result.stalled

    first_norm = norm(rhs)
    start = LinearResult(jnp.zeros_like(rhs), jnp.int32(0), first_norm, jnp.array(False))
    basis = jnp.zeros((restart + 1, len(rhs)), dtype)
    directions = jnp.zeros((restart, len(rhs)), storage or dtype)
    return lax.while_loop(unfinished, cycle, (start, rhs, basis, directions))[0]


def _ratio(first: Scalar, second: Scalar) -> Scalar:
    """Zero once the residual has vanished."""
    return jnp.where(second > 0, first / second, 0)


def conjugate_residuals(
    operator: Map, relax: Map, rhs: Vector, steps: int, total: Callable[[Array], Array]
) -> Vector:
    """A fixed number of steps from zero. ``relax`` is symmetric and positive semi-definite.

    Each step minimises the residual in the norm of ``relax``, so none makes it worse, whether or
    not the operator is symmetric. In that case the method is known as Orthomin(1).
    """

    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, relaxed, direction, image, relaxed_image, square = carry
        product = operator(relaxed)
        overlap = _ratio(total((product * relaxed_image).sum()), square)
        direction, image = relaxed - overlap * direction, product - overlap * image
        relaxed_image = relax(image)
        square, gain = total(jnp.stack([(image * relaxed_image).sum(), (image * relaxed).sum()]))
        length = _ratio(gain, square)
        solution, relaxed = solution + length * direction, relaxed - length * relaxed_image
        return solution, relaxed, direction, image, relaxed_image, square

    zero = jnp.zeros_like(rhs)
    start = zero, relax(rhs), zero, zero, zero, jnp.zeros((), rhs.dtype)
    return lax.fori_loop(0, steps, step, start)[0]


def minimal_residuals(operator: Map, preconditioner: Map, rhs: Array, steps: int) -> Array:
    """A fixed number of steps from zero, each conjugate to the one before it.

    The preconditioner may be any function. Two steps are the same as two of flexible GMRES.
    """

    def step(_: Array, carry: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        solution, residual, last_direction, last_image = carry
        direction = preconditioner(residual)
        image = operator(direction)
        overlap = _ratio((image * last_image).sum(), (last_image**2).sum())
        direction, image = direction - overlap * last_direction, image - overlap * last_image
        length = _ratio((image * residual).sum(), (image**2).sum())
        return solution + length * direction, residual - length * image, direction, image

    zero = jnp.zeros_like(rhs)
    return lax.fori_loop(0, steps, step, (zero, rhs, zero, zero))[0]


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
