"""Print jaxvem's performance figures on this machine's default JAX device.

Each measurement runs in a process of its own, so that compile time and peak memory are its own.
"""

import argparse
import json
import os
import platform
from pathlib import Path

from experiments.benchmark import sections
from experiments.benchmark.runner import RESULTS, measure

SECTIONS = ["scaling", "random", "iterations", "ngsolve", "polydim", "apply", "gradient", "devices"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; all by default")
    parser.add_argument(
        "--peers", type=Path, help="the folder with ngsolve_ns.py, polydim_local.py"
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {', '.join(sorted(unknown))}")
    RESULTS.mkdir(parents=True, exist_ok=True)
    machine = {**measure("device"), "cores": os.cpu_count(), "python": platform.python_version()}
    print(json.dumps(machine))
    for name in options.sections or SECTIONS:
        print(f"\n{name}", flush=True)
        if name not in ("ngsolve", "polydim"):
            getattr(sections, name)()
        elif options.peers:
            getattr(sections, name)(options.peers)
        else:
            print("  skipped: needs the `peers` extra and --peers")


if __name__ == "__main__":
    main()
