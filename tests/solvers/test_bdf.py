import numpy as np
import pytest

from jaxvem.solvers.bdf import backward_difference, extrapolation

LENGTHS = np.array([0.1, 0.2, 0.15, 0.1, 0.05, 0.1])
TIMES = LENGTHS - np.cumsum(LENGTHS)  # of the last values, the latest first


def predicted(values, known=6):
    return extrapolation(0.1, LENGTHS, values[:, None], known) @ values


def test_the_second_difference_is_exact_for_a_parabola():
    rate, weights = backward_difference(0.3, 0.1, True)
    assert rate * 1.3**2 - weights @ np.array([1, 0.9**2]) == pytest.approx(2.6)


def test_a_smooth_history_is_extrapolated_at_a_high_order():
    assert predicted(np.exp(TIMES)) == pytest.approx(np.exp(0.1), abs=1e-5)


def test_a_jump_and_unknown_values_do_not_spoil_the_extrapolation():
    jumped = np.where(TIMES > -0.4, 1 + TIMES, -7)
    assert predicted(jumped) == pytest.approx(1.1)
    assert predicted(jumped, known=1) == pytest.approx(1)
