"""These tests compare flows along curved walls with exact ones."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import iv

import jaxvem as vem
from tests.flows import approx
from tests.pipes import BOX, LENGTH, PIPE, RADIUS, cut_pipe, layered_pipe, mapped_pipe

ENDS, SHEAR = {"xmin": vem.Outflow(1.0), "xmax": vem.Outflow()}, RADIUS / 2 / LENGTH


@cache
def pipe(kind):
    is_cut = kind == "cut"
    return vem.Space(
        cut_pipe(400) if is_cut else mapped_pipe(vem.tetra_mesh((3, 4, 4), box=BOX), 0.1)
    )


def flow_rate(friction, radius=RADIUS):
    return np.pi * (radius**4 / 8 + radius**3 / 2 / friction) / LENGTH


def shear_errors(solution):
    """Return the relative error of the wall shear in the mean square, and on the worst face."""
    errors = np.linalg.norm(solution.wall_shear("wall") / SHEAR - np.eye(3)[0], axis=1)
    areas = solution.mesh.face_areas[solution.mesh.faces_named("wall")]
    return np.sqrt(areas @ errors**2 / areas.sum()), errors.max()


@pytest.mark.parametrize("friction", [1.0, 0.1, 0.01])
@pytest.mark.parametrize(("kind", "error"), [("cut", 0.003), ("tetrahedra", 0.015)])
def test_a_slip_pipe_has_its_flow_rate_and_shear_and_does_not_leak(kind, error, friction):
    solution = vem.solve(vem.Stokes(1.0, ENDS | {"wall": vem.Slip(friction)}), pipe(kind))
    assert solution.flux("xmax") == approx(flow_rate(friction), rel=error)
    assert -solution.flux("xmin") == approx(solution.flux("xmax"), rel=1e-13)
    assert solution.flux("wall") == 0 and solution.divergence_norm() < 1e-12
    assert shear_errors(solution)[1] < 0.05
    total = sum(solution.force(name) for name in solution.mesh.boundary_names)
    assert abs(total).max() < 1e-6


def test_the_shear_under_a_layer_thinner_than_the_cells():
    """Brinkman's layer is 1/15 thick, and the cells' own stress gives 13 % too little."""
    flow = vem.Stokes(1.0, ENDS | {"wall": vem.NoSlip()}, resistance=15.0**2)
    mesh, shear = pipe("cut").mesh, vem.solve(flow, pipe("cut")).wall_shear("wall")[:, 0]
    exact = iv(1, 15 * RADIUS) / iv(0, 15 * RADIUS) / 15 / LENGTH
    mean = np.average(shear, weights=mesh.face_areas[mesh.faces_named("wall")])
    assert mean == approx(exact, rel=0.02)


@pytest.mark.parametrize(("kind", "limits"), [("cut", (0.01, 0.05)), ("tetrahedra", (0.04, 0.08))])
def test_the_shear_of_a_round_pipe_has_no_speckle(kind, limits, tmp_path):
    vem.solve(vem.Stokes(1.0, ENDS | {"wall": vem.NoSlip()}), pipe(kind)).save(tmp_path / "s.npz")
    assert np.less(shear_errors(vem.load(tmp_path / "s.npz")), limits).all()


def test_cells_thinner_than_the_gap_to_the_wall_slip_along_their_facets():
    mesh = layered_pipe(length=1)
    flow = vem.Stokes(1.0, ENDS | {"wall": vem.Slip(0.1)})
    solution = vem.solve(flow, vem.Space(mesh), solver=vem.Direct(), tolerance=1e-6)
    end, wall = (mesh.face_areas[mesh.faces_named(name)].sum() for name in ("xmin", "wall"))
    assert solution.flux("xmax") == approx(end**2 * (10 / wall + 1 / 8 / np.pi / LENGTH), rel=1e-3)


def test_a_round_pipe_without_friction_leaves_its_flow_free():
    with pytest.raises(ValueError, match="rigid"):
        vem.solve(vem.Stokes(1.0, ENDS | {"wall": vem.Slip()}), pipe("cut"))


def test_a_flow_that_turns_along_a_slip_wall_is_assembled_at_degree_3():
    """A uniform couple turns the fluid almost rigidly, against a weak friction."""
    mesh = vem.cube_mesh((1, 4, 4), ((0, -0.5, -0.5), (0.2, 0.5, 0.5))).cut(PIPE, "wall")
    boundary = {"wall": vem.Slip(0.01), "*": vem.Symmetry()}
    flow = vem.Stokes(1.0, boundary, lambda x: jnp.array([0, -x[2], x[1]]))
    solution = vem.solve(flow, vem.Space(mesh, 3), solver=vem.Direct())
    r, couple = 0.3, RADIUS / 4 / 0.01 + RADIUS**2 / 8
    assert solution.velocity([0.1, r, 0])[2] == approx(couple * r - r**3 / 8, rel=0.02)
    assert solution.report.newton_steps == 1


def test_the_flow_rate_has_its_derivative_by_the_radius_under_jit():
    mesh = vem.cube_mesh((2, 4, 4), BOX).cut(PIPE, "wall")

    def rate(radius):
        moved = mesh.with_shapes({"wall": vem.shapes.Cylinder((0, 0, 0), (1, 0, 0), radius)})
        flow = vem.Stokes(1.0, ENDS | {"wall": vem.Slip(0.01)})
        return vem.solve(flow, vem.Space(moved), solver=vem.Direct()).flux("xmax")

    found = jax.jit(jax.grad(rate))(RADIUS)
    assert found == approx((rate(RADIUS + 1e-5) - rate(RADIUS - 1e-5)) / 2e-5, rel=1e-5)
    exact = (flow_rate(0.01, RADIUS + 1e-5) - flow_rate(0.01, RADIUS - 1e-5)) / 2e-5
    assert found == approx(exact, rel=0.03)
