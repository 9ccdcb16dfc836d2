"""These tests cover slightly uneven symmetry walls, and user-defined boundary conditions."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.discrete.discretise import discretise
from jaxvem.discrete.marks import faces_by_condition
from jaxvem.physics.conditions import Condition, Prescribed
from jaxvem.tracing.pytrees import register_fields
from tests.flows import approx, relative, space_of


def test_uneven_symmetry_walls_let_a_plug_flow_slip():
    cubes = vem.cube_mesh(3).triangulated()
    bumps = 1e-3 * np.random.default_rng(0).uniform(-1, 1, cubes.points.shape) * [0, 1, 1]
    space = vem.Space(cubes.with_points(cubes.points + bumps))
    flow = vem.Stokes(
        1.0, {"xmin": vem.Velocity((1, 0, 0)), "xmax": vem.Outflow(), "*": vem.Symmetry()}
    )
    projectors = np.asarray(discretise(flow, space).system.symmetry)
    projectors = projectors[projectors.any(axis=(1, 2))]
    assert abs(projectors @ projectors - projectors).max() < 1e-14
    assert set(np.trace(projectors, axis1=1, axis2=2).round()) == {1, 2}
    solution = vem.solve(flow, space)
    assert solution.dissipation() < 0.01 and abs(solution.flux("ymin")) < 1e-14
    assert solution.velocity([0.5, 0.02, 0.02])[0] == pytest.approx(1, abs=0.02)


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Spinning(Condition):
    rate: float
    constrains_tangential = constrains_normal = True

    @property
    def prescribed(self):
        return Prescribed("velocity", lambda x: self.rate * jnp.array([-x[1], x[0], 0]))


def test_a_new_condition_needs_only_its_class():
    solution = vem.solve(vem.Stokes(1.0, {"*": Spinning(2.0)}), space_of("cubes"))
    assert relative(solution.velocity([0.2, 0.4, 0.5]), [-0.8, 0.4, 0]) < 1e-8
    assert solution.dissipation() == approx(0, abs=1e-12)


def test_a_new_condition_that_cannot_be_discretised_is_refused():
    class Tangential(vem.Symmetry):
        constrains_tangential, constrains_normal = True, False

    with pytest.raises(NotImplementedError, match="Tangential constrains the tangential"):
        faces_by_condition(vem.Stokes(1, {"*": Tangential()}), vem.cube_mesh(1))
