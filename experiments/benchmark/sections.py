"""This module holds the benchmark's sections. Each runs some measurements and prints them."""

import tempfile
from pathlib import Path

from experiments.benchmark.runner import RESULTS, measure, measure_delay, measure_peer, show
from experiments.examples import FAMILIES
from jaxvem.runtime.host_memory import host_memory

BYTES_PER_CELL = 115e3  # a little more than a large solve on CVT cells takes at its peak


def scaling() -> None:
    """Compare the cost per cell on 20,000 cells with that on 200,000, or as many as fit in memory.

    The machine's speed drifts during so long a solve, so the small one runs before and after it.
    """
    largest = min(200_000, 10_000 * int(host_memory() / BYTES_PER_CELL / 10_000))
    before, large, after = (
        show("CVT", measure("navier_stokes", cache=False, family="cvt", cells=cells, degree=2))
        for cells in (20_000, largest, 20_000)
    )
    small = {key: (before[key] + after[key]) / 2 for key in ("seconds", "peak_gb")}
    growth = {key: large[key] / small[key] * 20_000 / largest for key in small}
    show("growth for each cell", growth)


def random() -> None:
    """Measure Example 2 on random Voronoi cells."""
    for cells, degree in (30_000, 2), (8_000, 3):
        show(
            f"degree {degree}",
            measure("navier_stokes", family="random", cells=cells, degree=degree),
        )


def iterations() -> None:
    """Count the iterations of Stokes flow on each family of meshes."""
    for cells, degree in (1_000, 2), (30_000, 2), (1_000, 3), (1_000, 4):
        counts = {
            f: measure("stokes", family=f, cells=cells, degree=degree)["iterations"]
            for f in FAMILIES
        }
        show(f"{cells} cells, degree {degree}", counts)


def flows() -> None:
    """Measure the flows on meshes from Gmsh and OpenFOAM."""
    for name, result in measure("engineers_flows").items():
        show(name, result)


def baseline(checkout: Path) -> None:
    """Compare warm times with another checkout's, by the better of two alternating runs of each."""
    cases = {
        f"{cells} CVT cells": ("race", {"family": "cvt", "cells": cells, "degree": 2})
        for cells in (2_000, 20_000)
    }
    cases["1,000 steps"] = "long_run", {"cells": 200, "count": 1000, "gradient": False}
    for label, (name, case) in cases.items():
        runs = [measure(name, True, folder, **case)["seconds"] for folder in [checkout, None] * 2]
        old, new = min(runs[::2]), min(runs[1::2])
        show(label, {"baseline_seconds": old, "seconds": new, "ratio": new / old})


def _time_at(target: float, degree: int, error: float, seconds: float) -> float:
    """Scale a time to the target error, given that the cost goes as h⁻³ and the error as hᵏ."""
    return seconds * (error / target) ** (3 / degree)


def ngsolve() -> None:
    """Compare the time that jaxvem and NGSolve take to reach two H1 errors in Example 2."""
    races = {
        1.6e-2: ([(2, 0.045, "krylov")], [("cubes", 22**3, 2), ("cvt", 9_000, 2)]),
        5e-4: (
            [(4, 0.15, "pardiso"), (5, 0.25, "pardiso"), (5, 0.25, "sparsecholesky")],
            [("cubes", 9**3, 4), ("cubes", 5**3, 5), ("cubes", 3**3, 6), ("cubes", 4**3, 6)],
        ),
    }
    for target, (theirs, ours) in races.items():
        times = []
        for order, size, solver in theirs:
            result = measure_peer("ngsolve", order, size, solver)
            times.append(_time_at(target, order, result["h1"], result["seconds"]))
            show(f"NGSolve {order} {solver}", {**result, "at_target": times[-1]})
        for family, cells, degree in ours:
            result = measure("race", family=family, cells=cells, degree=degree)
            time = _time_at(target, degree, result["h1"], result["seconds"])
            figures = {**result, "at_target": time, "ratio": time / min(times)}
            show(f"{cells} {family}, degree {degree}, at {target}", figures)


def openfoam() -> None:
    """Compare the processor time of jaxvem and simpleFoam for the cavity at Re = 1000."""
    theirs = show("simpleFoam", measure_peer("openfoam", 96))
    ours = measure("cavity", cache=False, cells=10_000)
    show("jaxvem", {**ours, "ratio": ours["processor_seconds"] / theirs["processor_seconds"]})


def polydim() -> None:
    """Compare the time to build a space with PolyDiM's.

    A run takes only about a second, so each program's time is the best of three alternating runs.
    """
    path = RESULTS / "polydim.npz"
    for degree in 2, 3, 4:
        runs = [
            (
                measure("space", degree=degree, export=str(path)),
                measure_peer("polydim", path, degree),
            )
            for _ in range(3)
        ]
        ours, theirs = (min(run["ms_per_cell"] for run in side) for side in zip(*runs, strict=True))
        show(f"degree {degree}", {"ms": ours, "polydim_ms": theirs, "ratio": ours / theirs})


def start(checkout: Path) -> None:
    """Compare a first solve's kernels and time with those of another checkout."""
    for label, folder in ("baseline", checkout), ("here", None):
        with tempfile.TemporaryDirectory() as dump:
            flags = {"XLA_FLAGS": f"--xla_dump_to={dump} --xla_dump_hlo_as_text"}
            show(label, measure_delay("first_solve", folder, flags, cells=300, dump=dump))
    runs = [
        measure_delay("first_solve", folder, cells=300)["seconds"]
        for folder in [checkout, None] * 2
    ]
    old, new = min(runs[::2]), min(runs[1::2])
    show("first solve", {"baseline_seconds": old, "seconds": new, "ratio": new / old})


def waits() -> None:
    """Measure the compilation delay for a first mesh, a second, and one in a new process."""
    for job in "steady", "in time", "command, steady", "command, in time", "gradient":
        with tempfile.TemporaryDirectory() as folder:
            cache = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_ENABLE_COMPILATION_CACHE": "true"}
            (first, same), (new,) = (
                measure_delay("waits", None, cache, job=job, cells=cells)["waits"]
                for cells in ([1200, 900], [750])
            )
        show(job, {"seconds": first, "same_process": same / first, "new_process": new / first})


def shape_steps() -> None:
    """Compare the time of a gradient on a new cut with that on a repeated one."""
    show("2,000 cells", measure_delay("shape_steps", cells=2000))


def cutting() -> None:
    """Time the cut of 100,000 cells by each kind of shape."""
    for shape in "sphere", "gyroid", "surface", "image":
        show(shape, measure("cutting", cells=100_000, shape=shape))


def profile() -> None:
    """Print the fraction of a solve's time that each phase takes."""
    for case in "cvt", "bend":
        show(case, measure("profile", cache=False, cpu=True, case=case))


def apply() -> None:
    """Time one application of the matrix-free operator."""
    show("random Voronoi", measure("apply"))


def _compare_with_value(label: str, name: str, **arguments: object) -> None:
    """Run a measurement with and without its gradient, and print the ratios of time and memory."""
    value, both = (measure(name, cache=False, gradient=flag, **arguments) for flag in (False, True))
    if "value_seconds" in both:  # this was timed alternately with the gradient
        value["seconds"] = both.pop("value_seconds")
    show(f"{label}, value", value)
    show(f"{label}, with gradient", both)
    show(f"{label}, ratio", {key: both[key] / value[key] for key in ("seconds", "peak_gb")})


def gradient() -> None:
    """Measure the cost of a steady flow's gradient, relative to its value."""
    for variable in "parameters", "geometry", "unloaded geometry":
        _compare_with_value(variable, "objective", variable=variable)


def steps() -> None:
    """Measure the cost of a time step, relative to a steady solve."""
    for cells in 2_000, 20_000:
        show(f"{cells} CVT cells", measure("steps", cells=cells))


def long_gradient() -> None:
    """Measure the cost of a gradient through 1,000 time steps, relative to its value."""
    _compare_with_value("1,000 steps", "long_run", cells=200, count=1000)


def pimplefoam() -> None:
    """Compare the processor time of jaxvem and pimpleFoam for a cylinder's vortex shedding."""
    theirs = show("pimpleFoam", measure_peer("pimplefoam", 41, 0.0005))
    ours = measure("wake", cache=False, n=11, degree=2, step=0.005)
    show("jaxvem", {**ours, "ratio": ours["processor_seconds"] / theirs["processor_seconds"]})


def devices() -> None:
    """Measure the memory and communication of a sharded space."""
    show("30,000 CVT cells on 8 devices", measure("sharding"))
