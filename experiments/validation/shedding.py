"""This module validates Schäfer and Turek's case 2D-2: vortex shedding at Re = 100."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

import jaxvem as vem
from experiments.validation.cylinder_mesh import DIAMETER, HEIGHT, slab_mesh
from experiments.validation.records import PICTURES, Record, close_to, peak, published, recorded_run

VISCOSITY = 0.001
LIMITS = {"strouhal": 0.01, "drag": 0.01, "lift": 0.03}
# Long steps approach the periodic state quickly, but damp it. Short ones resolve the last periods.
LEAD_IN = np.r_[np.arange(0, 120) * 0.025, 3 + np.arange(240) * 0.01]
SETTLED, END = 5.4, 6.4
Signal = Float[np.ndarray, " steps"]


def inflow(x: jax.Array) -> jax.Array:
    return jnp.array([6 * x[1] * (HEIGHT - x[1]) / HEIGHT**2, 0, 0])


def period_statistics(times: Signal, drag: Signal, lift: Signal) -> dict[str, float]:
    """Return the Strouhal number, and the maximum drag and lift, over the last whole period.

    A period lies between two times at which the lift rises through zero.
    """
    before = np.flatnonzero((lift[:-1] < 0) & (lift[1:] >= 0))[-2:]
    first, last = (np.interp(0, lift[i : i + 2], times[i : i + 2]) for i in before)
    period = slice(before[0], before[1] + 2)
    return {
        "strouhal": DIAMETER / (last - first),
        "drag": peak(times[period], drag[period])[1],
        "lift": peak(times[period], lift[period])[1],
    }


def errors(found: dict[str, float]) -> dict[str, float]:
    """Return each figure's error, relative to its published value."""
    return {
        name: value / published("shedding")["values"][name] - 1 for name, value in found.items()
    }


def run_shedding(n: int, degree: int, step: float, progress: bool) -> tuple[vem.Run, Record]:
    """Run the flow from rest, and observe the drag and lift coefficients."""
    mesh = slab_mesh(n)
    depth = np.ptp(mesh.points[:, 2])
    boundary = {"inlet": vem.Velocity(inflow), "outlet": vem.Outflow(), "sides": vem.Symmetry()}
    return recorded_run(
        vem.NavierStokes(VISCOSITY, boundary | {"*": vem.NoSlip()}),
        vem.Space(mesh, degree),
        np.r_[LEAD_IN, np.arange(SETTLED, END, step)],
        observe=lambda solution, t: 2 * solution.force("cylinder")[:2] / (DIAMETER * depth),
        tolerance=1e-5,
        progress=progress,
    )


def shedding(n: int, degree: int, step: float, progress: bool) -> Record:
    run, record = run_shedding(n, degree, step, progress)
    times, (drag, lift) = np.asarray(run.times[1:]), np.asarray(run.observed).T
    ours, reference = period_statistics(times, drag, lift), published("shedding")["values"]
    record["checks"] = [close_to(name, ours[name], reference[name], LIMITS[name]) for name in ours]
    run.final.plot(PICTURES / "validation-wake.png", "z")
    return record | {"times": times.tolist(), "drag": drag.tolist(), "lift": lift.tolist()}
