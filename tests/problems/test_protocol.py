"""These tests solve a problem that is no flow, to show that the drivers need only the protocol.

The problem is dx/dt + x + x³ = b, for three independent unknowns.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxvem as vem
from jaxvem.problems import models
from jaxvem.problems.protocol import Levels
from jaxvem.space.partitions import Partitions
from jaxvem.tracing.pytrees import register_fields
from tests.flows import relative, space_of


def pytree(*static):
    return lambda cls: register_fields(static)(dataclass(frozen=True, eq=False)(cls))


def unchanged(x, *_):
    return x


@pytree()
class Nothing:
    """This stands for both the faults and the plan."""

    sharded = replicated = None
    has_factors = is_direct = False
    with_arrays = unchanged

    def any(self):
        return np.False_

    def error(self, mesh):
        return None


class Identity:
    precision, lifetime, exact, is_direct = np.float64, 0, False, False

    def factorise(self, x, stage):
        return None

    def at(self, jacobian, factors):
        return unchanged

    def correct_constraints(self, x, residual, tolerance):
        return 0 * x


@pytree()
class Cubic:
    """This is at once the user's problem, the discrete one, and its equations."""

    source: jax.Array
    rate: jax.Array = 0.0

    faults, partitions, is_linear, overshoots = Nothing(), Partitions(), False, False
    rescale = differential_part = with_lift = without_lift = free_part = outputs = staticmethod(
        unchanged
    )

    def residual(self, x, stage=(1.0, 1.0)):
        return (1 + self.rate) * x + stage[0] * x**3 - self.source

    def on_partitions(self, kernel, sharded, replicated):
        return kernel(self, sharded, replicated)

    def preconditioner(self, equations, plan):
        return Identity()

    def weights(self):
        return jnp.ones(3)

    def mass(self, x):
        return x, None

    def solve_trivial(self, rhs):
        return 0 * rhs

    def packing_maps(self):
        return unchanged, unchanged, None

    def step(self, space, time, rate, history, last):
        return replace(self, source=self.source + history[0], rate=rate)

    levels_of = history_of = staticmethod(unchanged)


@pytree("mesh")
class Result:
    arrays: jax.Array
    report: object
    mesh: object = None


class CubicModel(NamedTuple):
    problem: Cubic
    space: vem.Space
    is_unsteady: bool

    aim, trim, solution = np.array(0.25), staticmethod(unchanged), Result

    def plan(self, *_):
        return Nothing()

    def fallback(self, *_):
        return None

    def unknowns(self, solution):
        return jnp.zeros(3)

    def output_shapes(self):
        return jnp.zeros(3)

    def unsteady(self, at_time):
        return self.problem

    def first_history(self, initial):
        return Levels(
            (jnp.zeros(3),) * 6, ((jnp.array(initial), None),) * 3, jnp.ones(6), jnp.int32(0)
        )


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(models.MODELS, Cubic, CubicModel)


ROOTS = np.array([0.5, -1.0, 2.0])


def test_solve_finds_the_root_and_its_derivative():
    def root(source):
        return vem.solve(Cubic(source), space_of("cubes")).arrays

    found, pull_back = jax.vjp(root, ROOTS + ROOTS**3)
    assert relative(found, ROOTS) < 1e-9
    assert relative(pull_back(np.ones(3))[0], 1 / (1 + 3 * ROOTS**2)) < 1e-8


def test_evolve_follows_the_differential_equation():
    exact = solve_ivp(lambda t, x: ROOTS - x - x**3, (0, 1), np.ones(3), rtol=1e-10, atol=1e-10)
    run = vem.evolve(Cubic(ROOTS), space_of("cubes"), np.linspace(0, 1, 201), initial=np.ones(3))
    assert relative(run.final.arrays, exact.y[:, -1]) < 1e-4
