"""Trying again with a stronger preconditioner when linear solves stall, and saying why not."""

import logging
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxvem.drivers.options import Direct, Iterative
from jaxvem.preconditioner.plan import STRENGTHS
from jaxvem.results.run import Run, RunReport
from jaxvem.results.solution import Solution
from jaxvem.runtime.errors import ConvergenceError
from jaxvem.solvers.newton import ROUND_OFF
from jaxvem.solvers.report import Report
from jaxvem.tracing.tracers import has_tracers, stop_gradient, to_host_if_concrete

Result = TypeVar("Result", Solution, Run)


def with_safety_net(
    result: Result, again: Callable[[Result, int], Result], solver: Iterative | Direct
) -> Result:
    """While the result has failed by stalling, ``again`` goes on from it at the next strength.

    A stronger preconditioner is another compiled program, which only the host can start. So under
    ``jit`` or ``vmap``, where the host cannot see the report, there is one attempt.
    """
    if isinstance(solver, Direct):
        return result
    for strength in range(solver.strength + 1, len(STRENGTHS)):
        report = to_host_if_concrete(stop_gradient(result.report))
        if has_tracers(report) or not _stalled(report, solver):
            break
        logging.getLogger("jaxvem").warning(
            "A linear solve stalled. Trying again with %s.", STRENGTHS[strength].description
        )
        try:
            result = again(result, strength)
        except MemoryError as error:
            logging.getLogger("jaxvem").warning("%s", error)
            break
    return result


def first_strength(solver: Iterative | Direct) -> int:
    return solver.strength if isinstance(solver, Iterative) else 0


def _has_steps_left(report: Report, solver: Iterative | Direct) -> bool:
    """A run's counts are of all its time steps, each of which may take the most Newton steps."""
    return isinstance(report, RunReport) or bool(report.newton_steps < solver.max_newton_steps)


def _stalled(report: Report, solver: Iterative | Direct) -> bool:
    """Whether the solve failed for a reason that a stronger preconditioner may cure."""
    return bool(~report.converged & (report.stalls > 0)) and _has_steps_left(report, solver)


def failure(
    report: Report,
    tolerance: float,
    solver: Iterative | Direct,
    convective: bool,
) -> ConvergenceError:
    """The error for a concrete report."""
    reached, advice = "", _advice(report, solver)
    if isinstance(report, RunReport):
        return ConvergenceError(
            f"Its residual is {report.residual:.1e}, for a tolerance of {tolerance:.1e}. {advice} "
            "Shorter steps may help."
        )
    if convective and report.residual >= ROUND_OFF:
        reached = f" Continuation reached {report.continuation:.0%} of the Reynolds number."
        advice += " A finer mesh or initial= may help; the flow may also have no steady state."
    return ConvergenceError(
        f"The solve did not converge: the residual is {report.residual:.1e}, for a tolerance of "
        f"{tolerance:.1e}, after {report.newton_steps} Newton steps and "
        f"{report.linear_iterations} linear iterations.{reached} {advice}"
    )


def _advice(report: Report, solver: Iterative | Direct) -> str:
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
        return (
            f"{cause} Check the mesh for slivers, or allow more with Iterative(max_iterations=…)."
        )
    return (
        f"{cause} It cannot strengthen itself under jit or vmap, or without more memory: pass "
        f"solver=Iterative(strength={report.strength + 1})."
    )
