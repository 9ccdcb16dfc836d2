import jax.numpy as jnp

from jaxvem.solvers.gmres import LinearResult
from jaxvem.solvers.staleness import Age


def after(age, iterations, stalled=False):
    """A solve that gains two digits, where a set-up costs ten iterations."""
    return age.after(LinearResult(None, iterations, 0.01, jnp.array(stalled)), 1.0, 10)


def test_it_wears_out_once_it_has_wasted_a_set_up_or_stalls():
    fresh = after(Age.new(), 20)
    assert not after(after(fresh, 26), 20).worn_out and after(after(fresh, 26), 25).worn_out
    assert after(fresh, 5, stalled=True).worn_out
