"""This module retries a stalled solve with a stronger preconditioner, and explains failures."""

import logging
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxvem.drivers.options import Direct, Iterative
from jaxvem.errors import ConvergenceError
from jaxvem.preconditioner.plan import STRENGTHS
from jaxvem.results.run import Run, RunReport
from jaxvem.results.solution import Solution
from jaxvem.solvers.newton import ROUND_OFF
from jaxvem.solvers.report import Report
from jaxvem.tracing.tracers import has_tracers, stop_gradient, to_host_if_concrete

Result = TypeVar("Result", Solution, Run)
logger = logging.getLogger("jaxvem")


def retry_on_stall(
    result: Result, retry: Callable[[Result, int], Result], solver: Iterative | Direct
) -> Result:
    """Call ``retry(result, strength)`` at rising strengths, for as long as the result has stalled.

    A stronger preconditioner is another compiled program, which only the host can start. So under
    ``jit`` or ``vmap``, where the host cannot see the report, there is no retry.
    """
    if isinstance(solver, Direct):
        return result
    for strength in range(solver.strength + 1, len(STRENGTHS)):
        report = to_host_if_concrete(stop_gradient(result.report))
        if has_tracers(report) or not _stalled(report, solver):
            break
        description = STRENGTHS[strength].description
        logger.warning("A linear solve stalled. Trying again with %s.", description)
        try:
            result = retry(result, strength)
        except MemoryError as error:
            logger.warning("%s", error)
            break
    return result


def _has_steps_left(report: Report, solver: Iterative | Direct) -> bool:
    """Return whether the solve stopped short of its limit on Newton steps.

    A run always counts as doing so, since its report sums all its time steps and the limit is for
    each one.
    """
    return isinstance(report, RunReport) or bool(report.newton_steps < solver.max_newton_steps)


def _stalled(report: Report, solver: Iterative | Direct) -> bool:
    """Return whether the solve failed for a reason that a stronger preconditioner may cure."""
    return bool(~report.converged & (report.stalls > 0)) and _has_steps_left(report, solver)


def solve_error(
    report: Report, tolerance: float, solver: Iterative | Direct, nonlinear: bool
) -> ConvergenceError:
    """Return the error for a failed solve or time step, given its concrete report."""
    reached, advice = "", _advice(report, solver)
    if isinstance(report, RunReport):
        return ConvergenceError(
            f"Its residual is {report.residual:.1e}, for a tolerance of {tolerance:.1e}. {advice} "
            "Shorter steps may help."
        )
    if nonlinear and report.residual >= ROUND_OFF:
        reached = f" Continuation reached {report.continuation:.0%} of the Reynolds number."
        advice += " A finer mesh or initial= may help; the flow may also have no steady state."
    return ConvergenceError(
        f"The solve did not converge: the residual is {report.residual:.1e}, for a tolerance of "
        f"{tolerance:.1e}, after {report.newton_steps} Newton steps and "
        f"{report.linear_iterations} linear iterations.{reached} {advice}"
    )


def _advice(report: Report, solver: Iterative | Direct) -> str:
    """Return the likely cause of a failure, and what to try."""
    if not np.isfinite(report.residual):
        return "The numbers overflowed: check the data and their units."
    if report.residual < ROUND_OFF:
        return "That may be the limit of round-off on this mesh: loosen the tolerance."
    if not _has_steps_left(report, solver):
        return f"Allow more steps with solver={type(solver).__name__}(max_newton_steps=…)."
    if not _stalled(report, solver):
        return "Newton's steps stopped lowering the residual."
    cause = f"The linear solver stalled with {STRENGTHS[report.strength].description}."
    if report.strength == len(STRENGTHS) - 1:
        remedy = "Check the mesh for slivers, or allow more with Iterative(max_iterations=…)."
        return f"{cause} {remedy}"
    return (
        f"{cause} It cannot strengthen itself under jit or vmap, or without more memory: pass "
        f"solver=Iterative(strength={report.strength + 1})."
    )
