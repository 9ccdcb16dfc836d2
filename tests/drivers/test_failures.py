"""These tests check that bad input and failed solves say what is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.space import memory
from tests.flows import approx, cavity, mesh_of, space_of

WALLS = {"*": vem.NoSlip()}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vem.Stokes(0, WALLS), "viscosity must be positive"),
        (lambda: vem.Stokes(np.r_[np.ones(5), -1], WALLS), "in cell 5"),
        (lambda: vem.Stokes(np.ones(5), WALLS), "each of the 27 cells"),
        (lambda: vem.Stokes(np.nan, WALLS), "viscosity is NaN"),
        (lambda: vem.Stokes(1, WALLS, resistance=-1), "resistance must be zero or positive"),
        (
            lambda: vem.Stokes(lambda x: x[0] - 0.15, WALLS, resistance=lambda x: 1),
            "viscosity must be finite and positive.*cell",
        ),
        (lambda: vem.Stokes(1, WALLS, force=(1, 2)), "three components"),
        (
            lambda: vem.Stokes(1, WALLS, force=lambda x: jnp.log(x - 0.5)),
            "force is NaN.* cell 0 at",
        ),
        (
            lambda: vem.Stokes(1, {"*": vem.Velocity(lambda x: x[0])}),
            r"velocity on '\*' must have three",
        ),
        (
            lambda: vem.Stokes(1, {"zmax": vem.Velocity(lambda x: jnp.log(-x)), **WALLS}),
            "'zmax' are NaN",
        ),
        (lambda: vem.Stokes(1, {"zmx": vem.NoSlip(), **WALLS}), "Did you mean 'zmax'"),
        (lambda: vem.Stokes(1, {"xmin": vem.NoSlip()}), "No condition covers the boundary 'xmax'"),
        (
            lambda: vem.Stokes(1, {"xmin": vem.Velocity((2, 0, 0)), **WALLS}),
            "net inflow into.*of 2",
        ),
        (lambda: vem.Stokes(1, {"*": vem.Traction((0, 0, 0))}), "rigid body"),
        (
            lambda: vem.Stokes(
                1, {"xmin": vem.Outflow(1), "xmax": vem.Outflow(), "*": vem.Symmetry()}
            ),
            "rigid body",
        ),
    ],
)
def test_bad_problems(make, message):
    with pytest.raises(ValueError, match=message):
        vem.solve(make(), space_of("cubes"))


def test_bad_types():
    with pytest.raises(TypeError, match="NoSlip"):
        vem.Stokes(1, {"*": vem.NoSlip})
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        vem.solve(vem.Stokes(1, WALLS, force=np.sin), space_of("cubes"))
    with pytest.raises(TypeError, match="then a Space"):
        vem.solve(vem.Stokes(1, WALLS), mesh_of("cubes"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 1}, "at least 2"),
        ({"projection": "l2"}, "'dof' or 'h1'"),
        ({"devices": 99}, "JAX sees"),
    ],
)
def test_bad_spaces(options, message):
    with pytest.raises(ValueError, match=message):
        vem.Space(mesh_of("cubes"), **options)


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        vem.Space(mesh_of("cubes"))


def test_a_problem_too_large_is_refused_with_an_estimate(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda partitions: 1e8)
    with pytest.raises(MemoryError, match=r"8,000 cells.*needs about 0\.\d GB"):
        vem.Space(vem.cube_mesh(20))


def test_a_solve_that_does_not_converge_says_so():
    solver, space = vem.Iterative(max_newton_steps=2), space_of("cubes")
    with pytest.raises(vem.ConvergenceError, match=r"after 2 Newton steps.*Continuation reached"):
        vem.solve(cavity(0.01), space, solver=solver)
    solution = vem.solve(cavity(0.01), space, solver=solver, throw=False)
    assert not solution.report.converged and solution.report.residual > 1e-10
    assert "NOT converged" in repr(solution)
    with pytest.raises(vem.ConvergenceError, match="round-off"):
        vem.solve(cavity(1.0), space, tolerance=1e-20)


def test_points_and_starts_that_do_not_fit():
    solution = vem.solve(cavity(1.0), space_of("cubes"))
    with pytest.raises(ValueError, match=r"Point 1, .* is outside"):
        solution.velocity([[0, 0, 0], [0.5, 0.5, 1.01]])
    with pytest.raises(ValueError, match="same degree and the same cells"):
        vem.solve(cavity(1.0), space_of("voronoi"), initial=solution)


def test_a_changed_global_is_not_missed():
    def force(x):
        return jnp.array([0, 0, strength])

    for strength in (1.0, 2.0):
        solution = vem.solve(vem.Stokes(1.0, WALLS, force), space_of("cubes"))
        assert solution.pressure([0.5, 0.5, 1]) == approx(strength / 2)


def test_the_memory_check_counts_the_krylov_vectors(monkeypatch):
    space = space_of("cubes")
    enough = memory.estimate_memory(space.mesh.topology, space.scheme)
    monkeypatch.setattr(memory, "available_memory", lambda partitions: enough)
    with pytest.raises(MemoryError, match="fewer Krylov vectors than 1000"):
        vem.solve(cavity(1.0), space, solver=vem.Iterative(restart=1000))
