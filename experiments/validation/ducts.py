"""This module validates ducts: the friction factor, inflow at an opening, and stretched cells."""

from collections.abc import Callable

import numpy as np

import jaxvem as vem
from experiments.flows import Case
from experiments.stretched import channel_flow
from experiments.validation.records import Record, at_most, close_to, recorded_solve


def exact_friction() -> float:
    """Return Darcy's f·Re for a square duct, from the Fourier series of its flow rate."""
    odd = np.arange(1, 2000, 2.0)
    return float(24 / (1 - 192 / np.pi**5 * (np.tanh(odd * np.pi / 2) / odd**5).sum()))


def square_duct(quarter: bool, progress: bool) -> Record:
    """Check the friction factor of a square duct, or of a quarter of it.

    The side, length, viscosity and pressure drop are 1, so f·Re is 2 divided by the flow rate.
    """
    side, n, copies = (0.5, 8, 4) if quarter else (1.0, 16, 1)
    mesh = vem.cube_mesh((8, n, n), box=((0, 0, 0), (1, side, side)))
    boundary = {"xmin": vem.Outflow(1.0), "xmax": vem.Outflow(), "*": vem.NoSlip()}
    if quarter:
        boundary |= {"ymax": vem.Symmetry(), "zmax": vem.Symmetry()}
    solution, record = recorded_solve(vem.Stokes(1.0, boundary), vem.Space(mesh), progress=progress)
    inflow, outflow = -float(solution.flux("xmin")), float(solution.flux("xmax"))
    record["checks"] = [
        close_to("f·Re", 2 / (copies * outflow), exact_friction(), 1e-3),
        at_most("flux imbalance", abs(outflow / inflow - 1), 1e-12),
    ]
    return record


def channel(make_mesh: Callable[[], vem.Mesh], degree: int, progress: bool) -> Record:
    mesh = make_mesh()
    return _iterations(channel_flow(mesh), vem.Space(mesh, degree), progress)


def creeping(case: Case, degree: int, progress: bool) -> Record:
    return _iterations(case.stokes_flow(), vem.Space(case.mesh(), degree), progress)


def _iterations(flow: vem.Stokes, space: vem.Space, progress: bool) -> Record:
    """Check the number of iterations that Stokes flow takes to reach a tolerance of 1e-8."""
    _, record = recorded_solve(flow, space, progress=progress, tolerance=1e-8)
    record["checks"] = [at_most("iterations", record["linear_iterations"], 20 * space.degree)]
    return record


def driven_by_pressure(shape: str, cells: int, progress: bool) -> Record:
    """Compare a duct between two pressures with its developed flow, whose mean speed is 1.

    The duct is twice as long as it is wide. The flow is solved both as a steady one and from rest,
    in steps of a hundredth of the viscous time.
    """
    if shape == "square":
        mesh = vem.voronoi_mesh(cells, lloyd=10, box=((0, 0, 0), (2, 1, 1)))
        area, gradient = 1.0, exact_friction() / 2
    else:
        mesh = vem.voronoi_mesh(cells, lloyd=10, box=((0, -0.55, -0.55), (2, 0.55, 0.55)))
        mesh = mesh.cut(vem.shapes.Cylinder((0, 0, 0), (1, 0, 0), 0.5), "wall")
        area, gradient = np.pi / 4, 32.0
    space, checks = vem.Space(mesh), []
    for reynolds in 50, 100, 300:
        ends = {"xmin": vem.Outflow(2 * gradient / reynolds), "xmax": vem.Outflow()}
        flow = vem.NavierStokes(1 / reynolds, ends | {"*": vem.NoSlip()})
        run = vem.evolve(flow, space, reynolds * np.linspace(0, 0.4, 41), progress=progress)
        solution, record = recorded_solve(flow, space, progress=progress)
        for name, found in ("steady", solution), ("from rest", run.final):
            checks.append(
                close_to(f"rate at Re = {reynolds}, {name}", found.flux("xmax"), area, 0.02)
            )
    return record | {"checks": checks}
