"""Compare the default, pressure-robust load with the paper's: its errors and its cost."""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxvem as vem
from experiments.examples import (
    example_1,
    example_2,
    example_2_force,
    example_3,
    family_mesh,
    sine_pressure,
)
from jaxvem.space.space import LOADS

GRAVITY = np.array([0, 0, -9.81])
FORCES = {
    "constant": GRAVITY,
    "gravity times an exponential": lambda x: GRAVITY * jnp.exp(-x[0] - x[2]),
    "gravity times a sine": lambda x: GRAVITY * jnp.sin(3 * x[0]),
    "gravity times a step": lambda x: GRAVITY * (x[2] < 0.5),
    "that of Example 2": example_2_force,
}


def gradient_forces() -> None:
    """Print the maximum speed that a gradient force drives, in units of |f| L² / ν."""
    flow = vem.Stokes(1.0, {"*": vem.NoSlip()}, lambda x: jax.grad(sine_pressure)(x) / (2 * np.pi))
    mesh = family_mesh("random", 100)
    cut = mesh.cut(vem.shapes.Sphere((0.5, 0.5, 0.5), 0.6), "wall")
    for name, cells in ("100 random cells", mesh), ("the same, cut", cut):
        for load in LOADS:
            nodes = vem.solve(flow, vem.Space(cells, load=load)).outputs.nodes
            print(f"{name}, {load}: {np.linalg.norm(nodes, axis=1).max():.1e}", flush=True)


def examples(family: str, cells: int, degree: int) -> None:
    """Print how the errors of the paper's three examples differ between the two loads."""
    spaces = [vem.Space(family_mesh(family, cells), degree, load=load) for load in LOADS]
    for number, example in enumerate([example_1(), example_2(), example_3(degree, False)], 1):
        robust, projected = (
            np.array(vem.solve(example.flow, space, tolerance=1e-12).errors(*example[1:]))
            for space in spaces
        )
        result = ", ".join(f"{change:+.2%}" for change in robust / projected - 1)
        if number == 3:
            result = f"H1 error {robust[0]:.1e}, and {projected[0]:.1e} with the paper's load"
        print(f"Example {number}, {family} {cells}, k = {degree}: {result}", flush=True)


def costs(cells: int, repeats: int = 5) -> None:
    """Print the time of a warm Stokes solve with each load, timed alternately, and their ratio."""
    spaces = [vem.Space(family_mesh("cvt", cells), load=load) for load in LOADS]

    def seconds(flow: vem.Stokes, space: vem.Space) -> float:
        start = time.perf_counter()
        jax.block_until_ready(vem.solve(flow, space).outputs)
        return time.perf_counter() - start

    for name, force in FORCES.items():
        flow = vem.Stokes(1.0, {"zmax": vem.Velocity((1, 0, 0)), "*": vem.NoSlip()}, force)
        times = [[seconds(flow, space) for space in spaces] for _ in range(repeats + 1)]
        robust, projected = np.min(times[1:], axis=0)
        print(
            f"{name}: {robust:.2f} s over {projected:.2f} s is {robust / projected:.2f}", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m experiments.loads", description=__doc__)
    parser.add_argument("section", choices=["gradients", "examples", "costs"])
    section = parser.parse_args().section
    vem.setup()
    if section == "gradients":
        gradient_forces()
    elif section == "costs":
        costs(2000)
    else:
        for case in ("cubes", 27, 2), ("random", 64, 2), ("cvt", 216, 2), ("random", 64, 3):
            examples(*case)
