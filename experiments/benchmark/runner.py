"""Running one measurement, ours or a peer's, in a fresh process."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

RESULTS = Path("results/benchmark")


def _run(
    *arguments: object, cache: bool = True, folder: Path | None = None, cpu: bool = False
) -> dict:
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": str(cache).lower()}
    environment |= {"JAX_PLATFORMS": "cpu"} if cpu else {}
    environment |= {"PYTHONPATH": str(folder.resolve())} if folder else {}
    command = [sys.executable, *map(str, arguments)]
    output = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True, env=environment, cwd=folder
    )
    return json.loads(output.stdout.splitlines()[-1])


def measure(
    name: str,
    cache: bool = True,
    checkout: Path | None = None,
    cpu: bool = False,
    **arguments: object,
) -> dict:
    """A function of ``measurements``, in this checkout or another.

    Without ``cache``, it compiles everything. With ``cpu``, it leaves any GPU idle.
    """
    ((checkout or Path()) / RESULTS).mkdir(parents=True, exist_ok=True)
    result = _run(
        "-m",
        "experiments.benchmark.measurements",
        name,
        json.dumps(arguments),
        cache=cache,
        folder=checkout,
        cpu=cpu,
    )
    with open(RESULTS / "log.jsonl", "a") as log:
        print(json.dumps({"measurement": name, **arguments, **result}), file=log)
    return result


def peer(name: str, *arguments: object) -> dict:
    return _run("-m", f"experiments.peers.{name}_race", *arguments)


def command_seconds(case: Path, cache: Path, checkout: Path | None = None) -> float:
    """Of ``jaxvem run``, with its progress lines, from the start of Python to its end."""
    settings = {name: text for name, text in os.environ.items() if "_CACHE" not in name}
    settings |= {"JAX_COMPILATION_CACHE_DIR": str(cache), "PYTHONPATH": str(checkout or Path.cwd())}
    command, start = [sys.executable, "-m", "jaxvem", "run", case], time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env=settings, cwd=case.parent)
    return time.perf_counter() - start
