"""This program, run by test_devices, solves a flow with every feature, and so every pair of them.

It has degree 3, the full scheme and two devices; a mesh that is cut, periodic and stretched; a
shear-dependent fluid, every term and every condition. A saved run goes on with both solvers.
With the argument "iterative", the derivatives are of that solver, which compiles far longer.
The pairs that are left are in sharded.py: several devices with both derivatives, with ``vmap``, and
with ``Direct``, which refuses them.
"""

import json
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

import jaxvem as vem  # noqa: E402
from tests.flows import relative  # noqa: E402

mesh = vem.cube_mesh((4, 2, 1), ((0, 0, 0), (2, 1, 0.04)), periodic="z")
mesh = mesh.cut(vem.shapes.HalfSpace((1, 0.85, 0), (0.1, 1, 0)), "slip")
for number, name in enumerate(["wall", "belt", "mirror", "pulled"]):
    mesh = mesh.with_boundary(name, lambda x, n=number: (x[1] < 1e-9) & (x[0] > n / 2))
mesh = mesh.with_boundary("windkessel", lambda x: (x[0] > 2 - 1e-9) & (x[1] > 0.5))
one, two = (vem.Space(mesh, 3, reduced=False, devices=count) for count in (1, 2))


def run(numbers, start, initial, space, solver=None):
    rate, belt, pull, resistance, capacitance, friction, backflow, infinite, a = numbers

    def flow(t):
        boundary = {
            "xmin": vem.Inflow(0.04 * rate * (1 + t)),
            "wall": vem.NoSlip(),
            "belt": vem.Velocity((belt * t, 0, 0)),
            "mirror": vem.Symmetry(),
            "pulled": vem.Traction((pull, 0, 0)),
            "slip": vem.Slip(friction),
            "xmax": vem.Outflow(3.0, 20 * resistance, 0.5 * backflow),
            "windkessel": vem.Windkessel(5.0, 0.01 * capacitance, 30.0),
        }
        terms = [
            vem.BodyForce(lambda at: -friction * jnp.linalg.norm(at.u) * at.u),
            vem.Stress(lambda at: 0.1 * a * at.x[0] * (at.grad_u + at.grad_u.T)),
            vem.Rotation((0, 0, belt * t)),
        ]
        return vem.NavierStokes(
            vem.Carreau(1.0, 0.2 * infinite, 0.5, 0.5, 2 * a), boundary, density=2, terms=terms
        )

    times, options = start + np.array([0, 0.25]), {"tolerance": 1e-11, "solver": solver}
    return vem.evolve(flow, space, times, initial=initial, observe=observe, **options)


def observe(solution, t):
    return solution.dissipation() + solution.force("wall")[0] + solution.flux("windkessel")


def saved_and_loaded(result):
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder, "result.npz"))
        return vem.load(Path(folder, "result.npz"))


def work(numbers):
    later = run(numbers, 0.25, first, *((two,) if "iterative" in sys.argv else (one, vem.Direct())))
    return later.observed.sum(), later.final


def slopes(numbers):
    value, forward, final = jax.linearize(work, numbers, has_aux=True)
    return value, final, forward(DIRECTION), jax.linear_transpose(forward, numbers)(1.0)[0]


ONES, DIRECTION, STEP = jnp.ones(9), np.random.default_rng(0).normal(size=9), 1e-4
first = saved_and_loaded(run(ONES, 0.0, None, two))
iterated = run(ONES, 0.25, first, two)
batch = ONES + STEP * np.outer([0, 1, -1], DIRECTION)
values, finals, tangents, gradients = jax.vmap(slopes)(batch)
final = jax.tree.map(lambda leaf: leaf[0], finals)
facts = {
    "divergence": max(final.divergence_norm(), iterated.final.divergence_norm()),
    "imbalance": abs(sum(map(iterated.final.flux, mesh.boundary_names))),
    "saved": relative(saved_and_loaded(final).dofs, final.dofs),
    "solvers": max(
        relative(iterated.final.dofs, final.dofs), relative(iterated.observed.sum(), values[0])
    ),
    "modes": relative(gradients @ DIRECTION, tangents),
    "derivative": relative(tangents[0], (values[1] - values[2]) / (2 * STEP)),
}
print(json.dumps(facts, default=float))
