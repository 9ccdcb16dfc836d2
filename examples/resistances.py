"""Fit the artery's outlet resistances to a flow split and an inlet pressure, at the mean flow.

python resistances.py [--quick]
"""

import sys
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np

import jaxvem as vem

vem.setup()
RATE, FRACTION, PRESSURE = 5.55e-6, 0.75, 12_400  # in SI units

surface = vem.shapes.Surface(files("jaxvem") / "cases/examples/artery.stl", scale=0.001)
space = vem.Space(vem.mesh_shape(surface, 300 if "--quick" in sys.argv else 2000))
blood = vem.Carreau(zero=0.056, infinite=0.00345, time=3.313, index=0.3568)


def misfit(logarithms, last):
    """Return log(computed / target) for the flow split and the inlet pressure, and the solution.

    In a steady flow, a Windkessel acts as the sum of its two resistances. ``logarithms`` holds the
    logarithm of that sum for each branch, and the solve starts from the solution ``last``.
    """
    internal, external = (vem.Outflow(resistance=value) for value in jnp.exp(logarithms))
    boundary = {"inlet": vem.Inflow(RATE), "internal": internal, "external": external}
    flow = vem.NavierStokes(blood, boundary | {"wall": vem.NoSlip()}, density=1060)
    solution = vem.solve(flow, space, tolerance=1e-5, initial=last)
    computed = jnp.array([solution.flux("internal") / RATE, solution.mean_pressure("inlet")])
    return jnp.log(computed / np.array([FRACTION, PRESSURE])), solution


logarithms, solution = np.log([3.6e9, 7.2e9]), None
for _ in range(10):  # Newton's method, with one reverse-mode derivative per row of the Jacobian
    errors, pullback, solution = jax.vjp(
        lambda values, last=solution: misfit(values, last), logarithms, has_aux=True
    )
    if abs(errors).max() < 5e-4:
        break
    logarithms -= np.linalg.solve([pullback(row)[0] for row in np.eye(2)], errors)

for name, resistance in zip(("internal", "external"), np.exp(logarithms), strict=True):
    print(f"Resistance of the {name} branch: {resistance:.4g}")
print("Fraction in the internal branch:", solution.flux("internal") / RATE)
print("Pressure at the inlet:", solution.mean_pressure("inlet"))
