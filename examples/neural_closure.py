"""Learn a fluid's viscosity curve from probes of its velocity, with a network as a ``Stress``."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxvem as vem

vem.setup()

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 80
# A quarter of a square duct, which is one cell long and periodic.
space = vem.Space(vem.cube_mesh((1, 6, 6), ((0, 0, 0), (1 / 6, 1, 1)), periodic="x"))
boundary = {"ymin": vem.Symmetry(), "zmin": vem.Symmetry(), "*": vem.NoSlip()}
force, fluid = (3.0, 0, 0), vem.Carreau(zero=1.0, infinite=0.1, time=1.0, index=0.4)
random = np.random.default_rng(0)
probes = random.uniform(0, (1 / 6, 1, 1), (60, 3))
truth = vem.solve(vem.Stokes(fluid, boundary, force), space)
measured = truth.velocity(probes)


def viscosity(weights, squared_rate):
    """Evaluate a network with one hidden layer. The exponential keeps its result positive."""
    hidden = jnp.tanh(weights["input"] * jnp.log1p(squared_rate) + weights["bias"])
    return jnp.exp(hidden @ weights["output"])


def loss(weights):
    def closure(at):
        strain = at.grad_u + at.grad_u.T
        # The stress is added to that of the Newtonian fluid below, whose viscosity is 1.
        return (viscosity(weights, (strain**2).sum() / 2) - 1) * strain

    flow = vem.Stokes(1.0, boundary, force, terms=[vem.Stress(closure)])
    errors = vem.solve(flow, space, throw=False).velocity(probes) - measured
    return (errors**2).sum() / (measured**2).sum()


weights = {"input": random.normal(0, 0.5, 8), "bias": random.normal(size=8), "output": np.zeros(8)}
optimiser = optax.lbfgs()


@jax.jit
def step(weights, state):
    value, gradient = optax.value_and_grad_from_state(loss)(weights, state=state)
    updates, state = optimiser.update(
        gradient, state, weights, value=value, grad=gradient, value_fn=loss
    )
    return optax.apply_updates(weights, updates), state, value


state = optimiser.init(weights)
for _ in range(steps):
    weights, state, misfit = step(weights, state)

# The shear rate runs from zero on the axis to its largest value in the middle of a wall.
rates = np.linspace(0, abs(truth.velocity_gradient((0, 1, 0))[0, 1]), 50)
learned = jax.vmap(viscosity, (None, 0))(weights, rates**2)
print("Relative misfit at the probes:", np.sqrt(misfit))
print("Largest shear rate:", rates[-1])
print("Viscosity there over that at rest:", fluid(rates[-1]) / fluid(0.0))
print("Largest relative error in the viscosity:", abs(learned / fluid(rates) - 1).max())
