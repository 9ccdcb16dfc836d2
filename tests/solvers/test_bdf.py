import numpy as np
import pytest

from jaxvem.solvers.bdf import backward_difference, extrapolation_weights

LENGTHS = np.array([0.1, 0.2, 0.15, 0.1, 0.05, 0.1])
TIMES = LENGTHS - np.cumsum(LENGTHS)  # of the last values, the latest first


def predict(values, known=6):
    return extrapolation_weights(0.1, LENGTHS, values[:, None], known) @ values


def test_bdf2_is_exact_for_a_parabola():
    rate, weights = backward_difference(0.3, 0.1, True)
    assert rate * 1.3**2 - weights @ np.array([1, 0.9**2]) == pytest.approx(2.6)


def test_a_smooth_history_is_extrapolated_at_a_high_order():
    assert predict(np.exp(TIMES)) == pytest.approx(np.exp(0.1), abs=1e-5)


def test_a_jump_and_unknown_values_do_not_spoil_the_extrapolation():
    jumped = np.where(TIMES > -0.4, 1 + TIMES, -7)
    assert predict(jumped) == pytest.approx(1.1)
    assert predict(jumped, known=1) == pytest.approx(1)


def error_on_even_steps(function):
    values = function(-np.arange(11.0)[:, None])
    return abs(
        extrapolation_weights(1.0, np.ones(10), values[1:], 10) @ values[1:] - values[0]
    ).max()


def test_pronys_method_predicts_fast_modes_on_even_steps():
    shapes = np.random.default_rng(0).normal(size=(3, 40)).view(complex)
    rates = np.array([0, -0.5, -0.1 + 1j])
    assert error_on_even_steps(lambda t: (np.exp(rates * t) @ shapes).real) < 1e-9


@pytest.mark.parametrize("age", range(1, 10))
def test_pronys_method_does_not_amplify_a_jump(age):
    shape = np.random.default_rng(0).random(20)
    error = error_on_even_steps(lambda t: (2 + np.sin(t / 999) + (t > -age - 0.5)) * shape)
    assert error < (4 if age == 1 else 1e-5)
