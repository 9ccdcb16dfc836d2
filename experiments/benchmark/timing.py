"""This module measures time and peak memory, and caches the meshes that the measurements share."""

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
    """Record when JAX traces and compiles, so that ``timed`` can report that time separately."""
    jax.monitoring.register_event_time_span_listener(
        lambda event, first, last, **_: (
            _compiling.append((first, last)) if "compile" in event else None
        )
    )


def cached_mesh(family: str, cells: int) -> vem.Mesh:
    """Return a mesh of the family. The seeds of a CVT mesh are cached on disk."""
    if family != "cvt":
        return family_mesh(family, cells)
    path = RESULTS / f"cvt-{cells}.npy"  # Lloyd's steps take longer than the solve
    if path.exists():
        return vem.voronoi_mesh(np.load(path))
    mesh = vem.voronoi_mesh(cells, lloyd=10)
    np.save(path, mesh.seeds)
    return mesh


def timed(work: Callable) -> tuple[object, float, float]:
    """Return the result, the seconds spent running, and the seconds spent tracing and compiling."""
    _compiling.clear()
    start = reached = time.time()
    result, compiling = jax.block_until_ready(work()), 0.0
    for first, last in sorted(_compiling):  # the spans nest, so measure their union
        compiling, reached = compiling + max(0, last - max(first, reached)), max(reached, last)
    return result, time.time() - start - compiling, compiling


def best_time(work: Callable, repeats: int = 3) -> float:
    """Return the shortest wall time of several runs, after a first run that compiles."""
    jax.block_until_ready(work())
    return min(sum(timed(work)[1:]) for _ in range(repeats))


def peak_gb() -> float:
    """Return the peak memory of the device if it reports one, or else of the process, in GB."""
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return (on_device or 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e9
