"""Solve Borrvall and Petersson's topology optimisation of a pipe bend, on Voronoi cells.

Each cell has a fluid fraction, and a Brinkman resistance that grows as that fraction falls.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import jaxvem as vem
from experiments.output import save_figure
from experiments.studies.loop import main, minimise

FLUID_FRACTION = 0.25
SOLID_RESISTANCE, CONVEXITY = 2500.0, 0.1
INLET, OUTLET, RADIUS = np.array([0, 0.5, 0.7]), np.array([0.7, 0.5, 0]), 0.2


def fluid_fractions(design: jax.Array, volumes: np.ndarray) -> jax.Array:
    """Return each cell's fluid fraction, sigmoid(design + shift).

    Newton's method finds the shift for which the fluid has its prescribed volume.
    """

    def improve(_: int, shift: jax.Array) -> jax.Array:
        fractions = jax.nn.sigmoid(design + shift)
        change = (FLUID_FRACTION - volumes @ fractions) / (volumes @ (fractions * (1 - fractions)))
        return shift + jnp.clip(change, -1, 1)

    return jax.nn.sigmoid(design + jax.lax.fori_loop(0, 20, improve, 0.0))


def _port(centre: np.ndarray, direction: tuple[int, int, int]) -> vem.Velocity:
    """Return a parabolic velocity on the disc around ``centre``, which is zero outside it."""
    return vem.Velocity(
        lambda x: np.array(direction) * jnp.maximum(0, 1 - ((x - centre) ** 2).sum() / RADIUS**2)
    )


def dissipation(space: vem.Space, fractions: jax.Array, last: vem.Solution | None = None) -> tuple:
    resistance = SOLID_RESISTANCE * CONVEXITY * (1 - fractions) / (CONVEXITY + fractions)
    boundary = {"xmin": _port(INLET, (1, 0, 0)), "outlet": vem.Outflow(), "*": vem.NoSlip()}
    flow = vem.Stokes(1.0, boundary, resistance=resistance)
    solution = vem.solve(flow, space, tolerance=1e-6, initial=last)
    return solution.dissipation(), solution


def _space(cells: int) -> vem.Space:
    mesh = vem.voronoi_mesh(cells, lloyd=20)
    return vem.Space(
        mesh.with_boundary("outlet", lambda x: jnp.linalg.norm(x - OUTLET) < RADIUS + 0.02)
    )


def study(folder: Path, quick: bool) -> dict:
    space = _space(40 if quick else 2000)
    volumes = space.mesh.cell_volumes

    def objective(design: jax.Array, last: vem.Solution | None) -> tuple:
        return dissipation(space, fluid_fractions(design, volumes), last)

    design, values = minimise(objective, np.zeros(len(volumes)), 0.6, 6 if quick else 40)
    fractions = np.asarray(fluid_fractions(design, volumes))
    results = {"first": values[0], "last": values[-1], "fluid": volumes @ fractions}
    nearest = KDTree(space.mesh.seeds).query
    if not quick:
        fine = _space(6000)
        moved = fractions[nearest(fine.mesh.cell_centroids)[1]]
        results["fluid on the finer mesh"] = fine.mesh.cell_volumes @ moved
        for name, fine_fractions in ("first", np.full_like(moved, FLUID_FRACTION)), ("last", moved):
            results[f"{name}, on {len(moved)} cells"] = float(dissipation(fine, fine_fractions)[0])

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    history, section = figure.subplots(1, 2)
    history.plot(values)
    history.set(xlabel="Step", ylabel="Dissipation")
    x, z = np.meshgrid(*[np.linspace(0, 1, 300)] * 2)
    image = section.pcolormesh(
        x, z, fractions[nearest(np.dstack([x, 0 * x + 0.5, z]))[1]], cmap="bone"
    )
    section.set(aspect="equal", xlabel="x", ylabel="z")
    figure.colorbar(image, label="Share of fluid at y = 0.5")
    save_figure(figure, folder / "topology.png")
    return results


if __name__ == "__main__":
    main(study, __doc__)
