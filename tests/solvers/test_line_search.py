import jax.numpy as jnp

from jaxvem.solvers.line_search import LineSearch

TRIAL = LineSearch.at(jnp.array([1.0])).take_step(jnp.array([8.0]), jnp.array(10.0))


def test_a_point_that_no_step_led_to_only_has_to_be_finite():
    start = LineSearch.at(jnp.zeros(1))
    assert start.accepts(1e30, linear=False) and not start.accepts(jnp.nan, linear=False)


def test_a_step_must_lower_the_residual_and_halve_it_if_the_problem_is_linear():
    assert [bool(TRIAL.accepts(n, linear=False)) for n in (9, 9.99, jnp.nan)] == [
        True,
        False,
        False,
    ]
    assert [bool(TRIAL.accepts(n, linear=True)) for n in (4, 9)] == [True, False]


def test_a_step_is_halved_twice_at_most():
    search, points = TRIAL, []
    while search.can_shorten:
        search = search.shorten()
        points.append(float(search.point[0]))
    assert points == [5, 3] and search.origin[0] == 1
