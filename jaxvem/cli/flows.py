"""The commands ``run``, ``demo`` and ``example``."""

import json
import sys
import time
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxvem.cases.case import Case, read_case
from jaxvem.cases.outputs import check_output
from jaxvem.cli.job import join
from jaxvem.drivers.solve import solve
from jaxvem.files.atomic import atomic_write
from jaxvem.results.solution import Solution
from jaxvem.space.space import Space

EXAMPLES = Path(__file__).parents[1] / "cases" / "examples"

# Wong and Baker (2002), as tabulated in ShotaDeguchi/02b_lid_driven_cavity_flow_3D on GitHub.
_PUBLISHED_U_MIN = -0.2154


class _Progress:
    def __init__(self, shown: bool) -> None:
        self.shown, self.last = shown, time.perf_counter()

    def __call__(self, finished: str) -> None:
        start, self.last = self.last, time.perf_counter()
        if self.shown:
            print(f"{finished} ({self.last - start:.1f} s)", file=sys.stderr, flush=True)


def run(options: Namespace) -> None:
    devices = join(options)
    leads = jax.process_index() == 0
    progress = _Progress(not options.quiet and leads)
    case = read_case(options.case)
    if options.json:
        others = [path for kind, path in case.outputs.items() if kind != "json"]
        check_output(options.json, (), [*case.inputs.kept_from("json"), *others])
        case = replace(case, outputs={**case.outputs, "json": options.json})
    solution = _solve(case, devices, progress, not options.quiet)
    if leads:
        results = _results(case, solution)
        _write(case, solution, results, progress)
        _print(results)


def demo(options: Namespace) -> None:
    progress = _Progress(True)
    outputs = {"vtu": options.output / "cavity.vtu", "picture": options.output / "cavity.png"}
    for path in outputs.values():
        check_output(path, (), [])
    print("The lid-driven cubic cavity at Re = 100. Most of the time is compilation.", flush=True)
    case = replace(read_case(EXAMPLES / "cavity.toml", writes=False), outputs=outputs)
    solution = _solve(case, None, progress, True)
    _write(case, solution, {}, progress)
    centreline = np.linspace([0.5, 0.5, 0], [0.5, 0.5, 1], 401)
    least = float(solution.velocity(centreline)[:, 0].min())
    print(
        f"Least u on the centreline: {least:.4f}; Wong and Baker (2002): {_PUBLISHED_U_MIN} "
        f"({abs(least / _PUBLISHED_U_MIN - 1):.1%} apart)\n"
        f"L2 norm of div u: {solution.divergence_norm():.1e}"
    )


def example(options: Namespace) -> None:
    path = Path(f"{options.name}.toml")
    if path.exists():
        raise FileExistsError(f"{path} exists already. Move it, or work in another folder.")
    with atomic_write(path) as file:
        file.write((EXAMPLES / path.name).read_bytes())
    print(f"Wrote {path}. Solve it with: jaxvem run {path}")


def _solve(case: Case, devices: int | None, progress: _Progress, steps: bool) -> Solution:
    progress(f"Made {case.mesh}")
    with case.source.blame():
        space = jax.block_until_ready(Space(case.mesh, case.degree, devices=devices))
        progress(f"Built {space}")
        solution = solve(
            case.flow,
            space,
            tolerance=case.tolerance,
            initial=case.initial,
            solver=case.solver,
            progress=steps,
        )
    progress("Solved")
    # With copies of its own, one process can go on without the others.
    outputs, report = jax.tree.map(np.asarray, (solution.outputs, solution.report))
    return replace(solution, outputs=outputs, report=report)


def _results(case: Case, solution: Solution) -> dict[str, Any]:
    results = {
        "cells": case.mesh.n_cells,
        "degree": case.degree,
        "report": solution.report._asdict(),
        "divergence_norm": solution.divergence_norm(),
        "dissipation": solution.dissipation(),
        "boundaries": {
            name: {"flux": solution.flux(name), "force": solution.force(name)}
            for name in case.mesh.boundary_names
        },
        "probes": {
            name: {"point": x, "velocity": solution.velocity(x), "pressure": solution.pressure(x)}
            for name, x in case.probes.items()
        },
    }
    return json.loads(json.dumps(results, default=lambda array: array.tolist()))


def _write(case: Case, solution: Solution, results: dict[str, Any], progress: _Progress) -> None:
    for kind, path in case.outputs.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        if kind == "json":
            with atomic_write(path) as file:
                file.write(json.dumps(results, indent=2, ensure_ascii=False).encode() + b"\n")
        elif kind == "picture":
            solution.plot(path, *case.plane)
        else:
            (solution.write if kind == "vtu" else solution.save)(path)
        progress(f"Wrote {path}")


def _print(results: dict[str, Any]) -> None:
    report = results["report"]
    print(
        f"Converged in {report['newton_steps']} Newton steps and {report['linear_iterations']} "
        f"linear iterations, to a residual of {report['residual']:.1e}\n"
        f"L2 norm of div u {results['divergence_norm']:.1e}, "
        f"dissipation {results['dissipation']:.7g}"
    )
    width = max(map(len, ["Boundary", *results["boundaries"], *results["probes"]]))
    for title, rows, scalar, vector in (
        ("Boundary", results["boundaries"], "flux", "force"),
        ("Probe", results["probes"], "pressure", "velocity"),
    ):
        if rows:
            headings = scalar, *(f"{vector} {axis}" for axis in "xyz")
            print(f"\n{title:{width}}", *(f"{heading:>14}" for heading in headings))
        for name, row in rows.items():
            print(f"{name:{width}}", *(f"{value:14.7g}" for value in (row[scalar], *row[vector])))
