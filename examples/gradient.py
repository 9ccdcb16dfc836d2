"""Differentiate the flow rate through a duct with respect to the viscosity and its height."""

import jax
import jax.numpy as jnp

import jaxvem as vem

vem.setup()

mesh = vem.cube_mesh(3)
boundary = {"xmin": vem.Outflow(1.0), "xmax": vem.Outflow(), "*": vem.NoSlip()}


def flow_rate(viscosity, height):
    # A space that is built inside the function follows the points of its mesh.
    space = vem.Space(mesh.with_points(mesh.points * jnp.array([1, 1, height])))
    return vem.solve(vem.Stokes(viscosity, boundary), space).flux("xmax")


rate, (by_viscosity, by_height) = jax.value_and_grad(flow_rate, argnums=(0, 1))(1.0, 1.0)
print("Flow rate:", rate)
print("Per unit of viscosity:", by_viscosity)  # -rate, since the rate scales as 1 / viscosity
print("Per unit of height:", by_height)  # 2 rate, since the rate scales as the side to the fourth
