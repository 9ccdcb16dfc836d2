"""This module holds the stages of the GPU benchmark. Each runs as a process and prints JSON.

The stages run concurrently, since most of their time is spent compiling on the host. A file lock
gives a stage exclusive use of the GPU while it is timed.
"""

import contextlib
import fcntl
import json
import os
import sys
from collections.abc import Iterator

import jax
import numpy as np

import jaxvem as vem
from experiments.benchmark import measurements
from experiments.benchmark.profile import compiled_profile, time_fractions
from experiments.benchmark.timing import best_time, listen_for_compilations, peak_gb, timed
from experiments.validation.cavity import cavity_flow

# A mesh of more cells than this may need most of the GPU's memory, so it never shares the GPU.
MAX_SHARED_CELLS = 50_000
PROBES = np.random.default_rng(0).uniform(0.02, 0.2, (5, 3))


@contextlib.contextmanager
def _gpu_lock(exclusive: bool) -> Iterator[None]:
    """Hold the lock on the GPU, exclusively or shared. A stage on the CPU takes no lock."""
    with open(sys.argv[3], "a") as lock:
        if os.environ.get("JAX_PLATFORMS") != "cpu":
            fcntl.flock(lock, fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH)
        yield


def agreement(job: str, cells: int) -> dict:
    """Return some results of a job, to compare between devices."""
    mesh, flow = vem.voronoi_mesh(cells, lloyd=5), cavity_flow(20)

    def ball(radius: float) -> vem.shapes.Shape:
        return ~vem.shapes.Sphere((0.5, 0.5, 0.5), radius)

    def drag(radius: float) -> jax.Array:
        space = vem.Space(mesh.with_shapes({"ball": ball(radius)}))
        return vem.solve(flow, space).force("ball")

    if job in ("cut", "gradient"):
        mesh = mesh.cut(ball(0.3), "ball")
    jobs = {
        "solve": lambda: vem.solve(flow, vem.Space(mesh)).velocity(PROBES),
        "run": lambda: vem.evolve(flow, vem.Space(mesh), [0, 0.1, 0.2]).final.velocity(PROBES),
        "cut": lambda: drag(0.3),
        "gradient": lambda: jax.grad(lambda radius: drag(radius)[0])(0.3),
    }
    with _gpu_lock(exclusive=False):
        return {"values": np.ravel(jobs[job]()).tolist()}


def size(cells: int) -> dict:
    """Time the Re = 100 cavity on random Voronoi cells, from a given mesh to the solution."""
    mesh, generating, _ = timed(lambda: vem.voronoi_mesh(cells))

    def solve() -> vem.Solution:
        return vem.solve(cavity_flow(100), vem.Space(mesh), tolerance=1e-8)

    with contextlib.ExitStack() as lock:
        lock.enter_context(_gpu_lock(exclusive=cells > MAX_SHARED_CELLS))
        report, first, compiling = timed(lambda: jax.device_get(solve().report))
        if cells <= MAX_SHARED_CELLS:
            lock.close()
            lock.enter_context(_gpu_lock(exclusive=True))
        return {
            "mesh_seconds": generating,
            "first_seconds": first,
            "compile_seconds": compiling,
            "seconds": timed(solve)[1],
            "iterations": int(report.linear_iterations),
            "peak_gb": peak_gb(),
        }


def sweep(cells: int, count: int) -> dict:
    """Time a ``vmap`` over viscosities against the same solves one after another."""
    mesh, viscosities = vem.voronoi_mesh(cells), np.geomspace(0.01, 0.1, count)

    def dissipation(viscosity: float) -> jax.Array:
        flow = vem.NavierStokes(viscosity, cavity_flow(1).boundary)
        return vem.solve(flow, space, tolerance=1e-8).dissipation()

    ways = lambda: jax.vmap(dissipation)(viscosities), lambda: [*map(dissipation, viscosities)]
    with _gpu_lock(exclusive=False):
        space = vem.Space(mesh)
        together, in_turn = (np.asarray(way()) for way in ways)
    with _gpu_lock(exclusive=True):
        seconds = [timed(way)[1] for way in ways]
    return {
        "seconds": seconds[0],
        "over_solving_in_turn": seconds[0] / seconds[1],
        "difference": float(abs(together / in_turn - 1).max()),
    }


def profile(cells: int) -> dict:
    """Return the fraction of a solve's kernel time that each phase takes."""
    mesh = vem.voronoi_mesh(cells)

    def solve(space: vem.Space) -> jax.Array:
        return vem.solve(cavity_flow(100), space, tolerance=1e-8, throw=False).dissipation()

    with _gpu_lock(exclusive=False):
        compiled = jax.jit(solve).lower(space := vem.Space(mesh)).compile()
    with _gpu_lock(exclusive=True):
        return time_fractions(compiled_profile(compiled, space))


def apply(cells: int) -> dict:
    """Time the Stokes Jacobian-vector product against reading its tables at full bandwidth."""
    mesh = vem.voronoi_mesh(cells)
    with _gpu_lock(exclusive=False):
        operator, arguments = measurements.stokes_operator(space := vem.Space(mesh))
        jax.block_until_ready(operator(*arguments))
    with _gpu_lock(exclusive=True):
        return measurements.compare_with_bandwidth(
            best_time(lambda: operator(*arguments), 20), space
        )


if __name__ == "__main__":
    vem.setup()
    listen_for_compilations()
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
