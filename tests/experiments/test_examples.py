import jax
import numpy as np
import pytest

from experiments import examples
from tests import manufactured

POINTS = np.random.default_rng(0).random((20, 3))


def assert_same_field(found, expected):
    found, expected = (np.asarray(jax.jit(jax.vmap(f))(POINTS)) for f in (found, expected))
    assert found == pytest.approx(expected, abs=1e-12)


def test_the_explicit_force_is_that_of_example_2():
    assert_same_field(examples.example_2_force, examples.example_2().flow.force)


@pytest.mark.parametrize(("number", "arguments"), [(1, ()), (2, ()), (3, (3,)), (3, (4, False))])
def test_the_examples_are_those_that_the_tests_solve(number, arguments):
    found, expected = (vars(m)[f"example_{number}"](*arguments) for m in (examples, manufactured))
    assert_same_field(found.velocity, expected.velocity)
    assert_same_field(found.pressure, expected.pressure)
    assert_same_field(found.flow.force, expected.flow.force)
