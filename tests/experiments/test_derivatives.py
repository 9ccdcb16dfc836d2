from functools import partial

import jax
import numpy as np

import jaxvem as vem
from experiments.derivatives import central_differences, random_parameters, sum_of_outputs
from tests.flows import approx, space_of


def test_gradients_for_each_kind_of_parameter():
    space = space_of("voronoi")
    objective = partial(sum_of_outputs, space=space, kind=vem.NavierStokes)
    values, directions = (random_parameters(space.mesh.n_cells, seed) for seed in (0, 1))
    gradient = jax.grad(objective)(values)
    reverse = {name: np.vdot(gradient[name], directions[name]) for name in values}
    assert reverse == approx(central_differences(objective, values, directions), rel=1e-6)
    assert jax.jvp(objective, (values,), (directions,))[1] == approx(
        sum(reverse.values()), rel=1e-8
    )
