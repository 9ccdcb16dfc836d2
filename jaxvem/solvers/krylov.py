"""Krylov methods with short recurrences, which keep only a few vectors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxvem.arrays import Map, Scalar, Vector
from jaxvem.solvers.gmres import Total

# The share of the step before it that the last step of conjugate residuals takes.
LAST_STEP = 0.7


def _ratio(first: Scalar, second: Scalar) -> Scalar:
    """Zero once the residual has vanished."""
    return jnp.where(second > 0, first / second, 0)


class _ConjugateResiduals(NamedTuple):
    solution: Vector
    relaxed_residual: Vector
    direction: Vector
    image: Vector  # of the direction, under the operator
    relaxed_image: Vector
    image_square: Scalar
    overlap: Scalar  # the share of the direction before, which was taken out of this one
    length: Scalar  # of the step


def conjugate_residuals(operator: Map, relax: Map, rhs: Vector, steps: int, total: Total) -> Vector:
    """A fixed number of steps from zero. ``relax`` is symmetric and positive semi-definite.

    Each step but the last minimises the residual in the norm of ``relax``, and so cannot make it
    worse, even if the operator is not symmetric. In that case the method is known as Orthomin(1).

    A step needs the operator only for its two coefficients, and these soon settle. So the last
    step is free: it takes those of the one before, and is shortened in case they do not suit it.
    """

    def step(_: Int[Array, ""], last: _ConjugateResiduals) -> _ConjugateResiduals:
        relaxed = last.relaxed_residual
        product = operator(relaxed)
        overlap = _ratio(total((product * last.relaxed_image).sum()), last.image_square)
        direction, image = relaxed - overlap * last.direction, product - overlap * last.image
        relaxed_image = relax(image)
        square, gain = total(jnp.stack([(image * relaxed_image).sum(), (image * relaxed).sum()]))
        length = _ratio(gain, square)
        solution, relaxed = last.solution + length * direction, relaxed - length * relaxed_image
        return _ConjugateResiduals(
            solution, relaxed, direction, image, relaxed_image, square, overlap, length
        )

    zero, nothing = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype)
    start = _ConjugateResiduals(
        solution=zero,
        relaxed_residual=relax(rhs),
        direction=zero,
        image=zero,
        relaxed_image=zero,
        image_square=nothing,
        overlap=nothing,
        length=nothing,
    )
    end = lax.fori_loop(0, max(1, steps - 1), step, start)
    direction = end.relaxed_residual - end.overlap * end.direction
    return end.solution + LAST_STEP * end.length * direction


class _MinimalResiduals(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    image: Array  # of the direction, under the operator


def minimal_residuals(operator: Map, preconditioner: Map, rhs: Array, steps: int) -> Array:
    """A fixed number of steps from zero, each conjugate to the one before it.

    The preconditioner may be any function. Two steps are the same as two of flexible GMRES.
    """

    def step(_: Int[Array, ""], last: _MinimalResiduals) -> _MinimalResiduals:
        direction = preconditioner(last.residual)
        image = operator(direction)
        overlap = _ratio((image * last.image).sum(), (last.image**2).sum())
        direction, image = direction - overlap * last.direction, image - overlap * last.image
        length = _ratio((image * last.residual).sum(), (image**2).sum())
        solution, residual = last.solution + length * direction, last.residual - length * image
        return _MinimalResiduals(solution, residual, direction, image)

    zero = jnp.zeros_like(rhs)
    start = _MinimalResiduals(solution=zero, residual=rhs, direction=zero, image=zero)
    return lax.fori_loop(0, steps, step, start).solution


class _ConjugateGradients(NamedTuple):
    iterations: Int[Array, ""] | int
    solution: Vector
    residual: Vector
    direction: Vector
    square: Scalar  # of the residual, in the norm of the inverse diagonal


def conjugate_gradients(
    operator: Map, diagonal: Vector, rhs: Vector, tolerance: Scalar | float, max_iterations: int
) -> Vector:
    """With Jacobi's preconditioner, for a positive semi-definite operator."""
    first_square = (rhs * rhs / diagonal).sum()

    def step(last: _ConjugateGradients) -> _ConjugateGradients:
        image = operator(last.direction)
        length = last.square / (last.direction * image).sum()
        solution, residual = last.solution + length * last.direction, last.residual - length * image
        square = (residual * residual / diagonal).sum()
        direction = residual / diagonal + square / last.square * last.direction
        return _ConjugateGradients(last.iterations + 1, solution, residual, direction, square)

    def goes_on(now: _ConjugateGradients) -> Bool[Array, ""]:
        return (now.square > tolerance**2 * first_square) & (now.iterations < max_iterations)

    start = _ConjugateGradients(0, jnp.zeros_like(rhs), rhs, rhs / diagonal, first_square)
    return lax.while_loop(goes_on, step, start).solution
