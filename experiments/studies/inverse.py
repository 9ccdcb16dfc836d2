"""Recover a viscosity and an inflow profile from noisy velocity probes in a duct."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxvem as vem
from experiments.output import save_figure
from experiments.studies.loop import main, minimise, plot_misfit

NAMES = ("log viscosity", "mean speed", "skew in y", "skew in z")
TRUTH = np.array([np.log(0.03), 1.0, 0.6, -0.4])
GUESS = np.array([np.log(0.1), 0.6, 0.0, 0.0])
NOISE = 0.02


def inflow(parameters: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
    """Return the inlet's axial velocity: a parabolic profile with a linear skew in y and z."""
    _, speed, skew_y, skew_z = parameters
    return 36 * y * (1 - y) * z * (1 - z) * (speed + skew_y * (2 * y - 1) + skew_z * (2 * z - 1))


def study(folder: Path, quick: bool) -> dict:
    mesh = vem.cube_mesh(3) if quick else vem.voronoi_mesh(250, lloyd=20)
    space, random = vem.Space(mesh), np.random.default_rng(0)
    probes = random.uniform(0.1, 0.9, (40, 3))

    def simulate(parameters: jax.Array, last: vem.Solution | None = None) -> vem.Solution:
        inlet = vem.Velocity(lambda x: jnp.array([inflow(parameters, x[1], x[2]), 0, 0]))
        boundary = {"xmin": inlet, "xmax": vem.Outflow(), "*": vem.NoSlip()}
        flow = vem.NavierStokes(jnp.exp(parameters[0]), boundary)
        return vem.solve(flow, space, tolerance=1e-7, initial=last)

    measured = simulate(TRUTH).velocity(probes) + NOISE * random.normal(size=probes.shape)

    def misfit(parameters: jax.Array, last: vem.Solution | None) -> tuple:
        solution = simulate(parameters, last)
        return jnp.mean((solution.velocity(probes) - measured) ** 2), solution

    found, values = minimise(misfit, jnp.asarray(GUESS), 0.15, 10 if quick else 100)

    # The Jacobian of the probes turns their noise into standard errors of the parameters.
    results = {"first misfit": values[0] ** 0.5, "last misfit": values[-1] ** 0.5, "noise": NOISE}
    if not quick:
        jacobian = jax.jacfwd(lambda p: simulate(p).velocity(probes).ravel())(found)
        errors = NOISE * np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
        for name, value, error, true in zip(NAMES, found, errors, TRUTH, strict=True):
            results[name] = f"{value:.4f} ± {error:.4f}, true value {true:.4f}"
    save_figure(_picture(found, values), folder / "inverse.png")
    return results


def _picture(found: jax.Array, values: list[float]) -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    history, profile = figure.subplots(1, 2)
    plot_misfit(history, np.sqrt(values), NOISE)
    y = np.linspace(0, 1, 101)
    for label, p, style in ("true", TRUTH, "k"), ("guess", GUESS, "C0:"), ("found", found, "C1--"):
        profile.plot(y, inflow(p, y, 0.5), style, label=f"{label}, ν = {np.exp(p[0]):.4f}")
    profile.set(xlabel="y", ylabel="Inflow at z = 0.5")
    profile.legend()
    return figure


if __name__ == "__main__":
    main(study, __doc__)
