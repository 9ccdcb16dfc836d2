"""Solving a flow on a space."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxvem.arrays.types import AnyArray, Vector
from jaxvem.compilation.kept import kept_jit
from jaxvem.compilation.notices import announcing_compilation
from jaxvem.discrete.discretise import DiscreteProblem, discretise
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.faults import Faults, any_fault, fault_error, raise_faults
from jaxvem.discrete.system import Formulation, System
from jaxvem.drivers.linear import SolverAids
from jaxvem.drivers.method import Settings
from jaxvem.drivers.options import Direct, Iterative
from jaxvem.drivers.root import find_root
from jaxvem.drivers.safety_net import failure, first_strength, with_safety_net
from jaxvem.drivers.stages import RootData
from jaxvem.drivers.state import FlowState, state_of, unknowns_of
from jaxvem.physics.flows import Flow
from jaxvem.preconditioner.coarse import CellMeasures
from jaxvem.results.outputs import compute_outputs
from jaxvem.results.solution import Solution
from jaxvem.solvers.continuation import NEARLY_SOLVED
from jaxvem.solvers.report import Report
from jaxvem.space.memory import check_memory
from jaxvem.space.space import Space
from jaxvem.tracing.checks import raise_when
from jaxvem.tracing.tracers import has_tracers, is_staging, stop_gradient, to_host_if_concrete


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
    settings = Settings.checked(solver, tolerance, progress, throw)
    with announcing_compilation(settings.progress):
        return _solve(flow, space, initial, settings)


def _solve(flow: Flow, space: Space, initial: Solution | None, settings: Settings) -> Solution:
    problem = discretise(flow, space)
    check_memory(space.mesh.topology, space.scheme, space.parts, settings.restart(space))
    if not has_tracers(faults := stop_gradient(problem.faults)):
        raise_faults(space.mesh, faults)
    attempt = partial(_attempt, problem, space, flow.convective, settings)
    most_steps = settings.solver.max_newton_steps

    def again(last: Solution, strength: int) -> Solution:
        report = stop_gradient(last.report)
        start = last if report.continuation > 0 or report.residual < NEARLY_SOLVED else initial
        solution = attempt(strength, start, most_steps - int(report.newton_steps))
        return replace(solution, report=solution.report.after(report))

    first = attempt(first_strength(settings.solver), initial, most_steps)
    solution = with_safety_net(first, again, settings.solver)
    return _checked(solution, faults, settings, flow.nonlinear) if settings.throw else solution


def _attempt(
    problem: DiscreteProblem,
    space: Space,
    convective: bool,
    settings: Settings,
    strength: int,
    start: Solution | None,
    steps: int,
) -> Solution:
    plan = settings.plan(space, problem.marks, strength)
    method, faults = settings.method(space, convective, plan), stop_gradient(problem.faults)
    controls = settings.controls(space, steps, warm=start is not None)
    aids = SolverAids(problem.boundary, plan.whole, CellMeasures.of(space.geometry), controls)
    initial, limit = _starting_point(
        *stop_gradient(
            (problem.system, state_of(stop_gradient(start), space), faults, controls.limits.steps)
        ),
        problem.boundary.n_pieces,
        method.formulation,
    )
    aids = aids._replace(controls=controls._replace(limits=controls.limits._replace(steps=limit)))
    data = RootData(problem.system, plan.split, initial, aids)
    if is_staging():
        data = _without_constant_indices(data)
    x, report = find_root(data, method, settings.progress, settings.throw)
    outputs = compute_outputs(data.system, x, problem.boundary, space, method.formulation)
    changes: tuple = to_host_if_concrete(report.converged) & ~any_fault(faults), np.int32(strength)
    converged, used = changes if has_tracers(changes) else jax.device_put(changes)
    report = replace(report, converged=converged, strength=used)
    return Solution(space.mesh, outputs, report, space.scheme)


@kept_jit("n_pieces", "formulation")
def _starting_point(
    system: System,
    state: FlowState,
    faults: Faults,
    steps: Int[AnyArray, ""],
    n_pieces: int,
    formulation: Formulation,
) -> tuple[Vector, Int[Array, ""]]:
    """The unknowns, and the Newton steps that are allowed: none if the input is bad."""

    def kernel(system: System, state: FlowState) -> tuple[Vector, None]:
        return unknowns_of(state, Equations(system, formulation, n_pieces)), None

    initial, _ = formulation.parts.run(kernel, system, lax.optimization_barrier(state))
    return initial, jnp.where(any_fault(faults), 0, steps)


def _without_constant_indices(data: RootData) -> RootData:
    """Under an outer jit they may be constants, which XLA would spend minutes folding."""
    dof_map, split, whole = lax.optimization_barrier(
        (data.system.dof_map, data.plan, data.aids.plan)
    )
    system, aids = data.system._replace(dof_map=dof_map), data.aids._replace(plan=whole)
    return RootData(system, split, data.initial, aids)


def _checked(solution: Solution, faults: Faults, settings: Settings, convective: bool) -> Solution:
    """The solution, or an error as soon as it is known to have failed."""

    def error(facts: tuple[Faults, Report, float]) -> Exception:
        faults, report, tolerance = facts
        bad_input = fault_error(solution.mesh, faults)
        return bad_input or failure(report, tolerance, settings.solver, convective)

    facts, results = (
        (faults, solution.report, settings.tolerance),
        (solution.arrays, solution.report),
    )
    outputs, report = raise_when(
        ~to_host_if_concrete(solution.report.converged), error, facts, results
    )
    return replace(solution, arrays=outputs, report=report)
