"""Solving a flow on a space."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxvem.arrays import Vector
from jaxvem.discrete.discretise import DiscreteProblem, discretise
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.faults import Faults, any_fault, fault_error, raise_faults
from jaxvem.discrete.system import BoundaryData, System
from jaxvem.drivers.linear import SolverAids
from jaxvem.drivers.method import Controls, Method, Settings
from jaxvem.drivers.options import Direct, Iterative
from jaxvem.drivers.root import RootData, find_root
from jaxvem.drivers.safety_net import failure, with_safety_net
from jaxvem.drivers.state import State, state_of, unknowns_of
from jaxvem.physics.flows import Flow
from jaxvem.preconditioner.coarse import CellMeasures
from jaxvem.preconditioner.plan import SplitPlan, WholePlan
from jaxvem.results.outputs import Outputs, compute_outputs
from jaxvem.results.solution import Solution
from jaxvem.solvers.report import Report
from jaxvem.space.space import Space
from jaxvem.space.tables import Geometry
from jaxvem.tracing import frozen, has_tracers, raise_when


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
    problem = discretise(flow, space)
    if not has_tracers(faults := frozen(problem.faults)):
        raise_faults(space.mesh, faults)
    attempt = partial(_attempt, problem, space, flow.convective, settings)
    solution = with_safety_net(attempt, settings.solver, initial)
    return _checked(solution, faults, settings, flow.convective) if throw else solution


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
    outputs, report = _solve(
        problem.system,
        problem.boundary,
        space.geometry,
        (plan.split, plan.whole),
        state_of(start, space),
        settings.controls(space, steps, warm=start is not None),
        any_fault(frozen(problem.faults)),
        settings.method(space, convective, plan),
    )
    return Solution(space.mesh, outputs, replace(report, strength=np.int32(strength)), space.scheme)


@partial(jax.jit, static_argnames="method")
def _solve(
    system: System,
    boundary: BoundaryData,
    geometry: Geometry,
    plans: tuple[SplitPlan, WholePlan],
    start: State,
    controls: Controls,
    faulty: Bool[Array, ""],
    method: Method,
) -> tuple[Outputs, Report]:
    # Under an outer jit these may be constants, which XLA would spend minutes folding.
    dof_map, start, (split_plan, whole_plan) = lax.optimization_barrier(
        (system.dof_map, start, plans)
    )
    system, formulation = system._replace(dof_map=dof_map), method.formulation

    def starting_point(system: System, state: State) -> tuple[Vector, None]:
        return unknowns_of(state, Equations(system, formulation, boundary.n_pieces)), None

    initial, _ = formulation.parts.run(starting_point, system, start)
    limits = controls.limits._replace(steps=jnp.where(faulty, 0, controls.limits.steps))
    aids = SolverAids(
        boundary, whole_plan, CellMeasures.of(geometry), controls._replace(limits=limits)
    )
    x, report = find_root(RootData(system, split_plan, initial, aids), method)
    outputs = compute_outputs(system, x, boundary, geometry, len(start.nodes), formulation)
    return outputs, replace(report, converged=report.converged & ~faulty)


def _checked(solution: Solution, faults: Faults, settings: Settings, convective: bool) -> Solution:
    """The solution, or an error as soon as it is known to have failed."""

    def error(facts: tuple[Faults, Report, float]) -> Exception:
        faults, report, tolerance = facts
        bad_input = fault_error(solution.mesh, faults)
        return bad_input or failure(report, tolerance, settings.solver, convective)

    facts, results = (
        (faults, solution.report, settings.tolerance),
        (solution.outputs, solution.report),
    )
    outputs, report = raise_when(~solution.report.converged, error, facts, results)
    return replace(solution, outputs=outputs, report=report)
