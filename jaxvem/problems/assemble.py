"""The sparse matrix of a flow, for users' own checks and solvers."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from jaxvem.arrays.ragged import Indices
from jaxvem.arrays.types import Vector
from jaxvem.compilation.kept import kept_jit
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.matrix import (
    ElementMatrices,
    cells_to_assemble,
    probe_matrices,
    sparse_jacobian,
)
from jaxvem.discrete.system import Formulation, System
from jaxvem.physics.flows import Flow
from jaxvem.problems.flow import FlowProblem
from jaxvem.problems.flow_state import FlowState, state_of, unknowns_of
from jaxvem.problems.models import model_of
from jaxvem.results.solution import Solution
from jaxvem.space.operator import Operator
from jaxvem.space.space import Space
from jaxvem.space.subset import Subset
from jaxvem.tracing.tracers import stop_gradient


def assemble(
    flow: Flow, space: Space, at: Solution | None = None
) -> tuple[csr_array, Float[np.ndarray, " dofs"]]:
    """The sparse Jacobian and its right-hand side, in the order of ``solution.dofs``.

    At a solution, the system is that of the Newton correction. Without one it is taken at rest,
    and gives the DoFs of the Stokes flow. Given velocities have trivial rows. In a closed domain
    one cell's pressure is pinned to zero, since a condition on the mean would not be sparse.
    """
    problem = cast(FlowProblem, model_of(flow, space).problem)
    if problem.system.global_terms:
        raise ValueError(problem.system.global_terms[0].assembly_error)
    subset, max_cell_rows = cells_to_assemble(space)
    matrices, rhs = _linearised(
        problem.system,
        state_of(stop_gradient(at), space),
        at_rest=float(at is None),
        subset=subset,
        max_cell_rows=max_cell_rows,
        formulation=problem.formulation,
    )
    order = _mesh_order(space)
    return sparse_jacobian(matrices, space.scheme)[order][:, order], np.asarray(rhs)[order]


def _mesh_order(space: Space) -> Indices:
    """Where each entry of ``solution.dofs`` stands in the solver's vector."""
    operator = Operator(space.tables, space.dof_map, space.scheme, space.partitions)
    nodes, interior, pressure = operator.split(np.arange(operator.n_unknowns))  # type: ignore[arg-type]
    real_nodes, cells = space.layout.node_indices, space.layout.cell_indices
    return np.r_[nodes[real_nodes].ravel(), interior[cells].ravel(), pressure[cells].ravel()]


@kept_jit("max_cell_rows", "formulation")
def _linearised(
    system: System,
    state: FlowState,
    at_rest: float,
    subset: Subset,
    max_cell_rows: int,
    formulation: Formulation,
) -> tuple[ElementMatrices, Vector]:
    """``at_rest`` is 1 for the Stokes problem, whose unknowns include the given velocities."""
    equations, stage = Equations(system, formulation), (1 - at_rest, 1.0)
    x = unknowns_of(state, equations)
    given = jnp.pad(system.lift.ravel(), (0, len(x) - system.lift.size))
    rhs = at_rest * equations.typical_scale * given - equations.residual(x, stage)
    return probe_matrices(equations, x, stage, subset, max_cell_rows), rhs
