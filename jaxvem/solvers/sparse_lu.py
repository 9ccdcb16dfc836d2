"""This module solves a saddle-point system with SciPy's SuperLU, on the host."""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

# The shift is about the square root of machine precision, which balances its own error against that
# of factorising without pivoting.
SHIFT = 1e-7
MAX_REFINEMENTS = 30


def solve_saddle(
    matrix: csr_array, rhs: Float[np.ndarray, " n"], n_constraints: int
) -> tuple[Float[np.ndarray, " n"], float]:
    """Return the solution and the norm of its residual.

    The matrix must be scaled to order one, with the ``n_constraints`` constraints last. A small
    shift of their zero block lets SuperLU keep a symmetric ordering without pivoting, which is many
    times faster. Iterative refinement then removes the error of the shift.
    """
    shift = SHIFT * (np.arange(len(rhs)) >= len(rhs) - n_constraints)
    solution, residual = np.zeros_like(rhs), rhs
    try:
        factors = splu(
            (matrix - diags_array(shift)).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # singular: the caller sees that the residual has not fallen
        return solution, float(np.linalg.norm(rhs))
    for _ in range(MAX_REFINEMENTS):
        refined = solution + factors.solve(residual)
        remaining = rhs - matrix @ refined
        if not np.linalg.norm(remaining) < np.linalg.norm(residual):
            break
        solution, residual = refined, remaining
    return solution, float(np.linalg.norm(residual))
