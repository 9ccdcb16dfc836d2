import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.shapes import Cylinder
from tests.flows import approx, relative

WALLS = {"*": vem.NoSlip()}


def poiseuille(x):
    return jnp.array([1, 0, 0.5]) * x[1] * (1 - x[1]) / 2


@pytest.mark.parametrize(
    ("mesh", "degree"),
    [
        (lambda: vem.voronoi_mesh(8, lloyd=3, periodic="xz"), 3),
        (lambda: vem.cube_mesh((2, 2, 1), periodic="xz"), 2),  # each cell is its own neighbour
    ],
)
def test_a_force_drives_poiseuille_flow_through_joined_sides(mesh, degree, tmp_path):
    solution = vem.solve(vem.Stokes(1.0, WALLS, (1, 0, 0.5)), vem.Space(mesh(), degree))
    assert solution.errors(poiseuille, 0.0).velocity_h1 < 1e-9
    solution.save(tmp_path / "flow.npz")
    solution.write(tmp_path / "flow.vtu")
    for flow in solution, vem.load(tmp_path / "flow.npz"):
        assert flow.flux("xmax") == approx(1 / 12) and flow.flux("xmin") == approx(-1 / 12)
        assert relative(flow.force("ymin") + flow.force("ymax"), [1, 0, 0.5]) < 1e-9
        assert flow.mesh.topology == solution.mesh.topology


def test_without_a_wall_the_mean_velocity_is_zero():
    def velocity(x):
        return jnp.sin(2 * np.pi * x[1]) * jnp.array([1.0, 0, 0])

    def solve(push, **options):
        flow = vem.Stokes(1.0, {}, lambda x: 4 * np.pi**2 * push * velocity(x) + 3)
        return vem.solve(flow, space, **options)

    space = vem.Space(vem.cube_mesh((2, 12, 2), periodic="xyz"))
    solution = solve(1.0)
    assert abs(solution.integrate(lambda x, u, grad_u, p: u)).max() < 1e-13
    assert solution.errors(velocity, 0.0).velocity_l2 < 0.01 and solution.divergence_norm() < 1e-12
    np.testing.assert_allclose(solve(1.0, solver=vem.Direct()).dofs, solution.dofs, atol=1e-8)
    slope = jax.grad(lambda push: solve(push).dissipation())(1.0)
    assert slope == approx(2 * solution.dissipation(), rel=1e-8)


def test_a_joined_side_takes_no_condition():
    space = vem.Space(vem.cube_mesh((2, 2, 1), periodic="xz"))
    with pytest.raises(ValueError, match="'xmin' is joined to another"):
        vem.solve(vem.Stokes(1.0, {"xmin": vem.Outflow(), **WALLS}), space)
    with pytest.raises(ValueError, match="free to move as a rigid body"):
        vem.solve(vem.Stokes(1.0, {"*": vem.Outflow()}), space)


def test_the_flow_in_a_cut_pipe_has_its_derivative_and_is_saved_whole(tmp_path):
    def pipe(radius):
        return Cylinder((0, 0.5, 0.5), (1, 0, 0), radius)

    def rate(radius):
        space = vem.Space(mesh.with_shapes({"wall": pipe(radius)}))
        solution = vem.solve(vem.Stokes(1.0, WALLS, (1, 0, 0)), space)
        return solution.flux("xmax"), solution

    mesh = vem.cube_mesh((1, 7, 7), ((0, 0, 0), (0.15, 1, 1)), "x").cut(pipe(0.4), "wall")
    (flux, solution), slope = jax.value_and_grad(rate, has_aux=True)(0.4)
    assert flux == approx(np.pi * 0.4**4 / 8, rel=5e-3) and slope == approx(
        4 * flux / 0.4, rel=0.02
    )
    solution.save(tmp_path / "pipe.npz")
    moved = (
        m.with_shapes({"wall": pipe(0.402)}) for m in (mesh, vem.load(tmp_path / "pipe.npz").mesh)
    )
    np.testing.assert_array_equal(*(m.points for m in moved))
