"""This module reads a case file, and validates all that it can before the solve begins."""

import logging
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxvem.cases.conditions import read_condition, read_terms, read_viscosity
from jaxvem.cases.mesh_comparison import same_up_to_cutting, same_up_to_rounding
from jaxvem.cases.meshing import build_mesh, match_name, project_probes
from jaxvem.cases.outputs import Inputs, check_output, check_series
from jaxvem.cases.rates import report_assumptions
from jaxvem.cases.table import Table
from jaxvem.cases.timing import Timing, read_timing
from jaxvem.discrete.marks import faces_by_condition
from jaxvem.drivers.options import Direct, Iterative
from jaxvem.errors import format_point
from jaxvem.files.source import recording_sources
from jaxvem.files.vtu import check_name
from jaxvem.mesh import Mesh
from jaxvem.mesh.locate import locate
from jaxvem.physics.flows import Flow, NavierStokes, Stokes
from jaxvem.physics.terms import TermContext
from jaxvem.results.loading import load
from jaxvem.results.picture import AXES, FORMATS, check_slice
from jaxvem.results.run import Run
from jaxvem.results.solution import Solution

VERSION = 1
# A larger value is almost certainly a mistake, which would otherwise exhaust the time or memory.
MAX_DEGREE, MAX_COUNT, MAX_RESTART = 10, 10**6, 1000

_TABLES = "mesh", "physics", "terms", "boundary", "time", "solver", "probes", "output"
_EQUATIONS = {"stokes": Stokes, "navier-stokes": NavierStokes}
_SOLVERS: dict[str, type[Iterative | Direct]] = {"iterative": Iterative, "direct": Direct}
# These map each output to the extensions that it allows. An empty tuple allows any.
_OUTPUTS = {"solution": (), "vtu": (".vtu",), "json": (), "picture": FORMATS}
_OUTPUTS |= {"boundary": (".vtu",), "boundary_picture": FORMATS}
_UNSTEADY_OUTPUTS = {"series": (".pvd",), "csv": (), "plot": FORMATS, "checkpoint": ()}
_UNSTEADY_OUTPUTS |= {"osi_picture": FORMATS}


@dataclass(frozen=True)
class Case:
    """A case holds the validated contents of a case file, with its mesh already built."""

    source: Table  # the root table of the file
    mesh: Mesh
    degree: int
    timing: Timing | None  # None for a steady case
    solver: Iterative | Direct
    tolerance: float
    initial: Solution | None
    probes: dict[str, list[float]]
    inputs: Inputs
    outputs: dict[str, Path]  # the path of each output, by its key in [output]
    plane: tuple[str | None, float | None]  # the normal axis and position of the picture's slice

    def flow_at(self, t: Any) -> Flow:
        """Return the flow problem at the time ``t``, which is None for a steady case."""
        flow = _read_flow(self.source.at(t))
        boundary = {match_name(name, self.mesh): value for name, value in flow.boundary.items()}
        terms = [_match_region(term, self.mesh) for term in flow.terms]
        return replace(flow, boundary=boundary, terms=terms)

    @property
    def flow(self) -> Flow:
        """Return the flow problem at the start time."""
        return self.flow_at(None if self.timing is None else self.timing.times[0])


def read_case(path: Path, with_outputs: bool = True) -> Case:
    """Read and validate a case file, and build its mesh.

    If ``with_outputs`` is false, the output files that it names are neither checked nor returned.
    """
    table = Table.read(path)
    if (version := table.get("version", int, "an integer", 1)) != VERSION:
        raise table.error("version", f"This jaxvem reads version {VERSION}, not {version}.")
    table.check_keys("version", "degree", *_TABLES)
    degree = table.integer("degree", 2, MAX_DEGREE, 2)
    timing = read_timing(table.table("time")) if "time" in table.values else None
    options, points, output = table.table("solver"), table.table("probes"), table.table("output")
    solver = _read_solver(options)
    tolerance = options.number("tolerance", 1e-8 if timing else 1e-10)
    if not 0 < tolerance < 1:
        raise options.error("tolerance", f"This must lie between 0 and 1, not {tolerance}.")
    probes = {name: points.point(name) for name in points.values}
    inputs = Inputs([path], options.path("initial"))
    outputs = _read_outputs(output, inputs, timing) if with_outputs else {}
    plane = output.choice("normal", AXES, None), output.number("position", None)

    with recording_sources() as sources:
        flow = _read_flow(table.at(None if timing is None else timing.times[0]))
        mesh = build_mesh(table.table("mesh", required=True), flow.boundary)
    inputs = inputs._replace(files=[path, *sources])
    if with_outputs:  # check again, now that all input files and the mesh's names are known
        _check_names(output, _read_outputs(output, inputs, timing), mesh)
    _check_probes(points, probes := project_probes(probes, table.table("mesh"), mesh), mesh)
    with output.error_context("position"):
        check_slice(mesh, *plane)
    initial = _read_initial(options, mesh, degree, timing)
    mesh = _choose_mesh(mesh, initial)
    case = Case(
        table, mesh, degree, timing, solver, tolerance, initial, probes, inputs, outputs, plane
    )
    with table.error_context("boundary"):
        faces_by_condition(case.flow, mesh)
    for t in [None] if timing is None else timing.times[[0, -1]]:  # an omega may start from zero
        _check_terms(table.table("terms"), case.flow_at(t), mesh)
    report_assumptions(table, timing)
    return case


def _match_region(term: Any, mesh: Mesh) -> Any:
    """Return the term with its region's name spelt as the mesh spells it."""
    return replace(term, region=term.region and match_name(term.region, mesh, is_region=True))


def _check_terms(tables: Table, flow: Flow, mesh: Mesh) -> None:
    """Check that the mesh has each term's region, and that the term can act on this mesh."""
    context = TermContext(mesh, flow.density, flow.convective)
    for table, term in zip(map(tables.table, tables.values), flow.terms, strict=True):
        with table.error_context("region"):
            context.indicator(getattr(term, "region", None))
        with table.error_context():
            term.discretise(context)


def _check_probes(table: Table, probes: dict[str, list[float]], mesh: Mesh) -> None:
    """Raise an error that names the first probe which lies outside the mesh, if any does."""
    cells = locate(mesh, np.reshape([*probes.values()], (-1, 3)))
    for name, cell in zip(probes, cells, strict=True):
        if cell < 0:
            raise table.error(name, f"{format_point(np.array(probes[name]))} is outside the mesh.")


def _read_initial(table: Table, mesh: Mesh, degree: int, timing: Timing | None) -> Solution | None:
    """Load ``solver.initial``, if it is given, and check that it matches the mesh and degree."""
    if "initial" not in table.values:
        return None
    with table.error_context("initial"):
        initial = load(table.path("initial"))
    initial = initial.final if isinstance(initial, Run) else initial
    if timing and timing.initial is not None:
        raise table.error("initial", "Give either this or time.initial.")
    matches = initial.mesh.topology == mesh.topology or same_up_to_rounding(initial.mesh, mesh)
    matches = matches or same_up_to_cutting(mesh, initial.mesh)
    if initial.degree != degree or not matches:
        raise table.error("initial", f"{initial!r} needs the cells and the degree of this case.")
    return initial


def _choose_mesh(mesh: Mesh, initial: Solution | None) -> Mesh:
    """Return the case's mesh, or that of the initial solution if their topologies differ.

    They can differ only in which faces were split to repair a mesh file's rounded coordinates, or
    in how two releases cut the same cells.
    """
    if initial is None or initial.mesh.topology == mesh.topology:
        return mesh
    logging.getLogger("jaxvem").warning(
        "The case takes the mesh of solver.initial, which differs from its own only within the "
        "rounding of the mesh file, or in how its cells were cut."
    )
    return initial.mesh


def _read_flow(case: Table) -> Flow:
    """Build the flow from ``[physics]``, ``[terms]`` and ``[boundary]``, at the table's time."""
    physics, tables = case.table("physics", required=True), case.table("boundary", required=True)
    physics.check_keys("equations", "viscosity", "force", "resistance", "density")
    kind = _EQUATIONS[physics.choice("equations", _EQUATIONS)]
    boundary = {name: read_condition(tables.table(name)) for name in tables.values}
    force = physics.vector("force") if "force" in physics.values else None
    with physics.error_context():
        resistance, density = physics.scalar("resistance", None), physics.uniform("density", 1.0)
        return kind(read_viscosity(physics), boundary, force, resistance, density, read_terms(case))


def _read_solver(table: Table) -> Iterative | Direct:
    """Build the solver's options from ``[solver]``. Each option is a bounded integer."""
    kind = _SOLVERS[table.choice("method", _SOLVERS, "iterative")]
    ranges = {option.name: option.metadata.get("range", (1, MAX_COUNT)) for option in fields(kind)}
    table.check_keys("method", "tolerance", "initial", *ranges)
    ranges["restart"] = 1, MAX_RESTART
    return kind(**{key: table.integer(key, *ranges[key]) for key in ranges if key in table.values})


def _read_outputs(table: Table, inputs: Inputs, timing: Timing | None) -> dict[str, Path]:
    """Return the path of each output, having checked that it is writable and replaces no input."""
    suffixes = _OUTPUTS | _UNSTEADY_OUTPUTS
    table.check_keys(*suffixes, "normal", "position")
    if timing is None and (misplaced := set(table.values) & set(_UNSTEADY_OUTPUTS)):
        raise table.error(min(misplaced), "This is an output of a case with a [time] table.")
    paths = {key: table.path(key) for key in suffixes if key in table.values}
    if timing is not None:
        paths.setdefault("checkpoint", table.file.with_suffix(".checkpoint.npz"))
    for number, (key, path) in enumerate(paths.items()):
        protected = inputs.protected_from(key)
        with table.error_context(key):
            check_output(path, suffixes[key], [*protected, *list(paths.values())[:number]])
            if key == "series":
                check_series(path, [*protected, *paths.values()])
    return paths


def _check_names(table: Table, outputs: dict[str, Path], mesh: Mesh) -> None:
    """Check that the mesh's names can be stored in a VTU file, if any output is one."""
    for key in sorted(set(outputs) & {"vtu", "boundary", "series"}):
        with table.error_context(key):
            for name in (*mesh.boundary_names, *mesh.region_names):
                check_name(name)
