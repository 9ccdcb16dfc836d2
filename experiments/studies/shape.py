"""The body of given volume that dissipates least in a uniform Stokes flow.

A quarter of the fluid is meshed, between the body and a sphere, with two symmetry walls.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxvem as vem
from experiments.output import save_figure
from experiments.studies.loop import main, minimise
from jaxvem.files.standard_cells import HEXAHEDRON

OUTER_RADIUS = 8.0
START = np.array([-0.3, 0.0, 0.0, 0.0])  # a lens that faces the flow
WALLS = {"far": vem.Velocity((1, 0, 0)), "body": vem.NoSlip(), "*": vem.Symmetry()}


def radius(modes: jax.Array, angles: np.ndarray) -> jax.Array:
    """Of the body, at these angles from the x axis, before it is scaled to its volume."""
    return jnp.exp(np.cos(2 * np.outer(angles, np.arange(1, len(modes) + 1))) @ modes)


def shell(n: int, layers: int) -> vem.Mesh:
    """Round the unit sphere: the faces of a quarter cube, projected and stacked outwards."""
    block = vem.cube_mesh((2 * n, n, n), box=((-1, 0, 0), (1, 1, 1)))
    faces = np.concatenate([block.faces_named(name) for name in ("xmin", "xmax", "ymax", "zmax")])
    used, quadrilaterals = np.unique(block.topology.loops.take(faces).values, return_inverse=True)
    directions = np.tan(np.pi / 4 * block.points[used])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    points = np.geomspace(1, OUTER_RADIUS, layers + 1)[:, None, None] * directions
    inner = quadrilaterals.reshape(-1, 4) + len(used) * np.arange(layers)[:, None, None]
    corners = np.concatenate([inner, inner + len(used)], axis=2).reshape(-1, 8)
    faces = corners[:, HEXAHEDRON.faces]
    # The faces that cross the rays are warped, and so become triangles. The rest stay planar.
    cells = [
        [half for loop in cell for half in _halves(loop, len(used))] for cell in faces.tolist()
    ]
    mesh = vem.Mesh.from_cells(points.reshape(-1, 3), cells)
    mesh = mesh.with_boundary("far", lambda x: x[1] * x[2] > 1e-9)
    return mesh.with_boundary("body", lambda x: (x[1] * x[2] > 1e-9) & (x @ x < 1))


def _halves(loop: list[int], per_layer: int) -> list[list[int]]:
    if len({point // per_layer for point in loop}) > 1:
        return [loop]
    a, b, c, d = np.roll(loop, -np.argmin(loop)).tolist()
    return [[a, b, c], [a, c, d]]


def deformed(mesh: vem.Mesh, modes: jax.Array) -> vem.Mesh:
    """Points slide along their rays, so that the body has the volume of the unit sphere."""
    distances = np.linalg.norm(mesh.points, axis=1)
    radii = radius(modes, np.arccos(np.clip(mesh.points[:, 0] / distances, -1, 1)))
    triangles = mesh.topology.loops.take(mesh.faces_named("body")).values.reshape(-1, 3)
    volume = abs(np.linalg.det(mesh.points[triangles])) / 6 @ radii[triangles].prod(axis=1)
    radii *= jnp.cbrt(np.pi / 3 / volume)
    blend = 1 - np.log(distances) / np.log(OUTER_RADIUS)
    return mesh.with_points(mesh.points * (radii**blend)[:, None])


def dissipation(mesh: vem.Mesh, modes: jax.Array, last: vem.Solution | None = None) -> tuple:
    space = vem.Space(deformed(mesh, modes))
    solution = vem.solve(vem.Stokes(1.0, WALLS), space, tolerance=1e-7, initial=last)
    return 4 * solution.dissipation(), solution


def study(folder: Path, quick: bool) -> dict:
    mesh = shell(1, 3) if quick else shell(4, 6)
    found, values = minimise(
        lambda modes, last: dissipation(mesh, modes, last), START, 0.06, 6 if quick else 40
    )
    results = {"cells": mesh.n_cells, "first": values[0], "last": values[-1], "modes": found}
    if not quick:
        fine = shell(7, 10)
        for name, modes in ("first", START), ("sphere", 0 * START), ("last", found):
            results[f"{name}, on {fine.n_cells} cells"] = float(dissipation(fine, modes)[0])
    save_figure(_picture(found, values), folder / "shape.png")
    return results


def _picture(found: jax.Array, values: list[float]) -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    history, outline = figure.subplots(1, 2)
    history.plot(values)
    history.set(xlabel="Step", ylabel="Dissipation")
    angles = np.linspace(0, 2 * np.pi, 400)
    for label, modes, style in ("first", START, "C0:"), ("last", found, "C1"):
        radii = radius(modes, angles)
        radii /= np.cbrt(np.average(radii**3, weights=abs(np.sin(angles))))
        outline.plot(radii * np.cos(angles), radii * np.sin(angles), style, label=label)
    outline.set(aspect="equal", xlabel="x, along the flow", ylabel="y")
    figure.legend(loc="outside right")
    return figure


if __name__ == "__main__":
    main(study, __doc__)
