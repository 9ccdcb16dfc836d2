import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvem.tracing.derivatives import MAX_FORWARD_SCALARS, with_forward_jacobian


def waves(arguments):
    scale, numbers, count = arguments
    return scale * jnp.sin(jnp.outer(numbers, jnp.arange(4)) * count).sum(axis=0)


@pytest.mark.parametrize("size", [1, MAX_FORWARD_SCALARS + 1])
def test_derivatives_are_the_same_for_few_numbers_and_for_many(size):
    def hessian(function):
        def objective(scale, numbers):
            return (function((scale, numbers, jnp.array(2))) ** 2).sum()

        found = jax.jit(jax.hessian(objective, (0, 1)))(0.7, np.linspace(1, 2, size))
        return np.concatenate([block.ravel() for block in jax.tree.leaves(found)])

    np.testing.assert_allclose(hessian(with_forward_jacobian(waves)), hessian(waves), rtol=1e-12)
