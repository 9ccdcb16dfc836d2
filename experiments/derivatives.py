"""Check reverse-mode gradients for every kind of input, by central differences and forward mode.

python -m experiments.derivatives
"""

import argparse
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxvem as vem

CASES = {
    "cubes-stokes": ("cubes", vem.Stokes, 2),
    "cubes-navier-stokes": ("cubes", vem.NavierStokes, 2),
    "voronoi-stokes": ("voronoi", vem.Stokes, 2),
    "voronoi-navier-stokes": ("voronoi", vem.NavierStokes, 2),
    "cubes-navier-stokes-3": ("cubes", vem.NavierStokes, 3),
}


def random_parameters(n_cells: int, seed: int) -> dict:
    shapes = {
        "viscosity": (),
        "resistance": (n_cells,),
        "force": (2, 3, 3),
        "inflow": (),
        "outlet": (),
    }
    random = np.random.default_rng(seed)
    return {name: random.uniform(0.5, 1.5, shape) for name, shape in shapes.items()}


def sum_of_outputs(values: dict, space: vem.Space, kind: type) -> jax.Array:
    """Return a sum of every kind of output, for a flow with every kind of input."""
    first, second = values["force"]
    boundary = {
        "xmin": vem.Velocity(lambda x: values["inflow"] * jnp.array([x[1] * x[2], 0, 0])),
        "xmax": vem.Outflow(values["outlet"]),
        "zmax": vem.Symmetry(),
        "*": vem.NoSlip(),
    }
    network = lambda x: second @ jnp.tanh(first @ (x - 0.5))  # noqa: E731
    flow = kind(0.1 * values["viscosity"], boundary, network, values["resistance"])
    solution = vem.solve(flow, space, tolerance=1e-13)
    return (
        solution.dissipation()
        + solution.flux("xmax")
        + solution.force("ymin")[0]
        + solution.velocity([0.4, 0.45, 0.55])[1]
        + solution.integrate(lambda x, u, grad_u, p: p * u[0] + grad_u[0, 1] ** 2)
    )


def central_differences(
    objective: Callable, values: dict, directions: dict, step: float = 1e-5
) -> dict:
    """Return the derivative with respect to each named input, along its direction."""

    def moved(name: str, distance: float) -> float:
        return float(objective({**values, name: values[name] + distance * directions[name]}))

    return {name: (moved(name, step) - moved(name, -step)) / (2 * step) for name in values}


def check(family: str, kind: type, degree: int) -> None:
    """Print the relative differences between the three derivatives, including the geometry's."""
    mesh = vem.cube_mesh(3) if family == "cubes" else vem.voronoi_mesh(20, seed=1)
    values, directions = random_parameters(mesh.n_cells, 0), random_parameters(mesh.n_cells, 1)
    random = np.random.default_rng(2)
    if family == "cubes":  # bending each axis on its own keeps the faces planar
        values["geometry"], directions["geometry"] = np.zeros(3), random.uniform(size=3)
    else:
        values["geometry"], directions["geometry"] = mesh.seeds, 0.1 * random.normal(size=(20, 3))

    def objective(values: dict) -> jax.Array:
        if family == "cubes":
            moved = mesh.with_points(mesh.points + values["geometry"] * mesh.points**2)
        else:
            moved = mesh.with_seeds(values["geometry"])
        return sum_of_outputs(values, vem.Space(moved, degree), kind)

    gradient = jax.grad(objective)(values)
    reverse = {name: float(np.vdot(gradient[name], directions[name])) for name in values}
    for name, expected in central_differences(objective, values, directions).items():
        print(f"  {name}: {abs(reverse[name] / expected - 1):.0e} from central differences")
    forward = jax.jvp(objective, (values,), (directions,))[1]
    print(f"  forward against reverse: {abs(forward / sum(reverse.values()) - 1):.0e}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    vem.setup()
    for case in parser.parse_args().cases:
        print(case)
        check(*CASES[case])
