"""This module validates flows on cut Voronoi meshes, and flows through periodic sides."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxvem as vem
from experiments.validation.records import (
    PICTURES,
    Record,
    at_most,
    close_to,
    published,
    recorded_solve,
)
from jaxvem.shapes import Cylinder, Shape, Sphere

QUARTER = {"ymin": vem.Symmetry(), "zmin": vem.Symmetry()}
TOLERANCE = 1e-8


def _draw(solution: vem.Solution, name: str, *plane: object) -> None:
    PICTURES.mkdir(parents=True, exist_ok=True)
    solution.plot(PICTURES / f"validation-{name}.png", *plane)


def pipe(cells: int, progress: bool) -> Record:
    """Check Poiseuille's flow rate, and its derivative with respect to the pipe's radius."""
    radius = 0.45
    flow = vem.Stokes(1.0, {"xmin": vem.Outflow(1.0), "xmax": vem.Outflow(), "*": vem.NoSlip()})

    def shape(radius: float) -> Shape:
        return Cylinder((0, 0.5, 0.5), (1, 0, 0), radius)

    def rate(radius: float) -> jax.Array:
        space = vem.Space(mesh.with_shapes({"wall": shape(radius)}))
        return vem.solve(flow, space, tolerance=TOLERANCE).flux("xmax")

    mesh = vem.voronoi_mesh(cells, lloyd=20).cut(shape(radius), "wall")
    solution, record = recorded_solve(flow, vem.Space(mesh), progress=progress, tolerance=TOLERANCE)
    record["checks"] = [
        close_to("flow rate", solution.flux("xmax"), np.pi * radius**4 / 8, 2e-4),
        close_to("its derivative", jax.grad(rate)(radius), np.pi * radius**3 / 2, 1e-3),
        at_most("cells", mesh.n_cells, 3000),
        at_most("iterations", record["linear_iterations"], 25),
    ]
    _draw(solution, "pipe", "x")
    return record


def sphere_array(fraction: float, cells: int, progress: bool) -> Record:
    """Check the drag on Zick and Homsy's simple cubic array, at this volume fraction of spheres."""
    ball = Sphere((0.5, 0.5, 0.5), np.cbrt(3 * fraction / (4 * np.pi)))
    mesh = vem.voronoi_mesh(cells, 15, size=lambda x: 0.2 + abs(ball(x)), periodic="xyz")
    flow = vem.Stokes(1.0, {"*": vem.NoSlip()}, (1, 0, 0))
    space = vem.Space(mesh.cut(~ball, "ball"))
    solution, record = recorded_solve(flow, space, progress=progress, tolerance=TOLERANCE)
    drag = 1 / (6 * np.pi * ball.radius * solution.flux("xmax"))
    record["checks"] = [close_to("drag", drag, published("sphere-array")[str(fraction)], 0.01)]
    _draw(solution, f"array-{fraction}", "z")
    return record


def sphere_in_tube(cells: int, progress: bool) -> Record:
    """Check the drag on a sphere that moves along a tube, and has 0.3 of its radius.

    A quarter of the tube is solved, in the sphere's frame of reference.
    """
    ball, tube = Sphere((0, 0, 0), 0.3), Cylinder((0, 0, 0), (1, 0, 0), 1)
    box = (-3, 0, 0), (3, 1.02, 1.02)
    mesh = vem.voronoi_mesh(cells, 15, box=box, size=lambda x: 0.2 + abs(ball(x)))
    space = vem.Space(mesh.cut(tube, "tube").cut(~ball, "ball"))
    # The tube's facets are not quite parallel to its axis, so an open end balances their net flux.
    ends = {"xmax": vem.Outflow(), "ball": vem.NoSlip(), "*": vem.Velocity((1, 0, 0))}
    solution, record = recorded_solve(
        vem.Stokes(1.0, QUARTER | ends), space, progress=progress, tolerance=TOLERANCE
    )
    factor = 4 * solution.force("ball")[0] / (6 * np.pi * ball.radius)
    record["checks"] = [close_to("wall factor", factor, published("sphere-tube")["0.3"], 0.01)]
    _draw(solution, "tube", "z", 1e-6)
    return record


def sphere_in_stream(cells: int, progress: bool) -> Record:
    """Check the drag on a sphere of unit diameter at Re = 100, on a quarter of the domain."""

    def size(x: jax.Array) -> jax.Array:
        wake = jnp.linalg.norm(x - jnp.clip(x, 0, jnp.array([1.5, 0, 0])))
        return jnp.minimum(0.15 + abs(ball(x)), 0.3 + wake)

    ball = Sphere((0, 0, 0), 0.5)
    mesh = vem.voronoi_mesh(cells, 15, box=((-10, 0, 0), (20, 10, 10)), size=size)
    boundary = {"xmin": vem.Velocity((1, 0, 0)), "xmax": vem.Outflow(), "ball": vem.NoSlip()}
    flow = vem.NavierStokes(0.01, boundary | {"*": vem.Symmetry()})
    space = vem.Space(mesh.cut(~ball, "ball"))
    solution, record = recorded_solve(flow, space, progress=progress, tolerance=TOLERANCE)
    drag = 4 * solution.force("ball")[0] * 8 / np.pi
    record["checks"] = [close_to("drag", drag, published("sphere-stream")["100"], 0.03)]
    _draw(solution, "stream", "z", 1e-6, ((-1.5, 0), (3.5, 2)))
    return record


def _abc_velocity(x: jax.Array) -> jax.Array:
    """Return an Arnold-Beltrami-Childress velocity, whose mean is zero."""
    return jnp.sin(2 * np.pi * jnp.roll(x, 1)) + 0.7 * jnp.cos(2 * np.pi * jnp.roll(x, 2))


def _pressure(x: jax.Array) -> jax.Array:
    return jnp.sin(2 * np.pi * (x[0] + x[1]))


def _force(x: jax.Array) -> jax.Array:
    inertia = jax.jacfwd(_abc_velocity)(x) @ _abc_velocity(x)
    return inertia + 4 * np.pi**2 * _abc_velocity(x) + jax.grad(_pressure)(x)


def periodic_rates(degree: int, counts: tuple[int, int], progress: bool) -> Record:
    """Check the convergence rates of a manufactured flow between two periodic Voronoi meshes."""
    flow, errors = vem.NavierStokes(1.0, {}, _force), []
    for count in counts:
        space = vem.Space(vem.voronoi_mesh(count, 15, periodic="xyz"), degree)
        solution, record = recorded_solve(flow, space, progress=progress, tolerance=TOLERANCE)
        errors.append(np.array(solution.errors(_abc_velocity, _pressure)))
    rates = 3 * np.log(errors[0] / errors[1]) / np.log(counts[1] / counts[0])
    orders = {"H1": degree, "L2": degree + 1, "pressure": degree}
    record["checks"] = [
        at_most(f"shortfall of the {name} rate from {order}", order - rate, 0.15)
        for (name, order), rate in zip(orders.items(), rates, strict=True)
    ]
    return record
