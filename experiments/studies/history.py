"""Recover the history of a duct's inflow from noisy pressure probes."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxvem as vem
from experiments.output import save_figure
from experiments.studies.loop import main, plot_misfit

KNOTS = np.linspace(0, 1, 11)  # the inflow rate is linear between these times, and starts at zero
TRUTH = np.sin(2 * np.pi * KNOTS[1:]) * np.exp(-2 * KNOTS[1:]) + 0.5 * KNOTS[1:]
PROBES = np.array([[0.5, 0.3, 0.4], [1.0, 0.6, 0.7], [1.5, 0.4, 0.5]])
NOISE = 0.05


def study(folder: Path, quick: bool) -> dict:
    box = (0, 0, 0), (2, 1, 1)
    space = vem.Space(vem.cube_mesh(2, box) if quick else vem.voronoi_mesh(100, 20, box=box))
    times = np.linspace(0, 1, 11 if quick else 31)

    def pressures(rates: jax.Array) -> jax.Array:
        def flow(t: jax.Array) -> vem.NavierStokes:
            inlet = vem.Inflow(jnp.interp(t, KNOTS, jnp.r_[0, rates]))
            outlet = vem.Windkessel(proximal=0.5, capacitance=0.1, distal=4.0)
            return vem.NavierStokes(0.05, {"xmin": inlet, "xmax": outlet, "*": vem.NoSlip()})

        return vem.evolve(flow, space, times, observe=lambda s, t: s.pressure(PROBES)).observed

    @jax.jit
    @partial(jax.value_and_grad, has_aux=True)
    def misfit(rates: jax.Array, measured: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = pressures(rates)
        return jnp.mean((found - measured) ** 2), found

    noise = NOISE * np.random.default_rng(0).normal(size=(len(times) - 1, len(PROBES)))
    measured = misfit(TRUTH, noise)[0][1] + noise
    # The misfit is nearly quadratic and badly scaled, which suits L-BFGS without a line search.
    optimiser, rates, values = optax.lbfgs(linesearch=None), jnp.zeros(len(TRUTH)), []
    state = optimiser.init(rates)
    for _ in range(12 if quick else 25):
        (value, _), gradient = misfit(rates, measured)
        updates, state = optimiser.update(gradient, state, rates)
        rates, values = optax.apply_updates(rates, updates), [*values, float(value) ** 0.5]
    save_figure(_picture(rates, values), folder / "history.png")
    error = float(abs(rates - TRUTH).max() / abs(TRUTH).max())
    return {"first misfit": values[0], "last misfit": values[-1], "noise": NOISE, "error": error}


def _picture(found: jax.Array, values: list[float]) -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    misfit, history = figure.subplots(1, 2)
    plot_misfit(misfit, values, NOISE)
    history.plot(KNOTS, np.r_[0, TRUTH], "k", label="true")
    history.plot(KNOTS[1:], found, "C1o", label="found")
    history.set(xlabel="t", ylabel="Inflow")
    history.legend()
    return figure


if __name__ == "__main__":
    main(study, __doc__)
