"""A sparse direct solve of a saddle-point system, on the host."""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

# About the root of the round-off, which balances the shift's own error against that of no pivoting.
SHIFT = 1e-7
MOST_REFINEMENTS = 30


def solve_saddle(
    matrix: csr_array, rhs: Float[np.ndarray, " n"], n_constraints: int
) -> tuple[Float[np.ndarray, " n"], float]:
    """The solution and its residual's norm. The matrix is scaled, with the constraints last.

    A small shift of the zero block lets SuperLU keep a symmetric ordering without pivoting, which
    is many times faster. Iterative refinement takes its effect out again.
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
    for _ in range(MOST_REFINEMENTS):
        refined = solution + factors.solve(residual)
        remaining = rhs - matrix @ refined
        if not np.linalg.norm(remaining) < np.linalg.norm(residual):
            break
        solution, residual = refined, remaining
    return solution, float(np.linalg.norm(residual))
