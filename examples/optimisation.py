"""Find the pressure at a side outlet that sends 30 % of the flow through it."""

import jax
import optax

import jaxvem as vem

vem.setup()
space = vem.Space(vem.cube_mesh(3))


def side_fraction(pressure):
    outlets = {"xmax": vem.Outflow(), "ymax": vem.Outflow(pressure)}
    boundary = {"xmin": vem.Outflow(1.0), **outlets, "*": vem.NoSlip()}
    solution = vem.solve(vem.Stokes(1.0, boundary), space)
    return solution.flux("ymax") / -solution.flux("xmin")


def misfit(pressure):
    return (side_fraction(pressure) - 0.3) ** 2


optimiser = optax.sgd(0.3)
pressure = 0.0
state = optimiser.init(pressure)
for _ in range(20):  # only the first step compiles
    updates, state = optimiser.update(jax.grad(misfit)(pressure), state)
    pressure = optax.apply_updates(pressure, updates)

print("Pressure at the side:", pressure)
print("Fraction of the flow:", side_fraction(pressure))
