"""Switch off each special case of the preconditioner's plan in turn, and print what that costs.

A flow is solved again only if the switch changes its plan. The seconds leave out compilation.
"""

import argparse
import logging
from collections.abc import Callable
from unittest import mock

import jax
import numpy as np

import jaxvem as vem
from experiments.benchmark.timing import listen_for_compilations, timed
from experiments.examples import family_mesh
from experiments.flows import CASES, HARDER_CASES
from jaxvem.preconditioner import cell_shapes, patch_plan, plan
from jaxvem.problems.models import model_of

# The constants that switch off each special case.
SWITCHES = {
    "first layer test": (cell_shapes, {"LAYER_TESTS": cell_shapes.LAYER_TESTS[1:]}),
    "second layer test": (cell_shapes, {"LAYER_TESTS": cell_shapes.LAYER_TESTS[:1]}),
    "slivers in patches": (cell_shapes, {"MOST_SLIVERS": 0}),
    "smoothing for slivers": (cell_shapes, {"MANY_SLIVERS": np.inf}),
    "smoothing for irregular cells": (cell_shapes, {"IRREGULAR_EFFORT": 0}),
    "smoothing for tetrahedra": (cell_shapes, {"TETRAHEDRON_EFFORT": 1}),
    "some spanning cells": (cell_shapes, {"MANY_SPANNING": np.inf}),
    "all spanning cells": (cell_shapes, {"OPPOSITE": -2}),
    "unsmoothed cells": (plan, {"UNSMOOTHED": np.inf}),
    "factors in double precision": (plan, {"NEEDS_DOUBLE": np.inf}),
    "unmerged cells": (plan, {"UNMERGED": np.inf}),
    "one patch for all": (patch_plan, {"MOST_CELLS": 2}),
}
CAVITY = vem.NavierStokes(0.01, {"zmax": vem.Velocity((1, 0, 0)), "*": vem.NoSlip()})
FLOWS: dict[str, Callable] = {
    **{n: lambda c=case: (c.flow(), c.mesh(), 2) for n, case in (CASES | HARDER_CASES).items()},
    **{
        f"{family}-{cells}-k{k}": lambda f=family, n=cells, k=k: (CAVITY, family_mesh(f, n), k)
        for family in ("random", "tetrahedra")
        for cells, k in ((8000, 2), (1000, 3), (300, 4))
    },
}


def summary(flow: vem.NavierStokes, space: vem.Space) -> tuple:
    """Return what tells two plans apart: their structure, their shapes and their smoothing."""
    made = model_of(flow, space).plan(0, None, False, 0)
    return made.structure, [*map(np.shape, jax.tree.leaves(made))], int(made.replicated.smoothing)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("flows", nargs="*", default=[*FLOWS], help=f"of {', '.join(FLOWS)}")
    parser.add_argument("--list", action="store_true", help="only say which plans change")
    options = parser.parse_args()
    vem.setup()
    listen_for_compilations()
    logging.getLogger("jaxvem").setLevel(logging.ERROR)
    for name in options.flows:
        usual = None
        for switch, (module, values) in {
            "nothing": (plan, {"STRETCHED": plan.STRETCHED}),
            **SWITCHES,
        }.items():
            flow, mesh, degree = FLOWS[name]()  # a new mesh, since plans are remembered on it
            with mock.patch.multiple(module, **values):
                found = summary(flow, space := vem.Space(mesh, degree))
                if found == usual:
                    continue
                usual, line = usual or found, f"{name} without {switch}: {found[2]} smoothing steps"
                if not options.list:
                    solution, seconds, _ = timed(
                        lambda f=flow, s=space: vem.solve(f, s, tolerance=1e-8, throw=False)
                    )
                    line += f", {seconds:.1f} s, {solution.report}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
