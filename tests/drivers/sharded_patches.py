"""This program, run by test_devices, solves with patches whose cells lie on several devices."""

import json

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)

import jaxvem as vem  # noqa: E402
from jaxvem.preconditioner import plan  # noqa: E402
from tests.channels import channel_flow, graded, tensor_mesh, uniform  # noqa: E402
from tests.flows import relative  # noqa: E402

plan.STRENGTHS = (plan.STRENGTHS[0]._replace(flops=1),)  # as many patches as there can be
mesh = tensor_mesh(4 * uniform(13), 0.6 * uniform(2), graded(7, 2e-3))
flow = channel_flow(mesh)
one, three = (vem.solve(flow, vem.Space(mesh, devices=count)) for count in (1, 3))
facts = {
    "solution": relative(three.dofs, one.dofs),
    "iterations": [int(solution.report.linear_iterations) for solution in (one, three)],
}
print(json.dumps(facts, default=float))
