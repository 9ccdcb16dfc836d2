"""Krylov methods with short recurrences, which keep only a few vectors."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.linalg import times_3x3
from jaxvem.arrays.types import AnyArray, Map, Scalar, Vector
from jaxvem.compilation.in_place import Reader, updated
from jaxvem.compilation.tiles import Tiles
from jaxvem.solvers.gmres import Total
from jaxvem.tracing.tracers import namespace

# The share of the step before it that the last step of conjugate residuals takes.
LAST_STEP = 0.7
# Orthogonalisation must leave this share of an image's square, or round-off would spoil the rest.
LEAST_REMAINDER = 1e-3


def _ratio(first: Scalar, second: Scalar) -> Scalar:
    """Zero once the residual has vanished."""
    return jnp.where(second > 0, first / second, 0)


def _dots(vector: Array, *others: Array) -> Float[Array, " others"]:
    """Return a vector's dot products with some others, which a GPU finds in one reduction.

    A CPU adds the terms of such a reduction one after another, so the sums are in double precision.
    """
    terms = [(vector * other).ravel().astype(float) for other in others]
    sums = lax.reduce(terms, [0.0] * len(terms), lambda a, b: [*map(jnp.add, a, b)], [0])
    return jnp.stack(sums).astype(vector.dtype)


def _coefficients(sums: Float[Array, " 3"], last: Float[Array, " 3"]) -> Float[Array, " 3"]:
    """Return |w - β q|², β and α for the step r - α (w - β q) that minimises the residual r.

    The image q of the last direction is orthogonal to r. So the ``sums`` (w, q), (w, w) and (w, r)
    suffice: β = (w, q) / |q|², |w - β q|² = (w, w) - β (w, q), and α = (w, r) / |w - β q|².
    Where w is nearly parallel to q, the method restarts with β = 0.
    """
    shared, square, gain = sums
    overlap = _ratio(shared, last[0])
    overlap = jnp.where(overlap * shared < (1 - LEAST_REMAINDER) * square, overlap, 0)
    square -= overlap * shared
    return jnp.stack([square, overlap, _ratio(gain, square)])


class Segment(NamedTuple):
    """One array of a vector of unknowns, with its part of the problem."""

    rhs: Array
    start: Array
    # Symmetric and positive semi-definite: a diagonal, or with a further axis, 3 × 3 blocks.
    relaxation: Array
    tiles: Tiles | None


class _Vectors(NamedTuple):
    """The vectors of conjugate residuals on one segment, for an operator A and a relaxation M."""

    solution: Array
    relaxed_residual: Array  # z = M r
    direction: Array  # p
    relaxed_image: Array  # M A p
    relaxed_product: Array  # M A z


class _ConjugateResiduals(NamedTuple):
    vectors: list[_Vectors]
    coefficients: Float[Array, " 3"]  # of the last step, as ``_coefficients`` returns them


def conjugate_residuals(
    operator: Callable[[list[Array], Bool[Array, ""]], Sequence[Array]],
    segments: Sequence[Segment],
    steps: Int[AnyArray, ""] | int,
    total: Total,
) -> list[Array]:
    """Take a fixed number of steps, and return the solution's segments.

    Each step but the last minimises the residual in the norm of the relaxation, and so cannot make
    it worse, even if the operator is not symmetric. The method is then known as Orthomin(1).

    A step needs the operator only for its two coefficients, and these soon settle. So the last
    step is free: it takes those of the one before, and is shortened in case they do not suit it.

    The loop's first pass finds the residual of the start, so that the operator is compiled once.
    The operator's flag marks that pass, in which it may be affine.
    """
    zeros = jnp.zeros(3, segments[0].rhs.dtype)

    def step(number: Int[Array, ""], last: _ConjugateResiduals) -> _ConjugateResiduals:
        vectors, is_first = list(last.vectors), number == 0
        products = operator([own.relaxed_residual for own in vectors], is_first)
        sums = zeros
        for i, (segment, product) in enumerate(zip(segments, products, strict=True)):
            kernel = partial(_with_product, segment, product)
            vectors[i], sums = updated(kernel, segment.tiles, vectors[i], sums)
        found = _coefficients(total(sums), last.coefficients)
        # The first pass has β = α = 1, and its image is not one to orthogonalise against.
        coefficients = jnp.where(is_first, np.array([0, 1, 1], found.dtype), found)
        # A GPU fuses these two. In one loop over tiles, a CPU might copy whole vectors for each.
        for update in (
            partial(_turned, coefficients[1]),
            partial(_advanced, number, coefficients[2]),
        ):
            for i, segment in enumerate(segments):
                vectors[i], _ = updated(update, segment.tiles, vectors[i], None)
        return _ConjugateResiduals(vectors, coefficients)

    first = _ConjugateResiduals([*map(_started, segments)], zeros)
    end = lax.fori_loop(np.int32(0), namespace(steps).maximum(np.int32(2), steps), step, first)
    _, overlap, length = end.coefficients
    return [
        own.solution + LAST_STEP * length * (own.relaxed_residual - overlap * own.direction)
        for own in end.vectors
    ]


def _relaxed(matrix: Array, x: Array) -> Array:
    return times_3x3(matrix, x) if matrix.ndim > x.ndim else matrix * x


def _started(segment: Segment) -> _Vectors:
    """Return the vectors from which the first pass makes x = start and z = M rhs - M A start."""

    def kernel(read: Reader, _: Array) -> tuple[Array, None]:
        return _relaxed(read(segment.relaxation), read(segment.rhs)), None

    zero = jnp.zeros_like(segment.rhs)
    return _Vectors(zero, segment.start, zero, updated(kernel, segment.tiles, zero, None)[0], zero)


def _with_product(
    segment: Segment, product: Array, read: Reader, own: _Vectors
) -> tuple[_Vectors, Float[Array, " 3"]]:
    """Relax the product A z, and return the sums that give the step's coefficients."""
    relaxed = _relaxed(read(segment.relaxation), block := read(product))
    sums = _dots(block, own.relaxed_image, relaxed, own.relaxed_residual)
    return own._replace(relaxed_product=relaxed), sums


def _turned(overlap: Scalar, _: Reader, own: _Vectors) -> tuple[_Vectors, None]:
    """Make the direction conjugate to the last."""
    direction = own.relaxed_residual - overlap * own.direction
    image = own.relaxed_product - overlap * own.relaxed_image
    return own._replace(direction=direction, relaxed_image=image), None


def _advanced(
    number: Int[Array, ""], length: Scalar, _: Reader, own: _Vectors
) -> tuple[_Vectors, None]:
    """Step along the direction."""
    # In the first pass z holds the start. On a GPU, ``where`` would cost a copy of the vector.
    residual = (number > 0) * own.relaxed_residual - length * own.relaxed_image
    solution = own.solution + length * own.direction
    return own._replace(solution=solution, relaxed_residual=residual), None


class _MinimalResiduals(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    image: Array  # of the direction, under the operator
    coefficients: Float[Array, " 3"]


def minimal_residuals(operator: Map, preconditioner: Map, rhs: Array, steps: int) -> Array:
    """A fixed number of steps from zero, each conjugate to the one before it.

    The preconditioner may be any function. Two steps are the same as two of flexible GMRES.
    """

    def step(_: Int[Array, ""], last: _MinimalResiduals) -> _MinimalResiduals:
        direction = preconditioner(last.residual)
        image = operator(direction)
        sums = _dots(image, last.image, image, last.residual)
        coefficients = _coefficients(sums, last.coefficients)
        overlap, length = coefficients[1], coefficients[2]
        direction, image = direction - overlap * last.direction, image - overlap * last.image
        solution, residual = last.solution + length * direction, last.residual - length * image
        return _MinimalResiduals(solution, residual, direction, image, coefficients)

    zero = jnp.zeros_like(rhs)
    start = _MinimalResiduals(zero, rhs, zero, zero, jnp.zeros(3, rhs.dtype))
    return lax.fori_loop(0, steps, step, start).solution


class _ConjugateGradients(NamedTuple):
    iterations: Int[Array, ""] | int
    solution: Vector
    residual: Vector
    direction: Vector
    square: Scalar  # of the residual, in the norm of the inverse diagonal


def conjugate_gradients(
    operator: Map,
    diagonal: Vector,
    rhs: Vector,
    tolerance: Scalar | float,
    max_iterations: int,
    steps_per_test: int = 1,
) -> Vector:
    """Solve with Jacobi's preconditioner, for a positive semi-definite operator."""
    first_square = (rhs * rhs / diagonal).sum()

    def goes_on(now: _ConjugateGradients) -> Bool[Array, ""]:
        return (now.square > tolerance**2 * first_square) & (now.iterations < max_iterations)

    def step(last: _ConjugateGradients) -> _ConjugateGradients:
        image = operator(last.direction)
        length = _ratio(last.square, (last.direction * image).sum())
        length = length if steps_per_test == 1 else length * goes_on(last)
        solution, residual = last.solution + length * last.direction, last.residual - length * image
        square = (residual * residual / diagonal).sum()
        direction = residual / diagonal + _ratio(square, last.square) * last.direction
        return _ConjugateGradients(last.iterations + 1, solution, residual, direction, square)

    def steps(last: _ConjugateGradients) -> _ConjugateGradients:
        return lax.fori_loop(0, steps_per_test, lambda _, now: step(now), last)

    start = _ConjugateGradients(0, jnp.zeros_like(rhs), rhs, rhs / diagonal, first_square)
    return lax.while_loop(goes_on, step if steps_per_test == 1 else steps, start).solution
