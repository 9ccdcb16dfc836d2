"""Solving a flow on a space."""

import numbers
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.sparse import csr_array

from jaxvem.errors import ConvergenceError
from jaxvem.flow.coarse import Shape, is_stretched, network_of
from jaxvem.flow.discretise import Surface, discretise
from jaxvem.flow.equations import Equations, Form, System
from jaxvem.flow.faults import Faults, any_fault, fault_error
from jaxvem.flow.matrix import Blocks, element_blocks, local_size, sparse_jacobian
from jaxvem.flow.options import Direct, Iterative
from jaxvem.flow.outputs import Outputs, compute_outputs
from jaxvem.flow.problems import Flow
from jaxvem.flow.root import Guide, Limits, Method, find_root
from jaxvem.flow.smoother import is_irregular, smoothing_steps
from jaxvem.flow.solution import Solution
from jaxvem.solvers.krylov import Vector
from jaxvem.solvers.newton import Report
from jaxvem.space.memory import default_restart
from jaxvem.space.nodes import count_nodes
from jaxvem.space.operator import Operator, read
from jaxvem.space.space import Space
from jaxvem.space.tables import Geometry
from jaxvem.tracing import frozen, has_tracers, raise_when, require_float64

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
    system, surface, faults = discretise(flow, space)
    faults = frozen(faults)
    if not has_tracers(faults):
        _raise_faults(space, faults)

    options = solver if isinstance(solver, Iterative) else Iterative()
    stretched = is_stretched(space.mesh)
    method = Method(
        Form(space.scheme, space.parts, flow.convective),
        local_size(space) if isinstance(solver, Direct) else None,
        options.restart or default_restart(space.n_dofs // space.parts.count, stretched),
        bool(progress),
        bool(throw),
    )
    counts = np.int32(solver.max_newton_steps), np.int32(options.max_iterations)
    steps = smoothing_steps(space, options.smoothing, stretched)
    # On these meshes a given residual hides a larger error.
    aim = np.float64(0.02 if stretched or (space.degree > 3 and is_irregular(space.mesh)) else 0.25)
    limits = Limits._make((tolerance * np.float64(1), *counts, aim, steps))
    start, warm = _state(initial, space), np.bool_(initial is not None)
    whole = surface, network_of(space), space.geometry, limits, warm
    outputs, report = _solve(system, start, *whole, any_fault(faults), method)

    if throw:

        def error(facts: Any) -> Exception:
            fault = fault_error(space.mesh, facts[0])
            return fault or _failure(facts[1], facts[2], solver, flow.convective)

        outputs, report = raise_when(
            ~report.converged, error, (faults, report, limits.tolerance), (outputs, report)
        )
    return Solution(space.mesh, outputs, report, space.scheme)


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
    start: State,
    surface: Surface,
    network: Any,
    geometry: Geometry,
    limits: Limits,
    warm: Bool[Array, ""],
    faulty: Bool[Array, ""],
    method: Method,
) -> tuple[Outputs, Report]:
    # Under an outer jit these may be constants, which XLA would spend minutes folding.
    links, start, network = jax.lax.optimization_barrier((system.links, start, network))
    system, form = system._replace(links=links), method.form
    initial, _ = form.parts.run(
        lambda s, state: (_unknowns(Equations(s, form, 0), state), None), system, start
    )
    face_centres = geometry.anchors[-len(geometry.face_vectors) :]
    shape = Shape(geometry.size, geometry.basis.centre, geometry.face_vectors, face_centres)
    limits = limits._replace(newton_steps=jnp.where(faulty, 0, limits.newton_steps))
    x, report = find_root(system, initial, Guide(surface, network, shape, limits, warm), method)
    outputs = compute_outputs(system, x, surface, geometry, len(start[0]), form)
    return outputs, report._replace(converged=report.converged & ~faulty)


def _failure(
    report: Report, tolerance: Any, solver: Iterative | Direct, convective: bool
) -> ConvergenceError:
    reached = ""
    if not np.isfinite(report.residual):
        advice = "The numbers overflowed: check the data and their units."
    elif report.residual < 1e-9:
        advice = "That may be the limit of round-off on this mesh: loosen the tolerance."
    elif report.newton_steps >= solver.max_newton_steps:
        advice = f"Allow more steps with solver={type(solver).__name__}(max_newton_steps=…)."
    else:
        advice = "Try solver=Iterative(max_iterations=…, smoothing=…) with larger values."
    if convective and report.residual >= 1e-9:
        reached = f" Continuation reached {report.continuation:.0%} of the Reynolds number."
        advice += " A finer mesh or initial= may help; the flow may also have no steady state."
    return ConvergenceError(
        f"The solve did not converge: the residual is {report.residual:.1e}, for a tolerance of "
        f"{tolerance:.1e}, after {report.newton_steps} Newton steps and "
        f"{report.linear_iterations} linear iterations.{reached} {advice}"
    )


def assemble(
    flow: Flow, space: Space, at: Solution | None = None
) -> tuple[csr_array, Float[np.ndarray, " dofs"]]:
    """The sparse Jacobian and its right-hand side, in the order of ``solution.dofs``.

    At a solution, the system is that of the Newton correction. Without one it is taken at rest,
    and gives the DoFs of the Stokes flow. Given velocities have trivial rows. In a closed domain
    one cell's pressure is pinned to zero, since a condition on the mean would not be sparse.
    """
    system, surface, faults = discretise(flow, space)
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
