"""This module validates slip and wall shear on curved walls, against exact flows."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

import jaxvem as vem
from experiments.flows import HARDER_CASES
from experiments.validation.records import Record, at_most, close_to, recorded_solve
from jaxvem.shapes import Cylinder, Sphere

LIMIT = 0.02
ORIGIN, AXIS = (0, 0, 0), np.array([1.0, 0, 0])


@cache
def _pipe(source: str) -> tuple[vem.Space, tuple[str, str], float, np.ndarray]:
    """Return a pipe's space, the names of its ends, its radius, and the vector between its ends."""
    if source == "file":
        mesh = HARDER_CASES["pipe"].mesh()
        return vem.Space(mesh), ("inlet", "outlet"), 0.5, np.array([0, 0, 6.0])
    mesh = vem.voronoi_mesh(400, 10, box=((0, -0.5, -0.5), (2, 0.5, 0.5)))
    mesh = mesh.cut(Cylinder(ORIGIN, AXIS, 0.45), "wall")
    return vem.Space(mesh), ("xmin", "xmax"), 0.45, 2 * AXIS


def pipe(source: str, friction: float | None, progress: bool) -> Record:
    """Check a pipe's wall shear and, if the wall slips, its flow rate, at a unit pressure drop."""
    space, (inlet, outlet), radius, along = _pipe(source)
    wall = vem.NoSlip() if friction is None else vem.Slip(friction)
    flow = vem.Stokes(1.0, {inlet: vem.Outflow(1.0), outlet: vem.Outflow(), "wall": wall})
    solution, record = recorded_solve(flow, space, progress=progress)
    length, areas = np.linalg.norm(along), space.mesh.face_areas[space.mesh.faces_named("wall")]
    shears = solution.wall_shear("wall") * 2 * length / radius
    errors = np.linalg.norm(shears - along / length, axis=1)
    record["checks"] = [
        at_most("wall shear in the mean square", np.sqrt(areas @ errors**2 / areas.sum()), LIMIT),
        at_most("wall shear on the worst face", errors.max(), 0.05),
    ]
    if friction is not None:
        rate = np.pi * (radius**4 / 8 + radius**3 / 2 / friction) / length
        record["checks"] += [
            close_to("flow rate", solution.flux(outlet), rate, LIMIT),
            close_to("inflow", -solution.flux(inlet), float(solution.flux(outlet)), 1e-12),
        ]
    return record


def sphere(friction: float, progress: bool) -> Record:
    """Check Basset's drag on a unit sphere that slips, with his velocity on a quarter of a box."""
    first, third = 3 * (friction + 2) / (4 * friction + 12), friction / (4 * friction + 12)

    def velocity(x: jax.Array) -> jax.Array:
        """Return the uniform flow less a Stokeslet and a dipole."""
        radial = x[0] * x / (r := jnp.linalg.norm(x)) ** 2
        return AXIS - first / r * (AXIS + radial) - third / r**3 * (AXIS - 3 * radial)

    mesh = vem.voronoi_mesh(1000, 10, box=((-1.5, 0, 0), (1.5, 1.5, 1.5)))
    mesh = mesh.cut(~Sphere(ORIGIN, 1), "wall")
    boundary = dict.fromkeys(("ymin", "zmin"), vem.Symmetry()) | {"wall": vem.Slip(friction)}
    flow = vem.Stokes(1.0, boundary | {"*": vem.Velocity(velocity)})
    solution, record = recorded_solve(flow, vem.Space(mesh), progress=progress)
    record["checks"] = [close_to("drag", 4 * solution.force("wall")[0], 8 * np.pi * first, LIMIT)]
    return record


def couette(friction: float, progress: bool) -> Record:
    """Check the torque when a rod of radius 1/2 turns inside a unit cylinder that slips."""
    mesh = vem.voronoi_mesh(400, 10, box=((0, -1.02, -1.02), (0.4, 1.02, 1.02)))
    mesh = mesh.cut(Cylinder(ORIGIN, AXIS, 1), "wall").cut(~Cylinder(ORIGIN, AXIS, 0.5), "rod")
    turning = vem.Velocity(lambda x: jnp.cross(AXIS, x))
    flow = vem.Stokes(1.0, {"rod": turning, "wall": vem.Slip(friction), "*": vem.Symmetry()})
    solution, record = recorded_solve(flow, vem.Space(mesh), progress=progress)
    # The speed is a r + b / r, with a + 4 b = 1 and 2 b = friction (a + b).
    torque = 0.4 * 4 * np.pi * friction / (2 + 3 * friction)
    record["checks"] = [close_to("torque on the pipe", solution.torque("wall")[0], torque, LIMIT)]
    return record
