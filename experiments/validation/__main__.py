"""Solve the benchmarks, compare them with the published values, and plot them.

Each case's result is cached as a JSON file; delete the file to solve it again. A missed target
gives exit status 1, except on the coarse and uniform meshes, which are only for comparison.
"""

import argparse
import json
import sys
from collections.abc import Callable
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

import jax

import jaxvem as vem
from experiments import flows
from experiments.stretched import MESHES
from experiments.validation import bodies, fluids, unsteady, walls
from experiments.validation.cavity import cavity
from experiments.validation.cylinder import cylinder
from experiments.validation.ducts import channel, creeping, driven_by_pressure, square_duct
from experiments.validation.gradient import dissipation_gradient
from experiments.validation.plots import plot_all
from experiments.validation.records import PICTURES, Record
from experiments.validation.shedding import shedding
from experiments.validation.step import step
from jaxvem.files.atomic import atomic_write

CASES: dict[str, Callable[[bool], Record]] = {
    **{f"cavity-re{re}": partial(cavity, re, 14_000, True) for re in (100, 400, 1000)},
    "cavity-re1000-coarse": partial(cavity, 1000, 2500, True),
    "cavity-re1000-uniform": partial(cavity, 1000, 512, False),
    "cylinder-coarse": partial(cylinder, 7),
    "cylinder": partial(cylinder, 11),
    "duct": partial(square_duct, False),
    "duct-quarter": partial(square_duct, True),
    "driven-square-coarse": partial(driven_by_pressure, "square", 100),
    **{f"driven-{shape}": partial(driven_by_pressure, shape, 600) for shape in ("square", "round")},
    "step": partial(step, 80, 20),
    "gradient-bend": partial(dissipation_gradient, flows.CASES["bend"]),
    "cut-pipe": partial(bodies.pipe, 4000),
    **{f"cut-array-{c}": partial(bodies.sphere_array, c, 3000) for c in (0.027, 0.216, 0.45)},
    "cut-tube": partial(bodies.sphere_in_tube, 2500),
    "cut-stream": partial(bodies.sphere_in_stream, 5000),
    "periodic-k2": partial(bodies.periodic_rates, 2, (500, 4000)),
    "periodic-k3": partial(bodies.periodic_rates, 3, (200, 1600)),
    **{f"power-law-{n}": partial(fluids.power_law, n) for n in (0.5, 1.5)},
    "wall-shear": fluids.wall_shear,
    "navier-slip": partial(fluids.navier_slip, 2.0),
    "taylor-couette": fluids.taylor_couette,
    **{f"curved-shear-{source}": partial(walls.pipe, source, None) for source in ("cut", "file")},
    **{f"slip-pipe-{friction}": partial(walls.pipe, "cut", friction) for friction in (1.0, 0.01)},
    **{f"slip-sphere-{friction}": partial(walls.sphere, friction) for friction in (0.0, 1.0)},
    **{f"slip-couette-{friction}": partial(walls.couette, friction) for friction in (1.0, 0.01)},
    "flow-split": fluids.flow_split,
    **{f"blood-{name}": partial(fluids.blood, flows.CASES[name]) for name in ("junction", "bend")},
    "great-resistances": partial(fluids.large_resistances, flows.CASES["junction"]),
    "windkessel": unsteady.windkessel,
    "womersley": partial(unsteady.womersley, 5.0),
    "leaving-vortex": unsteady.leaving_vortex,
    "taylor-green": partial(unsteady.taylor_green, 14),
    "shedding": partial(shedding, 11, 2, 0.005),
    "channel-slender": partial(
        channel, partial(vem.cube_mesh, (200, 4, 4), ((0, 0, 0), (50, 1, 1))), 2
    ),
    **{
        f"channel-{name}-k{k}": partial(channel, MESHES[name], k) for k in (2, 3) for name in MESHES
    },
    **{
        f"stokes-{name}-k{k}": partial(creeping, case, k)
        for k in (2, 3)
        for name, case in (flows.CASES | flows.HARDER_CASES).items()
        if name != "step800"
    },
}


def describe(name: str, record: Record) -> str:
    """Return a record as text, with one line for each check."""
    lines = [
        f"{name}: {record['cells']} cells, {record['unknowns']} unknowns, "
        f"{record['newton_steps']} Newton steps, {record['linear_iterations']} linear iterations, "
        f"{record['seconds']} s"
    ]
    for check in record["checks"]:
        target = f"at most {check['limit']:g}"
        if "reference" in check:
            target = (
                f"{check['error']:+.4%} from {check['reference']:.7g}, within {check['limit']:.2%}"
            )
        verdict = "met" if check["met"] else "MISSED"
        lines.append(f"  {check['quantity']} = {check['value']:.7g} ({target}: {verdict})")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.validation", description=__doc__)
    parser.add_argument("cases", nargs="*", default=["*"], help=f"patterns for {', '.join(CASES)}")
    parser.add_argument("--output", type=Path, default=PICTURES)
    parser.add_argument("--progress", action="store_true", help="print each Newton step")
    arguments = parser.parse_args()
    names = []
    for pattern in arguments.cases:
        if not (found := [name for name in CASES if fnmatchcase(name, pattern)]):
            parser.error(f"No case matches {pattern!r}. The cases are {', '.join(CASES)}.")
        names += found

    vem.setup()
    arguments.output.mkdir(parents=True, exist_ok=True)
    paths = {name: arguments.output / f"{name}.json" for name in CASES}
    for name in dict.fromkeys(names):
        if not paths[name].exists():
            record = CASES[name](arguments.progress)
            jax.clear_caches()  # the kernels of this mesh only take up memory
            with atomic_write(paths[name]) as file:
                file.write(json.dumps(record).encode())
        print(describe(name, json.loads(paths[name].read_text())), flush=True)

    records = {name: json.loads(path.read_text()) for name, path in paths.items() if path.exists()}
    plot_all(records, arguments.output)
    required = [name for name in names if not name.endswith(("-coarse", "-uniform"))]
    if missed := [name for name in required if not all(c["met"] for c in records[name]["checks"])]:
        sys.exit(f"A target was missed in {', '.join(missed)}.")


if __name__ == "__main__":
    main()
