"""What the benchmark compares, and how it prints it."""

from pathlib import Path

from experiments.benchmark.runner import RESULTS, measure, peer
from experiments.examples import FAMILIES


def _show(label: str, result: dict) -> dict:
    figures = (
        f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in result.items()
    )
    print(f"  {label}: {', '.join(figures)}", flush=True)
    return result


def scaling() -> None:
    small, large = (
        _show("CVT", measure("navier_stokes", cache=False, family="cvt", cells=cells, degree=2))
        for cells in (10_000, 100_000)
    )
    _show("growth", {key: large[key] / small[key] for key in ("seconds", "peak_gb")})


def random() -> None:
    for cells, degree in (30_000, 2), (8_000, 3):
        _show(
            f"degree {degree}",
            measure("navier_stokes", family="random", cells=cells, degree=degree),
        )


def iterations() -> None:
    for cells, degree in (1_000, 2), (30_000, 2), (1_000, 3), (1_000, 4):
        counts = {
            f: measure("stokes", family=f, cells=cells, degree=degree)["iterations"]
            for f in FAMILIES
        }
        _show(f"{cells} cells, degree {degree}", counts)


def flows() -> None:
    for name, result in measure("engineers_flows").items():
        _show(name, result)


def baseline(checkout: Path) -> None:
    """This checkout over another, in turns, with the better of two runs of each."""
    keys = "seconds", "compile_seconds", "peak_gb"
    for family, cells in ("cubes", 22**3), ("cvt", 5_000):
        case = {"family": family, "cells": cells, "degree": 2}
        runs = [
            _show(f"{family}, {label}", measure("navier_stokes", False, folder, **case))
            for label, folder in [("baseline", checkout), ("here", None)] * 2
        ]
        old, new = ({key: min(run[key] for run in runs[i::2]) for key in keys} for i in (0, 1))
        _show(f"{family}, ratio", {key: new[key] / old[key] for key in keys})


def _time_at(target: float, degree: int, error: float, seconds: float) -> float:
    """Meshes only come near the target error; cost goes as h⁻³ and error as hᵏ."""
    return seconds * (error / target) ** (3 / degree)


def ngsolve(peers: Path) -> None:
    races = {
        1.6e-2: ([(2, 0.045, "krylov")], [("cubes", 22**3, 2), ("cvt", 9_000, 2)]),
        5e-4: (
            [(4, 0.15, "reuse-pardiso"), (5, 0.25, "reuse-pardiso"), (5, 0.25, "reuse-cholesky")],
            [("cubes", 9**3, 4), ("cubes", 6**3, 5), ("cubes", 4**3, 6)],
        ),
    }
    for target, (theirs, ours) in races.items():
        times = []
        for order, maxh, solver in theirs:
            options = "--order", order, "--maxh", maxh, "--solver", solver, "--threads", 2
            result = peer(peers / "ngsolve_ns.py", *options)
            error, seconds = result["h1_velocity"], result["cpu_solve_s"]
            times.append(_time_at(target, order, error, seconds))
            _show(
                f"NGSolve {order} {solver}",
                {
                    "unknowns": result["dofs"],
                    "h1": error,
                    "seconds": seconds,
                    "at_target": times[-1],
                },
            )
        for family, cells, degree in ours:
            result = measure("race", family=family, cells=cells, degree=degree)
            time = _time_at(target, degree, result["h1"], result["seconds"])
            _show(
                f"{family} {degree} at {target}",
                {**result, "at_target": time, "ratio": time / min(times)},
            )


def polydim(peers: Path) -> None:
    path = RESULTS / "polydim.npz"
    for degree in 2, 3, 4:
        ours = measure("space", degree=degree, export=str(path))
        theirs = peer(
            peers / "polydim_local.py",
            path,
            degree,
            "--max-cells",
            60 if degree == 2 else 8,
            "--repeat",
            2,
        )
        per_cell = theirs["cpu_ms_per_cell"]["scalar_local_space"]
        _show(
            f"degree {degree}",
            {**ours, "polydim_ms": per_cell, "ratio": ours["ms_per_cell"] / per_cell},
        )


def apply() -> None:
    _show("random Voronoi", measure("apply"))


def gradient() -> None:
    for variable in "parameters", "geometry", "unloaded geometry":
        value, both = (
            measure("objective", cache=False, variable=variable, gradient=flag)
            for flag in (False, True)
        )
        _show(f"{variable}, value", value)
        _show(f"{variable}, with gradient", both)
        _show(f"{variable}, ratio", {key: both[key] / value[key] for key in ("seconds", "peak_gb")})


def devices() -> None:
    _show("30,000 CVT cells on 8 devices", measure("sharding"))
