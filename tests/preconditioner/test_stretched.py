"""Stretched cells: the element does not lock, and the patches solve what the smoother cannot."""

import logging
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.discrete.discretise import discretise
from jaxvem.preconditioner import plan
from tests.channels import channel_flow, graded, tensor_mesh, uniform, voronoi_layers
from tests.flows import approx, relative, space_of
from tests.manufactured import manufactured, sine_pressure, vortex


def thin_space(depth):
    return vem.Space(vem.cube_mesh(5, box=((0, 0, 0), (1, 1, depth))))


@cache
def layered_space():
    """Round cells above a boundary layer, made by moving the points of cubes."""
    return vem.Space(
        tensor_mesh(uniform(3), uniform(3), np.r_[0.5 * graded(5, 1e-3), 0.625, 0.75, 0.875, 1])
    )


def mean_errors(velocity, depth):
    flow, velocity, pressure = manufactured(velocity, sine_pressure)
    errors = vem.solve(flow, thin_space(depth)).errors(velocity, pressure)
    return errors.velocity_h1 / np.sqrt(depth), errors.velocity_l2 / np.sqrt(depth)


def planar(x):
    return vortex(x * jnp.array([1, 1, 0])) * jnp.array([1, -1, 0])


@pytest.mark.parametrize("velocity", [vortex, planar])
def test_flat_cells_do_not_lock(velocity):
    assert mean_errors(velocity, 0.003)[0] < 2 * mean_errors(velocity, 1)[0]


def test_a_load_excites_no_hourglass_mode_in_a_lubrication_flow():
    depth = 0.003

    def velocity(x):
        phase, height = 3 * x[0] - 2 * x[1], 1.5 * x[2] / depth
        along, across = jnp.cos(phase) * jnp.sin(2 * height), jnp.sin(phase) * jnp.sin(height) ** 2
        return jnp.array([along, 0, 2 * depth * across])

    h1, l2 = mean_errors(velocity, depth)
    assert h1 * depth < 0.1 and l2 < 0.3


def test_layers_converge_to_the_direct_solution_with_a_true_gradient():
    space = layered_space()

    def dissipation(viscosity, **options):
        flow = channel_flow(space.mesh, viscosity, vem.NavierStokes)
        solution = vem.solve(flow, space, **options)
        return solution.dissipation(), solution

    (_, solution), slope = jax.value_and_grad(dissipation, has_aux=True)(0.05)
    report = solution.report
    assert (
        3 * report.newton_steps < report.linear_iterations < 20 * report.newton_steps
        and report.strength == 0
    )
    assert relative(solution.dofs, dissipation(0.05, solver=vem.Direct())[1].dofs) < 1e-6
    difference = (dissipation(0.05 + 1e-5)[0] - dissipation(0.05 - 1e-5)[0]) / 2e-5
    assert slope == approx(difference, rel=1e-5)


def test_only_the_stretched_cells_are_in_a_patch():
    planes = np.r_[0, 0.002, uniform(8)[1:]]
    mesh = tensor_mesh(planes, planes, planes)
    chosen = plan.cell_shapes(mesh).aspects > plan.STRETCHED
    space = vem.Space(mesh)
    made = plan.plan_preconditioner(space, discretise(channel_flow(mesh), space).marks, 0, None)
    assert chosen.sum() == 9**3 - 8**3 - 1 and not made.structure.exact
    assert made.replicated.smoothing == 6  # as on cubes
    assert len(made.sharded.patches.subset.cells) == chosen.sum()
    assert len(made.sharded.patches.surroundings.cells) == 9**3 - 7**3


@pytest.mark.parametrize(("lloyd", "steps"), [(0, 9), (1, 6)])
def test_the_slivers_of_many_random_seeds_get_more_smoothing(lloyd, steps):
    shapes = plan.cell_shapes(vem.voronoi_mesh(5000, lloyd))
    every, slender = shapes.aspects > 0, shapes.aspects > 4
    assert shapes.smoothing_steps(2, every, in_patches=~every) == steps
    assert shapes.smoothing_steps(2, every, in_patches=slender) == 6


def test_layers_of_voronoi_cells_at_degree_3_in_the_full_scheme():
    mesh = voronoi_layers(5, 5, 1e-3)
    solution = vem.solve(channel_flow(mesh), vem.Space(mesh, 3, reduced=False), tolerance=1e-8)
    assert solution.report.linear_iterations <= 60
    assert solution.flux("xmax") == approx(1.0, rel=1e-8)


def test_patches_are_cut_to_a_budget(monkeypatch):
    mesh = vem.cube_mesh((30, 2, 2), box=((0, 0, 0), (1, 0.1, 0.004)))
    space, flow = vem.Space(mesh), channel_flow(mesh)
    monkeypatch.setattr(plan, "STRENGTHS", (plan.STRENGTHS[0]._replace(flops=1),))
    made = plan.plan_preconditioner(space, discretise(flow, space).marks, 0, None)
    colours, seats = made.sharded.patches.blocks.leaves.shape[:2]
    assert colours > 1 and colours * seats >= 4
    solution = vem.solve(flow, space)
    assert 3 < solution.report.linear_iterations < 50
    assert relative(solution.dofs, vem.solve(flow, space, solver=vem.Direct()).dofs) < 1e-6


def test_a_stalled_solve_strengthens_itself_or_says_how(monkeypatch, caplog):
    space, blind = layered_space(), plan.STRENGTHS[0]._replace(aspect=np.inf)
    monkeypatch.setattr(plan, "STRENGTHS", (blind, *plan.STRENGTHS[1:]))
    flow = channel_flow(space.mesh)

    def dissipation(viscosity):
        solution = vem.solve(channel_flow(space.mesh, viscosity), space)
        return solution.dissipation(), solution.report

    with caplog.at_level(logging.WARNING, "jaxvem"):
        (value, report), slope = jax.value_and_grad(dissipation, has_aux=True)(1.0)
    assert slope == approx(value, rel=1e-6)  # the attempt that failed has no say in it
    assert (report.converged, report.strength, report.stalls) == (True, 1, 1)
    assert report.linear_iterations < 150 and "more sweeps and larger patches" in caplog.text
    with pytest.raises((RuntimeError, ValueError), match=r"stalled.*Iterative\(strength=1\)"):
        jax.block_until_ready(jax.jit(lambda space: vem.solve(flow, space).dissipation())(space))


def test_the_last_resort_is_a_factorisation_even_in_a_closed_domain():
    flow = vem.Stokes(1.0, {"zmax": vem.Velocity((1, 0, 0)), "*": vem.NoSlip()})
    factorised = vem.solve(flow, space_of("voronoi"), solver=vem.Iterative(strength=2))
    assert factorised.report.linear_iterations <= 3
    assert relative(factorised.dofs, vem.solve(flow, space_of("voronoi")).dofs) < 1e-8


@pytest.mark.parametrize(("counts", "exact"), [((6, 6, 1), True), ((6, 6, 2), False)])
def test_a_mesh_that_is_one_cell_thick_is_factorised(counts, exact):
    space = vem.Space(vem.cube_mesh(counts, box=((0, 0, 0), counts)))
    walls = discretise(channel_flow(space.mesh), space).marks
    assert plan.plan_preconditioner(space, walls, 0, None).structure.exact == exact


def test_outer_layers_that_do_not_fit_are_left_out_of_the_patches(monkeypatch):
    space, patches_on = layered_space(), plan._patches
    walls = discretise(channel_flow(space.mesh), space).marks
    usual = plan.plan_preconditioner(space, walls, 0, None)
    stretched = plan.cell_shapes(space.mesh).aspects > plan.STRETCHED

    def only_on_stretched_cells(*arguments):
        if arguments[-1].sum() > stretched.sum():
            raise MemoryError
        return patches_on(*arguments)

    monkeypatch.setattr(plan, "_patches", only_on_stretched_cells)
    made = plan.plan_preconditioner(space, walls, 0, None)
    counts = [len(one.sharded.patches.subset.cells) for one in (made, usual)]
    assert counts[0] == stretched.sum() < counts[1]


def test_patches_that_do_not_fit_are_left_out_with_a_warning(monkeypatch, caplog):
    space = layered_space()
    room = plan.estimate_memory(space.mesh.topology, space.scheme) + 1e6
    monkeypatch.setattr(plan, "available_memory", lambda partitions: room)
    walls = discretise(channel_flow(space.mesh), space).marks
    made = plan.plan_preconditioner(space, walls, 0, None)
    assert made.sharded.patches is None and made.sharded.unsmoothed is None
    assert "0.0008 GB are left" in caplog.text
    with pytest.raises(MemoryError, match="patches on 81 cells"):
        plan.plan_preconditioner(space, walls, 2, None)
