"""This module holds the optimisation loop and the command line that the studies share."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import optax
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

import jaxvem as vem

Objective = Callable[[Any, vem.Solution | None], tuple[jax.Array, vem.Solution]]


def adam(rate: float, steps: int) -> optax.GradientTransformation:
    """Return Adam with a learning rate that decays from ``rate`` to zero over the steps."""
    return optax.adam(optax.cosine_decay_schedule(rate, steps), b1=0.8, b2=0.95)


def minimise(objective: Objective, design: Any, rate: float, steps: int) -> tuple[Any, list[float]]:
    """Minimise ``objective(design, previous_solution)``, which returns a value and a solution.

    Return the last design that Adam evaluated, and the value at each step.
    """
    optimiser = adam(rate, steps)

    @jax.jit
    def step(design: Any, state: Any, last: vem.Solution) -> Any:
        (value, solution), gradient = jax.value_and_grad(objective, has_aux=True)(design, last)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(design, updates), state, solution, value

    # Starting from a solution of zeros, not from None, lets one compilation serve every step.
    last = jax.tree.map(jnp.zeros_like, jax.eval_shape(objective, design, None)[1])
    following, state, values, start = design, optimiser.init(design), [], time.perf_counter()
    for number in range(steps):
        design = following
        following, state, last, value = step(design, state, last)
        values.append(float(value))
        if number % 10 == 0 or number == steps - 1:
            print(
                f"step {number}: {value:.6g} ({last.report.linear_iterations} linear iterations, "
                f"{time.perf_counter() - start:.0f} s)",
                flush=True,
            )
    return design, values


def plot_misfit(axes: Axes, misfits: ArrayLike, noise: float) -> None:
    axes.semilogy(misfits, label="misfit")
    axes.axhline(noise, color="k", linestyle=":", label="noise")
    axes.set(xlabel="Step", ylabel="Root mean square at the probes")
    axes.legend()


def main(study: Callable[[Path, bool], dict], description: str | None) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few steps on a tiny mesh")
    parser.add_argument("--output", type=Path, default=Path("results/studies"))
    options = parser.parse_args()
    vem.setup()
    for name, value in study(options.output, options.quick).items():
        print(f"{name}: {value}")
