"""This module records each case's results, and checks them against published values."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

import jaxvem as vem
from jaxvem.physics.flows import Flow
from jaxvem.solvers.report import Report

Record = dict[str, Any]

PICTURES = Path("results/validation")


def published(name: str) -> Record:
    return json.loads(Path(__file__).with_name("published.json").read_text())[name]


def recorded_solve(flow: Flow, space: vem.Space, **options: Any) -> tuple[vem.Solution, Record]:
    """Solve a steady flow, and return the solution with a record of its size and cost."""
    start = time.perf_counter()
    solution = vem.solve(flow, space, **options)
    return solution, _record(space, solution.report, start)


def recorded_run(
    flow: Flow | Callable, space: vem.Space, times: np.ndarray, **options: Any
) -> tuple[vem.Run, Record]:
    """Solve an unsteady flow, and return the run with a record of its size and cost."""
    start = time.perf_counter()
    run = vem.evolve(flow, space, times, **options)
    return run, _record(space, run.report, start) | {"steps": int(run.report.steps)}


def _record(space: vem.Space, report: Report, start: float) -> Record:
    """Return a record with no checks yet. Its time, since ``start``, includes any compilation."""
    return {
        "cells": space.mesh.n_cells,
        "degree": space.degree,
        "unknowns": space.n_dofs,
        "newton_steps": int(report.newton_steps),
        "linear_iterations": int(report.linear_iterations),
        "seconds": round(time.perf_counter() - start, 1),
        "checks": [],
    }


def peak(times: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """Return the time and the value of the maximum of a spline through the samples."""
    fine = np.linspace(times[0], times[-1], 100 * len(times))
    curve = CubicSpline(times, values)(fine)
    return float(fine[curve.argmax()]), float(curve.max())


def at_most(quantity: str, value: float, limit: float) -> Record:
    """Return the record of a check that a value does not exceed a limit."""
    return {
        "quantity": quantity,
        "value": float(value),
        "limit": limit,
        "met": bool(value <= limit),
    }


def close_to(quantity: str, value: float, reference: float, limit: float) -> Record:
    """Return the record of a check that the relative error of a value is within a limit."""
    error = float(value / reference - 1)
    check = at_most(quantity, abs(error), limit)
    return check | {"value": float(value), "reference": reference, "error": error}
