"""These tests check the choice between a model's two plans, with numbers in place of plans."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

from jaxvem.drivers.attempts import Attempt
from jaxvem.drivers.settings import Settings
from jaxvem.problems.protocol import Fallback
from jaxvem.solvers.report import Report
from tests.flows import space_of

USUAL, COSTLY = (SimpleNamespace(has_factors=False, limit=limit) for limit in (1, 100))


def attempt(strength):
    """Return the limit of the plan that gave the result, and the iterations of all that were tried.

    A plan takes one iteration, and stalls beyond its limit. The model foresees that only above 10.
    """

    def work(plan, controls):
        tried, solved = controls.limits.steps > 0, strength <= plan.limit
        counts = {"linear_iterations": jnp.int32(tried), "stalls": jnp.int32(tried & ~solved)}
        return jnp.int32(plan.limit), replace(Report.empty(), converged=tried & solved, **counts)

    fallback = Fallback(COSTLY, strength > 10)
    model = SimpleNamespace(aim=0.25, plan=lambda *_: USUAL, fallback=lambda *_: fallback)
    settings = Settings.checked(None, 1e-8, False, True)
    limit, report = Attempt(model, space_of("cubes"), settings, 0, 100).run(work)
    return jnp.stack([limit, report.linear_iterations])


def test_the_fallback_replaces_a_plan_that_is_ruled_out_and_follows_one_that_stalls():
    results = [jax.jit(attempt)(strength).tolist() for strength in (0.5, 5.0, 50.0)]
    assert results == [[1, 1], [100, 2], [100, 1]]


def test_a_batch_takes_the_fallback_as_a_whole():
    for batched in jax.vmap(attempt), jax.jit(jax.vmap(attempt)):
        assert batched(np.array([0.5, 0.7])).tolist() == [[1, 1]] * 2
        assert batched(np.array([0.5, 50.0])).tolist() == [[100, 1]] * 2
