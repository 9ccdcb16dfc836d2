"""Reading a case file. Whatever can be checked is checked here, before any long work."""

import os
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from jaxvem.cases.conditions import read_condition
from jaxvem.cases.meshing import build_mesh, spelling
from jaxvem.cases.table import Table
from jaxvem.discrete.marks import faces_by_condition
from jaxvem.drivers.options import Direct, Iterative
from jaxvem.mesh import Mesh
from jaxvem.mesh.checks import place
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
    meshing = case.table("mesh", required=True)
    outputs = _outputs(output, [path, meshing.path("file")]) if writes else {}
    plane = output.choice("normal", AXES, None), output.number("position", None)

    mesh = build_mesh(meshing)
    flow = replace(flow, boundary={spelling(n, mesh): c for n, c in flow.boundary.items()})
    with case.blame("boundary"):
        faces_by_condition(flow, mesh)
    for name, cell in zip(
        probes, locate(mesh, np.reshape([*probes.values()], (-1, 3))), strict=True
    ):
        if cell < 0:
            raise points.error(name, f"{place(np.array(probes[name]))} is outside the mesh.")
    with output.blame("position"):
        check_slice(mesh, *plane)
    with options.blame("initial"):
        initial = load(options.path("initial")) if "initial" in options.values else None
    if initial and (initial.degree != degree or initial.mesh.topology != mesh.topology):
        raise options.error("initial", f"{initial!r} needs the cells and the degree of this case.")
    return Case(case, mesh, degree, flow, solver, tolerance, initial, probes, outputs, plane)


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


def _outputs(table: Table, inputs: list[Path | None]) -> dict[str, Path]:
    table.only(*_OUTPUTS, "normal", "position")
    outputs = {key: table.path(key) for key in _OUTPUTS if key in table.values}
    for key, path in outputs.items():
        with table.blame(key):
            check_output(path, _OUTPUTS[key], inputs)
        inputs = [*inputs, path]
    return outputs


def check_output(path: Path, suffixes: tuple[str, ...], others: list[Path | None]) -> None:
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"{path} needs the extension {' or '.join(suffixes)}.")
    if path.resolve() in [other.resolve() for other in others if other]:
        raise ValueError(f"{path} would replace an input or another output. Choose another name.")
    folder = next(parent for parent in path.resolve().parents or [path] if parent.exists())
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(
            f"{path} cannot be written. Give a file in a folder that you can write to."
        )
