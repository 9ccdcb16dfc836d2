"""Find the body of fixed volume that minimises the dissipation in a uniform Stokes flow.

The body is a level set, cut from a graded Voronoi mesh of a quarter of the domain. The cut follows
the body as it changes, and is repeated when the body has moved too far.
"""

import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxvem as vem
from experiments.output import save_figure
from experiments.studies.loop import adam, main
from jaxvem.shapes import Implicit, Shape, Sphere

BOX = ((-8, 0, 0), (8, 8, 8))
START = np.array([-0.3, 0.0, 0.0])  # a lens that faces the flow
WALLS = {"body": vem.NoSlip(), "ymin": vem.Symmetry(), "zmin": vem.Symmetry()}
FLOW = vem.Stokes(1.0, WALLS | {"*": vem.Velocity((1, 0, 0))})
COSINES, WEIGHTS = np.polynomial.legendre.leggauss(32)


def radius(modes: jax.Array, cosine: jax.Array) -> jax.Array:
    """Return the body's radius at the angle θ from the x axis, given cos θ.

    It is exp(Σ modes[j] cos 2(j + 1)θ), scaled so that the body has the volume of the unit sphere.
    """

    def unscaled(cosine: jax.Array) -> jax.Array:
        first = 2 * cosine**2 - 1  # cos 2θ, and then cos 4θ and cos 6θ
        return jnp.exp(jnp.stack([first, 2 * first**2 - 1, 4 * first**3 - 3 * first], -1) @ modes)

    return unscaled(cosine) / jnp.cbrt(WEIGHTS @ unscaled(COSINES) ** 3 / 2)


def fluid(modes: jax.Array) -> Shape:
    """Return the region outside the body."""

    def outside(x: jax.Array) -> jax.Array:
        distance = jnp.sqrt(x @ x + 1e-30)
        return radius(modes, x[0] / distance) - distance

    return Implicit(outside)


def background(cells: int) -> vem.Mesh:
    """Return the uncut mesh, whose cells are smallest near the unit sphere."""
    ball = Sphere((0, 0, 0), 1)
    return vem.voronoi_mesh(cells, 10, box=BOX, size=lambda x: 0.5 + abs(ball(x)))


def dissipation(modes: jax.Array, mesh: vem.Mesh) -> jax.Array:
    space = vem.Space(mesh.with_shapes({"body": fluid(modes)}))
    return 4 * vem.solve(FLOW, space, tolerance=1e-7).dissipation()


def optimise(uncut: vem.Mesh, steps: int) -> tuple[jax.Array, list[float], list[int]]:
    """Return the final modes, the value at each step, and the steps at which the mesh was cut."""
    modes, optimiser, start = START, adam(0.08, steps), time.perf_counter()
    state, mesh, values, cuts = optimiser.init(modes), uncut, [], []
    for step in range(steps):
        try:
            mesh.with_shapes({"body": fluid(modes)})
        except vem.MeshError:
            mesh, cuts = uncut.cut(fluid(modes), "body"), [*cuts, step]
        if step < steps - 1:
            value, gradient = jax.value_and_grad(dissipation)(modes, mesh)
            updates, state = optimiser.update(gradient, state)
            modes = optax.apply_updates(modes, updates)
        else:
            value = dissipation(modes, mesh)
        values.append(float(value))
        print(f"step {step}: {value:.6g} ({len(cuts)} cuts, {time.perf_counter() - start:.0f} s)")
    return modes, values, cuts


def study(folder: Path, quick: bool) -> dict:
    uncut = background(100 if quick else 1000)
    found, values, cuts = optimise(uncut, 2 if quick else 24)
    results = {"first": values[0], "last": values[-1], "modes": found, "cuts": len(cuts)}
    if not quick:
        fine = background(4000)
        for name, modes in ("first", START), ("sphere", 0 * START), ("last", found):
            results[f"{name}, finer"] = float(dissipation(modes, fine.cut(fluid(modes), "body")))
    save_figure(_picture(found, values, cuts), folder / "shape.png")
    return results


def _picture(found: jax.Array, values: list[float], cuts: list[int]) -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    history, outline = figure.subplots(1, 2)
    history.plot(values)
    history.plot(cuts, np.array(values)[cuts], "k.", label="cut afresh")
    history.set(xlabel="Step", ylabel="Dissipation")
    angles = np.linspace(0, 2 * np.pi, 400)
    for label, modes, style in ("first", START, "C0:"), ("last", found, "C1"):
        radii = radius(modes, np.cos(angles))
        outline.plot(radii * np.cos(angles), radii * np.sin(angles), style, label=label)
    outline.set(aspect="equal", xlabel="x, along the flow", ylabel="y")
    figure.legend(loc="outside right")
    return figure


if __name__ == "__main__":
    main(study, __doc__)
