"""This module validates Schäfer and Turek's case 3D-1Z: steady flow past a cylinder at Re = 20."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxvem as vem
from experiments.validation.cylinder_mesh import DIAMETER, HEIGHT, SPATIAL, cylinder_mesh, section
from experiments.validation.records import Record, at_most, close_to, published, recorded_solve

PROBES = np.array([[0.45, 0.2, 0.205], [0.55, 0.2, 0.205]])
_PEAK_SPEED, _MEAN_SPEED = 0.45, 0.2
_LIMITS = {"drag": 0.01, "lift": 0.15, "pressure_difference": 0.01}


def _inflow(x: jax.Array) -> jax.Array:
    across = x[1:] / HEIGHT
    return jnp.array([16 * _PEAK_SPEED * jnp.prod(across * (1 - across)), 0, 0])


def cylinder(n: int, progress: bool) -> Record:
    """Check the drag, the lift and the pressure difference on ``cylinder_mesh(n)``."""
    boundary = {"inlet": vem.Velocity(_inflow), "outlet": vem.Outflow(), "*": vem.NoSlip()}
    flow, space = vem.NavierStokes(0.001, boundary), vem.Space(cylinder_mesh(n))
    solution, record = recorded_solve(flow, space, progress=progress)
    drag, lift, _ = (
        2 * np.asarray(solution.force("cylinder")) / (_MEAN_SPEED**2 * DIAMETER * HEIGHT)
    )
    front, back = np.asarray(solution.pressure(PROBES))
    ours = {"drag": drag, "lift": lift, "pressure_difference": front - back}
    reference = published("cylinder")["values"]
    checks = [close_to(name, ours[name], reference[name], _LIMITS[name]) for name in ours]
    imbalance = abs(float(solution.flux("outlet")) / float(solution.flux("inlet")) + 1)
    checks.append(at_most("flux imbalance", imbalance, 1e-12))

    plane, quadrilaterals = section(n, SPATIAL)
    centres = np.c_[plane[quadrilaterals].mean(axis=1), np.full(len(quadrilaterals), HEIGHT / 2)]
    speed = np.linalg.norm(solution.velocity(centres), axis=1)
    return record | {"checks": checks, "n": n, "speed": speed.tolist()}
