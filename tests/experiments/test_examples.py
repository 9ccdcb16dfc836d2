import jax
import numpy as np
import pytest

from experiments.examples import example_2, example_2_force


def test_the_force_of_the_race_is_that_of_example_2():
    points = np.random.default_rng(0).random((20, 3))
    expected = np.asarray(jax.jit(jax.vmap(example_2().flow.force))(points))
    found = np.asarray(jax.jit(jax.vmap(example_2_force))(points))
    assert found == pytest.approx(expected, abs=1e-12)
