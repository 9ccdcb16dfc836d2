"""This module validates shear-dependent fluids, slip walls, torques and outlets, in pipes."""

from dataclasses import replace
from functools import cache

import jax.numpy as jnp
import numpy as np

import jaxvem as vem
from experiments.flows import Case
from experiments.validation.records import Record, at_most, close_to, published, recorded_solve
from jaxvem.mesh.geometry import face_geometry
from jaxvem.shapes import Cylinder

LIMIT = 0.005
QUARTER = {"ymin": vem.Symmetry(), "zmin": vem.Symmetry()}
PIPE = Cylinder((0, 0, 0), (1, 0, 0), 1)
LENGTH = 0.4  # the length of the pipe, whose radius is 1
# These conditions give the pipe a unit pressure gradient.
DRIVEN = QUARTER | {"xmin": vem.Outflow(LENGTH), "xmax": vem.Outflow()}
ARTERY_DIAMETER, BLOOD_DENSITY = 0.008, 1060  # in SI units


@cache
def quarter_pipe() -> vem.Space:
    box = (0, 0, 0), (LENGTH, 1.02, 1.02)
    return vem.Space(vem.voronoi_mesh(600, 20, box=box).cut(PIPE, "wall"))


def power_law(index: float, progress: bool) -> Record:
    """Check a power-law fluid's flow rate against π n / (3n + 1) (1/2)^(1/n), for the index n."""
    flow = vem.Stokes(vem.PowerLaw(1.0, index), DRIVEN | {"wall": vem.NoSlip()})
    solution, record = recorded_solve(flow, quarter_pipe(), progress=progress)
    rate = np.pi * index / (3 * index + 1) * 0.5 ** (1 / index)
    record["checks"] = [close_to("flow rate", 4 * solution.flux("xmax"), rate, LIMIT)]
    return record


def wall_shear(progress: bool) -> Record:
    """Check Poiseuille's wall shear stress, which is 1/2."""
    flow, mesh = vem.Stokes(1.0, DRIVEN | {"wall": vem.NoSlip()}), quarter_pipe().mesh
    solution, record = recorded_solve(flow, quarter_pipe(), progress=progress)
    areas = face_geometry(mesh.points, mesh.topology.loops.take(mesh.faces_named("wall"))).areas
    shear, weights = np.linalg.norm(solution.wall_shear("wall"), axis=1), areas / areas.sum()
    record["checks"] = [
        close_to("mean wall shear", weights @ shear, 0.5, LIMIT),
        at_most("its scatter over the faces", np.sqrt(weights @ (2 * shear - 1) ** 2), LIMIT),
    ]
    return record


def navier_slip(friction: float, progress: bool) -> Record:
    """Check the flow rate with a slip wall against π/8 (1 + 4 / friction)."""
    flow = vem.Stokes(1.0, DRIVEN | {"wall": vem.Slip(friction)})
    solution, record = recorded_solve(flow, quarter_pipe(), progress=progress)
    rate = np.pi / 8 * (1 + 4 / friction)
    record["checks"] = [close_to("flow rate", 4 * solution.flux("xmax"), rate, LIMIT)]
    return record


def taylor_couette(progress: bool) -> Record:
    """Check the torques when a rod of radius 1/2 rotates at unit angular velocity in the pipe."""
    box = (0, -1.02, -1.02), (0.1, 1.02, 1.02)
    mesh = vem.voronoi_mesh(1000, 20, box=box).cut(PIPE, "wall")
    mesh = mesh.cut(~Cylinder((0, 0, 0), (1, 0, 0), 0.5), "rod")
    turning = vem.Velocity(lambda x: jnp.cross(jnp.array([1.0, 0, 0]), x))
    flow = vem.NavierStokes(0.1, {"rod": turning, "wall": vem.NoSlip(), "*": vem.Symmetry()})
    solution, record = recorded_solve(flow, vem.Space(mesh), progress=progress)
    torque = 0.1 * 0.1 * 4 * np.pi / 3
    record["checks"] = [
        close_to("torque on the rod", solution.torque("rod")[0], -torque, LIMIT),
        close_to("torque on the pipe", solution.torque("wall")[0], torque, LIMIT),
    ]
    return record


def flow_split(progress: bool) -> Record:
    """Check the split of a flow that enters a pipe half way along, and leaves by two resistances.

    The flow is a symmetric one plus Poiseuille's through the whole pipe, so the split is known.
    """
    mesh = vem.cube_mesh((31, 7, 7), ((-3.1, 0, 0), (3.1, 1.02, 1.02))).cut(PIPE, "wall")
    mesh = mesh.with_boundary("ring", lambda x: (abs(x[0]) < 0.3) & (x[1] * x[2] > 1e-9))
    branch = 4 * 8 * 3.1 / np.pi  # the resistance of a quarter of half the pipe
    ends = {"xmin": vem.Outflow(0.0, 0.5 * branch), "xmax": vem.Outflow(0.0, 3 * branch)}
    flow = vem.Stokes(1.0, QUARTER | ends | {"ring": vem.Inflow(1.0), "wall": vem.NoSlip()})
    solution, record = recorded_solve(flow, vem.Space(mesh), progress=progress)
    ratio = solution.flux("xmin") / solution.flux("xmax")
    record["checks"] = [close_to("ratio of the outflows", ratio, (1 + 3) / (1 + 0.5), LIMIT)]
    return record


def blood(case: Case, progress: bool) -> Record:
    """Compare the Newton steps that Carreau blood takes from rest with a Newtonian fluid's.

    The case is scaled to an artery in which blood at high shear has the case's Reynolds number.
    """
    space, fit = vem.Space(case.mesh()), published("blood")
    speed = case.reynolds * fit["infinite"] / (BLOOD_DENSITY * ARTERY_DIAMETER)
    fluid = vem.Carreau(
        zero=fit["zero"] / fit["infinite"] / case.reynolds,
        infinite=1 / case.reynolds,
        time=fit["time"] * speed / ARTERY_DIAMETER,
        index=fit["index"],
    )
    newtonian, record = (
        recorded_solve(flow, space, progress=progress, tolerance=1e-8)[1]
        for flow in (case.flow(), replace(case.flow(), viscosity=fluid))
    )
    limit = 1.5 * newtonian["newton_steps"]
    return record | {"checks": [at_most("Newton steps", record["newton_steps"], limit)]}


def large_resistances(case: Case, progress: bool) -> Record:
    """Check that outlet resistances a million times the vessel's own cost few extra iterations.

    They are chosen to keep the flow split, so the dissipation must not change.
    """
    space, flow = vem.Space(case.mesh()), case.flow()
    plain, without = recorded_solve(flow, space, progress=progress, tolerance=1e-8)
    outlets = {
        name: vem.Outflow(0.0, 1e6 * plain.mean_pressure("inlet") / plain.flux(name))
        for name, condition in flow.boundary.items()
        if isinstance(condition, vem.Outflow)
    }
    flow = replace(flow, boundary=dict(flow.boundary) | outlets)
    solution, record = recorded_solve(flow, space, progress=progress, tolerance=1e-8)
    record["checks"] = [
        at_most("iterations", record["linear_iterations"], 4 / 3 * without["linear_iterations"]),
        close_to("dissipation", solution.dissipation(), float(plain.dissipation()), 1e-5),
    ]
    return record
