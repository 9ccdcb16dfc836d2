"""Measure compilation delays, the cost of new cuts, and the number of compiled kernels.

This runs as a script and uses only public names, so that it can also measure another checkout.
"""

import contextlib
import json
import re
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxvem as vem
from jaxvem.cli import main

LID = {"zmax": vem.Velocity((1, 0, 0)), "*": vem.NoSlip()}
STREAM = {"xmin": vem.Velocity((1, 0, 0)), "xmax": vem.Outflow(), "*": vem.NoSlip()}
CASE = """
mesh = {{ generator = "voronoi", cells = {}, lloyd = 10 }}
physics = {{ equations = "navier-stokes", viscosity = 0.01 }}
boundary = {{ zmax = {{ type = "velocity", value = [1, 0, 0] }}, "*" = {{ type = "no-slip" }} }}
"""


def _seconds(work: Callable, *arguments: object) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work(*arguments))
    return time.perf_counter() - start


def _cavity(cells: int) -> tuple[vem.NavierStokes, vem.Space]:
    return vem.NavierStokes(0.01, LID), vem.Space(vem.voronoi_mesh(cells, lloyd=10))


def _ball(radius: float) -> vem.shapes.Shape:
    return ~vem.shapes.Sphere((0.5, 0.5, 0.5), radius)


def _drag(radius: float, mesh: vem.Mesh) -> jax.Array:
    space = vem.Space(mesh.with_shapes({"ball": _ball(radius)}))
    return vem.solve(vem.Stokes(1.0, STREAM), space).force("ball")[0]


def _gradient(cells: int) -> jax.Array:
    return jax.grad(_drag)(0.2, vem.voronoi_mesh(cells, lloyd=10).cut(_ball(0.2), "ball"))


def _command(cells: int, more: str = "") -> None:
    """Run the command on the cavity's case file, with ``more`` lines appended."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        (case := Path(folder, "cavity.toml")).write_text(CASE.format(cells) + more)
        if main(["run", str(case)]) != 0:
            raise RuntimeError("The command failed.")


JOBS: dict[str, Callable[[int], object]] = {
    "steady": lambda cells: vem.solve(*_cavity(cells)).velocity([0.5, 0.5, 0.5]),
    "in time": lambda cells: vem.evolve(*_cavity(cells), np.linspace(0, 0.25, 6)).final.dofs,
    "command, steady": lambda cells: _command(cells, 'output = { vtu = "cavity.vtu" }'),
    "command, in time": lambda cells: _command(cells, "time = { end = 0.25, step = 0.05 }"),
    "gradient": _gradient,
}


def waits(job: str, cells: list[int]) -> dict:
    """Return the compilation delay for each mesh: a job's first time minus its second."""
    return {"waits": [_seconds(JOBS[job], n) - _seconds(JOBS[job], n) for n in cells]}


def shape_steps(cells: int) -> dict:
    """Time a value and gradient twice on each new cut, as a ball's radius grows by a third."""
    uncut, step, times = vem.voronoi_mesh(cells, lloyd=10), jax.value_and_grad(_drag), []
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, _, **__: events.append(name))
    for number, radius in enumerate(np.linspace(0.21, 0.28, 6).tolist()):
        events.clear()
        start = time.perf_counter()
        mesh = uncut.cut(_ball(radius), "ball")
        cutting, fresh = time.perf_counter() - start, _seconds(step, radius, mesh)
        compiled = sum(name.endswith("backend_compile_duration") for name in events)
        if number:  # the first cut compiles the step
            times.append((cutting, fresh, _seconds(step, radius, mesh), compiled))
    cutting, fresh, repeated, compiled = np.sum(times, axis=0)
    return {
        "repeated_seconds": repeated / len(times),
        "fresh_over_repeated": fresh / repeated,
        "with_the_cutting": (cutting + fresh) / repeated,
        "compilations": int(compiled),
    }


def first_solve(cells: int, dump: str | None = None) -> dict:
    """Time a first solve. Count its fused kernels if XLA writes its programs to ``dump``."""
    mesh = vem.voronoi_mesh(cells, lloyd=10)
    seconds = _seconds(lambda: vem.solve(vem.NavierStokes(0.01, LID), vem.Space(mesh)).report)
    if dump is None:
        return {"seconds": seconds}
    programs = Path(dump).glob("*after_optimizations.txt")
    return {"kernels": sum(len(re.findall(r" fusion\(", path.read_text())) for path in programs)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    getattr(vem, "setup", int)()
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
