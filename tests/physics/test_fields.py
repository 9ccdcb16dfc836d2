"""These tests check the custom derivative rule of sampling against JAX's own, under vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvem.physics.fields import as_field

FUNCTIONS = {
    "constant": lambda a, x: jnp.array([1.0, 2, 3]),
    "uniform": lambda a, x: a * jnp.ones(3),
    "linear": lambda a, x: a + x,
    "general": lambda a, x: jnp.sin(a * x[::-1]) * x,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_first_and_second_derivatives_through_vmap(name):
    function, random = FUNCTIONS[name], np.random.default_rng(0)
    arguments = random.normal(size=2), random.normal(size=(4, 5, 3))

    def sampled(a, points):
        return as_field(lambda x: function(a, x), "force", (3,)).at(points)

    def plain(a, points):
        return jax.vmap(function, (None, 0))(a, points)

    def derivatives(sample):
        def total(values, points):
            def row(a, x):
                return jnp.tensordot(x, sample(a, x), (0, 0))

            return (jax.vmap(jax.vmap(row, (None, 0)), (0, None))(values, points) ** 2).sum()

        first = jax.grad(jax.jit(total), (0, 1))
        return jax.jvp(first, arguments, arguments), jax.grad(total, 1)(*arguments)

    actual, expected = (jax.tree.leaves(derivatives(f)) for f in (sampled, plain))
    for ours, theirs in zip(actual, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-10)
