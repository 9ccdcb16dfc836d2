"""These tests compare flows that have added terms with exact solutions."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_bvp

import jaxvem as vem
from jaxvem.mesh.names import Regions
from tests.flows import PROBES, approx, relative, space_of

AXIS = np.array([0, 0, 1.0])
TARGET = 5e-3


def channel(cells=10):
    """Return the space of a channel between walls at z = 0 and 1, and points across it."""
    mesh = vem.cube_mesh((1, 1, cells), ((0, 0, 0), (1 / cells, 1 / cells, 1)), periodic="xy")
    heights = np.linspace(0.02, 0.98, 25)
    return vem.Space(mesh), np.column_stack([0 * heights + 0.03, 0 * heights + 0.06, heights])


def ekman_spiral(z, depth):
    """Return the velocity, relative to the frame, under a geostrophic flow of 1 along x."""
    decay = jnp.exp(-z / depth)
    return jnp.array([1 - decay * jnp.cos(z / depth), decay * jnp.sin(z / depth), 0])


def test_an_ekman_layer_in_a_rotating_frame():
    density, viscosity, omega, centre = 2.0, 0.5, 4.0, np.array([0.3, -0.2, 0])
    depth, points = np.sqrt(viscosity / density / omega), PROBES * (0.8, 0.8, 1)

    def absolute(x):
        return omega * jnp.cross(AXIS, x - centre) + ekman_spiral(x[2], depth)

    space = vem.Space(vem.cube_mesh((3, 3, 14), ((0, 0, 0), (0.8, 0.8, 1))))
    terms, boundary = [vem.Rotation(omega * AXIS, centre)], {"*": vem.Velocity(absolute)}
    solution = vem.solve(vem.NavierStokes(viscosity, boundary, density=density, terms=terms), space)
    assert abs(solution.velocity(points) - jax.vmap(absolute)(points)).max() < TARGET
    # The pressure's mean gradient is the centrifugal one, less the geostrophic 2ρ ω along y.
    expected = density * omega**2 * (0.4 - centre[1]) - 2 * density * omega
    rise = solution.mean_pressure("ymax") - solution.mean_pressure("ymin")
    moment = solution.integrate(lambda x, u, grad_u, p: p * (x[1] - 0.4)) / (0.8**4 / 12)
    assert moment == approx(expected, rel=TARGET) and rise / 0.8 == approx(expected, rel=TARGET)


def test_an_ekman_layer_in_relative_velocities_and_an_anisotropic_resistance():
    (space, points), omega, depth = channel(16), 16.0, 0.25

    def solve(matrix, force, top):
        boundary = {"zmin": vem.NoSlip(), "zmax": vem.Velocity(top)}
        flow = vem.Stokes(1.0, boundary, force, terms=[vem.BodyForce(lambda at: -matrix @ at.u)])
        return vem.solve(flow, space)

    coriolis = 2 * omega * np.cross(np.eye(3), AXIS)
    layer = solve(coriolis, (0, 2 * omega, 0), np.asarray(ekman_spiral(1.0, depth)))
    expected = jax.vmap(ekman_spiral, (0, None))(points[:, 2], depth)
    assert relative(layer.velocity(points), expected) < TARGET
    # Along each principal direction of a resistance, the profile is Brinkman's.
    axes, values = np.array([[0.8, 0.6, 0], [-0.6, 0.8, 0]]), np.array([60.0, 3.0])
    porous = solve(axes.T * values @ axes + 500 * np.outer(AXIS, AXIS), (1, 0, 0), (0, 0, 0))
    profiles = 1 - np.cosh(np.sqrt(values) * (points[:, 2:] - 0.5)) / np.cosh(np.sqrt(values) / 2)
    assert relative(porous.velocity(points), profiles * axes[:, 0] / values @ axes) < TARGET
    assert layer.report.newton_steps <= 2 >= porous.report.newton_steps  # since they are linear
    assert porous.dissipation() == approx(porous.integrate(lambda x, u, *_: u[0]), rel=1e-4)


@pytest.mark.parametrize("darcy", [0.0, 5.0])
def test_forchheimer_flow_in_a_channel(darcy):
    (space, points), force, beta = channel(16), 100.0, 30.0

    def drag(at):
        return force * np.eye(3)[0] - (darcy + beta * jnp.linalg.norm(at.u)) * at.u

    def slopes(z, state):
        return np.stack([state[1], (darcy + beta * abs(state[0])) * state[0] - force])

    z = np.linspace(0, 1, 100)
    exact = solve_bvp(slopes, lambda a, b: [a[0], b[0]], z, np.ones((2, 100)), tol=1e-7)
    solution = vem.solve(vem.Stokes(1.0, {"*": vem.NoSlip()}, terms=[vem.BodyForce(drag)]), space)
    assert exact.success
    assert relative(solution.velocity(points)[:, 0], exact.sol(points[:, 2])[0]) < TARGET


def test_a_quadratic_drag_alone_can_balance_a_force_in_a_periodic_box():
    space = vem.Space(vem.cube_mesh(2, periodic="xyz"))
    drag = vem.BodyForce(lambda at: -2 * jnp.linalg.norm(at.u) * at.u)
    solution = vem.solve(vem.Stokes(1.0, {}, (0, 30, 40), terms=[drag]), space)
    assert relative(solution.velocity(PROBES), np.array([0, 3.0, 4.0])) < 1e-8


def test_a_rigid_rotation_in_a_closed_box_is_exact():
    omega, centre, density = np.array([3.0, -4.0, 12.0]), np.array([0.4, 0.7, 0.2]), 1.5

    def rigid(x):
        return jnp.cross(omega, x - centre)

    terms, boundary = [vem.Rotation(omega, centre)], {"*": vem.Velocity(rigid)}
    solution = vem.solve(
        vem.NavierStokes(0.2, boundary, density=density, terms=terms), space_of("voronoi")
    )
    assert relative(solution.velocity(PROBES), jax.vmap(rigid)(PROBES)) < 1e-9

    def moments(x, u, grad_u, p):
        return jnp.outer(jnp.array([p, density * (rigid(x) ** 2).sum() / 2]), x - 0.5)

    assert relative(*solution.integrate(moments)) < 1e-8


def test_couette_flow_between_cylinders_is_the_same_with_a_turning_zone():
    box = vem.cube_mesh((6, 10, 1), ((1, 0, 0), (2, np.pi / 4, 0.15)), periodic="z")
    radius, angle, z = box.points.T
    mesh = box.with_points(np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z]))
    inner = np.flatnonzero(box.cell_centroids[:, 0] < 1.5)
    space = vem.Space(replace(mesh, regions=Regions.of({"rotor": inner})))

    def couette(x):
        return (4 / (x[:2] ** 2).sum() - 1) * jnp.cross(AXIS, x)

    def solve(*terms):
        return vem.solve(vem.NavierStokes(0.1, {"*": vem.Velocity(couette)}, terms=terms), space)

    still, turning = solve(), solve(vem.Rotation(3 * AXIS, region="rotor"))
    points = mesh.cell_centroids
    assert relative(turning.velocity(points), jax.vmap(couette)(points)) < TARGET
    assert relative(turning.velocity(points), still.velocity(points)) < TARGET / 10
    assert relative(turning.pressure(points), still.pressure(points)) < TARGET
    assert turning.torque("xmin")[2] == approx(still.torque("xmin")[2], rel=TARGET)


def test_a_turning_zone_acts_in_its_own_cells_alone():
    """A uniform stream is steady in a turning zone only if a force cancels ρ ω × u there."""
    mesh, stream, omega = vem.cube_mesh(3), np.array([1.0, 2.0, 0.5]), np.array([1.0, 0, 5.0])
    zone = mesh.cell_centroids[:, 0] < 0.4
    space = vem.Space(replace(mesh, regions=Regions.of({"zone": np.flatnonzero(zone)})))
    force, terms = 3 * zone[:, None] * np.cross(omega, stream), [vem.Rotation(omega, region="zone")]
    flows = (
        vem.Stokes(1.0, {"*": vem.Velocity(stream)}, f, density=3, terms=terms)
        for f in (force, 0 * force)
    )
    balanced, free = (vem.solve(flow, space).velocity(PROBES) for flow in flows)
    assert relative(balanced, stream) < 1e-9 and relative(free, stream) > 1e-3


def test_a_stress_gives_the_developed_flow_of_its_fluid_up_to_the_outlet():
    fluid, space = vem.Carreau(1.0, 0.1, 1.0, 0.4), space_of("cubes")
    boundary = {"xmin": vem.Outflow(12.0), "xmax": vem.Outflow(), "*": vem.NoSlip()}

    def stress(at):
        strain = at.grad_u + at.grad_u.T
        return (fluid(jnp.sqrt((strain**2).sum() / 2)) - 0.3) * strain

    built_in = vem.solve(vem.Stokes(fluid, boundary), space)
    added = vem.solve(vem.Stokes(0.3, boundary, terms=[vem.Stress(stress)]), space)
    assert relative(added.velocity(PROBES), built_in.velocity(PROBES)) < TARGET
    assert relative(added.wall_shear("ymin"), built_in.wall_shear("ymin")) < TARGET
    assert added.dissipation() == approx(built_in.dissipation(), rel=TARGET)


def test_the_gradient_part_of_a_body_force_drives_no_flow():
    def force(at):
        return jax.grad(lambda x: 1e3 * jnp.sin(3 * x[0]) * jnp.exp(x[2]))(at.x) - at.u

    flow = vem.Stokes(1.0, {"*": vem.NoSlip()}, terms=[vem.BodyForce(force)])
    assert abs(vem.solve(flow, space_of("voronoi")).velocity(PROBES)).max() < 1e-8


def test_a_uniform_flow_turns_and_decays_in_time():
    """The force -(c + 2ω ×) u gives an inertial oscillation, whose damping c grows in time."""
    space, times = vem.Space(vem.cube_mesh(2, periodic="xyz")), np.linspace(0, 1, 81)

    def flow(t):
        force = vem.BodyForce(lambda at: -2 * t * at.u - 4 * jnp.cross(AXIS, at.u))
        return vem.Stokes(1.0, {}, density=2.0, terms=[force])

    run = vem.evolve(flow, space, times, initial=(1.0, 0, 0))
    expected = np.exp(-0.5) * np.array([np.cos(2), -np.sin(2), 0])
    assert relative(run.final.velocity(PROBES), expected) < 1e-3
