"""Running one measurement, ours or a peer's, in a fresh process."""

import json
import os
import subprocess
import sys
from pathlib import Path

RESULTS = Path("results/benchmark")

# The peers' scripts report processor time. With two threads, the clock on the wall is what counts.
_WALL_CLOCK = (
    "import runpy, sys, time; time.process_time = time.perf_counter; sys.argv.pop(0); "
    "runpy.run_path(sys.argv[0], run_name='__main__')"
)


def _run(*arguments: object, cache: bool = True, folder: Path | None = None) -> dict:
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": str(cache).lower()}
    command = [sys.executable, *map(str, arguments)]
    output = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True, env=environment, cwd=folder
    )
    return json.loads(output.stdout.splitlines()[-1])


def measure(
    name: str, cache: bool = True, checkout: Path | None = None, **arguments: object
) -> dict:
    """A function of ``measurements``, in this checkout or another.

    Without ``cache``, it compiles everything.
    """
    ((checkout or Path()) / RESULTS).mkdir(parents=True, exist_ok=True)
    result = _run(
        "-m",
        "experiments.benchmark.measurements",
        name,
        json.dumps(arguments),
        cache=cache,
        folder=checkout,
    )
    with open(RESULTS / "log.jsonl", "a") as log:
        print(json.dumps({"measurement": name, **arguments, **result}), file=log)
    return result


def peer(script: Path, *arguments: object) -> dict:
    return _run("-c", _WALL_CLOCK, script, *arguments)
