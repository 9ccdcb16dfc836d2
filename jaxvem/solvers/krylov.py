"""This module implements Krylov methods with short recurrences, which store only a few vectors."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.linalg import matvec_3x3
from jaxvem.arrays.types import AnyArray, Map, Scalar, Vector
from jaxvem.compilation.in_place import Reader, update_tiles
from jaxvem.compilation.tiles import Tiles
from jaxvem.solvers.gmres import DeviceSum
from jaxvem.tracing.tracers import namespace

# The last step of conjugate residuals has this fraction of the previous step's length.
LAST_STEP = 0.7
# Orthogonalisation must leave this fraction of a vector's squared norm, or round-off would dominate
# the remainder.
MIN_REMAINDER = 1e-3


def _ratio(first: Scalar, second: Scalar) -> Scalar:
    """Return first / second, or zero unless second > 0, as when the residual has vanished."""
    return jnp.where(second > 0, first / second, 0)


def _dots(vector: Array, *others: Array) -> Float[Array, " others"]:
    """Return a vector's dot products with some others, which a GPU computes in one reduction.

    A CPU adds the terms of such a reduction one after another, so the sums are in double precision.
    """
    terms = [(vector * other).ravel().astype(float) for other in others]
    sums = lax.reduce(terms, [0.0] * len(terms), lambda a, b: [*map(jnp.add, a, b)], [0])
    return jnp.stack(sums).astype(vector.dtype)


def _coefficients(sums: Float[Array, " 3"], last: Float[Array, " 3"]) -> Float[Array, " 3"]:
    """Return |w - β q|², β and α for the step r - α (w - β q) that minimises the residual r.

    Here w is the operator times the new direction, and q is the operator times the previous one,
    whose coefficients are ``last``. Since q is orthogonal to r, the ``sums`` (w, q), (w, w) and (w,
    r) suffice: β = (w, q) / |q|², |w - β q|² = (w, w) - β (w, q), and α = (w, r) / |w - β q|².
    Where w is nearly parallel to q, the method restarts with β = 0.
    """
    w_q, square, w_r = sums
    beta = _ratio(w_q, last[0])
    beta = jnp.where(beta * w_q < (1 - MIN_REMAINDER) * square, beta, 0)
    square -= beta * w_q
    return jnp.stack([square, beta, _ratio(w_r, square)])


class Segment(NamedTuple):
    """A segment is one of the arrays that make up the unknowns, with its part of the problem."""

    rhs: Array
    start: Array
    # The preconditioner is symmetric and positive semi-definite. It is a diagonal, or with one more
    # axis, 3 × 3 blocks.
    relaxation: Array
    tiles: Tiles | None


class _Vectors(NamedTuple):
    """These are one segment's vectors in conjugate residuals, for operator A and relaxation M."""

    solution: Array
    relaxed_residual: Array  # z = M r
    direction: Array  # p
    relaxed_image: Array  # M A p
    relaxed_product: Array  # M A z


class _ConjugateResiduals(NamedTuple):
    """This is the state that one step of conjugate residuals hands to the next."""

    vectors: list[_Vectors]
    coefficients: Float[Array, " 3"]  # the last step's |w - β q|², β and α


def conjugate_residuals(
    operator: Callable[[list[Array], Bool[Array, ""]], Sequence[Array]],
    segments: Sequence[Segment],
    steps: Int[AnyArray, ""] | int,
    total: DeviceSum,
) -> list[Array]:
    """Take a fixed number of conjugate residual steps, and return the solution's segments.

    Each step but the last minimises the residual in the norm of the relaxation, and so cannot
    increase it, even if the operator is not symmetric. The method is then known as Orthomin(1).

    A step needs the operator only for its two coefficients, and these soon settle. So the last step
    reuses those of the step before, and is shortened in case they do not suit it.

    The loop's first pass computes the initial residual, so that the operator is compiled once. The
    operator's second argument is true in that pass, in which it may be affine. ``total`` sums over
    the devices.
    """
    zeros = jnp.zeros(3, segments[0].rhs.dtype)

    def step(number: Int[Array, ""], last: _ConjugateResiduals) -> _ConjugateResiduals:
        """Apply the operator once, and update the direction and solution of each segment."""
        vectors, is_first = list(last.vectors), number == 0
        products = operator([v.relaxed_residual for v in vectors], is_first)
        sums = zeros
        for i, (segment, product) in enumerate(zip(segments, products, strict=True)):
            kernel = partial(_relax_product, segment, product)
            vectors[i], sums = update_tiles(kernel, segment.tiles, vectors[i], sums)
        found = _coefficients(total(sums), last.coefficients)
        # In the first pass, β = α = 1 sets x = start and z = M (rhs - A start). That is no search
        # direction, so its squared norm is recorded as 0, which gives the next step β = 0.
        coefficients = jnp.where(is_first, np.array([0, 1, 1], found.dtype), found)
        # A GPU fuses these two. In one loop over tiles, a CPU might copy whole vectors for each.
        beta, alpha = coefficients[1], coefficients[2]
        for update in partial(_update_direction, beta), partial(_update_solution, number, alpha):
            for i, segment in enumerate(segments):
                vectors[i], _ = update_tiles(update, segment.tiles, vectors[i], None)
        return _ConjugateResiduals(vectors, coefficients)

    first = _ConjugateResiduals([*map(_initial_vectors, segments)], zeros)
    # At least one step must follow the first pass, to give the last step its coefficients.
    end = lax.fori_loop(np.int32(0), namespace(steps).maximum(np.int32(2), steps), step, first)
    _, beta, alpha = end.coefficients
    alpha = LAST_STEP * alpha
    return [v.solution + alpha * (v.relaxed_residual - beta * v.direction) for v in end.vectors]


def _relax(matrix: Array, x: Array) -> Array:
    """Apply a diagonal or 3 × 3 block-diagonal matrix to x."""
    return matvec_3x3(matrix, x) if matrix.ndim > x.ndim else matrix * x


def _initial_vectors(segment: Segment) -> _Vectors:
    """Return the vectors from which the first pass makes x = start and z = M rhs - M A start."""

    def kernel(read: Reader, _: Array) -> tuple[Array, None]:
        """Return M rhs on one tile."""
        return _relax(read(segment.relaxation), read(segment.rhs)), None

    zero = jnp.zeros_like(segment.rhs)
    relaxed_rhs, _ = update_tiles(kernel, segment.tiles, zero, None)
    return _Vectors(zero, segment.start, zero, relaxed_rhs, zero)


def _relax_product(
    segment: Segment, product: Array, read: Reader, v: _Vectors
) -> tuple[_Vectors, Float[Array, " 3"]]:
    """Store M A z for one tile, and return its terms of the sums for the step's coefficients.

    ``product`` is A z. With w = A z and q = A p, the sums are (w, M q), (w, M w) and (w, M r).
    """
    relaxed = _relax(read(segment.relaxation), block := read(product))
    sums = _dots(block, v.relaxed_image, relaxed, v.relaxed_residual)
    return v._replace(relaxed_product=relaxed), sums


def _update_direction(beta: Scalar, _: Reader, v: _Vectors) -> tuple[_Vectors, None]:
    """Update the direction on one tile: p = z - β p, and likewise M A p."""
    direction = v.relaxed_residual - beta * v.direction
    image = v.relaxed_product - beta * v.relaxed_image
    return v._replace(direction=direction, relaxed_image=image), None


def _update_solution(number: Array, alpha: Scalar, _: Reader, v: _Vectors) -> tuple[_Vectors, None]:
    """Take the step on one tile: x += α p and z -= α M A p."""
    # In the first pass z holds the start. On a GPU, ``where`` would cost a copy of the vector.
    residual = (number > 0) * v.relaxed_residual - alpha * v.relaxed_image
    solution = v.solution + alpha * v.direction
    return v._replace(solution=solution, relaxed_residual=residual), None


class _Orthomin(NamedTuple):
    """This is the state that one step of Orthomin hands to the next."""

    solution: Array
    residual: Array
    direction: Array
    image: Array  # the operator times the direction
    coefficients: Float[Array, " 3"]


def orthomin(operator: Map, preconditioner: Map, rhs: Array, steps: int) -> Array:
    """Take a fixed number of flexible Orthomin(1) steps from zero, and return the solution.

    The preconditioner may be any function. Two steps are the same as two of flexible GMRES.
    """

    def step(_: Int[Array, ""], last: _Orthomin) -> _Orthomin:
        """Orthogonalise a new direction's image against the last, and minimise along it."""
        direction = preconditioner(last.residual)
        image = operator(direction)
        sums = _dots(image, last.image, image, last.residual)
        coefficients = _coefficients(sums, last.coefficients)
        beta, alpha = coefficients[1], coefficients[2]
        direction, image = direction - beta * last.direction, image - beta * last.image
        solution, residual = last.solution + alpha * direction, last.residual - alpha * image
        return _Orthomin(solution, residual, direction, image, coefficients)

    zero = jnp.zeros_like(rhs)
    start = _Orthomin(zero, rhs, zero, zero, jnp.zeros(3, rhs.dtype))
    return lax.fori_loop(0, steps, step, start).solution


class _ConjugateGradients(NamedTuple):
    """This is the state that one step of conjugate gradients hands to the next."""

    iterations: Int[Array, ""] | int
    solution: Vector
    residual: Vector
    direction: Vector
    square: Scalar  # rᵀ D⁻¹ r, for the residual r and the diagonal D


def conjugate_gradients(
    operator: Map,
    diagonal: Vector,
    rhs: Vector,
    tolerance: Scalar | float,
    max_iterations: int,
    steps_per_test: int = 1,
) -> Vector:
    """Solve a positive semi-definite system by Jacobi-preconditioned conjugate gradients.

    ``tolerance`` is relative. The loop's condition is evaluated every ``steps_per_test`` steps.
    On a GPU each such test waits for the host, so it pays to take several steps between tests.
    """
    first_square = (rhs * rhs / diagonal).sum()

    def running(now: _ConjugateGradients) -> Bool[Array, ""]:
        """Tell whether the solve has neither converged nor reached its iteration limit."""
        return (now.square > tolerance**2 * first_square) & (now.iterations < max_iterations)

    def step(last: _ConjugateGradients) -> _ConjugateGradients:
        """Take one preconditioned conjugate gradient step."""
        image = operator(last.direction)
        alpha = _ratio(last.square, (last.direction * image).sum())
        # Steps that follow convergence, before the next test, must leave the solution as it is.
        alpha = alpha if steps_per_test == 1 else alpha * running(last)
        solution, residual = last.solution + alpha * last.direction, last.residual - alpha * image
        square = (residual * residual / diagonal).sum()
        direction = residual / diagonal + _ratio(square, last.square) * last.direction
        return _ConjugateGradients(last.iterations + 1, solution, residual, direction, square)

    def steps(last: _ConjugateGradients) -> _ConjugateGradients:
        """Take all the steps between two evaluations of the loop's condition."""
        return lax.fori_loop(0, steps_per_test, lambda _, now: step(now), last)

    start = _ConjugateGradients(0, jnp.zeros_like(rhs), rhs, rhs / diagonal, first_square)
    return lax.while_loop(running, step if steps_per_test == 1 else steps, start).solution
