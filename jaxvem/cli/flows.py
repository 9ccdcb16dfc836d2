"""This module implements the commands ``run``, ``demo`` and ``example``."""

import json
import re
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np

from jaxvem.cases.case import Case, read_case
from jaxvem.cases.outputs import check_output
from jaxvem.cli.checkpoint import wall_averages
from jaxvem.cli.job import join_job
from jaxvem.cli.quantities import Results, collect_results, named_columns, print_results
from jaxvem.cli.records import plot_table
from jaxvem.cli.resuming import load_resumption
from jaxvem.cli.unsteady import run_unsteady
from jaxvem.drivers.progress import stage_logger
from jaxvem.drivers.solve import solve
from jaxvem.files.atomic import atomic_write
from jaxvem.results.run import Run
from jaxvem.results.solution import Solution
from jaxvem.results.wall_averages import WallAverages
from jaxvem.space.space import Space

Writer = Callable[[Path], None]
Logger = Callable[[str], None]

EXAMPLES = Path(__file__).parents[1] / "cases" / "examples"
_QUICK_VALUE = re.compile(rb"= .*# quick: (.*)")  # marks the value that --quick substitutes

# Wong and Baker (2002), as tabulated in ShotaDeguchi/02b_lid_driven_cavity_flow_3D on GitHub.
_PUBLISHED_U_MIN = -0.2154


def run(options: Namespace) -> None:
    """Solve a case file. Process 0 then writes the outputs and prints the results."""
    devices = join_job(options)
    log = stage_logger(not options.quiet)
    case = read_case(options.case)
    if options.json:
        others = [path for kind, path in case.outputs.items() if kind != "json"]
        check_output(options.json, (), [*case.inputs.protected_from("json"), *others])
        case = replace(case, outputs={**case.outputs, "json": options.json})
    if options.resume and case.timing is None:
        raise ValueError("--resume needs a [time] table. For a steady case, use solver.initial.")
    resumed = load_resumption(case) if options.resume else None
    case = case if resumed is None else replace(case, mesh=resumed.run.final.mesh)
    space = _build_space(case, devices, log)
    if case.timing is None:
        solution = _solve_steady(case, space, log, not options.quiet)
        report, averages, writers = solution.report.as_dict(), None, {}
    else:
        with case.source.error_context():
            finished = run_unsteady(case, space, resumed, not options.quiet)
        log("Solved")
        solution, report = finished.final, finished.report.as_dict()
        averages = wall_averages(finished, case.timing.average_from)
        writers = _unsteady_writers(case, finished, averages)
    if jax.process_index() == 0:
        results = collect_results(case, solution, report, averages)
        _write_outputs(case, _writers(case, solution, results) | writers, log)
        try:
            print_results(results)
            sys.stdout.flush()
        except OSError as error:
            raise OSError(f"Cannot write to standard output: {error.strerror}.") from error


def demo(options: Namespace) -> None:
    """Solve the lid-driven cavity, and compare its minimum velocity with a published value."""
    log = stage_logger(True)
    outputs = {"vtu": options.output / "cavity.vtu", "picture": options.output / "cavity.png"}
    for path in outputs.values():
        check_output(path, (), [])
    print("The lid-driven cubic cavity at Re = 100. Most of the time is compilation.", flush=True)
    case = replace(read_case(EXAMPLES / "cavity.toml", with_outputs=False), outputs=outputs)
    solution = _solve_steady(case, _build_space(case, None, log), log, True)
    _write_outputs(case, _writers(case, solution, {}), log)
    centreline = np.linspace([0.5, 0.5, 0], [0.5, 0.5, 1], 401)
    u_min = float(solution.velocity(centreline)[:, 0].min())
    print(
        f"Minimum u on the centreline: {u_min:.4f}; Wong and Baker (2002): {_PUBLISHED_U_MIN} "
        f"({abs(u_min / _PUBLISHED_U_MIN - 1):.1%} apart)\n"
        f"L2 norm of div u: {solution.divergence_norm():.1e}"
    )


def example(options: Namespace) -> None:
    """Copy an example case, and the input files that share its stem, into the current folder."""
    files = {Path(file.name): file.read_bytes() for file in EXAMPLES.glob(f"{options.name}.*")}
    case = Path(f"{options.name}.toml")
    if options.quick:
        files[case] = _QUICK_VALUE.sub(rb"= \1", files[case])
    if existing := [path for path in files if path.exists()]:
        raise FileExistsError(f"{existing[0]} exists already. Move it, or work in another folder.")
    for path, content in files.items():
        with atomic_write(path) as file:
            file.write(content)
    print(f"Wrote {', '.join(sorted(map(str, files)))}. Solve it with: jaxvem run {case}")


def _build_space(case: Case, devices: int | None, log: Logger) -> Space:
    """Build the case's space on this many devices, and log when it is ready."""
    log(f"Made {case.mesh}")
    with case.source.error_context():
        space = jax.block_until_ready(Space(case.mesh, case.degree, devices=devices))
    log(f"Built {space}")
    return space


def _solve_steady(case: Case, space: Space, log: Logger, verbose: bool) -> Solution:
    """Solve a steady case, and return the solution with its arrays copied to the host."""
    with case.source.error_context():
        solution = solve(
            case.flow,
            space,
            tolerance=case.tolerance,
            initial=case.initial,
            solver=case.solver,
            progress=verbose,
        )
    log("Solved")
    # With host copies, process 0 can write the outputs without the other processes.
    outputs, report = jax.tree.map(np.asarray, (solution.arrays, solution.report))
    return replace(solution, arrays=outputs, report=report)


def _writers(case: Case, solution: Solution, results: Results) -> dict[str, Writer]:
    """Return the function that writes each kind of output of a single solution."""

    def write_json(path: Path) -> None:
        """Write the results as indented JSON, replacing the file atomically."""
        with atomic_write(path) as file:
            file.write(json.dumps(results, indent=2, ensure_ascii=False).encode() + b"\n")

    return {
        "json": write_json,
        "picture": lambda path: solution.plot(path, *case.plane),
        "vtu": solution.write,
        "solution": solution.save,
        "boundary": solution.write_boundary,
        "boundary_picture": partial(solution.plot, boundary="*"),
    }


def _unsteady_writers(case: Case, run: Run, averages: WallAverages | None) -> dict[str, Writer]:
    """Return the writers of an unsteady case's plot and of its time-averaged boundary values."""
    times, columns = np.asarray(run.times[1:]), named_columns(case, run.observed["steps"])
    writers: dict[str, Writer] = {"plot": lambda path: plot_table(path, times, columns)}
    if averages is not None:
        writers |= {"boundary": averages.write_boundary, "boundary_picture": averages.plot}
        writers["osi_picture"] = partial(averages.plot, values="osi")
    return writers


def _write_outputs(case: Case, writers: dict[str, Writer], log: Logger) -> None:
    """Write each of the case's outputs that has a writer, and log them all."""
    for kind, path in case.outputs.items():
        if kind in writers:  # the others were written during the run
            path.parent.mkdir(parents=True, exist_ok=True)
            writers[kind](path)
        log(f"Wrote {path}")
