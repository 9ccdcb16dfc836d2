"""Run as a program by test_devices, since the number of CPU devices is fixed when JAX starts."""

import json

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

import jaxvem as vem  # noqa: E402
from tests.flows import relative  # noqa: E402

mesh = vem.voronoi_mesh(171, seed=2)  # two multigrid levels, and a part with a spare cell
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


spaces = vem.Space(mesh), vem.Space(mesh, devices=4)
((_, one), slope), ((_, four), sharded_slope) = (
    jax.value_and_grad(run, has_aux=True)(0.5, s) for s in spaces
)
exported = jax.export.export(jax.jit(lambda v, s: run(v, s)[0]), platforms=["cuda"])(0.5, spaces[1])
facts = {
    "converged": bool(one.report.converged and four.report.converged),
    "solution": relative(four.dofs, one.dofs),
    "gradient": relative(sharded_slope, slope),
    "iterations": [int(s.report.linear_iterations) for s in (one, four)],
    "share": spaces[1].tables.low.addressable_shards[0].data.size / spaces[0].tables.low.size,
    "exported_devices": exported.nr_devices,
    "callbacks": exported.mlir_module().count("_callback("),
}
print(json.dumps(facts, default=float))
