import csv

import jax.numpy as jnp
import numpy as np
import pytest

import jaxvem as vem
from tests.flows import approx, cavity, mesh_of, relative, space_of
from tests.lowering import compilations
from tests.manufactured import example_1, example_2


def test_example_2_converges_at_second_order_in_a_few_steps():
    flow, velocity, pressure = example_2()
    errors = []
    for space in space_of("cubes"), vem.Space(vem.cube_mesh(6)):
        solution = vem.solve(flow, space)
        assert solution.report.newton_steps <= 6 and solution.report.linear_iterations < 30
        errors.append(solution.errors(velocity, pressure))
    assert np.log2(errors[0].velocity_h1 / errors[1].velocity_h1) > 1.9
    assert np.log2(errors[0].pressure_l2 / errors[1].pressure_l2) > 1.5


def test_example_1_against_the_reference_model(shared):
    with open(shared / "reference" / "example1_errors.csv") as file:
        row = next(csv.DictReader(file))
    flow, velocity, pressure = example_1()
    errors = vem.solve(flow, space_of("cubes")).errors(velocity, pressure)
    assert float(row["best_h1"]) < errors.velocity_h1 < 1.1 * float(row["velocity_h1"])
    assert errors.pressure_l2 < 1.25 * float(row["pressure_l2"])


def test_reynolds_1000_converges_from_rest_and_a_start_saves_steps():
    space = space_of("cubes")
    cold = vem.solve(cavity(1e-3), space)
    warm = vem.solve(cavity(1.01e-3), space, initial=cold)
    again = vem.solve(cavity(1e-3), space, initial=cold)
    assert again.report.newton_steps <= 1 < warm.report.newton_steps < cold.report.newton_steps
    assert relative(warm.dofs, vem.solve(cavity(1.01e-3), space).dofs) < 1e-7


def test_a_fluid_at_rest_takes_no_step():
    solution = vem.solve(vem.NavierStokes(1.0, {"*": vem.NoSlip()}), space_of("cubes"))
    assert solution.report.converged and solution.report.newton_steps == 0
    assert not solution.dofs.any()


@pytest.mark.parametrize("box", [(1, 1, 0.01), (1, 0.01, 0.01), (30, 1, 1)])
def test_stretched_cells_converge(box):
    space = vem.Space(vem.cube_mesh(3, box=((0, 0, 0), box)))
    flow = vem.Stokes(
        1.0, {"xmin": vem.Traction((1, 0, 0)), "xmax": vem.Traction((0, 0, 0)), "*": vem.NoSlip()}
    )
    solution = vem.solve(flow, space)
    assert solution.report.linear_iterations <= 80
    assert solution.flux("xmax") == approx(-solution.flux("xmin"), rel=1e-12)


def test_new_values_functions_and_points_compile_no_solver_kernel():
    def compiled(viscosity, force, speed, mesh):
        with compilations() as names:
            flow = vem.NavierStokes(viscosity, cavity(1, speed=speed).boundary, force)
            vem.solve(flow, vem.Space(mesh))
        return names

    mesh = mesh_of("cubes")
    compiled(1.0, lambda x: 2 * jnp.sin(x), 1.0, mesh)
    moved = mesh.with_points(mesh.points * [1, 2, 1])
    assert compiled(np.linspace(1, 2, 27), lambda x: 2 * jnp.sin(x), 3, moved) == []
    assert {*compiled(0.5, lambda x: jnp.tanh(x[::-1]), 1.0, mesh)} == {"jit(jaxvem_split_force)"}


def test_outflow_is_stable_on_cells_with_many_nodes():
    space = vem.Space(vem.voronoi_mesh(40, lloyd=5).triangulated())
    boundary = {"xmin": vem.Outflow(1.0), "xmax": vem.Outflow(), "*": vem.NoSlip()}
    solution = vem.solve(vem.Stokes(1.0, boundary), space)
    assert solution.report.linear_iterations < 35
    assert solution.flux("xmax") == pytest.approx(2 / 56.908, rel=0.03)
    assert abs(sum(map(solution.force, space.mesh.boundary_names))).max() < 1e-8
