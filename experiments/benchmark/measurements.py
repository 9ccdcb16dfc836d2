"""This module holds the measurements. Each runs in a separate process and prints a line of JSON."""

import json
import re
import sys
import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxvem as vem
from experiments.benchmark import stepping
from experiments.benchmark.cut_shapes import CUT_SHAPES
from experiments.benchmark.profile import kernel_seconds, time_fractions
from experiments.benchmark.runner import RESULTS
from experiments.benchmark.timing import (
    best_time,
    cached_mesh,
    listen_for_compilations,
    peak_gb,
    timed,
)
from experiments.examples import example_2, example_2_force, family_mesh
from experiments.flows import CASES
from experiments.validation.cavity import cavity_flow, extrema, graded_seeds
from experiments.validation.records import published
from jaxvem.discrete.discretise import discretise
from jaxvem.discrete.equations import Equations
from jaxvem.runtime.memo import memo_clear
from jaxvem.space.memory import estimate_memory

CAVITY_TOLERANCE = 1e-4  # the same as simpleFoam's, by which the extrema have converged


def _paper_space(mesh: vem.Mesh, degree: int = 2) -> vem.Space:
    """Return a space with the paper's load, which samples Example 2's force as the peers do."""
    return vem.Space(mesh, degree, load="projected")


def _new_space(mesh: vem.Mesh, degree: int) -> vem.Space:
    """Return a space that reuses nothing cached for this mesh."""
    memo_clear(mesh.topology)  # numbering and aggregation belong to the cost of a new mesh
    return _paper_space(mesh, degree)


def device() -> dict:
    return {"device": jax.devices()[0].device_kind, "jax": jax.__version__}


def navier_stokes(family: str, cells: int, degree: int) -> dict:
    """Measure the time, iterations and memory of a first solve of the paper's Example 2."""
    mesh, flow = cached_mesh(family, cells), example_2().flow
    space, building, first = timed(lambda: _paper_space(mesh, degree))
    solution, solving, second = timed(lambda: vem.solve(flow, space))
    return {
        "cells": mesh.n_cells,
        "unknowns": space.n_dofs,
        "newton_steps": int(solution.report.newton_steps),
        "iterations": int(solution.report.linear_iterations),
        "space_seconds": building,
        "seconds": building + solving,
        "compile_seconds": first + second,
        "peak_gb": peak_gb(),
        "estimate_gb": estimate_memory(mesh.topology, space.scheme) / 1e9,
        "padding": float(space.layout.padding),
    }


def _stokes_flow() -> vem.Stokes:
    """Return the Stokes problem with the data of Example 2."""
    flow = example_2().flow
    return vem.Stokes(flow.viscosity, flow.boundary, flow.force)


def stokes(family: str, cells: int, degree: int) -> dict:
    """Count the iterations that Stokes flow takes to reach a tolerance of 1e-8."""
    solution = vem.solve(
        _stokes_flow(), _paper_space(cached_mesh(family, cells), degree), tolerance=1e-8
    )
    return {"iterations": int(solution.report.linear_iterations)}


def engineers_flows() -> dict:
    """Measure each flow of ``experiments.flows``.

    Its cost is the warm time per unknown, including set-up, relative to the Re = 100 cavity's.
    """

    def run(mesh: vem.Mesh, flow: vem.NavierStokes) -> tuple[float, vem.Solution]:
        for _ in range(2):
            solution, *seconds = timed(lambda: vem.solve(flow, vem.Space(mesh), tolerance=1e-8))
        return sum(seconds) / len(solution.dofs), solution

    lid = {"zmax": vem.Velocity((1, 0, 0)), "*": vem.NoSlip()}
    unit, _ = run(family_mesh("cvt", 2000), vem.NavierStokes(0.01, lid))
    results = {}
    for name, case in CASES.items():
        seconds, solution = run(case.mesh(), case.flow())
        results[name] = {
            "unknowns": len(solution.dofs),
            "newton_steps": int(solution.report.newton_steps),
            "iterations": int(solution.report.linear_iterations),
            "cost": seconds / unit,
        }
    return results


def race(family: str, cells: int, degree: int) -> dict:
    """Measure the H1 error and the warm time of Example 2, including building the space."""
    mesh, (flow, velocity, pressure) = cached_mesh(family, cells), example_2()
    flow = vem.NavierStokes(flow.viscosity, flow.boundary, example_2_force)
    solution = vem.solve(flow, _new_space(mesh, degree))
    error = float(solution.errors(velocity, pressure).velocity_h1)
    seconds = min(
        sum(timed(lambda: vem.solve(flow, _new_space(mesh, degree)))[1:]) for _ in range(2)
    )
    return {
        "unknowns": len(solution.dofs),
        "iterations": int(solution.report.linear_iterations),
        "h1": error,
        "seconds": seconds,
    }


def profile(case: str) -> dict:
    """Return the fraction of the kernel time in each phase, from the points to the solution."""
    if case in CASES:
        mesh, flow, tolerance = CASES[case].mesh(), CASES[case].flow(), 1e-8
    else:
        mesh, flow, tolerance = cached_mesh(case, 5000), example_2().flow, 1e-10

    def solve(points: jax.Array) -> jax.Array:
        space = _paper_space(mesh.with_points(points))
        return vem.solve(flow, space, tolerance=tolerance, throw=False).dofs

    return time_fractions(kernel_seconds(solve, mesh.points))


def cavity(cells: int) -> dict:
    """Time the cavity at Re = 1000 on the validation's graded mesh, including compilation."""
    mesh, start = vem.voronoi_mesh(graded_seeds(cells)), time.process_time()
    solution = vem.solve(cavity_flow(1000), vem.Space(mesh), tolerance=CAVITY_TOLERANCE)
    seconds, reference = time.process_time() - start, published("cavity-re1000")["extrema"]
    return {
        "cells": cells,
        "iterations": int(solution.report.linear_iterations),
        "error": max(abs(value / reference[name] - 1) for name, value in extrema(solution).items()),
        "processor_seconds": seconds,
    }


def space(degree: int, export: str) -> dict:
    """Time the construction of a space, and save its mesh to ``export`` for PolyDiM."""
    mesh = cached_mesh("random", 2000)
    names = "face_offsets", "face_vertices", "cell_offsets", "cell_faces"
    np.savez(export, points=mesh.points, **{name: getattr(mesh.topology, name) for name in names})
    return {"ms_per_cell": 1e3 * best_time(lambda: _new_space(mesh, degree), 2) / mesh.n_cells}


def cutting(cells: int, shape: str) -> dict:
    """Time a cut, including reading its shape, relative to generating the random Voronoi cells."""
    mesh, *generating = timed(lambda: vem.voronoi_mesh(cells))
    make = CUT_SHAPES[shape](RESULTS)
    cut, *seconds = timed(lambda: mesh.cut(make(), "wall"))
    return {
        "cells_left": cut.n_cells,
        "seconds": sum(seconds),
        "over_generating": sum(seconds) / sum(generating),
        "peak_gb": peak_gb(),
    }


def stokes_operator(space: vem.Space) -> tuple[Callable, tuple]:
    """Return the Stokes Jacobian-vector product as a jitted function, and its arguments."""
    system, _, _, form, *_ = discretise(_stokes_flow(), space)

    def kernel(sharded: tuple, _: None) -> tuple:
        equations, x = Equations(sharded[0], form), sharded[1]
        return jax.jvp(equations.residual, (0 * x,), (x,))[1], None

    x = space.partitions.put(np.ones(Equations(system, form).operator.n_unknowns), sharded=True)
    return jax.jit(lambda *sharded: space.partitions.run(kernel, sharded, None)[0]), (system, x)


def apply() -> dict:
    """Time the matrix-free Stokes operator against the memory bandwidth and a CSR matrix."""
    space = vem.Space(cached_mesh("random", 2000))
    operator, arguments = stokes_operator(space)
    ours = best_time(lambda: operator(*arguments), 20)
    matrix, x = vem.assemble(_stokes_flow(), space)
    theirs = best_time(lambda: matrix @ x, 5)
    return compare_with_bandwidth(ours, space) | {"speed_up_over_csr": theirs / ours}


def compare_with_bandwidth(seconds: float, space: vem.Space) -> dict:
    """Compare the operator's time with that of reading its tables at the speed of a large sum."""
    large, cells = jnp.ones(2**27), space.mesh.n_cells
    bandwidth = large.nbytes / best_time(large.sum, 5)
    tables = space.layout.size_class.fill * sum(a.nbytes for a in jax.tree.leaves(space.tables))
    return {
        "microseconds_per_cell": 1e6 * seconds / cells,
        "bandwidth_gb_per_s": bandwidth / 1e9,
        "kb_of_tables_per_cell": tables / cells / 1e3,
        "times_streaming_them": seconds / (tables / bandwidth),
    }


def objective(variable: str, gradient: bool) -> dict:
    """Measure the dissipation as a function of ``variable``, with or without its gradient."""
    mesh, flow = cached_mesh("cvt", 5000), example_2().flow
    if variable == "unloaded geometry":
        flow = vem.NavierStokes(flow.viscosity, flow.boundary)

    def of_parameters(values: jax.Array, space: vem.Space) -> jax.Array:
        scaled = vem.NavierStokes(values[0], flow.boundary, lambda x: values[1] * flow.force(x))
        return vem.solve(scaled, space).dissipation()

    def of_seeds(seeds: jax.Array) -> jax.Array:
        return vem.solve(flow, _paper_space(mesh.with_seeds(seeds))).dissipation()

    function, arguments = of_seeds, (mesh.seeds,)
    if variable == "parameters":
        function, arguments = of_parameters, (np.array([0.5, 1.0]), _paper_space(mesh))
    value = partial(jax.jit(function), *arguments)
    if not gradient:
        return {"compile_seconds": timed(value)[2], "peak_gb": peak_gb()}
    both = partial(jax.jit(jax.value_and_grad(function)), *arguments)
    result = {"compile_seconds": timed(both)[2], "peak_gb": peak_gb()}
    # The two are timed alternately, since the machine's speed drifts.
    alone, together = np.min([(timed(value)[1], timed(both)[1]) for _ in range(5)], axis=0)
    return {**result, "seconds": together, "value_seconds": alone}


def sharding() -> dict:
    """Measure the memory and communication per device of a space on 8 virtual CPU devices."""
    jax.config.update("jax_num_cpu_devices", 8)
    mesh, devices = cached_mesh("cvt", 30_000), jax.devices("cpu")

    def bytes_on_first_device(space: vem.Space) -> int:
        arrays = [a for a in jax.tree.leaves(space) if isinstance(a, jax.Array)]
        return sum(a.addressable_shards[0].data.nbytes for a in arrays)

    unsharded = bytes_on_first_device(vem.Space(mesh))
    space = vem.Space(mesh, devices=devices)
    operator, arguments = stokes_operator(space)
    text = operator.lower(*arguments).compile().as_text()
    results = re.findall(
        r"= (.*?) (?:all-to-all|all-reduce|all-gather|collective-permute)\S*\(", text
    )
    sizes = [
        sum(
            np.prod([int(n) for n in shape.split(",") if n])
            for shape in re.findall(r"f\d+\[(.*?)\]", result)
        )
        for result in results
    ]
    halo, steps = 3 * space.dof_map.exports.size // 8, 7
    # Each application of the operator exchanges ghost nodes twice, and restriction and prolongation
    # once each. The multigrid adds two sums over the cells.
    exchanged = 8 * 2 * halo + 4 * (2 * steps + 2) * halo + 4 * 4 * mesh.n_cells
    return {
        "share_of_one_device_times_8": 8 * bytes_on_first_device(space) / unsharded,
        "largest_collective_over_vector": float(max(sizes) / space.n_dofs),
        "halo_values_per_device": halo,
        "megabytes_per_iteration_per_device": exchanged / 1e6,
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    listen_for_compilations()
    measurement = (vars(stepping) | globals())[sys.argv[1]]
    print(json.dumps(measurement(**json.loads(sys.argv[2]))))
