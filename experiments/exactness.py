"""Solve flows that the element must reproduce to round-off, on generated meshes and mesh files.

python -m experiments.exactness                    the paper's Example 3, with both solvers
python -m experiments.exactness FILE...            a quadratic flow, with the default solver
python -m experiments.exactness --degree 3 FILE... Example 3 and Example 1, on the unit cube
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxvem as vem
from experiments.examples import example_1, example_3, family_mesh, manufactured


def _h1_norm(solution: vem.Solution) -> float:
    return float(solution.integrate(lambda x, u, grad_u, p: (grad_u**2).sum())) ** 0.5


def both_solvers(mesh: vem.Mesh, degree: int) -> str:
    """Report the errors of Examples 3 and 1, and the difference between the two solvers."""
    space, (flow, *exact) = vem.Space(mesh, degree), example_3(degree)
    direct, default = vem.solve(flow, space, solver=vem.Direct()), vem.solve(flow, space)
    gap = abs(default.dofs - direct.dofs).max() / abs(direct.dofs).max()
    flow, *smooth = example_1()
    return (
        f"Example 3 {direct.errors(*exact).velocity_h1:.1e}, default against direct {gap:.1e}, "
        f"divergence {default.divergence_norm() / _h1_norm(default):.1e}; "
        f"Example 1 {vem.solve(flow, space).errors(*smooth)}"
    )


def quadratic_flow(mesh: vem.Mesh) -> tuple[float, vem.Solution]:
    """Solve a quadratic flow scaled to the mesh, and return its relative H1 error and solution."""
    centre, size = mesh.points.mean(axis=0), np.ptp(mesh.points, axis=0).max(keepdims=True)

    def velocity(point: jax.Array) -> jax.Array:
        x, y, z = (point - centre) / size
        return jnp.array([2 * x * z + y * y + y, 2 * y * z - x * x + 1, x * y - 2 * z * z])

    flow, *exact = manufactured(velocity, lambda x: ((x - centre) / size**2).sum())
    solution = vem.solve(flow, vem.Space(mesh))
    return float(solution.errors(*exact).velocity_h1) / _h1_norm(solution), solution


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--degree", type=int)
    options = parser.parse_args()
    vem.setup()
    for path in options.files:
        mesh = vem.read_mesh(path)
        if options.degree:
            mesh = mesh.with_boundary("xmin", lambda x: x[0] < 1e-9)
            mesh = mesh.with_boundary("xmax", lambda x: x[0] > 1 - 1e-9)
            print(f"{path.name}: {both_solvers(mesh, options.degree)}", flush=True)
            continue
        error, solution = quadratic_flow(mesh)
        print(
            f"{path.name}: {mesh.n_cells} cells, error {error:.1e}, warp allowed "
            f"{mesh.warp_tolerance:.0e}, {solution.report.linear_iterations} iterations",
            flush=True,
        )
    for degree in () if options.files else (2, 3, 4):
        for family, cells in ("cubes", 27), ("tetrahedra", 48), ("random", 27):
            print(
                f"{family}, k = {degree}: {both_solvers(family_mesh(family, cells), degree)}",
                flush=True,
            )
