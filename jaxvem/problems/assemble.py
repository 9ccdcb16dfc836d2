"""This module gives the sparse matrix of a flow, for users' own checks and solvers."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from jaxvem.arrays.ragged import Indices
from jaxvem.arrays.types import Vector
from jaxvem.compilation.caching import cached_jit
from jaxvem.discrete import matrix
from jaxvem.discrete.equations import Equations
from jaxvem.physics.flows import Flow
from jaxvem.problems.flow import FlowProblem
from jaxvem.problems.flow_state import FlowState, state_to_unknowns, to_state
from jaxvem.problems.models import model_of
from jaxvem.results.solution import Solution
from jaxvem.space.space import Space
from jaxvem.space.subset import Subset
from jaxvem.tracing.tracers import stop_gradient


def assemble(
    flow: Flow, space: Space, at: Solution | None = None
) -> tuple[csr_array, Float[np.ndarray, " dofs"]]:
    """Assemble the sparse Jacobian of a flow and its right-hand side, on a small mesh.

    Each prescribed velocity has a row with only a diagonal entry. In each closed connected
    component, one cell's pressure is pinned to zero, since a condition on the mean would not be
    sparse.

    Args:
        flow: A ``Stokes`` or ``NavierStokes`` problem.
        space: The discrete space, which must be on one device.
        at: The solution to linearise about, which makes the system that of a Newton correction. By
            default the system is taken at rest, and its solution is the DoFs of the Stokes flow.

    Returns:
        The Jacobian as a SciPy ``csr_array``, and the right-hand side as a NumPy array. Both are in
        the order of ``solution.dofs``.

    Raises:
        ValueError: If the space is on several devices, or the flow has a term that is not sparse:
            an outlet's resistance, or the zero mean velocity of a periodic domain without walls.
        MemoryError: If the mesh is too large to assemble.

    Example:
        matrix, rhs = assemble(flow, space)
        dofs = scipy.sparse.linalg.spsolve(matrix, rhs)
    """
    problem = cast(FlowProblem, model_of(flow, space).problem)
    if problem.system.global_terms:
        raise ValueError(problem.system.global_terms[0].assembly_error)
    subset, max_cell_rows = matrix.cells_to_assemble(space)
    state, at_rest = to_state(stop_gradient(at), space), float(at is None)
    matrices, rhs = _linearise(problem, state, at_rest, subset, max_cell_rows)
    order = _mesh_order(space)
    return matrix.sparse_jacobian(matrices, space.scheme)[order][:, order], np.asarray(rhs)[order]


def _mesh_order(space: Space) -> Indices:
    """Return the index in the solver's vector of each entry of ``solution.dofs``."""
    operator = space.operator
    nodes, interior, pressure = operator.split(np.arange(operator.n_unknowns))  # type: ignore[arg-type]
    real_nodes, cells = space.layout.node_indices, space.layout.cell_indices
    return np.r_[nodes[real_nodes].ravel(), interior[cells].ravel(), pressure[cells].ravel()]


@cached_jit("max_cell_rows")
def _linearise(
    problem: FlowProblem, state: FlowState, at_rest: float, subset: Subset, max_cell_rows: int
) -> tuple[matrix.ElementMatrices, Vector]:
    """Return the element matrices and the right-hand side at a state.

    ``at_rest`` is 1 for the Stokes problem, whose solution includes the prescribed velocities. It
    is 0 for a Newton correction, which is zero there.
    """
    # The stage is the continuation parameter, which is 0 for Stokes flow, and the weight 1 that
    # selects Newton's linearisation.
    equations, stage = Equations(problem.system, problem.formulation), (1 - at_rest, 1.0)
    x = state_to_unknowns(state, equations)
    lift = jnp.pad(problem.system.lift.ravel(), (0, len(x) - problem.system.lift.size))
    rhs = at_rest * equations.typical_scale * lift - equations.residual(x, stage)
    return matrix.probe_matrices(equations, x, stage, subset, max_cell_rows), rhs
