import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

from jaxvem.shapes import Box, Cylinder, HalfSpace, Implicit, Sphere, Voxels


@pytest.mark.parametrize(
    ("shape", "point", "distance"),
    [
        (Sphere((1, 0, 0), 2), (1, 3, 4), 3),
        (Sphere((1, 0, 0), 2), (1, 0, 0), -2),
        (Cylinder((0, 1, 0), (0, 0, 7), 1), (3, 5, -9), 4),
        (HalfSpace((0, 0, 1), (0, 3, 4)), (9, 0, 6), 4),
        (Box((0, 0, 0), (1, 2, 3)), (4, 6, 1), 5),
        (Box((0, 0, 0), (1, 2, 3)), (0.5, 1.9, 1), -0.1),
    ],
)
def test_primitives_are_signed_distances(shape, point, distance):
    assert shape(point) == approx(distance)
    x = jnp.array(point, float)
    value, gradient = jax.jit(jax.value_and_grad(lambda x, shape: shape(x)))(x, shape)
    assert value == approx(distance) and np.isfinite(gradient).all()


def test_operators_act_as_set_operations():
    a, b = Sphere((0, 0, 0), 1), Box((0, 0, 0), (1, 1, 1))
    x = np.random.default_rng(0).normal(size=(300, 3))
    in_a, in_b, above = a(x) < 0, b(x) < 0, x[:, 2] > 0.2
    for shape, inside in [
        (a | b, in_a | in_b),
        (a & b, in_a & in_b),
        (~(a - b), ~in_a | in_b),
        (Implicit(lambda x: 0.2 - x[2]) - (a | b), above & ~in_a & ~in_b),
        ((lambda x: 0.2 - x[2]) & a, above & in_a),
    ]:
        assert inside.any() and ((shape(x) < 0) == inside).all()
    assert repr(~a & b) == "(~Sphere([0.0, 0.0, 0.0], 1.0) & Box([0.0, 0.0, 0.0], [1.0, 1.0, 1.0]))"


@pytest.mark.parametrize("true", [True, 1.0, np.uint8(255)])
def test_the_true_voxels_are_inside(true):
    mask = np.random.default_rng(0).random((3, 4, 5)) < 0.5
    image = Voxels(mask * true, ((0, 0, 0), (3, 8, 5)))
    centres = (np.moveaxis(np.indices(mask.shape), 0, -1) + 0.5) * [1, 2, 1]
    assert ((image(centres) < 0) == mask).all() and (image(centres + np.array([3, 0, 0])) > 0).all()
    np.testing.assert_allclose(jax.jit(lambda x: image(x))(centres + 0.3), image(centres + 0.3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Sphere((0, 0, 0), -1), "radius must be a positive number"),
        (lambda: Sphere((0, 0), 1), "centre must be three finite numbers"),
        (lambda: Cylinder((0, 0, 0), (0, 0, 0), 1), "not all zero"),
        (lambda: HalfSpace((np.nan, 0, 0), (1, 0, 0)), "finite"),
        (lambda: Box((0, 0, 0), (1, 0, 1)), "lower < upper"),
        (lambda: Voxels(np.ones((2, 2), bool)), "3D array"),
        (lambda: Voxels(np.arange(8).reshape(2, 2, 2)), "array > threshold"),
        (lambda: Sphere((0, 0, 0), 1) | 3, "function of one point"),
    ],
)
def test_bad_shapes_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
