"""Reading a case file. Whatever can be checked is checked here, before any long work."""

import logging
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxvem.cases.conditions import read_condition, read_viscosity
from jaxvem.cases.mesh_comparison import same_but_for_rounding
from jaxvem.cases.meshing import build_mesh, placed_probes, spelling
from jaxvem.cases.outputs import Inputs, check_output, check_series
from jaxvem.cases.rates import report_assumptions
from jaxvem.cases.table import Table
from jaxvem.cases.timing import Timing, read_timing
from jaxvem.discrete.marks import faces_by_condition
from jaxvem.drivers.options import Direct, Iterative
from jaxvem.files.source import recording_sources
from jaxvem.files.vtu import check_name
from jaxvem.mesh import Mesh
from jaxvem.mesh.locate import locate
from jaxvem.physics.flows import Flow, NavierStokes, Stokes
from jaxvem.results.loading import load
from jaxvem.results.picture import AXES, FORMATS, check_slice
from jaxvem.results.run import Run
from jaxvem.results.solution import Solution
from jaxvem.runtime.errors import format_point

VERSION = 1
# Beyond these, a number is a mistake that would only show as a lack of time or memory.
MOST_DEGREE, MOST_COUNT, MOST_RESTART = 10, 10**6, 1000

_EQUATIONS = {"stokes": Stokes, "navier-stokes": NavierStokes}
_SOLVERS: dict[str, type[Iterative | Direct]] = {"iterative": Iterative, "direct": Direct}
_OUTPUTS = {"solution": (), "vtu": (".vtu",), "json": (), "picture": FORMATS}
_OUTPUTS |= {"boundary": (".vtu",), "boundary_picture": FORMATS}
_OF_TIME = {"series": (".pvd",), "csv": (), "plot": FORMATS, "checkpoint": ()}


@dataclass(frozen=True)
class Case:
    source: Table
    mesh: Mesh
    degree: int
    timing: Timing | None
    solver: Iterative | Direct
    tolerance: float
    initial: Solution | None
    probes: dict[str, list[float]]
    inputs: Inputs
    outputs: dict[str, Path]
    plane: tuple[str | None, float | None]

    def flow_at(self, t: Any) -> Flow:
        """With None for the time of a steady case."""
        flow = _flow(self.source.at(t))
        return replace(flow, boundary={spelling(n, self.mesh): c for n, c in flow.boundary.items()})

    @property
    def flow(self) -> Flow:
        """At the start."""
        return self.flow_at(None if self.timing is None else self.timing.times[0])


def read_case(path: Path, writes: bool = True) -> Case:
    """Without ``writes``, the files that the case would write are left out."""
    table = Table.read(path)
    if (version := table.get("version", int, "an integer", 1)) != VERSION:
        raise table.error("version", f"This jaxvem reads version {VERSION}, not {version}.")
    table.only(
        "version", "degree", "mesh", "physics", "boundary", "time", "solver", "probes", "output"
    )
    degree = table.integer("degree", 2, MOST_DEGREE, 2)
    timing = read_timing(table.table("time")) if "time" in table.values else None
    options, points, output = table.table("solver"), table.table("probes"), table.table("output")
    solver, tolerance = _solver(options), options.number("tolerance", 1e-8 if timing else 1e-10)
    if not 0 < tolerance < 1:
        raise options.error("tolerance", f"This must lie between 0 and 1, not {tolerance}.")
    probes = {name: points.point(name) for name in points.values}
    inputs = Inputs([path], options.path("initial"))
    outputs = _outputs(output, inputs, timing) if writes else {}
    plane = output.choice("normal", AXES, None), output.number("position", None)

    with recording_sources() as sources:
        flow = _flow(table.at(None if timing is None else timing.times[0]))
        mesh = build_mesh(table.table("mesh", required=True), flow.boundary)
    inputs = inputs._replace(files=[path, *sources])
    if writes:  # again, now that all the files and the names of the mesh are known
        _check_names(output, _outputs(output, inputs, timing), mesh)
    _check_probes(points, probes := placed_probes(probes, table.table("mesh"), mesh), mesh)
    with output.blame("position"):
        check_slice(mesh, *plane)
    initial = _initial(options, mesh, degree, timing)
    mesh = _mesh_to_use(mesh, initial)
    case = Case(
        table, mesh, degree, timing, solver, tolerance, initial, probes, inputs, outputs, plane
    )
    with table.blame("boundary"):
        faces_by_condition(case.flow, mesh)
    report_assumptions(table, timing)
    return case


def _check_probes(table: Table, probes: dict[str, list[float]], mesh: Mesh) -> None:
    cells = locate(mesh, np.reshape([*probes.values()], (-1, 3)))
    for name, cell in zip(probes, cells, strict=True):
        if cell < 0:
            raise table.error(name, f"{format_point(np.array(probes[name]))} is outside the mesh.")


def _initial(options: Table, mesh: Mesh, degree: int, timing: Timing | None) -> Solution | None:
    with options.blame("initial"):
        initial = load(options.path("initial")) if "initial" in options.values else None
    initial = initial.final if isinstance(initial, Run) else initial
    if initial and timing and timing.initial is not None:
        raise options.error("initial", "Give either this or time.initial.")
    if initial is None:
        return None
    fits = initial.mesh.topology == mesh.topology or same_but_for_rounding(initial.mesh, mesh)
    if initial.degree != degree or not fits:
        raise options.error("initial", f"{initial!r} needs the cells and the degree of this case.")
    return initial


def _mesh_to_use(mesh: Mesh, initial: Solution | None) -> Mesh:
    """Return the mesh, or that of the initial solution if it has split other rounded faces."""
    if initial is None or initial.mesh.topology == mesh.topology:
        return mesh
    logging.getLogger("jaxvem").warning(
        "The case takes the mesh of solver.initial, which differs from its own only within the "
        "rounding of the mesh file."
    )
    return initial.mesh


def _flow(case: Table) -> Flow:
    physics, walls = case.table("physics", required=True), case.table("boundary", required=True)
    physics.only("equations", "viscosity", "force", "resistance", "density")
    kind = _EQUATIONS[physics.choice("equations", _EQUATIONS)]
    boundary = {name: read_condition(walls.table(name)) for name in walls.values}
    force = physics.vector("force") if "force" in physics.values else None
    with physics.blame():
        resistance, density = physics.scalar("resistance", None), physics.of_time("density", 1.0)
        return kind(read_viscosity(physics), boundary, force, resistance, density)


def _solver(table: Table) -> Iterative | Direct:
    kind = _SOLVERS[table.choice("method", _SOLVERS, "iterative")]
    ranges = {option.name: option.metadata.get("range", (1, MOST_COUNT)) for option in fields(kind)}
    table.only("method", "tolerance", "initial", *ranges)
    ranges["restart"] = 1, MOST_RESTART
    return kind(**{key: table.integer(key, *ranges[key]) for key in ranges if key in table.values})


def _outputs(table: Table, inputs: Inputs, timing: Timing | None) -> dict[str, Path]:
    suffixes = _OUTPUTS | _OF_TIME
    table.only(*suffixes, "normal", "position")
    if timing is None and (needless := set(table.values) & set(_OF_TIME)):
        raise table.error(min(needless), "This is an output of a case with a [time] table.")
    paths = {key: table.path(key) for key in suffixes if key in table.values}
    if timing is not None:
        paths.setdefault("checkpoint", table.file.with_suffix(".checkpoint.npz"))
    for number, (key, path) in enumerate(paths.items()):
        with table.blame(key):
            check_output(
                path, suffixes[key], [*inputs.kept_from(key), *list(paths.values())[:number]]
            )
            if key == "series":
                check_series(path, [*inputs.kept_from(key), *paths.values()])
    return paths


def _check_names(table: Table, outputs: dict[str, Path], mesh: Mesh) -> None:
    for key in sorted(set(outputs) & {"vtu", "boundary", "series"}):
        with table.blame(key):
            for name in (*mesh.boundary_names, *mesh.region_names):
                check_name(name)
