"""Reading a case file. Whatever can be checked is checked here, before any long work."""

import os
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from jaxvem.cases.meshing import build_mesh, spelling
from jaxvem.cases.table import Table
from jaxvem.flow import problems
from jaxvem.flow.options import MOST_STRENGTH, Direct, Iterative
from jaxvem.flow.solution import Solution
from jaxvem.flow.walls import patches_of
from jaxvem.io.picture import AXES, FORMATS, check_slice
from jaxvem.io.saved import load
from jaxvem.mesh import Mesh
from jaxvem.mesh.checks import place
from jaxvem.mesh.locate import locate

VERSION = 1

_EQUATIONS = {"stokes": problems.Stokes, "navier-stokes": problems.NavierStokes}
_SOLVERS: dict[str, type[Iterative | Direct]] = {"iterative": Iterative, "direct": Direct}
_CONDITIONS = {
    "no-slip": (),
    "velocity": ("value",),
    "traction": ("value",),
    "outflow": ("pressure",),
    "symmetry": (),
}
_OUTPUTS = {"solution": (), "vtu": (".vtu",), "json": (), "picture": FORMATS}


@dataclass(frozen=True)
class Case:
    source: Table
    mesh: Mesh
    degree: int
    flow: problems.Flow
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
    degree, flow = case.integer("degree", 2, 10, 2), _flow(case)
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
        patches_of(flow, mesh)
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


def _flow(case: Table) -> problems.Flow:
    physics, walls = case.table("physics", required=True), case.table("boundary", required=True)
    physics.only("equations", "viscosity", "force", "resistance")
    kind = _EQUATIONS[physics.choice("equations", _EQUATIONS)]
    boundary = {name: _condition(walls.table(name)) for name in walls.values}
    force = physics.vector("force") if "force" in physics.values else None
    with physics.blame():
        return kind(
            physics.scalar("viscosity"), boundary, force, physics.scalar("resistance", None)
        )


def _condition(table: Table) -> problems.Condition:
    kind = table.only("type", "value", "pressure").choice("type", _CONDITIONS)
    table.only("type", *_CONDITIONS[kind])
    if kind == "outflow":
        return problems.Outflow(table.scalar("pressure", 0.0))
    if kind in ("velocity", "traction"):
        return (problems.Velocity if kind == "velocity" else problems.Traction)(
            table.vector("value")
        )
    return problems.NoSlip() if kind == "no-slip" else problems.Symmetry()


def _solver(table: Table) -> Iterative | Direct:
    kind = _SOLVERS[table.choice("method", _SOLVERS, "iterative")]
    limits = [field.name for field in fields(kind)]
    table.only("method", "tolerance", "initial", *limits)
    ranges = {"restart": (1, 1000), "strength": (0, MOST_STRENGTH)}
    given = [key for key in limits if key in table.values]
    return kind(**{key: table.integer(key, *ranges.get(key, (1, 10**6))) for key in given})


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
