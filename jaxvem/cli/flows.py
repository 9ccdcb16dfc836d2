"""The commands ``run``, ``demo`` and ``example``."""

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
from jaxvem.cli.job import join
from jaxvem.cli.quantities import Results, named_columns, print_results, results_of
from jaxvem.cli.records import plot_table
from jaxvem.cli.resuming import resumption
from jaxvem.cli.unsteady import Finished, run_in_time
from jaxvem.drivers.progress import stage_logger
from jaxvem.drivers.solve import solve
from jaxvem.files.atomic import atomic_write
from jaxvem.results.paraview import write_boundary
from jaxvem.results.solution import Solution
from jaxvem.results.wall_picture import plot_faces
from jaxvem.space.space import Space

Writer = Callable[[Path], None]
Logger = Callable[[str], None]

EXAMPLES = Path(__file__).parents[1] / "cases" / "examples"
_QUICK_VALUE = re.compile(rb"= .*# quick: (.*)")  # how an example offers a coarser value

# Wong and Baker (2002), as tabulated in ShotaDeguchi/02b_lid_driven_cavity_flow_3D on GitHub.
_PUBLISHED_U_MIN = -0.2154


def run(options: Namespace) -> None:
    devices = join(options)
    progress = stage_logger(not options.quiet)
    case = read_case(options.case)
    if options.json:
        others = [path for kind, path in case.outputs.items() if kind != "json"]
        check_output(options.json, (), [*case.inputs.kept_from("json"), *others])
        case = replace(case, outputs={**case.outputs, "json": options.json})
    if options.resume and case.timing is None:
        raise ValueError(
            "--resume is for a case with a [time] table. A steady one has solver.initial."
        )
    resumed = resumption(case) if options.resume else None
    case = case if resumed is None else replace(case, mesh=resumed.run.final.mesh)
    space = _space(case, devices, progress)
    if case.timing is None:
        solution = _solve(case, space, progress, not options.quiet)
        report, writers = solution.report.as_dict(), {}
    else:
        with case.source.blame():
            finished = run_in_time(case, space, resumed, not options.quiet)
        progress("Solved")
        solution, report = finished.run.final, finished.run.report.as_dict()
        writers = _writers_in_time(case, finished)
    if jax.process_index() == 0:
        results = results_of(case, solution, report)
        _write(case, _writers(case, solution, results) | writers, progress)
        try:
            print_results(results)
            sys.stdout.flush()
        except OSError as error:
            raise OSError(f"Cannot write to standard output: {error.strerror}.") from error


def demo(options: Namespace) -> None:
    progress = stage_logger(True)
    outputs = {"vtu": options.output / "cavity.vtu", "picture": options.output / "cavity.png"}
    for path in outputs.values():
        check_output(path, (), [])
    print("The lid-driven cubic cavity at Re = 100. Most of the time is compilation.", flush=True)
    case = replace(read_case(EXAMPLES / "cavity.toml", writes=False), outputs=outputs)
    solution = _solve(case, _space(case, None, progress), progress, True)
    _write(case, _writers(case, solution, {}), progress)
    centreline = np.linspace([0.5, 0.5, 0], [0.5, 0.5, 1], 401)
    least = float(solution.velocity(centreline)[:, 0].min())
    print(
        f"Least u on the centreline: {least:.4f}; Wong and Baker (2002): {_PUBLISHED_U_MIN} "
        f"({abs(least / _PUBLISHED_U_MIN - 1):.1%} apart)\n"
        f"L2 norm of div u: {solution.divergence_norm():.1e}"
    )


def example(options: Namespace) -> None:
    """The case, and the files of the same stem that it reads."""
    files = {Path(file.name): file.read_bytes() for file in EXAMPLES.glob(f"{options.name}.*")}
    case = Path(f"{options.name}.toml")
    if options.quick:
        files[case] = _QUICK_VALUE.sub(rb"= \1", files[case])
    if taken := [path for path in files if path.exists()]:
        raise FileExistsError(f"{taken[0]} exists already. Move it, or work in another folder.")
    for path, content in files.items():
        with atomic_write(path) as file:
            file.write(content)
    print(f"Wrote {', '.join(sorted(map(str, files)))}. Solve it with: jaxvem run {case}")


def _space(case: Case, devices: int | None, progress: Logger) -> Space:
    progress(f"Made {case.mesh}")
    with case.source.blame():
        space = jax.block_until_ready(Space(case.mesh, case.degree, devices=devices))
    progress(f"Built {space}")
    return space


def _solve(case: Case, space: Space, progress: Logger, steps: bool) -> Solution:
    with case.source.blame():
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
    outputs, report = jax.tree.map(np.asarray, (solution.arrays, solution.report))
    return replace(solution, arrays=outputs, report=report)


def _writers(case: Case, solution: Solution, results: Results) -> dict[str, Writer]:
    def write_json(path: Path) -> None:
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


def _writers_in_time(case: Case, finished: Finished) -> dict[str, Writer]:
    """The boundary's values are their means over time."""
    (whole, means), mesh = finished, case.mesh
    faces, sizes = mesh.topology.boundary_faces, means.get("wall shear magnitude", np.zeros(0))
    return {
        "plot": lambda path: plot_table(
            path, np.asarray(whole.times[1:]), named_columns(case, whole.observed["steps"])
        ),
        "boundary": lambda path: write_boundary(path, mesh, dict(means)),
        "boundary_picture": lambda path: plot_faces(path, mesh, faces, sizes, "Mean wall shear"),
    }


def _write(case: Case, writers: dict[str, Writer], progress: Logger) -> None:
    for kind, path in case.outputs.items():
        if kind in writers:  # the rest are written as a run goes on
            path.parent.mkdir(parents=True, exist_ok=True)
            writers[kind](path)
        progress(f"Wrote {path}")
