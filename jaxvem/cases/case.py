"""Reading a case file. Whatever can be checked is checked here, before any long work."""

from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from jaxvem.cases.conditions import read_condition
from jaxvem.cases.meshing import build_mesh, spelling
from jaxvem.cases.outputs import Inputs, check_output
from jaxvem.cases.table import Table
from jaxvem.discrete.marks import faces_by_condition
from jaxvem.drivers.options import Direct, Iterative
from jaxvem.errors import place
from jaxvem.files.source import recording_sources
from jaxvem.files.vtu import check_name
from jaxvem.mesh import Mesh
from jaxvem.mesh.locate import locate
from jaxvem.physics.flows import Flow, NavierStokes, Stokes
from jaxvem.results.picture import AXES, FORMATS, check_slice
from jaxvem.results.solution import Solution, load

VERSION = 1
# Beyond these, a number is a mistake that would only show as a lack of time or memory.
MOST_DEGREE, MOST_COUNT, MOST_RESTART = 10, 10**6, 1000

_EQUATIONS = {"stokes": Stokes, "navier-stokes": NavierStokes}
_SOLVERS: dict[str, type[Iterative | Direct]] = {"iterative": Iterative, "direct": Direct}
_OUTPUTS = {"solution": (), "vtu": (".vtu",), "json": (), "picture": FORMATS}


@dataclass(frozen=True)
class Case:
    source: Table
    mesh: Mesh
    degree: int
    flow: Flow
    solver: Iterative | Direct
    tolerance: float
    initial: Solution | None
    probes: dict[str, list[float]]
    inputs: Inputs
    outputs: dict[str, Path]
    plane: tuple[str | None, float | None]


def read_case(path: Path, writes: bool = True) -> Case:
    """Without ``writes``, the files that the case would write are left out."""
    case = Table.read(path)
    if (version := case.get("version", int, "an integer", 1)) != VERSION:
        raise case.error("version", f"This jaxvem reads version {VERSION}, not {version}.")
    case.only("version", "degree", "mesh", "physics", "boundary", "solver", "probes", "output")
    degree, flow = case.integer("degree", 2, MOST_DEGREE, 2), _flow(case)
    options, points, output = case.table("solver"), case.table("probes"), case.table("output")
    solver, tolerance = _solver(options), options.number("tolerance", 1e-10)
    if not 0 < tolerance < 1:
        raise options.error("tolerance", f"This must lie between 0 and 1, not {tolerance}.")
    probes = {name: points.point(name) for name in points.values}
    inputs = Inputs([path], options.path("initial"))
    outputs = _outputs(output, inputs) if writes else {}
    plane = output.choice("normal", AXES, None), output.number("position", None)

    with recording_sources() as sources:
        mesh = build_mesh(case.table("mesh", required=True), flow.boundary)
    inputs = inputs._replace(files=[path, *sources])
    if writes:  # again, now that all the files and the names of the mesh are known
        _check_names(output, _outputs(output, inputs), mesh)
    flow = replace(flow, boundary={spelling(n, mesh): c for n, c in flow.boundary.items()})
    with case.blame("boundary"):
        faces_by_condition(flow, mesh)
    _check_probes(points, probes, mesh)
    with output.blame("position"):
        check_slice(mesh, *plane)
    initial = _initial(options, mesh, degree)
    return Case(
        case, mesh, degree, flow, solver, tolerance, initial, probes, inputs, outputs, plane
    )


def _check_probes(table: Table, probes: dict[str, list[float]], mesh: Mesh) -> None:
    cells = locate(mesh, np.reshape([*probes.values()], (-1, 3)))
    for name, cell in zip(probes, cells, strict=True):
        if cell < 0:
            raise table.error(name, f"{place(np.array(probes[name]))} is outside the mesh.")


def _initial(options: Table, mesh: Mesh, degree: int) -> Solution | None:
    with options.blame("initial"):
        initial = load(options.path("initial")) if "initial" in options.values else None
    if initial and (initial.degree != degree or initial.mesh.topology != mesh.topology):
        raise options.error("initial", f"{initial!r} needs the cells and the degree of this case.")
    return initial


def _flow(case: Table) -> Flow:
    physics, walls = case.table("physics", required=True), case.table("boundary", required=True)
    physics.only("equations", "viscosity", "force", "resistance")
    kind = _EQUATIONS[physics.choice("equations", _EQUATIONS)]
    boundary = {name: read_condition(walls.table(name)) for name in walls.values}
    force = physics.vector("force") if "force" in physics.values else None
    with physics.blame():
        return kind(
            physics.scalar("viscosity"), boundary, force, physics.scalar("resistance", None)
        )


def _solver(table: Table) -> Iterative | Direct:
    kind = _SOLVERS[table.choice("method", _SOLVERS, "iterative")]
    ranges = {option.name: option.metadata.get("range", (1, MOST_COUNT)) for option in fields(kind)}
    table.only("method", "tolerance", "initial", *ranges)
    ranges["restart"] = 1, MOST_RESTART
    return kind(**{key: table.integer(key, *ranges[key]) for key in ranges if key in table.values})


def _outputs(table: Table, inputs: Inputs) -> dict[str, Path]:
    table.only(*_OUTPUTS, "normal", "position")
    outputs: dict[str, Path] = {}
    for key in filter(table.values.__contains__, _OUTPUTS):
        path = table.path(key)
        with table.blame(key):
            check_output(path, _OUTPUTS[key], [*inputs.kept_from(key), *outputs.values()])
        outputs[key] = path
    return outputs


def _check_names(table: Table, outputs: dict[str, Path], mesh: Mesh) -> None:
    with table.blame("vtu"):
        for name in (*mesh.boundary_names, *mesh.region_names) if "vtu" in outputs else ():
            check_name(name)
