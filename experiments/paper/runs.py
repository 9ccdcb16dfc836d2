"""This module runs the solves for the paper's figures and table. Each gives one row of results."""

import time
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import splu

import jaxvem as vem
from experiments.examples import example_1, example_2, example_3, family_mesh

SIZES = {
    "cubes": (27, 64, 216, 1000),
    "tetrahedra": (48, 162, 750, 3072),
    "cvt": (27, 64, 216, 1000),
    "random": (27, 64, 216, 1000),
}
_POLYHEDRA, _SIMPLE = ("cubes", "cvt", "random"), ("cubes", "tetrahedra")
EXAMPLES = {
    "example-1": (lambda k: example_1(), _POLYHEDRA, (2, 3, 4)),
    "example-2": (lambda k: example_2(), _POLYHEDRA, (2, 3)),
    "example-3-p1": (example_3, _SIMPLE, (2, 3, 4)),
    "example-3-p2": (partial(example_3, polynomial=False), _SIMPLE, (2, 3, 4)),
}


class Run(NamedTuple):
    degree: int
    family: str
    cells: int
    name: str


def all_runs(quick: bool) -> list[Run]:
    """List the runs, sorted so that each space is built only once."""
    runs = [
        Run(degree, family, cells, name)
        for name, (_, families, degrees) in EXAMPLES.items()
        for family in families
        for degree in degrees
        for cells in SIZES[family]
    ]
    runs.append(Run(2, "cubes", 4096, "example-3-p2"))  # its rate settles only past 1,000 cubes
    runs += [Run(k, family, SIZES[family][0], "table") for k in (2, 3, 4) for family in _SIMPLE]
    runs += [Run(2, family, n, "inf-sup") for family in SIZES for n in SIZES[family][:3]]
    if quick:
        runs = [run for run in runs if run[:2] == (2, "cubes") and run.cells in (27, 216)]
        runs = [run for run in runs if run.cells == 27 or run.name == "example-2"]
    return sorted(runs)


@lru_cache(maxsize=1)
def _space(degree: int, family: str, cells: int, load: str) -> vem.Space:
    return vem.Space(family_mesh(family, cells), degree, load=load)


def measure(run: Run, load: str) -> dict:
    """Carry out one run, and return its row of the table."""
    start, space = time.perf_counter(), _space(*run[:3], load)
    row = {**run._asdict(), "h": float(space.mesh.cell_diameters.mean()), "unknowns": space.n_dofs}
    if run.name == "inf-sup":
        row["inf_sup"] = inf_sup(space.mesh, run.degree)
    else:
        if run.name == "table":
            example, options = example_3(run.degree), {"solver": vem.Direct()}
        else:  # Example 3's errors lie below the default tolerance
            example = EXAMPLES[run.name][0](run.degree)
            options = {"tolerance": 1e-12} if run.name.startswith("example-3") else {}
        solution = vem.solve(example.flow, space, **options)
        found = solution.errors(*example[1:])._asdict() | {"divergence": solution.divergence_norm()}
        row |= jax.tree.map(float, found)
        row["newton_steps"] = int(solution.report.newton_steps)
        row["iterations"] = int(solution.report.linear_iterations)
    return row | {"seconds": round(time.perf_counter() - start, 1)}


def inf_sup(mesh: vem.Mesh, degree: int) -> float:
    """Return the inf-sup constant of the full scheme with no-slip walls.

    Its square is the smallest non-zero eigenvalue of the Schur complement B A⁻¹ Bᵀ. The norms are
    the discrete norm of ε(v), whose matrix is A, and the L2 norm of the pressure.
    """
    complex_ = vem.StokesComplex(mesh, degree, homogeneous=True)
    matrix, _ = vem.assemble(vem.Stokes(0.5, {"*": vem.NoSlip()}), complex_.space)
    free, n_pressure = complex_.indices.velocity, complex_.dimensions[3]
    options = {"SymmetricMode": True, "DiagPivotThresh": 0}
    factors = splu(matrix[free][:, free].tocsc(), "MMD_AT_PLUS_A", options=options)
    weights = np.sqrt(np.repeat(mesh.cell_volumes, n_pressure // mesh.n_cells))
    divergence = complex_.div * weights[:, None]
    schur = divergence @ factors.solve(divergence.T.toarray())
    # The smallest eigenvalue is zero, and belongs to the constant pressure.
    return float(np.sqrt(eigh(schur, eigvals_only=True, subset_by_index=(1, 1))[0]))
