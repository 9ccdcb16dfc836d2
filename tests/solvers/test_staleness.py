import jax.numpy as jnp

from jaxvem.solvers.gmres import LinearResult
from jaxvem.solvers.staleness import Age


def record(age, iterations, stalled=False):
    """Record a solve that gains two digits, where a set-up costs ten iterations."""
    return age.record(LinearResult(None, iterations, 0.01, jnp.array(stalled)), 1.0, 10)


def test_a_preconditioner_is_rebuilt_after_a_stall_or_once_it_has_wasted_the_cost_of_a_set_up():
    fresh = record(Age.new(), 20)
    assert (
        not record(record(fresh, 26), 20).needs_rebuild
        and record(record(fresh, 26), 25).needs_rebuild
    )
    assert record(fresh, 5, stalled=True).needs_rebuild
