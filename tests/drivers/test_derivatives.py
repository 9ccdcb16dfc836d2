"""These tests check derivatives through the solver against central differences and exact laws."""

import re

import jax
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.drivers import root
from tests.flows import approx, cavity, mesh_of, space_of
from tests.manufactured import example_3

# JAX raises a ValueError in place of its run-time error once a function has run before.
RUN_TIME_ERRORS = (RuntimeError, ValueError)


def drag(viscosity, speed=1.0, **options):
    return vem.solve(cavity(viscosity, speed=speed), space_of("cubes"), **options).force("zmin")[0]


def test_drag_at_reynolds_100_under_jit_and_vmap(monkeypatch):
    monkeypatch.setattr(root, "_batches_well", lambda *_: True)  # as on an accelerator
    viscosities = np.array([0.01, 0.02])
    values, derivatives = jax.jit(jax.vmap(jax.value_and_grad(drag)))(viscosities)
    for viscosity, value, derivative in zip(viscosities, values, derivatives, strict=True):
        assert value == approx(drag(viscosity), rel=1e-8)
        ahead, behind = (drag(viscosity + h, tolerance=1e-13) for h in (1e-6, -1e-6))
        assert derivative == approx((ahead - behind) / 2e-6, rel=1e-6)


def test_second_derivative():
    curvature = jax.jvp(jax.grad(drag), (0.02,), (1.0,))[1]
    expected = (jax.grad(drag)(0.02 + 1e-5) - jax.grad(drag)(0.02 - 1e-5)) / 2e-5
    assert curvature == approx(expected, rel=1e-5)


def test_a_fluid_at_rest_has_a_gradient():
    derivative = jax.grad(drag, argnums=(0, 1))(0.1, 0.0)
    assert derivative[0] == 0
    assert derivative[1] == approx((drag(0.1, 1e-4) - drag(0.1, -1e-4)) / 2e-4, rel=1e-6)


def test_a_failed_adjoint_solve_is_reported():
    # Newton's many steps converge with few iterations each; the adjoint's one solve cannot.
    solver = vem.Iterative(max_iterations=3)
    assert drag(0.5, solver=solver) == approx(drag(0.5))
    with pytest.raises(RUN_TIME_ERRORS, match="adjoint solve did not converge"):
        jax.block_until_ready(jax.grad(lambda v: drag(v, solver=solver))(0.5))


def test_failures_under_jit_raise_at_run_time():
    run = jax.jit(drag)
    with pytest.raises(RUN_TIME_ERRORS, match="viscosity must be finite and positive"):
        jax.block_until_ready(run(-1.0))
    assert run(0.5) == approx(drag(0.5))
    with pytest.raises(RUN_TIME_ERRORS, match="viscosity must be finite and positive"):
        jax.block_until_ready(run(-1.0))


def test_moving_seeds_and_scaling_follow_exact_laws():
    mesh, flow = mesh_of("voronoi"), example_3(2).flow

    def dissipation(seeds, size):
        moved = mesh.with_seeds(seeds)
        space = vem.Space(moved.with_points(size * moved.points))
        return vem.solve(flow, space, tolerance=1e-12).dissipation()

    value, (by_seeds, by_size) = jax.value_and_grad(dissipation, (0, 1))(mesh.seeds, 1.0)
    assert np.abs(by_seeds).max() < 1e-8 * value
    assert by_size == approx(5 * value, rel=1e-8)  # ∇u is linear, in three dimensions


def test_traced_geometry_that_is_broken_is_reported():
    mesh = mesh_of("cubes")

    def dissipation(points):
        return vem.solve(cavity(1.0), vem.Space(mesh.with_points(points))).dissipation()

    warped = mesh.points + 0.05 * (np.arange(64) == 21)[:, None]
    with pytest.raises(RUN_TIME_ERRORS, match="warped"):
        jax.block_until_ready(jax.jit(dissipation)(warped))


def test_the_whole_solve_exports_for_cuda_without_callbacks():
    mesh = vem.cube_mesh(6)

    def run(points, viscosity):
        solution = vem.solve(cavity(viscosity), vem.Space(mesh.with_points(points)), throw=False)
        return solution.dofs, jax.tree.leaves(solution.report)

    text = jax.export.export(jax.jit(run), platforms=["cuda"])(mesh.points, 0.1).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert "stablehlo.while" in text and any(name.startswith("cusolver") for name in calls)
    assert not [name for name in calls if "callback" in name or "lapack" in name]


@pytest.mark.parametrize("depth", [1, 0.05])  # the second has patches, in single precision
def test_no_product_on_a_gpu_has_fewer_bits_than_single_precision(depth):
    space = vem.Space(vem.cube_mesh(6, box=((0, 0, 0), (1, 1, depth))))

    def dissipation(viscosity):
        return vem.solve(cavity(viscosity), space, throw=False).dissipation()

    traced = jax.jit(jax.value_and_grad(dissipation)).trace(0.1)
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    single = [line for line in lines if "dot_general" in line and "xf32>" in line]
    assert len(single) > 20 and all("HIGHEST, HIGHEST" in line for line in single)
