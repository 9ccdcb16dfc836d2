"""These tests cover fluid that enters through an opening."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest

import jaxvem as vem
from tests.flows import PROBES, approx, relative, space_of

DUCT_GRADIENT = 28.454  # per unit viscosity, for a unit flow rate through the unit square
SLAB = {"ymin": vem.Symmetry(), "ymax": vem.Symmetry(), "*": vem.NoSlip()}


@cache
def duct():
    return vem.Space(vem.voronoi_mesh(100, lloyd=10, box=((0, 0, 0), (2, 1, 1))))


def driven(reynolds):
    ends = {"xmin": vem.Outflow(2 * DUCT_GRADIENT / reynolds), "xmax": vem.Outflow()}
    return vem.NavierStokes(1 / reynolds, ends | {"*": vem.NoSlip()})


# With under four cells across, even a periodic duct is 4 % off at Re = 300.
@pytest.mark.parametrize(("reynolds", "error"), [(50, 0.005), (100, 0.01), (300, 0.04)])
def test_a_duct_between_two_pressures_reaches_its_developed_flow(reynolds, error):
    times = reynolds * np.linspace(0, 0.4, 41)
    run = vem.evolve(driven(reynolds), duct(), times, observe=lambda s, t: s.flux("xmax"))
    odd = np.arange(1, 60, 2) ** 2
    rates = np.pi**2 * (odd + odd[:, None])
    weights = 64 * DUCT_GRADIENT / (np.pi**4 * odd * odd[:, None] * rates)
    exact = (weights * (1 - np.exp(-rates * times[1:, None, None] / reynolds))).sum(axis=(1, 2))
    assert abs(run.observed - exact).max() < error + 0.003  # with the error of the time steps
    assert vem.solve(driven(reynolds), duct()).flux("xmax") == approx(1, abs=error)


@pytest.mark.parametrize("inlet", [vem.Outflow(0.04), vem.Windkessel(0.0, 1.0, 1e-12, 0.04)])
def test_a_developed_flow_enters_exactly(inlet):
    flow = vem.NavierStokes(0.005, {"xmin": inlet, "xmax": vem.Outflow()} | SLAB)
    solution, z = vem.solve(flow, space_of("voronoi"), solver=vem.Direct()), PROBES[:, 2]
    assert relative(solution.velocity(PROBES), np.outer(4 * z * (1 - z), [1, 0, 0])) < 1e-8


def test_a_stream_enters_a_far_field_at_its_own_angle():
    stream = np.array([1.0, 0.4, 0.2])
    flow = vem.NavierStokes(0.01, {"xmin": vem.Velocity(stream), "*": vem.Outflow()})
    assert relative(vem.solve(flow, space_of("voronoi")).velocity(PROBES), stream) < 1e-8


def test_a_coefficient_gives_the_classical_traction():
    """A plug flow loses β ρ U² at its inlet, and α U in a unit of length."""

    def speed(backflow):
        ends = {"xmin": vem.Outflow(3.0, backflow=backflow), "xmax": vem.Outflow()}
        flow = vem.NavierStokes(1.0, ends | {"*": vem.Symmetry()}, resistance=2.0, density=2.0)
        return vem.solve(flow, space_of("cubes")).flux("xmax")

    assert [speed(0.0), speed(0.5), speed(None)] == approx([1.5, 1.0, 1.5], rel=1e-8)


def test_a_vortex_leaves_through_a_default_outlet():
    def start(x):
        arm = (x - jnp.array([0.7, 0.5, 0])) * jnp.array([1, 1, 0]) / 0.15
        swirl = 3 * jnp.exp((1 - arm @ arm) / 2)
        return jnp.array([1 - swirl * arm[1], swirl * arm[0], 0])

    ends = {"xmin": vem.Velocity((1, 0, 0)), "xmax": vem.Outflow(), "*": vem.Symmetry()}
    space = vem.Space(vem.cube_mesh((10, 10, 1), ((0, 0, 0), (1, 1, 0.1))))
    energies = vem.evolve(
        vem.NavierStokes(1e-3, ends),
        space,
        np.linspace(0, 1.2, 41),
        initial=start,
        observe=lambda solution, t: 10 * solution.integrate(lambda x, u, *_: u @ u),
    ).observed
    assert energies.max() <= energies[0] and energies[-1] == approx(1, abs=0.05)
