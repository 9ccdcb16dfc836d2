import jax.numpy as jnp
import pytest

from jaxvem.solvers.continuation import STAGE_STEPS, Stage

REST = jnp.zeros(1)


def test_it_jumps_to_the_end_then_retreats_and_advances_in_growing_strides():
    stage = Stage.first(REST)
    assert stage.parameter == 0 and not stage.can_retreat
    stage = stage.advanced(REST + 1)
    assert stage.parameter == 1
    stage = stage.retreated().retreated()
    assert float(stage.parameter) == pytest.approx(1 / 9) and stage.solution[0] == 1
    assert float(stage.advanced(REST).parameter) == pytest.approx(3 / 9)


def test_a_warm_start_that_fails_goes_back_to_the_linear_problem():
    assert Stage.first(REST)._replace(parameter=jnp.ones(())).retreated().parameter == 0


def test_retreats_come_to_an_end():
    stage, count = Stage.first(REST).advanced(REST), 0
    while stage.can_retreat:
        stage, count = stage.retreated(), count + 1
    assert count == 9


def test_a_long_stage_is_given_up_unless_it_is_nearly_solved():
    stage = Stage.first(REST).measured(5.0)._replace(steps=jnp.int32(STAGE_STEPS)).measured(1.0)
    assert stage.first_norm == 5 and stage.is_too_long(1.0) and not stage.is_too_long(1e-3)


def test_a_stage_that_starts_far_away_goes_from_picard_to_newton():
    linear = Stage.first(REST).measured(1.0)
    near, far = (linear.advanced(REST).measured(norm) for norm in (0.1, 0.9))
    assert [bool(stage.starts_far(1.0)) for stage in (linear, near, far)] == [False, False, True]
    stage, shares = far.by_picard(), []
    for _ in range(5):
        assert not stage.starts_far(1.0)
        shares.append(float(stage.newton_share))
        stage = stage.after(jnp.array(True))
    assert shares == sorted(shares) and (shares[0], shares[-1]) == (0, 1)
    assert far.by_picard().retreated().newton_share == 1
