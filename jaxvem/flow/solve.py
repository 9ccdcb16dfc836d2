"""Solving a flow on a space."""

import numbers
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.sparse import csr_array

from jaxvem.flow.discretise import discretise
from jaxvem.flow.equations import Equations, Form, System
from jaxvem.flow.faults import Faults, any_fault, fault_error
from jaxvem.flow.linear import Guide, Method
from jaxvem.flow.matrix import Blocks, element_blocks, local_size, sparse_jacobian
from jaxvem.flow.options import Direct, Iterative
from jaxvem.flow.outputs import Outputs, compute_outputs
from jaxvem.flow.problems import Flow
from jaxvem.flow.root import RootData, find_root
from jaxvem.flow.safety_net import failure, with_safety_net
from jaxvem.flow.solution import Solution
from jaxvem.preconditioner.cell_shapes import cell_shapes
from jaxvem.preconditioner.coarse import Shape
from jaxvem.preconditioner.plan import SplitPlan, plan_preconditioner, plan_without_patches
from jaxvem.solvers.krylov import Vector
from jaxvem.solvers.newton import Limits
from jaxvem.solvers.report import Report
from jaxvem.space.memory import default_restart
from jaxvem.space.nodes import count_nodes
from jaxvem.space.operator import Operator, read
from jaxvem.space.space import Space
from jaxvem.space.tables import Geometry
from jaxvem.tracing import frozen, has_tracers, raise_when, require_float64

# The last linear solve aims at this share of the tolerance, and at most this many times lower.
AIM, MOST_CAUTION = 0.25, 12

State = tuple[Float[Array, "nodes 3"], Float[Array, "cells moments"], Float[Array, "cells lower"]]


def solve(
    flow: Flow,
    space: Space,
    *,
    tolerance: float = 1e-10,
    initial: Solution | None = None,
    solver: Iterative | Direct | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Solution:
    """The steady flow. It works under ``jit``, ``grad``, ``jvp`` and ``vmap``.

    Args:
        flow: A ``Stokes`` or ``NavierStokes`` problem.
        space: The space to solve in.
        tolerance: For the residual, in an energy norm and relative to that of the fluid at rest.
        initial: A solution of the same degree and topology to start from.
        solver: ``Iterative()``, the default, or ``Direct()``.
        progress: Print each Newton step to standard error.
        throw: Whether failure raises ``ConvergenceError``. If not, it is in ``solution.report``,
            and a derivative that could not be computed is NaN.
    """
    require_float64()
    solver = Iterative() if solver is None else solver
    if not isinstance(solver, Iterative | Direct):
        raise TypeError(f"solver must be Iterative(…) or Direct(), not {solver!r}.")
    if isinstance(tolerance, numbers.Real) and not 0 < float(tolerance) < 1:
        raise ValueError(f"The tolerance must lie between 0 and 1, not {tolerance}.")
    problem = discretise(flow, space)
    faults = frozen(problem.faults)
    if not has_tracers(faults):
        _raise_faults(space, faults)
    options = solver if isinstance(solver, Iterative) else Iterative()
    form = Form(space.scheme, space.parts, flow.convective)
    direct_rows = local_size(space) if isinstance(solver, Direct) else None
    restart = options.restart or default_restart(space.n_dofs // space.parts.count)

    def attempt(strength: int, start: Solution | None, steps: int) -> Solution:
        if isinstance(solver, Direct):
            plan = plan_without_patches(space)
        else:
            plan = plan_preconditioner(space, problem.walls, strength, solver.smoothing)
        method = Method(form, plan.structure, direct_rows, restart, bool(progress), bool(throw))
        limits = Limits(tolerance * np.float64(1), np.int32(steps), _aim(space))
        counts = np.int32(options.max_iterations), np.bool_(start is not None)
        guide = Guide(problem.surface, plan.whole, None, limits, *counts)  # type: ignore[arg-type]
        arrays = problem.system, plan.split, _state(start, space), guide, space.geometry
        outputs, report = _solve(*arrays, any_fault(faults), method)
        return Solution(
            space.mesh, outputs, report._replace(strength=np.int32(strength)), space.scheme
        )

    if isinstance(solver, Direct):
        solution = attempt(0, initial, solver.max_newton_steps)
    else:
        solution = with_safety_net(attempt, solver, initial)
    if not throw:
        return solution

    def error(facts: tuple[Faults, Report, float]) -> Exception:
        faults, report, tolerance = facts
        return fault_error(space.mesh, faults) or failure(
            report, tolerance, solver, flow.convective
        )

    facts, results = (faults, solution.report, tolerance), (solution.outputs, solution.report)
    outputs, report = raise_when(~solution.report.converged, error, facts, results)
    return Solution(space.mesh, outputs, report, space.scheme)


def _aim(space: Space) -> np.float64:
    """The share of the tolerance at which the last linear solve aims.

    At high degrees on irregular cells a given residual hides a larger error.
    """
    if space.degree <= 3:
        return np.float64(AIM)
    return AIM / np.minimum(cell_shapes(space.mesh).efforts(space.degree).mean() ** 3, MOST_CAUTION)


def _raise_faults(space: Space, faults: Faults) -> None:
    if error := fault_error(space.mesh, jax.tree.map(np.asarray, faults)):
        raise error


def _state(solution: Solution | None, space: Space) -> State:
    """The DoFs of a solution, or of the fluid at rest. One shape for both saves a compilation."""
    scheme, topology = space.scheme, space.mesh.topology
    if solution is None:
        by_cell = [(topology.n_cells, n) for n in (3 * scheme.n_basis(-2), scheme.n_basis(-1))]
        shapes = [(count_nodes(topology, scheme), 3), *by_cell]
        return space.parts.put(tuple(map(np.zeros, shapes)), split=False)
    if not isinstance(solution, Solution):
        raise TypeError(f"The starting point must be a Solution, not {type(solution).__name__}.")
    if solution.degree != space.degree or solution.mesh.topology != topology:
        raise ValueError(
            f"{solution!r} cannot be a state of {space!r}: they need the same degree and the same "
            "cells. Points may differ."
        )
    outputs = frozen(solution.outputs)
    return outputs.nodes, outputs.interior, outputs.polynomials.pressure


def _unknowns(equations: Equations, state: State) -> Vector:
    links, scheme = equations.system.links, equations.form.scheme
    return Operator.join(
        equations.free_nodes(read(state[0], links.nodes)),
        read(state[1][:, : scheme.n_interior], links.cells),
        read(state[2][:, : scheme.n_pressure], links.cells),
    )


@partial(jax.jit, static_argnames="method")
def _solve(
    system: System,
    plan: SplitPlan,
    start: State,
    guide: Guide,
    geometry: Geometry,
    faulty: Bool[Array, ""],
    method: Method,
) -> tuple[Outputs, Report]:
    # Under an outer jit these may be constants, which XLA would spend minutes folding.
    indices = system.links, start, plan, guide.plan
    links, start, plan, whole_plan = jax.lax.optimization_barrier(indices)
    system, form = system._replace(links=links), method.form
    initial, _ = form.parts.run(
        lambda s, state: (_unknowns(Equations(s, form, 0), state), None), system, start
    )
    face_centres = geometry.anchors[-len(geometry.face_vectors) :]
    guide = guide._replace(
        plan=whole_plan,
        shape=Shape(geometry.size, geometry.basis.centre, geometry.face_vectors, face_centres),
        limits=guide.limits._replace(steps=jnp.where(faulty, 0, guide.limits.steps)),
    )
    x, report = find_root(RootData(system, plan, initial, guide), method)
    outputs = compute_outputs(system, x, guide.surface, geometry, len(start[0]), form)
    return outputs, report._replace(converged=report.converged & ~faulty)


def assemble(
    flow: Flow, space: Space, at: Solution | None = None
) -> tuple[csr_array, Float[np.ndarray, " dofs"]]:
    """The sparse Jacobian and its right-hand side, in the order of ``solution.dofs``.

    At a solution, the system is that of the Newton correction. Without one it is taken at rest,
    and gives the DoFs of the Stokes flow. Given velocities have trivial rows. In a closed domain
    one cell's pressure is pinned to zero, since a condition on the mean would not be sparse.
    """
    system, surface, faults, _ = discretise(flow, space)
    _raise_faults(space, faults)
    form, scheme = Form(space.scheme, space.parts, flow.convective), space.scheme
    arguments = _state(at, space), float(at is None), len(surface.walls.closed), local_size(space)
    blocks, rhs = _linearised(system, *arguments, form)
    matrix = sparse_jacobian(blocks, scheme.n_interior, scheme.n_pressure)

    nodes, cells = np.argsort(space.links.nodes)[:-1], np.argsort(space.links.cells)
    index = np.split(
        np.arange(len(rhs)), np.cumsum([3 * (len(nodes) + 1), scheme.n_interior * len(cells)])
    )
    order = np.concatenate(
        [
            index[0].reshape(-1, 3)[nodes].ravel(),
            *(
                part.reshape(len(cells), len(part) // len(cells))[cells].ravel()
                for part in index[1:]
            ),
        ]
    )
    return matrix[order][:, order], np.asarray(rhs)[order]


@partial(jax.jit, static_argnames=("n_pieces", "rows", "form"))
def _linearised(
    system: System, state: State, at_rest: float, n_pieces: int, rows: int, form: Form
) -> tuple[Blocks, Vector]:
    equations = Equations(system, form, n_pieces)
    x = _unknowns(equations, state)
    given = jnp.pad(system.lift.ravel(), (0, len(x) - system.lift.size))
    rhs = at_rest * equations.typical_scale * given - equations.residual(x, 1 - at_rest)
    return element_blocks(equations, x, 1 - at_rest, rows), rhs
