"""This module checks gradients on a mesh from ``experiments.flows`` by central differences."""

import jax
import numpy as np

import jaxvem as vem
from experiments.flows import Case
from experiments.validation.records import Record, close_to, recorded_solve

TOLERANCE, STEP = 1e-9, 1e-3


def dissipation_gradient(case: Case, progress: bool) -> Record:
    """Check the derivatives with respect to the logarithms of the viscosity and the inlet speed."""
    space, base = vem.Space(case.mesh()), case.flow()
    start, record = recorded_solve(base, space, progress=progress, tolerance=TOLERANCE)

    def dissipation(factors: jax.Array) -> jax.Array:
        inlet = vem.Velocity(lambda x: factors[1] * case.boundary["inlet"].field(x))
        flow = vem.NavierStokes(factors[0] * base.viscosity, {**base.boundary, "inlet": inlet})
        return vem.solve(flow, space, initial=start, tolerance=TOLERANCE).dissipation()

    gradient = jax.grad(dissipation)(np.ones(2))
    for name, value, step in zip(("viscosity", "speed"), gradient, STEP * np.eye(2), strict=True):
        difference = float(dissipation(1 + step) - dissipation(1 - step)) / (2 * STEP)
        record["checks"].append(close_to(f"{name} derivative", value, difference, 1e-4))
    return record
