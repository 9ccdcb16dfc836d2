"""Clocks, the peak of memory, and the meshes that the measurements share."""

import resource
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxvem as vem
from experiments.benchmark.runner import RESULTS
from experiments.examples import family_mesh

_compiling: list[tuple[float, float]] = []


def listen_for_compilations() -> None:
    jax.monitoring.register_event_time_span_listener(
        lambda event, first, last, **_: (
            _compiling.append((first, last)) if "compile" in event else None
        )
    )


def kept_mesh(family: str, cells: int) -> vem.Mesh:
    if family != "cvt":
        return family_mesh(family, cells)
    path = RESULTS / f"cvt-{cells}.npy"  # Lloyd's steps take longer than the solve
    if path.exists():
        return vem.voronoi_mesh(np.load(path))
    mesh = vem.voronoi_mesh(cells, lloyd=10)
    np.save(path, mesh.seeds)
    return mesh


def timed(work: Callable) -> tuple[object, float, float]:
    """The result, the seconds that it ran, and the seconds that JAX traced and compiled."""
    _compiling.clear()
    start = reached = time.time()
    result, compiling = jax.block_until_ready(work()), 0.0
    for first, last in sorted(_compiling):  # spans nest
        compiling, reached = compiling + max(0, last - max(first, reached)), max(reached, last)
    return result, time.time() - start - compiling, compiling


def best(work: Callable, repeats: int = 3) -> float:
    """Wall time after a first run that compiles."""
    jax.block_until_ready(work())
    return min(sum(timed(work)[1:]) for _ in range(repeats))


def peak_gb() -> float:
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return (on_device or 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e9
