"""test_devices runs this as a program, since the number of devices is fixed when JAX starts."""

import json

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

import jaxvem as vem  # noqa: E402
from tests.flows import relative  # noqa: E402

mesh = vem.voronoi_mesh(171, seed=2)  # two multigrid levels, and a partition with a padding cell
boundary = {
    "xmin": vem.Outflow(5.0),
    "xmax": vem.Outflow(),
    "zmax": vem.Symmetry(),
    "*": vem.NoSlip(),
}


def run(viscosity, space):
    flow = vem.NavierStokes(viscosity, boundary, force=lambda x: x[::-1])
    solution = vem.solve(flow, space, tolerance=1e-11, throw=False)
    return solution.force("zmin")[0] + solution.dissipation(), solution


def on_one(viscosity):
    (value, solution), slope = jax.value_and_grad(run, has_aux=True)(viscosity, one_device)
    return value, slope, solution


def on_four(viscosity):
    value, forward, solution = jax.linearize(
        lambda v: run(v, four_devices), viscosity, has_aux=True
    )
    return value, forward(1.0), jax.linear_transpose(forward, viscosity)(1.0)[0], solution


def refusal_of_direct():
    try:
        vem.solve(vem.Stokes(1, boundary), four_devices, solver=vem.Direct())
    except ValueError as error:
        return str(error)


one_device, four_devices = vem.Space(mesh), vem.Space(mesh, devices=4)
viscosities = np.array([0.5, 0.7])
values, slopes, (one, _) = zip(*map(on_one, viscosities), strict=True)
batched_values, tangents, gradients, solutions = jax.vmap(on_four)(viscosities)
four = jax.tree.map(lambda leaf: leaf[0], solutions)
export = jax.export.export(jax.jit(lambda v, space: run(v, space)[0]), platforms=["cuda"])
exported = export(0.5, four_devices)
facts = {
    "converged": bool(one.report.converged and solutions.report.converged.all()),
    "solution": max(relative(four.dofs, one.dofs), relative(batched_values, np.array(values))),
    "gradient": relative(gradients, np.array(slopes)),
    "tangent": relative(tangents, np.array(slopes)),
    "iterations": [int(s.report.linear_iterations) for s in (one, four)],
    "share": np.count_nonzero(four_devices.tables.low.addressable_shards[0].data)
    / np.count_nonzero(one_device.tables.low),
    "exported_devices": exported.nr_devices,
    "callbacks": exported.mlir_module().count("_callback("),
    "direct": refusal_of_direct(),
}
print(json.dumps(facts, default=float))
