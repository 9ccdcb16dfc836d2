"""What every case records, and the published values that it is held to."""

import json
import time
from pathlib import Path
from typing import Any

import jaxvem as vem
from jaxvem.physics.flows import Flow

Record = dict[str, Any]


def published(name: str) -> Record:
    return json.loads(Path(__file__).with_name("published.json").read_text())[name]


def recorded_solve(flow: Flow, space: vem.Space, **options: Any) -> tuple[vem.Solution, Record]:
    """The time includes any compilation."""
    start = time.perf_counter()
    solution = vem.solve(flow, space, **options)
    return solution, {
        "cells": space.mesh.n_cells,
        "degree": space.degree,
        "unknowns": space.n_dofs,
        "newton_steps": int(solution.report.newton_steps),
        "linear_iterations": int(solution.report.linear_iterations),
        "seconds": round(time.perf_counter() - start, 1),
        "checks": [],
    }


def at_most(quantity: str, value: float, limit: float) -> Record:
    return {
        "quantity": quantity,
        "value": float(value),
        "limit": limit,
        "met": bool(value <= limit),
    }


def close_to(quantity: str, value: float, reference: float, limit: float) -> Record:
    """``limit`` bounds the relative error."""
    error = float(value / reference - 1)
    check = at_most(quantity, abs(error), limit)
    return check | {"value": float(value), "reference": reference, "error": error}
