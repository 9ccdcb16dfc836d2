"""The gradient of an engineer's flow, against central differences."""

import jax
import numpy as np

import jaxvem as vem
from experiments.flows import Case
from experiments.validation.records import Record, close_to, recorded_solve

TOLERANCE, STEP = 1e-9, 1e-3


def dissipation_gradient(case: Case, progress: bool) -> Record:
    """By the logarithms of the viscosity and of the inlet's speed."""
    space, given = vem.Space(case.mesh()), case.flow()
    start, record = recorded_solve(given, space, progress=progress, tolerance=TOLERANCE)

    def dissipation(factors: jax.Array) -> jax.Array:
        inlet = vem.Velocity(lambda x: factors[1] * case.boundary["inlet"].field(x))
        flow = vem.NavierStokes(factors[0] * given.viscosity, {**given.boundary, "inlet": inlet})
        return vem.solve(flow, space, initial=start, tolerance=TOLERANCE).dissipation()

    gradient = jax.grad(dissipation)(np.ones(2))
    for name, slope, step in zip(("viscosity", "speed"), gradient, STEP * np.eye(2), strict=True):
        difference = float(dissipation(1 + step) - dissipation(1 - step)) / (2 * STEP)
        record["checks"].append(close_to(f"derivative by the {name}", slope, difference, 1e-4))
    return record
