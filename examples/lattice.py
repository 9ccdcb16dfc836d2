"""Optimise the shape of a cubic lattice for permeability, while half of it stays solid.

python lattice.py [--quick]
"""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxvem as vem

vem.setup()
quick, POROSITY = "--quick" in sys.argv, 0.5
# The flow along x has two mirror planes, so a quarter of the unit cell is enough.
n, QUARTERS = 3 if quick else 7, 4
quarter = vem.cube_mesh((2 * n, n, n), ((0, 0, 0), (1, 0.5, 0.5)), periodic="x")
flow = vem.Stokes(1.0, {"solid": vem.NoSlip(), "*": vem.Symmetry()}, force=(1, 0, 0))


def pores(weights):
    """Return the level set of Schwarz's P surface, plus a weighted constant and three cubic modes.

    The modes are Fourier modes that have the symmetry of the cube.
    """

    def level_set(x):
        cosines = jnp.cos(2 * np.pi * x)
        modes = [1, cosines @ jnp.roll(cosines, 1), cosines.prod(), jnp.cos(4 * np.pi * x).sum()]
        return weights @ jnp.array(modes) - cosines.sum()

    return level_set


def porosity(weights, mesh):
    return QUARTERS * mesh.with_shapes({"solid": pores(weights)}).volume


def cut_at_porosity(weights):
    """Adjust the constant ``weights[0]`` by Newton's method until a cut has the target porosity.

    Return the weights, the cut mesh and the gradient of the porosity.
    """
    for _ in range(4):
        mesh = quarter.cut(pores(weights), "solid")
        porosity_gradient = jax.grad(porosity)(weights, mesh)
        if abs(excess := QUARTERS * mesh.volume - POROSITY) < 1e-3:
            break
        weights = weights - np.eye(4)[0] * excess / porosity_gradient[0]
    return weights, mesh, porosity_gradient


def permeability(weights, mesh):
    """Return the mean velocity that the unit force drives, and the solution."""
    space = vem.Space(mesh.with_shapes({"solid": pores(weights)}))
    solution = vem.solve(flow, space, tolerance=1e-7)
    return QUARTERS * solution.integrate(lambda x, u, grad_u, p: u[0]), solution


weights = np.array([0.0, -0.3, 0.8, 0.1])
for step in range(steps := 2 if quick else 4):
    weights, mesh, porosity_gradient = cut_at_porosity(weights)
    value, pullback, solution = jax.vjp(partial(permeability, mesh=mesh), weights, has_aux=True)
    print(f"Permeability {step}: {value:.6f}")
    print(f"Porosity {step}: {QUARTERS * mesh.volume:.4f}", flush=True)
    solution.plot(f"lattice-{'last' if step else 'first'}.png", boundary="solid")
    if step < steps - 1:  # gradient ascent on the logarithm of the permeability
        (gradient,) = pullback(1 / value)
        # The constant changes by this much per unit of each mode, to keep the porosity fixed.
        compensation = -porosity_gradient[1:] / porosity_gradient[0]
        ascent = gradient[1:] + gradient[0] * compensation
        weights = weights + 0.3 * np.r_[compensation @ ascent, ascent]
