"""This module runs one measurement, of jaxvem or of another solver, in a fresh process."""

import json
import os
import subprocess
import sys
from pathlib import Path

RESULTS = Path("results/benchmark")


def _run(
    *arguments: object, cache: bool = True, folder: Path | None = None, more: dict | None = None
) -> dict:
    """Run Python in ``folder`` with ``more`` environment variables, and parse its last line."""
    environment = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": str(cache).lower()}
    environment |= more or {}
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
    """Run a function of ``measurements`` in this checkout or another, and log its result.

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
        more={"JAX_PLATFORMS": "cpu"} if cpu else None,
    )
    with open(RESULTS / "log.jsonl", "a") as log:
        print(json.dumps({"measurement": name, **arguments, **result}), file=log)
    return result


def measure_peer(name: str, *arguments: object) -> dict:
    """Run the script in ``experiments.peers`` for another solver, and return its figures."""
    return _run("-m", f"experiments.peers.{name}_race", *arguments)


def measure_delay(
    name: str, checkout: Path | None = None, settings: dict | None = None, **arguments: object
) -> dict:
    """Run a function of ``waits`` on this checkout or another, by default with no cache."""
    script, folder = Path(__file__).with_name("waits.py"), checkout or Path()
    return _run(
        "-P", script, name, json.dumps(arguments), cache=False, folder=folder, more=settings
    )


def show(label: str, result: dict) -> dict:
    """Print a result on one line, and return it."""
    figures = (
        f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in result.items()
    )
    print(f"  {label}: {', '.join(figures)}", flush=True)
    return result
