"""These tests check that an axisymmetric wedge refuses swirl, and accepts other flows."""

from functools import cache
from pathlib import Path

import jax.numpy as jnp
import pytest

import jaxvem as vem
from jaxvem.discrete.discretise import discretise

PIPE = Path(__file__).parents[1] / "data" / "exchange" / "fluent" / "axis.msh"  # around the x axis


@cache
def wedge():
    return vem.Space(vem.read_mesh(PIPE))


def swirl(x):
    return jnp.array([1, -0.01 * x[2], 0.01 * x[1]])


def spreading(x):
    return jnp.array([1, x[1], x[2]])


def flow(place, field):
    boundary = {"outlet": vem.Outflow(101325.0), "*": vem.NoSlip()}
    kinds = {"top": vem.Velocity, "inlet": vem.Traction}
    given = {place: kinds[place](field)} if place in kinds else {}
    return vem.Stokes(1.0, boundary | given, field if place == "force" else None)


@pytest.mark.parametrize("place", ["top", "inlet", "force"])
def test_swirling_data_are_refused(place):
    with pytest.raises(ValueError, match=r"swirl about the axis in cell \d+.*whole revolution"):
        vem.solve(flow(place, swirl), wedge())
    assert not discretise(flow(place, spreading), wedge()).faults.any()


def test_a_swirling_initial_velocity_is_refused():
    with pytest.raises(ValueError, match="swirl about the axis in the initial velocity"):
        vem.evolve(flow(None, None), wedge(), [0, 1], initial=swirl)
