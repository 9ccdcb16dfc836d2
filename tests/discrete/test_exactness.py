"""These tests check that flows in the discrete space are reproduced to round-off."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxvem as vem
from tests.flows import PROBES, ROTATION, approx, h1_norm, mesh_of, relative, space_of
from tests.manufactured import example_1, example_3, manufactured


@pytest.mark.parametrize(
    ("name", "degree"), [("cubes", 2), ("voronoi", 2), ("non-convex", 3), ("tetrahedra", 4)]
)
def test_example_3_is_exact(name, degree):
    flow, velocity, pressure = example_3(degree)
    solution = vem.solve(flow, space_of(name, degree), solver=vem.Direct())
    assert solution.errors(velocity, pressure).velocity_h1 < 1e-10


@pytest.mark.parametrize("name", ["cubes", "voronoi"])
def test_default_solver_agrees_with_direct_and_conserves_mass(name):
    flow = example_1().flow
    direct = vem.solve(flow, space_of(name), solver=vem.Direct())
    solution = vem.solve(flow, space_of(name))
    assert relative(solution.dofs, direct.dofs) < 1e-8
    assert solution.report.converged and solution.report.residual <= 1e-10
    assert solution.divergence_norm() < 1e-11 * h1_norm(solution)


def test_divergence_norm_comes_from_the_dofs():
    flow, space = example_1().flow, space_of("cubes")
    rough = vem.solve(
        flow, space, throw=False, solver=vem.Iterative(max_iterations=1, max_newton_steps=1)
    )
    by_quadrature = jnp.sqrt(rough.integrate(lambda x, u, grad_u, p: jnp.trace(grad_u) ** 2))
    assert by_quadrature > 1e-3
    assert rough.divergence_norm() == approx(by_quadrature)


def test_linear_navier_stokes_flow_is_exact_with_its_pressure_and_forces():
    matrix = np.array([[1.0, 2, 0], [0.5, -3, 1], [1, 1, 2]])
    slope = np.array([1.0, -2, 3])
    flow, velocity, pressure = manufactured(lambda x: matrix @ x, lambda x: slope @ (x - 0.5), True)
    solution = vem.solve(flow, space_of("voronoi"), tolerance=1e-12)
    assert max(solution.errors(velocity, pressure)) < 1e-9
    assert relative(solution.velocity(PROBES), PROBES @ matrix.T) < 1e-10
    assert relative(solution.velocity_gradient(PROBES[0]), matrix) < 1e-9
    assert relative(solution.pressure(PROBES), (PROBES - 0.5) @ slope) < 1e-9
    strain = (matrix + matrix.T) / 2
    assert solution.dissipation() == approx((strain**2).sum())
    assert solution.flux("ymax") == approx(matrix[1] @ [0.5, 1, 0.5])
    assert relative(solution.force("zmax"), np.array([0, 0, 1.5]) - strain[2]) < 1e-9


def test_poiseuille_flow_between_outflows_and_symmetry_walls_on_a_rotated_mesh():
    mesh = mesh_of("voronoi")
    space = vem.Space(mesh.with_points(mesh.points @ ROTATION.T))
    boundary = {"xmin": vem.Outflow(3.0), "xmax": vem.Outflow(1.0), "zmin": vem.NoSlip()}
    solution = vem.solve(
        vem.Stokes(0.25, {**boundary, "*": vem.Symmetry()}), space, tolerance=1e-12
    )

    def velocity(x):
        z = x @ ROTATION[:, 2]
        return 4 * z * (2 - z) * ROTATION[:, 0]

    assert max(solution.errors(velocity, lambda x: 3 - 2 * x @ ROTATION[:, 0])) < 1e-9
    assert solution.flux("xmax") == approx(8 / 3)
    assert abs(solution.flux("xmin") + solution.flux("xmax")) < 1e-12
    assert relative(solution.force("zmin"), ROTATION @ [2, 0, -2]) < 1e-9
    assert relative(solution.force("ymax"), ROTATION @ [0, 2, 0]) < 1e-9


def test_viscosity_and_resistance_that_vary_in_space():
    def viscosity(x):
        return 1 + x[0] + 2 * x[2]

    def resistance(x):
        return 30 * x[1]

    def velocity(x):
        return jnp.array([x[2], 0, 0])

    def force(x):
        return resistance(x) * velocity(x) - jnp.array([2, 0, 1])

    # The traction on x = 1, with zero pressure, has only the shear ν.
    boundary = {
        "xmax": vem.Traction(lambda x: jnp.array([0, 0, viscosity(x)])),
        "*": vem.Velocity(velocity),
    }
    solution = vem.solve(vem.Stokes(viscosity, boundary, force, resistance), space_of("cubes"))
    assert max(solution.errors(velocity, 0.0)) < 1e-8
    assert solution.dissipation() == approx(2.5 + 5)


def test_layers_of_very_different_viscosity_share_one_shear_stress():
    space = space_of("cubes")
    layers = np.array([1.0, 1e4, 1e-2])
    heights, speeds = np.linspace(0, 1, 4), np.r_[0, np.cumsum(1 / layers)] / 3

    def velocity(x):
        return jnp.array([jnp.interp(x[2], heights, speeds), 0, 0])

    viscosity = layers[(3 * space.mesh.cell_centroids[:, 2]).astype(int)]
    solution = vem.solve(vem.Stokes(viscosity, {"*": vem.Velocity(velocity)}), space)
    assert solution.errors(velocity, 0.0).velocity_l2 < 1e-7
    assert solution.force("zmin")[0] == approx(1, rel=1e-6)


def test_each_closed_component_has_its_own_mean_pressure():
    cube = vem.cube_mesh(2)
    topology = cube.topology
    loops = np.reshape(topology.face_vertices, (-1, 4))[topology.cell_faces].reshape(8, 6, 4)
    points = np.vstack([cube.points, 2 * cube.points + [3, 0, 0]])
    mesh = vem.Mesh.from_cells(points, np.vstack([loops, loops + 27]).tolist())
    solution = vem.solve(vem.Stokes(1.0, {"*": vem.NoSlip()}, force=(0, 0, -1)), vem.Space(mesh))
    np.testing.assert_allclose(
        solution.pressure([[0.3, 0.3, 0.1], [4.1, 0.3, 0.1]]), [0.4, 0.9], rtol=1e-8
    )
