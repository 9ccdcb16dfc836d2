import jax.numpy as jnp
import numpy as np
import pytest

from jaxvem.compilation.tiles import Tiles
from jaxvem.solvers.krylov import LAST_STEP, Segment, conjugate_residuals, orthomin

N = 24


def problem(skew):
    """Return a matrix whose symmetric part is positive definite, and three vectors."""
    random = np.random.default_rng(0)
    root, other = random.normal(size=(2, N, N))
    matrix = root @ root.T / N + 0.1 * np.eye(N) + skew * (other - other.T)
    return matrix, *random.normal(size=(2, N)), random.uniform(0.5, 2, N)


def smooth(matrix, rhs, start, diagonal, steps, tiles=None):
    """Apply conjugate residuals to two segments of a vector."""
    parts = [jnp.split(jnp.asarray(vector), 2) for vector in (rhs, start, diagonal)]

    def operator(halves, _):
        return jnp.split(matrix @ jnp.concatenate(halves), 2)

    segments = [*map(Segment, *parts, (tiles, None))]
    return np.concatenate(conjugate_residuals(operator, segments, steps, lambda sums: sums))


@pytest.mark.parametrize("tiles", [None, Tiles(3, 4, np.int32(12))])
@pytest.mark.parametrize("skew", [0, 0.1])
def test_conjugate_residuals_are_orthomin(skew, tiles):
    matrix, rhs, start, diagonal = problem(skew)
    x, direction, overlap, steps = start, np.zeros(N), 0, 9
    for number in range(steps - 1):
        relaxed, image = diagonal * (rhs - matrix @ x), matrix @ direction
        if number:
            overlap = (matrix @ relaxed) @ (diagonal * image) / (image @ (diagonal * image))
        direction = relaxed - overlap * direction
        image = matrix @ direction
        length = image @ relaxed / (image @ (diagonal * image))
        x = x + length * direction
    x += LAST_STEP * length * (diagonal * (rhs - matrix @ x) - overlap * direction)
    assert smooth(matrix, rhs, start, diagonal, steps, tiles) == pytest.approx(x, abs=1e-11)


@pytest.mark.parametrize("skew", [0, 1, 1e2, 1e4])
def test_many_steps_in_single_precision_do_no_harm(skew):
    """With a large skew part the method stagnates, and each image is nearly the last."""
    matrix, rhs, start, diagonal = arrays = problem(skew)
    x = smooth(*(array.astype(np.float32) for array in arrays), steps=128)
    before, after = (diagonal @ (rhs - matrix @ y) ** 2 for y in (start, x))
    assert after <= (1 + 1e-5 if skew else 1e-10) * before


def test_two_orthomin_steps_solve_a_least_squares_problem():
    matrix, rhs, _, diagonal = problem(0.1)
    first = diagonal * rhs
    image = matrix @ first
    directions = np.c_[first, diagonal * (rhs - image * (image @ rhs) / (image @ image))]
    expected = directions @ np.linalg.lstsq(matrix @ directions, rhs)[0]
    found = orthomin(lambda x: matrix @ x, lambda r: diagonal * r, jnp.asarray(rhs), 2)
    assert found == pytest.approx(expected, abs=1e-12)


def test_long_sums_in_single_precision_are_accurate():
    rhs = jnp.asarray(np.random.default_rng(0).normal(size=2**22), np.float32)
    found = orthomin(lambda x: 3 * x, lambda r: r, rhs, 1)
    assert found.dtype == np.float32 and np.abs(3 * found - rhs).max() < 1e-5
