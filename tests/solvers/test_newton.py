"""These tests run Newton's loop on scalar equations, with exact linear solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvem.solvers.gmres import LinearResult
from jaxvem.solvers.newton import (
    MAX_STALLS,
    Action,
    Limits,
    Linearisation,
    NonlinearProblem,
    Start,
    advance,
    begin_set_up,
    initial_state,
    newton,
)


def solve_scalar(
    residual,
    initial=None,
    steps=50,
    linear=False,
    stalls=lambda x: False,
    observe=None,
    constraint_norm=None,
):
    """Return the root of ``residual(x, parameter)`` for a vector of one entry, and the report."""

    def linearise(x, blend):
        value, slope = jax.jvp(lambda y: residual(y, blend.parameter), (x,), (jnp.ones(1),))

        def solve(target, stale):
            return LinearResult(
                -value / slope, jnp.int32(1), jnp.zeros(()), jnp.array(stalls(x[0]))
            )

        return Linearisation(abs(value[0]), solve, lambda: jnp.zeros(1), constraint_norm)

    problem = NonlinearProblem(linearise, lifetime=None, linear=linear)
    limits = Limits(np.array(1e-12), np.int32(steps), np.array(0.25), np.array(bool(observe)))
    start = Start(jnp.full(1, initial or 0.0), np.array(initial is not None))
    state = newton(
        initial_state(jnp.zeros(1), limits),
        prepare=lambda state: (begin_set_up(state, start)[0], None),
        iterate=jax.jit(lambda state, _: advance(state, problem, start, limits)),
        can_become_stale=False,
        observe=observe,
    )
    return float(state.search.point[0]), state.report


def cubic(x, parameter):
    return x + parameter * x**3 - 2


def test_a_linear_problem_takes_one_step():
    x, report = solve_scalar(lambda x, _: 3 * x - 6, linear=True)
    assert (x, report.converged, report.newton_steps) == (2, True, 1)


def test_convergence_is_quadratic_and_a_warm_start_saves_steps():
    (x, cold), (y, warm) = solve_scalar(cubic), solve_scalar(cubic, initial=1.001)
    assert x == pytest.approx(1, abs=1e-12) and y == pytest.approx(1, abs=1e-12)
    assert warm.newton_steps == 2 and 3 < cold.newton_steps <= 8


def test_continuation_follows_a_root_that_newton_alone_overshoots():
    x, report = solve_scalar(lambda x, parameter: jnp.arctan(x - 1 - 15 * parameter), steps=100)
    assert report.converged and x == pytest.approx(16)


def test_a_turning_point_is_reported_with_how_far_it_got():
    _, report = solve_scalar(lambda x, parameter: parameter * x**2 - x + 1, steps=200)
    assert not report.converged and 0.2 < report.continuation < 0.35  # no root beyond 1 / 4


def test_stalled_linear_solves_end_the_iteration_early():
    _, report = solve_scalar(cubic, stalls=lambda x: x > 0)
    assert not report.converged and 0 < report.stalls <= MAX_STALLS


def test_the_residual_is_traced_once():
    calls = []
    solve_scalar(lambda x, parameter: calls.append(x) or cubic(x, parameter))
    assert len(calls) == 1


def test_pausing_shows_each_step_once_and_changes_nothing():
    def overshooting(x, parameter):
        return jnp.arctan(x - 1 - 15 * parameter)

    seen = []
    (x, plain), (y, paused) = (
        solve_scalar(overshooting),
        solve_scalar(overshooting, observe=seen.append),
    )
    assert (x, plain.newton_steps) == (y, paused.newton_steps)
    steps = [int(state.report.newton_steps) for state in seen if state.action == Action.PAUSE]
    assert steps == sorted(set(steps)) and steps[-1] == plain.newton_steps


@pytest.mark.parametrize("violation, most_steps", [(0, 8), (1, 25)])
def test_a_start_is_scaled_to_suit_a_quadratic_drag_if_zero_meets_the_constraints(
    violation, most_steps
):
    def residual(x, parameter):
        return x + parameter * 1e10 * x * abs(x) - 1

    x, report = solve_scalar(residual, constraint_norm=jnp.array(violation))
    assert report.converged and x == pytest.approx(1e-5, rel=1e-4)
    assert most_steps / 2 < report.newton_steps <= most_steps
