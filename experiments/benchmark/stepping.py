"""This module holds the measurements of unsteady flows."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxvem as vem
from experiments.benchmark.timing import best_time, cached_mesh, peak_gb, timed
from experiments.validation import shedding
from experiments.validation.cavity import cavity_flow

BLOCK = 20  # the number of steps in each call of evolve for the cavity


def steps(cells: int) -> dict:
    """Time the cavity at Re = 100 from rest, while the lid moves three times its length.

    The Courant number, based on the lid's speed and the cells' mean width, is 1.
    """
    space, flow, step = vem.Space(cached_mesh("cvt", cells)), cavity_flow(100), cells ** (-1 / 3)
    steady = best_time(lambda: vem.solve(flow, space), 1)
    run, seconds, iterations = None, [], 0
    for block in range(round(3 / (BLOCK * step))):
        times = step * (BLOCK * block + np.arange(BLOCK + 1))
        run, running, _ = timed(lambda t=times, last=run: vem.evolve(flow, space, t, initial=last))
        seconds, iterations = [*seconds, running / BLOCK], iterations + run.report.linear_iterations
    return {
        "steps": BLOCK * len(seconds),
        "iterations_per_step": float(iterations) / (BLOCK * len(seconds)),
        "steady_seconds": steady,
        "step_over_steady": float(np.mean(seconds)) / steady,
        "in_the_first_block": seconds[0] / steady,
        "in_the_last_block": seconds[-1] / steady,
    }


def long_run(cells: int, count: int, gradient: bool) -> dict:
    """Time the mean dissipation under an oscillating lid, with or without its gradient.

    The gradient is with respect to the viscosity and the lid's frequency.
    """

    def dissipation(numbers: jax.Array, space: vem.Space) -> jax.Array:
        def flow(t: jax.Array) -> vem.NavierStokes:
            lid = vem.Velocity((jnp.sin(numbers[1] * t), 0, 0))
            return vem.NavierStokes(numbers[0], {"zmax": lid, "*": vem.NoSlip()})

        times = 0.05 * np.arange(count + 1)
        return vem.evolve(flow, space, times, observe=lambda s, t: s.dissipation()).observed.mean()

    arguments = np.array([0.01, 1.0]), vem.Space(cached_mesh("cvt", cells))
    compiled = jax.jit(jax.value_and_grad(dissipation) if gradient else dissipation)
    _, seconds, compiling = timed(lambda: compiled(*arguments))
    return {"seconds": seconds, "compile_seconds": compiling, "peak_gb": peak_gb()}


def wake(n: int, degree: int, step: float) -> dict:
    """Time Schäfer and Turek's case 2D-2, including compilation, and return its errors too."""
    start = time.process_time()
    run, record = shedding.run_shedding(n, degree, step, False)
    seconds = time.process_time() - start
    found = shedding.period_statistics(np.asarray(run.times[1:]), *np.asarray(run.observed).T)
    return {"cells": record["cells"], **shedding.errors(found), "processor_seconds": seconds}
