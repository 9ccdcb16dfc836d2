"""These tests check the helpers that change how ``vmap`` treats a function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvem.tracing.tracers import sequential_in_first


@pytest.mark.parametrize("axes, loops", [((None, 0), False), ((0, None), True), ((0, 0), True)])
def test_a_batch_is_a_loop_only_if_its_first_argument_varies(axes, loops):
    arguments = [np.arange(2.0, 5) if axis == 0 else 7.0 for axis in axes]
    batched = jax.vmap(sequential_in_first(jnp.subtract), axes)
    assert (batched(*arguments) == np.subtract(*arguments)).all()
    assert ("while" in jax.jit(batched).lower(*arguments).as_text()) == loops


def test_nested_batches_give_every_pair():
    function, values = sequential_in_first(jnp.subtract), np.arange(3.0)
    expected = np.subtract.outer(values, values)
    assert (jax.vmap(jax.vmap(function, (None, 0)), (0, None))(values, values) == expected).all()
    assert (jax.vmap(jax.vmap(function, (0, None)), (None, 0))(values, values) == expected.T).all()
