"""These tests check shear-dependent fluids, inlets, resistances and slip walls in channels."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvem as vem
from tests.flows import approx, relative, space_of

SLAB = {"zmin": vem.Symmetry(), "zmax": vem.Symmetry()}


@cache
def channel(length=1.0):
    """Return the space of a channel whose height and length are ``length``."""
    box = length * np.array([[0, 0, 0], [1, 1, 0.25]])
    return vem.Space(vem.cube_mesh((3, 8, 1), box))


@pytest.mark.parametrize("index", [0.5, 1.5])
def test_a_power_law_fluid_has_its_flow_rate_and_wall_shear(index):
    ends = {"xmin": vem.Outflow(8.0), "xmax": vem.Outflow(), "*": vem.NoSlip()}
    solution = vem.solve(vem.Stokes(vem.PowerLaw(2.0, index), SLAB | ends), channel())
    rate = 2 * index / (2 * index + 1) * 4 ** (1 / index) * 0.5 ** (2 + 1 / index)
    assert solution.flux("xmax") == approx(rate / 4, rel=5e-3)
    assert relative(solution.wall_shear("ymin"), np.array([4, 0, 0])) < 0.02
    assert solution.report.newton_steps < 15


def blood(length, density, numbers=(1.0,) * 6):
    """Solve the same dimensionless flow in any units."""
    zero, time, index, rate, resistance, friction = numbers
    viscosity = density * length**2
    fluid = vem.Carreau(0.2 * zero * viscosity, 0.02 * viscosity, time, 0.4 * index)
    boundary = SLAB | {
        "xmin": vem.Inflow(0.25 * rate * length**3),
        "xmax": vem.Outflow(0.0, 7 * resistance * density / length, backflow=0.5),
        "ymin": vem.NoSlip(),
        "ymax": vem.Slip(0.3 * friction * density * length),
    }
    return vem.solve(vem.NavierStokes(fluid, boundary, density=density), channel(length))


def test_no_result_depends_on_the_units():
    plain, scaled = blood(1.0, 1.0), blood(1e-3, 1060.0)
    assert scaled.mean_pressure("xmin") / 1060e-6 == approx(plain.mean_pressure("xmin"), rel=1e-8)
    assert scaled.report.linear_iterations == plain.report.linear_iterations
    assert plain.flux("xmin") == approx(-0.25, rel=1e-14) and abs(plain.flux("ymax")) < 1e-15


def test_gradients_with_respect_to_fluid_and_boundary_parameters():
    def pressure(numbers):
        return blood(1.0, 1.0, numbers).mean_pressure("xmin")

    differences = [pressure(1 + step) - pressure(1 - step) for step in 1e-4 * np.eye(6)]
    np.testing.assert_allclose(
        jax.grad(pressure)(np.ones(6)), np.array(differences) / 2e-4, rtol=1e-5
    )


def test_an_inflow_has_the_developed_profile_and_a_slip_wall_its_friction():
    ends = {"xmin": vem.Inflow(0.25), "xmax": vem.Outflow(), "*": vem.NoSlip()}
    solution = vem.solve(vem.Stokes(1.0, SLAB | ends), channel())
    assert relative(solution.velocity([0, 0.3, 0.1]), np.array([6 * 0.21, 0, 0])) < 1e-9
    assert solution.mean_pressure("xmin") == approx(12)
    # The pressure 12 (1 - x) and the shear stress 6 act on the floor.
    assert relative(solution.torque("ymin", about=(0, 1, 0.125)), np.array([0, 0, 1.0])) < 1e-8
    ends = {"xmin": vem.Outflow(8.0), "xmax": vem.Outflow(), "*": vem.Slip(5.0)}
    solution = vem.solve(vem.Stokes(1.0, SLAB | ends), channel())
    assert solution.velocity([0.5, 0.5, 0.1])[0] == approx(1 + 4 / 5)
    assert solution.force("ymin")[0] == approx(1)


def test_the_facets_of_a_slip_wall_do_not_drive_the_flow():
    box, pipe = ((0, 0, 0), (0.5, 1.1, 1.1)), vem.shapes.Cylinder((0, 0, 0), (1, 0, 0), 1)
    mesh = vem.cube_mesh((2, 5, 5), box).cut(pipe, "wall")
    ends = {"xmin": vem.Outflow(0.5), "xmax": vem.Outflow(), "*": vem.Symmetry()}
    solution = vem.solve(vem.Stokes(1.0, ends | {"wall": vem.Slip(2.0)}), vem.Space(mesh))
    area = mesh.face_areas[mesh.faces_named("xmin")].sum()
    assert solution.force("wall")[0] == approx(0.5 * area, rel=1e-6)
    assert solution.flux("xmax") == approx(3 * np.pi / 32, rel=0.005)


@pytest.mark.parametrize("size", [1.0, 1e8])
def test_resistances_split_the_flow_at_no_cost(size):
    def solve(outlets):
        walls = {"xmin": vem.Inflow(3.0), "*": vem.NoSlip()}
        return vem.solve(vem.Stokes(1.0, walls | outlets), space_of("cubes"))

    solution = solve({"ymin": vem.Outflow(1.0, size), "ymax": vem.Windkessel(size, 1.0, size)})
    first, second = solution.flux("ymin"), solution.flux("ymax")
    plain = solve(
        {"ymin": vem.Outflow(0.5), "ymax": vem.Outflow(0.5 - 1 - size * (first - 2 * second))}
    )
    assert plain.flux("ymin") == approx(first, rel=1e-6) and first + second == approx(3, rel=1e-13)
    shift = solution.mean_pressure("xmin") - plain.mean_pressure("xmin")
    assert shift == approx(0.5 + size * first, rel=1e-7)
    assert solution.force("xmax")[0] - plain.force("xmax")[0] == approx(shift, rel=1e-6)
    assert solution.report.linear_iterations <= 4 / 3 * plain.report.linear_iterations


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vem.PowerLaw(1.0, 0.0), "index must be positive"),
        (lambda: vem.Carreau(1.0, -0.1, 1.0, 0.5), "infinite must be zero or positive"),
        (lambda: vem.Carreau(1.0, 2.0, 1.0, 1.5), "index above 1"),
        (lambda: vem.Outflow(0.0, -1.0), "resistance must be zero or positive"),
        (lambda: vem.Windkessel(1.0, 1.0, 0.0), "distal must be positive"),
        (lambda: vem.Slip(-1.0), "friction must be zero or positive"),
        (lambda: vem.Inflow(jnp.sin), "function of time"),
        (lambda: vem.Stokes(1.0, {}, density=0), "density must be positive"),
        (
            lambda: vem.solve(
                vem.Stokes(1.0, SLAB | {"xmin": vem.Inflow(1.0), "*": vem.NoSlip()}), channel()
            ),
            "net inflow",
        ),
    ],
)
def test_unphysical_parameters_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
