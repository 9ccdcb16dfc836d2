"""These tests check that a gradient force changes neither the velocity nor the solver's work."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.discrete.discretise import discretise
from tests.flows import PROBES, approx, h1_norm, mesh_of, relative, space_of
from tests.manufactured import example_3, sine_pressure

WALLS = {"*": vem.NoSlip()}
UP = np.array([0.0, 0.0, 1.0])
GRADIENTS = {
    "uniform": lambda x: UP + 0 * x,
    "sines": lambda x: jax.grad(sine_pressure)(x) / (2 * np.pi),
    "thin layer": lambda x: UP * jnp.tanh((x[2] - 0.5) / 0.003),
    "kink": lambda x: UP * jnp.maximum(x[2] - 0.4, 0),
    "two steps": lambda x: UP * (1.0 * (x[2] < 0.5) + (x[2] < 0.55)),
    "ball": lambda x: (x - 0.45) * (((x - 0.45) ** 2).sum() < 0.1),
}
ROTATIONAL = {
    "cubic": lambda x: jnp.array([x[1] ** 2 * x[2], x[0] * x[2], 0]),
    "shear step": lambda x: np.eye(3)[0] * (x[2] < 0.5),
    "shear layer": lambda x: np.eye(3)[0] * jax.nn.sigmoid((0.5 - x[2]) / 1e-4),
    "root": lambda x: np.eye(3)[0] * jnp.sqrt(jnp.maximum(x[2] - 0.3, 0)),
}
FORCES = GRADIENTS | ROTATIONAL


def forced(space, boundary=WALLS, **amplitudes):
    """Solve with a sum of the forces. All sums share one compilation."""
    weights = [amplitudes.get(name.replace(" ", "_"), 0.0) for name in FORCES]

    def force(x):
        return sum(
            w * jnp.where(w != 0, f(x), 0) for w, f in zip(weights, FORCES.values(), strict=True)
        )

    return vem.solve(vem.Stokes(1.0, boundary, force), space)


def speed(solution):
    return np.linalg.norm(solution.velocity(solution.mesh.cell_centroids), axis=1).max()


@cache
def random_cells(cut):
    mesh = vem.voronoi_mesh(100)
    return vem.Space(mesh.cut(vem.shapes.Sphere((0.5, 0.5, 0.5), 0.6), "wall") if cut else mesh)


@pytest.mark.parametrize("name", GRADIENTS)
def test_a_gradient_force_drives_no_flow(name):
    assert speed(forced(random_cells(True), **{name.replace(" ", "_"): 1.0})) < 1e-11


def test_a_gradient_force_drives_no_flow_along_a_curved_slip_wall():
    boundary = {"wall": vem.Slip(), **WALLS}
    assert speed(forced(random_cells(True), boundary, uniform=1.0, sines=1.0)) < 1e-11


def test_a_huge_gradient_force_leaves_a_weak_flow_as_it_is():
    space = random_cells(True)
    alone, both = forced(space, cubic=1.0), forced(space, cubic=1.0, uniform=1e6, two_steps=1e4)
    assert relative(both.outputs.nodes, alone.outputs.nodes) < 1e-5
    assert abs(both.report.linear_iterations - alone.report.linear_iterations) <= 1


@pytest.mark.parametrize(("name", "error"), [("shear_step", 0.08), ("shear_layer", 0.01)])
def test_a_shear_layer_in_the_force_drives_its_flow(name, error):
    """The layer passes through the centres of the middle cubes, where no ray crosses it.

    A sixth of the quadrature's weight lies on the layer itself, where the step is one-sided.
    """
    boundary = {"zmin": vem.NoSlip(), "zmax": vem.NoSlip(), "*": vem.Outflow()}
    solution = forced(space_of("cubes"), boundary, **{name: 1.0})
    assert solution.flux("xmax") == approx(1 / 24, rel=error)
    # The exact profile is z (3 - 4 z) / 8 below the layer, and (1 - z) / 8 above it.
    points = np.array([[0.5, 0.5, 1 / 6], [0.5, 0.5, 5 / 6]])
    assert solution.velocity(points)[:, 0] == pytest.approx([7 / 144, 1 / 48], rel=2 * error)


def test_a_jump_through_the_centres_of_cubes_is_balanced():
    boundary = {"zmin": vem.NoSlip(), "zmax": vem.NoSlip()}
    head = vem.Outflow(lambda x: jnp.minimum(x[2], 0.5) + jnp.minimum(x[2], 0.55))
    assert speed(forced(space_of("cubes"), boundary | {"*": head}, two_steps=1.0)) < 1e-11


@pytest.mark.parametrize(("degree", "options"), [(2, {}), (3, {"reduced": False})])
def test_the_papers_third_example_is_exact_with_any_pressure(degree, options):
    example = example_3(degree, polynomial=False)
    robust, projected = (
        vem.solve(example.flow, space_of("voronoi", degree, **options, **load), tolerance=1e-12)
        for load in ({}, {"load": "projected"})
    )
    assert robust.errors(*example[1:]).velocity_h1 < 1e-8
    assert projected.errors(*example[1:]).velocity_h1 > 1e-3


def test_a_force_of_the_spaces_degree_has_the_papers_load():
    flow = vem.Stokes(1.0, WALLS, lambda x: jnp.array([x[1] ** 2, x[0] * x[2], 1 - x[0]]))
    robust, projected = (
        vem.solve(flow, space_of("voronoi", **load), tolerance=1e-12)
        for load in ({}, {"load": "projected"})
    )
    assert relative(robust.dofs, projected.dofs) < 1e-10
    assert relative(robust.pressure(PROBES), projected.pressure(PROBES)) < 1e-10
    assert relative(robust.force("zmin"), projected.force("zmin")) < 1e-10
    assert relative(robust.torque("zmin"), projected.torque("zmin")) < 1e-10


def test_a_force_without_a_derivative_is_integrated_by_parts():
    def force(x):
        return jax.pure_callback(np.sin, x, x[::-1], vmap_method="expand_dims")

    by_parts, by_curl = (
        vem.solve(vem.Stokes(1.0, WALLS, f), space_of("voronoi"))
        for f in (force, lambda x: jnp.sin(x[::-1]))
    )
    assert relative(by_parts.dofs, by_curl.dofs) < 1e-6


def test_the_load_has_its_derivatives():
    mesh = mesh_of("voronoi")

    def energy(numbers):
        def force(x):
            gradient = GRADIENTS["sines"](x) + UP * jnp.tanh((x[2] - 0.5) / 0.03)
            return numbers[0] * gradient + numbers[1] * ROTATIONAL["cubic"](x)

        space = vem.Space(mesh.with_points(mesh.points * jnp.array([1, 1, numbers[2]])))
        return h1_norm(vem.solve(vem.Stokes(1.0, WALLS, force), space, tolerance=1e-12))

    value, slopes = jax.value_and_grad(energy)(jnp.array([100.0, 1, 1]))
    taller, lower = (energy(jnp.array([0.0, 1, 1 + step])) for step in (1e-4, -1e-4))
    assert abs(slopes[0]) < 1e-9 * value
    assert list(slopes[1:]) == approx([value, (taller - lower) / 2e-4], rel=1e-5)


def test_an_infinite_slope_in_the_force_leaves_its_derivative_finite():
    def energy(amplitude):
        flow = vem.Stokes(1.0, WALLS, lambda x: amplitude.sum() * ROTATIONAL["root"](x))
        return h1_norm(vem.solve(flow, space_of("voronoi")))

    value, slopes = jax.value_and_grad(energy)(jnp.full(4, 0.25))
    assert slopes == pytest.approx(np.full(4, value), rel=1e-7)


FLUIDS = {"water": (1e-3, 1000.0), "air": (1.8e-5, 1.2)}
SIDE = 0.1


@cache
def duct():
    return vem.Space(mesh_of("cubes").with_points(mesh_of("cubes").points * [2 * SIDE, SIDE, SIDE]))


def duct_flow(fluid, inflow, outlet, level=0.0, gravity=0.0, layers=0.0):
    """The density falls with height by the fraction ``layers``, and the outlet is hydrostatic."""
    viscosity, density = FLUIDS[fluid]

    def head(x):
        return level - gravity * density * (x[2] - layers * SIDE * jnp.exp(-x[2] / SIDE))

    def force(x):
        return -gravity * density * (1 + layers * jnp.exp(-x[2] / SIDE)) * UP

    boundary = {"xmin": vem.Inflow(inflow * SIDE**2), "xmax": outlet(head), **WALLS}
    return vem.NavierStokes(viscosity, boundary, force, density=density)


def steady(flow):
    solution = vem.solve(flow, duct())
    return solution, solution.report


def in_time(flow):
    run = vem.evolve(flow, duct(), np.linspace(0, 20, 13))
    return run.final, run.report


@pytest.mark.parametrize("driver", [steady, in_time])
@pytest.mark.parametrize(("fluid", "inflow"), [("water", 1e-4), ("air", 1e-4), ("air", 0.01)])
def test_an_atmosphere_and_gravity_change_nothing_but_the_pressure(driver, fluid, inflow, caplog):
    plain, work = driver(duct_flow(fluid, inflow, vem.Outflow))
    for data in (101325.0, 0.0, 0.0), (0.0, 9.81, 0.0), (101325.0, 9.81, 0.02):
        solution, report = driver(duct_flow(fluid, inflow, vem.Outflow, *data))
        assert abs(solution.outputs.nodes - plain.outputs.nodes).max() < 1e-5 * inflow
        assert report.linear_iterations == approx(work.linear_iterations, rel=0.1)
        level, gravity, layers = data
        weight = gravity * FLUIDS[fluid][1] * 2 * SIDE**3 * (1 + layers * (1 - 1 / np.e))
        total = sum(map(solution.force, ["xmin", "xmax", "ymin", "ymax", "zmin", "zmax"]))
        assert total[2] == approx(-weight, rel=1e-6, abs=1e-9)
        if not gravity:
            rise = solution.mean_pressure("xmin") - plain.mean_pressure("xmin")
            assert rise == approx(level, abs=1e-9)
    assert "hydrostatic" not in caplog.text


def test_a_windkessels_level_changes_nothing_but_the_pressure():
    def run(level):
        outlet = vem.Windkessel(1e5, 1e-6, 1e7, pressure=level)
        boundary = {"xmin": vem.Inflow(1e-4 * SIDE**2), "xmax": outlet, **WALLS}
        return in_time(vem.Stokes(1e-3, boundary, density=1000.0))

    (plain, work), (raised, report) = run(0.0), run(101325.0)
    assert abs(raised.outputs.nodes - plain.outputs.nodes).max() < 1e-9
    assert report.linear_iterations == approx(work.linear_iterations, rel=0.1)
    assert raised.mean_pressure("xmax") - plain.mean_pressure("xmax") == approx(101325, abs=1e-6)


def test_a_head_across_an_opening_of_uniform_pressure_is_reported(caplog):
    def says_so(inflow, gravity):
        caplog.clear()
        mesh = vem.cube_mesh(3, ((0, 0, 0), (2 * SIDE, SIDE, SIDE)))
        boundary = {"xmin": vem.Inflow(inflow * SIDE**2), "xmax": vem.Outflow(101325.0), **WALLS}
        discretise(vem.NavierStokes(1e-3, boundary, gravity, density=1000.0), vem.Space(mesh))
        return "hydrostatic head across the opening 'xmax' is about 9.8e+02" in caplog.text

    assert says_so(0.01, (0, 0, -9810))
    assert not says_so(10.0, (0, 0, -9810)) and not caplog.text
    assert not says_so(0.01, (9810, 0, 0)) and not caplog.text
