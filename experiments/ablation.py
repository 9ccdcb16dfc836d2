"""Switch off each special case of the preconditioner's plan in turn, and print what that costs.

A flow is solved again only if the switch changes its plan. The seconds leave out compilation.
With ``--short-of``, the plan finds that those patches do not fit in memory.
"""

import argparse
import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxvem as vem
from experiments.benchmark.timing import listen_for_compilations, timed
from experiments.examples import family_mesh
from experiments.flows import CASES, HARDER_CASES
from experiments.validation.cylinder_mesh import slab_mesh
from jaxvem.drivers import stages
from jaxvem.preconditioner import cell_shapes, plan
from jaxvem.problems.models import model_of

# The constants that switch off each special case.
SWITCHES = {
    "first layer test": (cell_shapes, {"LAYER_TESTS": cell_shapes.LAYER_TESTS[1:]}),
    "second layer test": (cell_shapes, {"LAYER_TESTS": cell_shapes.LAYER_TESTS[:1]}),
    "slivers in patches": (cell_shapes, {"MAX_SLIVER_FRACTION": 0}),
    "smoothing for slivers": (cell_shapes, {"MANY_SLIVERS": np.inf}),
    "smoothing by aspect ratio": (
        cell_shapes,
        {"ROUND_ASPECT": 1e9, "LAYER_TESTS": ((0, 3), (0, 4))},
    ),
    "smoothing for tetrahedra": (cell_shapes, {"TETRAHEDRON_FACTOR": 1}),
    "meshes one cell thick": (cell_shapes, {"MIN_SPANNING": 2}),
    "unsmoothed cells": (plan, {"UNSMOOTHED": np.inf}),
    "factors in double precision": (plan, {"NEEDS_DOUBLE": np.inf}),
    "unmerged cells": (plan, {"UNMERGED": np.inf}),
    "symmetry planes": (plan, {"ALONG_AXIS": -1}),
    "smoothing for patches": (plan, {"STEPS_FOR_PATCHES": 8}),
}
CAVITY = vem.NavierStokes(0.01, {"zmax": vem.Velocity((1, 0, 0)), "*": vem.NoSlip()})
_STREAM = {"inlet": vem.Velocity((1, 0, 0)), "outlet": vem.Outflow(), "sides": vem.Symmetry()}
FLOWS: dict[str, Callable] = {
    "cylinder": lambda: (vem.NavierStokes(0.005, {**_STREAM, "*": vem.NoSlip()}), slab_mesh(11), 2),
    **{
        f"flat-{family}-{ratio}": lambda f=family, r=ratio: (CAVITY, flattened(f, r), 2)
        for family, ratio in (("cubes", 4), ("cubes", 7), ("cvt", 3))
    },
    "graded": lambda: (CAVITY, graded_cubes(), 2),
    **{n: lambda c=case: (c.flow(), c.mesh(), 2) for n, case in (CASES | HARDER_CASES).items()},
    **{
        f"{family}-{cells}-k{k}": lambda f=family, n=cells, k=k: (CAVITY, family_mesh(f, n), k)
        for family in ("random", "tetrahedra")
        for cells, k in ((8000, 2), (1000, 3), (300, 4))
    },
}


def flattened(family: str, ratio: float) -> vem.Mesh:
    """Return 1,000 cells in a box that is ``ratio`` times as wide as high."""
    mesh = family_mesh(family, 1000)
    return mesh.with_points(mesh.points / np.array([1, 1, ratio]))


def graded_cubes() -> vem.Mesh:
    """Return 8 × 8 × 16 cells, whose heights shrink by a quarter in each layer towards the lid."""
    mesh, shrinkage = vem.cube_mesh((8, 8, 16)), 0.75**16
    x, y, z = np.asarray(mesh.points).T
    return mesh.with_points(np.column_stack([x, y, (1 - shrinkage**z) / (1 - shrinkage) / 2]))


def short_of(what: str | None) -> AbstractContextManager:
    """Make the outer layers, or all the patches, seem too large for the memory."""
    patches = plan._patches

    def if_they_fit(space: vem.Space, shapes: cell_shapes.CellShapes, *arguments: Any) -> Any:
        has_layers = (arguments[-1] & (shapes.aspects <= plan.STRETCHED)).any()
        if what == "patches" or (what == "layers" and has_layers):
            raise MemoryError("The patches do not fit.")
        return patches(space, shapes, *arguments)

    return mock.patch.object(plan, "_patches", if_they_fit)


def summary(flow: vem.NavierStokes, space: vem.Space) -> tuple:
    """Return what tells two plans apart: their structure, their shapes and their smoothing."""
    made = model_of(flow, space).plan(0, None, False, 0)
    return made.structure, [*map(np.shape, jax.tree.leaves(made))], int(made.replicated.smoothing)


def measure(flow: vem.NavierStokes, space: vem.Space) -> str:
    """Solve the flow, and describe the work that this took."""
    with mock.patch.object(stages, "_factorise", wraps=stages._factorise) as factorise:
        solution, seconds, _ = timed(lambda: vem.solve(flow, space, tolerance=1e-8, throw=False))
    steps = summary(flow, space)[2]
    return f"{seconds:.1f} s, {factorise.call_count} set-ups, {steps} sweeps, {solution.report}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("flows", nargs="*", default=[*FLOWS], help=f"of {', '.join(FLOWS)}")
    parser.add_argument("--only", nargs="+", choices=SWITCHES, default=[*SWITCHES])
    parser.add_argument("--short-of", choices=["layers", "patches"])
    options = parser.parse_args()
    vem.setup()
    listen_for_compilations()
    logging.getLogger("jaxvem").setLevel(logging.ERROR)
    with short_of(options.short_of):
        for name in options.flows:
            compare(name, options.only)


def compare(name: str, switches: list[str]) -> None:
    """Print the work on one flow without each special case that changes its plan, then with all."""
    flow, mesh, degree = FLOWS[name]()
    usual, changed = summary(flow, space := vem.Space(mesh, degree)), False
    for switch in switches:
        module, values = SWITCHES[switch]
        with mock.patch.multiple(module, **values):
            other = vem.Space(FLOWS[name]()[1], degree)  # plans are cached on the mesh
            if summary(flow, other) != usual:
                print(f"{name} without {switch}: {measure(flow, other)}", flush=True)
                changed = True
    print(f"{name}: {measure(flow, space) if changed else 'no plan changes'}", flush=True)


if __name__ == "__main__":
    main()
