"""Compute the pressure drop of water in an elbow at several flow rates, on an OpenFOAM mesh.

python pressure_drop.py [--quick]
"""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

import jaxvem as vem

vem.setup()
quick, case = "--quick" in sys.argv, Path(__file__).with_name("elbow")
DENSITY, VISCOSITY = 998, 1e-3  # in SI units, as the mesh is
RADIUS, LENGTH = 0.005, 0.06 + np.pi / 2 * 0.015
rates = 1e-6 * np.array([0.05, 0.2] if quick else [0.5, 1, 2, 3])

mesh = vem.read_mesh(case / "quick" if quick else case)
space = vem.Space(mesh)


def flow_at(rate):
    """Return the problem for a flow rate through the whole pipe, of which the mesh is half."""
    ends = {"inlet": vem.Inflow(rate / 2), "outlet": vem.Outflow()}
    boundary = ends | {"middle": vem.Symmetry(), "wall": vem.NoSlip()}
    return vem.NavierStokes(VISCOSITY, boundary, density=DENSITY)


def pressure_drop(rate):
    solution = vem.solve(flow_at(rate), space, tolerance=1e-6)
    return solution.mean_pressure("inlet") - solution.mean_pressure("outlet"), solution


drops, solutions = jax.vmap(pressure_drop)(rates)
for rate, drop in zip(rates, drops, strict=True):
    print(f"Pascals at {1e6 * rate:g} mL/s: {drop:.4g}")

straight = 8 * VISCOSITY * LENGTH * rates / (np.pi * RADIUS**4)
pyplot.figure(figsize=(4.5, 3.5), layout="constrained")
pyplot.plot(1e6 * rates, drops, "o-", label="Elbow")
pyplot.plot(1e6 * rates, straight, "k:", label="Straight pipe")
pyplot.gca().set(xlabel="Flow rate, mL/s", ylabel="Pressure drop, Pa")
pyplot.legend()
pyplot.savefig("pressure-drop.png")
fastest = jax.tree.map(lambda values: values[-1], solutions)
fastest.plot("elbow.png", normal="z", position=1e-5)
