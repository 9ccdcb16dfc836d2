import pytest

from jaxvem.solvers.forcing import forcing_term, linear_target


def test_a_solve_is_as_exact_as_the_last_step_was():
    assert forcing_term(0.9, 1.0, 1.0) == 0.1
    assert float(forcing_term(1e-3, 1e-1, 1.0)) == pytest.approx(1e-4)


def test_a_solve_that_would_end_near_the_goal_goes_all_the_way():
    assert linear_target(1e-4, 1e-8, 0.25) == 1e-4 and linear_target(5e-8, 1e-8, 0.25) == 2.5e-9
