import jax.numpy as jnp
import pytest

from jaxvem.solvers.continuation import STAGE_STEPS, Stage

REST = jnp.zeros(1)


def test_continuation_tries_the_full_problem_then_retreats_and_advances_by_growing_increments():
    stage = Stage.first(REST)
    assert stage.parameter == 0 and not stage.can_retreat
    stage = stage.advance(REST + 1)
    assert stage.parameter == 1
    stage = stage.retreat().retreat()
    assert float(stage.parameter) == pytest.approx(1 / 9) and stage.solution[0] == 1
    assert float(stage.advance(REST).parameter) == pytest.approx(3 / 9)


def test_a_warm_start_that_fails_goes_back_to_the_linear_problem():
    assert Stage.first(REST)._replace(parameter=jnp.ones(())).retreat().parameter == 0


def test_retreats_come_to_an_end():
    stage, count = Stage.first(REST).advance(REST), 0
    while stage.can_retreat:
        stage, count = stage.retreat(), count + 1
    assert count == 9


def test_a_long_stage_is_given_up_unless_it_is_nearly_solved():
    stage = (
        Stage.first(REST).record_norm(5.0)._replace(steps=jnp.int32(STAGE_STEPS)).record_norm(1.0)
    )
    assert stage.first_norm == 5 and stage.is_too_long(1.0) and not stage.is_too_long(1e-3)


def test_a_stage_that_starts_far_away_goes_from_picard_to_newton():
    linear = Stage.first(REST).record_norm(1.0)
    near, far = (linear.advance(REST).record_norm(norm) for norm in (0.1, 0.9))
    assert [bool(stage.starts_far(1.0)) for stage in (linear, near, far)] == [False, False, True]
    stage, weights = far.use_picard(), []
    for _ in range(5):
        assert not stage.starts_far(1.0)
        weights.append(float(stage.newton_weight))
        stage = stage.record_step(jnp.array(True))
    assert weights == sorted(weights) and (weights[0], weights[-1]) == (0, 1)
    assert far.use_picard().retreat().newton_weight == 1
