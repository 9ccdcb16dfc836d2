"""What the benchmark compares, and how it prints it."""

import tempfile
from pathlib import Path

from experiments.benchmark.runner import RESULTS, measure, peer, show, wait
from experiments.examples import FAMILIES
from jaxvem.runtime.host_memory import host_memory

BYTES_PER_CELL = 115e3  # a little more than a large solve on CVT cells takes at its peak


def scaling() -> None:
    """On 200,000 cells, or as many as this machine holds.

    The machine's speed drifts during so long a solve, so the small one runs before and after it.
    """
    most = min(200_000, 10_000 * int(host_memory() / BYTES_PER_CELL / 10_000))
    before, large, after = (
        show("CVT", measure("navier_stokes", cache=False, family="cvt", cells=cells, degree=2))
        for cells in (20_000, most, 20_000)
    )
    small = {key: (before[key] + after[key]) / 2 for key in ("seconds", "peak_gb")}
    growth = {key: large[key] / small[key] * 20_000 / most for key in small}
    show("growth for each cell", growth)


def random() -> None:
    for cells, degree in (30_000, 2), (8_000, 3):
        show(
            f"degree {degree}",
            measure("navier_stokes", family="random", cells=cells, degree=degree),
        )


def iterations() -> None:
    for cells, degree in (1_000, 2), (30_000, 2), (1_000, 3), (1_000, 4):
        counts = {
            f: measure("stokes", family=f, cells=cells, degree=degree)["iterations"]
            for f in FAMILIES
        }
        show(f"{cells} cells, degree {degree}", counts)


def flows() -> None:
    for name, result in measure("engineers_flows").items():
        show(name, result)


def baseline(checkout: Path) -> None:
    """Compare warm times with another checkout's, in turns, by the better of two runs of each."""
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
    """Meshes only come near the target error; cost goes as h⁻³ and error as hᵏ."""
    return seconds * (error / target) ** (3 / degree)


def ngsolve() -> None:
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
            result = peer("ngsolve", order, size, solver)
            times.append(_time_at(target, order, result["h1"], result["seconds"]))
            show(f"NGSolve {order} {solver}", {**result, "at_target": times[-1]})
        for family, cells, degree in ours:
            result = measure("race", family=family, cells=cells, degree=degree)
            time = _time_at(target, degree, result["h1"], result["seconds"])
            figures = {**result, "at_target": time, "ratio": time / min(times)}
            show(f"{cells} {family}, degree {degree}, at {target}", figures)


def openfoam() -> None:
    theirs = show("simpleFoam", peer("openfoam", 96))
    ours = measure("cavity", cache=False, cells=10_000)
    show("jaxvem", {**ours, "ratio": ours["processor_seconds"] / theirs["processor_seconds"]})


def polydim() -> None:
    """Each side's best of three runs in turns, since a run takes only about a second."""
    path = RESULTS / "polydim.npz"
    for degree in 2, 3, 4:
        runs = [
            (measure("space", degree=degree, export=str(path)), peer("polydim", path, degree))
            for _ in range(3)
        ]
        ours, theirs = (min(run["ms_per_cell"] for run in side) for side in zip(*runs, strict=True))
        show(f"degree {degree}", {"ms": ours, "polydim_ms": theirs, "ratio": ours / theirs})


def start(checkout: Path) -> None:
    """Compare a first solve's kernels and time with those of another checkout."""
    for label, folder in ("baseline", checkout), ("here", None):
        with tempfile.TemporaryDirectory() as dump:
            flags = {"XLA_FLAGS": f"--xla_dump_to={dump} --xla_dump_hlo_as_text"}
            show(label, wait("first_solve", folder, flags, cells=300, dump=dump))
    runs = [wait("first_solve", folder, cells=300)["seconds"] for folder in [checkout, None] * 2]
    old, new = min(runs[::2]), min(runs[1::2])
    show("first solve", {"baseline_seconds": old, "seconds": new, "ratio": new / old})


def waits() -> None:
    """Measure the wait for a first mesh, for another in that process, and for one in a new one."""
    for job in "steady", "in time", "command, steady", "command, in time", "gradient":
        with tempfile.TemporaryDirectory() as folder:
            cache = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_ENABLE_COMPILATION_CACHE": "true"}
            (first, same), (new,) = (
                wait("waits", None, cache, job=job, cells=cells)["waits"]
                for cells in ([1200, 900], [750])
            )
        show(job, {"seconds": first, "same_process": same / first, "new_process": new / first})


def shape_steps() -> None:
    show("2,000 cells", wait("shape_steps", cells=2000))


def cutting() -> None:
    for shape in "sphere", "gyroid", "surface", "image":
        show(shape, measure("cutting", cells=100_000, shape=shape))


def profile() -> None:
    for case in "cvt", "bend":
        show(case, measure("profile", cache=False, cpu=True, case=case))


def apply() -> None:
    show("random Voronoi", measure("apply"))


def _beside_value(label: str, name: str, **arguments: object) -> None:
    value, both = (measure(name, cache=False, gradient=flag, **arguments) for flag in (False, True))
    if "value_seconds" in both:  # timed in turns with the gradient
        value["seconds"] = both.pop("value_seconds")
    show(f"{label}, value", value)
    show(f"{label}, with gradient", both)
    show(f"{label}, ratio", {key: both[key] / value[key] for key in ("seconds", "peak_gb")})


def gradient() -> None:
    for variable in "parameters", "geometry", "unloaded geometry":
        _beside_value(variable, "objective", variable=variable)


def steps() -> None:
    for cells in 2_000, 20_000:
        show(f"{cells} CVT cells", measure("steps", cells=cells))


def long_gradient() -> None:
    _beside_value("1,000 steps", "long_run", cells=200, count=1000)


def pimplefoam() -> None:
    theirs = show("pimpleFoam", peer("pimplefoam", 41, 0.0005))
    ours = measure("wake", cache=False, n=11, degree=2, step=0.005)
    show("jaxvem", {**ours, "ratio": ours["processor_seconds"] / theirs["processor_seconds"]})


def devices() -> None:
    show("30,000 CVT cells on 8 devices", measure("sharding"))
