"""This module finds the steady solution of a problem on a space."""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvem.arrays.types import Vector
from jaxvem.compilation.notices import announce_compilation
from jaxvem.drivers.attempts import Attempt
from jaxvem.drivers.linear import RootData
from jaxvem.drivers.options import Direct, Iterative
from jaxvem.drivers.retries import retry_on_stall, solve_error
from jaxvem.drivers.root import find_root
from jaxvem.drivers.settings import Controls, Settings
from jaxvem.physics.flows import Flow
from jaxvem.problems.models import model_of
from jaxvem.problems.protocol import DiscreteProblem, Faults, Model, Plan
from jaxvem.results.solution import Solution
from jaxvem.solvers.continuation import NEARLY_SOLVED
from jaxvem.solvers.report import Report
from jaxvem.space.space import Space
from jaxvem.tracing.checks import raise_when
from jaxvem.tracing.tracers import has_tracers, is_staging, stop_gradient, to_host_if_concrete

T = TypeVar("T")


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
    """Find the steady flow. It works under ``jit``, ``grad``, ``jvp`` and ``vmap``.

    Args:
        flow: A ``Stokes`` or ``NavierStokes`` problem.
        space: The space to solve in.
        tolerance: The goal for the residual's energy norm, relative to that of the fluid at rest.
        initial: A solution of the same degree and topology to start from.
        solver: ``Iterative()``, the default, or ``Direct()``.
        progress: Whether to print each Newton step to standard error.
        throw: Whether failure raises ``ConvergenceError``. If not, it is in ``solution.report``,
            and a derivative that could not be computed is NaN.

    Returns:
        The ``Solution``, whose ``report`` says how the solve went.
    """
    settings = Settings.checked(solver, tolerance, progress, throw)
    with announce_compilation(settings.progress):
        model = model_of(flow, space)
        settings.check_memory(space)
        attempt = partial(_attempt, model, space, settings)
        max_steps = settings.solver.max_newton_steps

        def retry(last: Solution, strength: int) -> Solution:
            """Retry at this strength, from the last attempt if it made progress."""
            report = stop_gradient(last.report)
            start = last if report.continuation > 0 or report.residual < NEARLY_SOLVED else initial
            solution = attempt(strength, start, max_steps - int(report.newton_steps))
            return replace(solution, report=solution.report.after(report))

        first = attempt(settings.iterative.strength, initial, max_steps)
        solution = retry_on_stall(first, retry, settings.solver)
        return _raise_if_failed(solution, model.problem, settings) if settings.throw else solution


def _attempt(
    model: Model,
    space: Space,
    settings: Settings,
    strength: int,
    start: Solution | None,
    steps: int,
) -> Solution:
    """Take at most ``steps`` Newton steps from ``start``, with one strength of preconditioner."""
    problem, initial = _hide_indices(model.problem), model.unknowns(start)

    def find(plan: Plan, controls: Controls) -> tuple[Vector, Report]:
        """Find the root with this plan of the preconditioner."""
        data = RootData(problem, *_hide_indices((plan, controls)), initial).skip_if_faulty()
        return find_root(data, settings.progress, settings.throw)

    x, report = Attempt(model, space, settings, strength, steps, start is not None).run(find)
    faulty = stop_gradient(problem.faults).any()
    changes: tuple = to_host_if_concrete(report.converged) & ~faulty, np.int32(strength)
    converged, used = changes if has_tracers(changes) else jax.device_put(changes)
    report = replace(report, converged=converged, strength=used)
    return model.solution(problem.outputs(x, space), report)


def _hide_indices(tree: T) -> T:
    """Put the index arrays behind an optimisation barrier, if a program is being recorded.

    Under an outer ``jit`` they may be constants, which XLA would spend minutes folding.
    """

    def hide(array: jax.Array) -> jax.Array:
        """Put the array behind the barrier, unless it holds floating-point numbers."""
        is_float = jnp.issubdtype(jnp.result_type(array), jnp.floating)
        return array if is_float else lax.optimization_barrier(array)

    return jax.tree.map(hide, tree) if is_staging() else tree


def _raise_if_failed(solution: Solution, problem: DiscreteProblem, settings: Settings) -> Solution:
    """Return the solution, or raise an error as soon as it is known to have failed."""

    def error(details: tuple[Faults, Report, float]) -> Exception:
        """Return the error for any bad input, or else for the failure to converge."""
        faults, report, tolerance = details
        bad_input = faults.error(solution.mesh)
        return bad_input or solve_error(report, tolerance, settings.solver, not problem.is_linear)

    details = problem.faults, solution.report, settings.tolerance
    failed = ~to_host_if_concrete(solution.report.converged)
    outputs, report = raise_when(failed, error, details, (solution.arrays, solution.report))
    return replace(solution, arrays=outputs, report=report)
