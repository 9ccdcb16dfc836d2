"""Print jaxvem's performance figures on this machine's default JAX device.

Each measurement runs in a separate process, so that no other affects its compile time or memory.
"""

import argparse
import json
import os
import platform
import sys
from pathlib import Path

from experiments.benchmark import gpu, sections
from experiments.benchmark.runner import RESULTS, measure

SECTIONS = [
    "scaling",
    "random",
    "iterations",
    "flows",
    "baseline",
    "start",
    "waits",
    "shape_steps",
    "ngsolve",
    "openfoam",
    "polydim",
    "cutting",
    "profile",
    "apply",
    "gradient",
    "steps",
    "long_gradient",
    "pimplefoam",
    "devices",
    "gpu",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--baseline", type=Path, help="another checkout, to compare with")
    parser.add_argument("--quick", action="store_true", help="run the section gpu on tiny meshes")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {', '.join(sorted(unknown))}")
    RESULTS.mkdir(parents=True, exist_ok=True)
    machine = {**measure("device"), "cores": os.cpu_count(), "python": platform.python_version()}
    print(json.dumps(machine))
    passed = True
    for name in options.sections or SECTIONS:
        print(f"\n{name}", flush=True)
        if name == "gpu":
            passed = gpu.trial(options.quick)
        elif name in ("baseline", "start") and options.baseline is None:
            print("  skipped: needs --baseline")
        elif name in ("baseline", "start"):
            getattr(sections, name)(options.baseline)
        else:
            getattr(sections, name)()
    sys.exit(not passed)


if __name__ == "__main__":
    main()
