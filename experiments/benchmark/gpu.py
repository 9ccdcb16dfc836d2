"""This module runs every GPU measurement within a time limit, and saves results as they arrive."""

import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.benchmark.runner import RESULTS, measure, show
from jaxvem.files.atomic import atomic_write

TIME_LIMIT = 460  # the seconds after which any stages that are still running are stopped
MAX_DIFFERENCE = 1e-7  # the largest relative difference from the CPU's results that passes
JOBS = "solve", "run", "cut", "gradient"


class Stage(NamedTuple):
    """A stage is one call of a function in ``gpu_stages``, in a separate process."""

    name: str  # the function's name
    arguments: dict
    environment: dict[str, str]


def _stages(quick: bool) -> dict[str, Stage]:
    """List the stages by their labels. The largest mesh is first, since it is slowest to make."""
    small, medium = (100, 100) if quick else (2_000, 20_000)
    sizes = [small] if quick else [500_000, small, medium, 100_000]
    stages = {f"{n} cells": Stage("size", {"cells": n}, {}) for n in sizes}
    for job in JOBS:
        on_gpu = Stage("agreement", {"job": job, "cells": min(small, 400)}, {})
        on_cpu = on_gpu._replace(environment={"JAX_PLATFORMS": "cpu", "JAXVEM_TUNING": "cpu"})
        stages |= {job: on_gpu, f"{job} on the CPU": on_cpu}
    # A CUDA graph would hide its kernels from the profiler.
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_gpu_enable_command_buffer="
    return stages | {
        f"{medium} cells, in the CPU's form": Stage(
            "size", {"cells": medium}, {"JAXVEM_TUNING": "cpu"}
        ),
        "sweep": Stage("sweep", {"cells": small, "count": 2 if quick else 16}, {}),
        "profile": Stage("profile", {"cells": medium}, {"XLA_FLAGS": flags}),
        "apply": Stage("apply", {"cells": medium}, {}),
    }


def _run(stage: Stage, lock: Path, deadline: float) -> dict:
    """Run a stage and return its figures, or the reason for its failure under "failure"."""
    module, arguments = "experiments.benchmark.gpu_stages", json.dumps(stage.arguments)
    settings = {
        "JAXVEM_TUNING": "gpu",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "XLA_PYTHON_CLIENT_MEM_FRACTION": "0.85",
    }
    try:
        done = subprocess.run(
            [sys.executable, "-m", module, stage.name, arguments, lock],
            capture_output=True,
            text=True,
            env=os.environ | settings | stage.environment,
            timeout=max(0, deadline - time.monotonic()),
        )
    except subprocess.TimeoutExpired:
        return {"failure": "out of time"}
    if done.returncode:
        return {"failure": done.stderr[-1500:] or f"exit status {done.returncode}"}
    return json.loads(done.stdout.splitlines()[-1])


def _compare_with_cpu(results: dict[str, dict]) -> dict[str, dict]:
    """Return the relative difference between GPU and CPU for each job that has ended on both."""
    comparisons = {}
    for job in JOBS:
        gpu, cpu = (results.get(label, {}).get("values") for label in (job, f"{job} on the CPU"))
        if gpu and cpu:
            difference = float(abs(np.subtract(gpu, cpu)).max() / abs(np.array(cpu)).max())
            failure = {} if difference <= MAX_DIFFERENCE else {"failure": "the results differ"}
            comparisons[f"{job}, against the CPU"] = {"difference": difference} | failure
    return comparisons


def trial(quick: bool) -> bool:
    """Run all stages, and return whether they passed. A quick trial is tiny, and needs no GPU."""
    start, results = time.monotonic(), {"machine": measure("device")}
    if results["machine"]["device"] == "cpu" and not quick:
        print('  skipped: JAX sees no GPU. Install the extra "cuda", or rehearse with --quick.')
        return True
    path, deadline = RESULTS / "gpu.json", start + TIME_LIMIT
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as threads:
        labels = {
            threads.submit(_run, stage, Path(folder, "lock"), deadline): label
            for label, stage in _stages(quick).items()
        }
        for future in as_completed(labels):
            shown = set(results)
            results[labels[future]] = future.result()
            results |= _compare_with_cpu(results)
            for label, figures in results.items():
                if label not in shown and "values" not in figures:
                    show(label, figures)
            with atomic_write(path) as file:
                file.write(json.dumps(results, indent=1).encode())
    print(f"  {time.monotonic() - start:.0f} s in all. The figures are in {path}.")
    return not any("failure" in figures for figures in results.values())
