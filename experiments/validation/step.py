"""This module validates Gartling's backward-facing step at Re = 800, on a slab one cell thick."""

import numpy as np

import jaxvem as vem
from experiments.flows import step_profile
from experiments.stretched import graded, tensor_mesh
from experiments.validation.records import Record, close_to, published, recorded_solve

LENGTH, THICKNESS = 30, 0.1


def step_mesh(along: int, across: int) -> vem.Mesh:
    x = LENGTH * graded(along, 0.3 / along)
    mesh = tensor_mesh(x, np.linspace(-0.5, 0.5, across + 1), np.array([0, THICKNESS]))
    return mesh.with_boundary("inlet", lambda x: (x[0] < 1e-9) & (x[1] > 0))


def shear_reversals(solution: vem.Solution, wall: float) -> np.ndarray:
    """Return each x where the shear at y = ``wall`` changes sign, by linear interpolation."""
    planes = np.unique(solution.mesh.points[:, 0])
    x = (planes[1:] + planes[:-1]) / 2
    points = np.column_stack([x, 0 * x + wall, 0 * x + THICKNESS / 2])
    shear = np.asarray(solution.velocity_gradient(points))[:, 0, 1]
    i = np.flatnonzero(shear[1:] * shear[:-1] < 0)
    return x[i] - shear[i] * (x[i + 1] - x[i]) / (shear[i + 1] - shear[i])


def step(along: int, across: int, progress: bool) -> Record:
    """Check the points of separation and reattachment, on ``along`` × ``across`` cells."""
    boundary = {
        "inlet": vem.Velocity(step_profile),
        "xmax": vem.Outflow(),
        "zmin": vem.Symmetry(),
        "zmax": vem.Symmetry(),
        "*": vem.NoSlip(),
    }
    space = vem.Space(step_mesh(along, across))
    solution, record = recorded_solve(vem.NavierStokes(1 / 800, boundary), space, progress=progress)
    lower, upper = (shear_reversals(solution, wall) for wall in (-0.5, 0.5))
    found = {
        "lower reattachment": lower[-1],
        "upper separation": upper[0],
        "upper reattachment": upper[-1],
    }
    reference = published("step")["values"]
    record["checks"] = [close_to(name, found[name], reference[name], 0.02) for name in found]
    return record
