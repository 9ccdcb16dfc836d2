import jax.numpy as jnp
import numpy as np
import pytest

from jaxvem.solvers.gmres import fgmres

RANDOM = np.random.default_rng(0)
MATRIX, RHS = np.diag(np.linspace(1, 9, 40)) + 0.1 * RANDOM.normal(size=(40, 40)), np.ones(40)


@pytest.mark.parametrize("restart", [4, 40])
def test_a_preconditioner_that_is_not_linear_and_rounded_directions_cost_no_accuracy(restart):
    def varying(v):
        return v * (1 + 0.05 * jnp.sin(1e3 * v)) / np.diag(MATRIX)

    result = fgmres(lambda v: MATRIX @ v, varying, jnp.array(RHS), 1e-12, restart, 99, storage="f4")
    assert result.iterations < 40
    np.testing.assert_allclose(result.solution, np.linalg.solve(MATRIX, RHS), atol=1e-11)


def test_an_unfinished_solve_reports_its_true_residual():
    result = fgmres(lambda v: MATRIX @ v, lambda v: v, jnp.array(RHS), 1e-12, 3, 7)
    assert result.iterations == 7
    assert float(result.residual) == pytest.approx(np.linalg.norm(RHS - MATRIX @ result.solution))
