import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.compilation import caching
from jaxvem.drivers import progress
from jaxvem.solvers.checkpointing import choose_scan_lengths
from tests.flows import approx, cavity, relative, space_of

UNEVEN = np.linspace(0, 1, 9) ** 1.2


def velocity(x, t):
    """Return a velocity that the element represents exactly, so that all error is temporal."""
    return jnp.array([x[1] ** 2 * jnp.cos(2 * t), x[2] * x[0] * jnp.sin(3 * t + 1), x[0] ** 2 * t])


def pressure(x, t):
    return (x[0] - 2 * x[1]) * jnp.cos(t)


def flow_at(t, density=2.0, spoilt_after=np.inf):
    def force(x):
        gradient = jax.jacfwd(velocity)
        inertia = jax.jacfwd(velocity, 1)(x, t) + gradient(x, t) @ velocity(x, t)
        laplacian = jnp.trace(jax.jacfwd(gradient)(x, t), axis1=1, axis2=2)
        exact = density * inertia - 0.1 * laplacian + jax.grad(pressure)(x, t)
        return jnp.where(t > np.array([spoilt_after]), jnp.nan, exact)

    walls = {"*": vem.Velocity(lambda x: velocity(x, t))}
    return vem.NavierStokes(0.1, walls, force, density=density)


def observe(solution, t):
    x = np.array([[0.3, 0.4, 0.8], [0.7, 0.2, 0.1]])
    gap = solution.pressure(x) - jax.vmap(pressure, (0, None))(x, t)
    return {
        "velocity": abs(solution.velocity(x) - jax.vmap(velocity, (0, None))(x, t)).max(),
        "pressure": abs(gap[0] - gap[1]),
        "divergence": solution.divergence_norm(),
        "force": sum(map(solution.force, solution.mesh.boundary_names)),
    }


def run(times, initial=lambda x: velocity(x, 0.0), flow=flow_at, **options):
    return vem.evolve(flow, space_of("cubes"), times, initial=initial, observe=observe, **options)


def halved(times):
    """Run with halved steps, in two runs of equal length that share one compilation."""
    times = np.interp(np.arange(17) / 2, np.arange(9), times)
    first = run(times[:9])
    return run(times[8:], first).after(first)


def test_velocity_and_pressure_are_of_the_second_order_from_the_first_step():
    coarse, fine = run(0.2 * UNEVEN).observed, halved(0.2 * UNEVEN).observed
    for name in "velocity", "pressure":
        assert coarse[name].max() > 3.3 * fine[name].max()
    assert run(0.1 * UNEVEN).observed["pressure"][0] < coarse["pressure"][0] / 3.3
    assert coarse["divergence"].max() < 1e-13


def test_tiny_steps_keep_the_pressure_and_the_forces_include_the_inertia():
    observed = run(1e-5 * UNEVEN).observed
    assert observed["velocity"].max() < 1e-8 and observed["pressure"].max() < 1e-4
    # The force on the walls integrates the stress, whose divergence here is ν Δu - ∇p.
    assert relative(observed["force"][-1], [1 - 0.2, -2, 0]) < 1e-4


def test_a_steady_flow_stays_whatever_the_step():
    steady = vem.solve(cavity(0.02), space_of("cubes"))
    later = vem.evolve(cavity(0.02), space_of("cubes"), [0, 0.01, 0.03], initial=steady)
    assert relative(later.final.dofs, steady.dofs) < 1e-6


def test_a_long_run_ends_at_the_steady_solution():
    flow, space, latest = cavity(0.02), space_of("cubes"), None
    for start in range(0, 60, 2):
        latest = vem.evolve(flow, space, start + np.arange(3.0), initial=latest)
    assert relative(latest.final.dofs, vem.solve(flow, space).dofs) < 1e-7


def test_a_saved_run_continues_as_if_never_stopped(tmp_path):
    first = run(0.2 * UNEVEN)
    first.save(tmp_path / "run.npz")
    loaded, later = vem.load(tmp_path / "run.npz"), 0.2 + 0.2 * UNEVEN
    jax.tree.map(np.testing.assert_array_equal, loaded.observed, first.observed)
    np.testing.assert_array_equal(run(later, loaded).final.dofs, run(later, first).final.dofs)
    assert repr(loaded) == "Run(27 cells, 8 steps to t = 0.2)"
    with pytest.raises(ValueError, match=r"ended at t = 0\.2, but times starts at 0"):
        run(UNEVEN, loaded)


def test_a_failed_step_reports_its_time_and_keeps_the_earlier_steps():
    times, spoilt = np.linspace(0, 0.4, 9), lambda t: flow_at(t, spoilt_after=0.22)
    with pytest.raises(
        ValueError, match=r"from t = 0\.2 to 0\.25 failed\. The force is NaN"
    ) as error:
        run(times, flow=spoilt)
    kept = error.value.run
    assert kept.report.steps == 4 and kept.report.time == 0.2 and not kept.report.converged
    assert relative(kept.observed["force"], run(times).observed["force"][:4]) < 1e-12
    assert relative(kept.final.velocity([0.3, 0.4, 0.8]), velocity([0.3, 0.4, 0.8], 0.2)) < 1e-3


def test_progress_is_logged_in_whole_lines_and_a_failed_run_closes_its_bar(capsys):
    def steps_shown():
        text = capsys.readouterr().err
        assert "\r" not in text and not progress._open_bars
        return re.findall(r"\] step (\d) of 8, t = ([\d.]+), .* left\n", text)

    times = np.linspace(0, 0.4, 9)
    with pytest.raises(ValueError, match="The force is NaN"):
        run(times, flow=lambda t: flow_at(t, spoilt_after=0.22), progress=True)
    shown = steps_shown()
    assert (shown[0], shown[-1]) == (("1", "0.05"), ("4", "0.2"))
    run(times, progress=True)
    shown = steps_shown()
    assert (shown[0], shown[-1]) == (("1", "0.05"), ("8", "0.4"))


def test_gradients_agree_with_differences_where_the_checkpoints_do_not_divide_the_steps():
    def work(numbers):
        density, rate, capacitance, swirl = numbers

        def flow(t):
            outlet = vem.Windkessel(0.5, capacitance, 3.0)
            walls = {"xmin": vem.Inflow(rate * jnp.sin(3 * t)), "xmax": outlet, "*": vem.NoSlip()}
            return vem.NavierStokes(0.1, walls, density=density)

        return vem.evolve(
            flow,
            space_of("cubes"),
            np.linspace(0, 0.5, 10),
            initial=lambda x: swirl * jnp.cross(x - 0.5, jnp.ones(3)),
            observe=lambda solution, t: solution.mean_pressure("xmin") + solution.dissipation(),
            tolerance=1e-11,
            checkpoints=5,
        ).observed.sum()

    numbers, value_and_gradient = np.array([1.5, 1.0, 0.2, 0.7]), jax.jit(jax.value_and_grad(work))
    value, gradient = value_and_gradient(numbers)
    for i, step in enumerate(2e-4 * np.eye(4)):  # a central difference, about the step's middle
        ahead, gradient_ahead = value_and_gradient(numbers + step)
        mean = (gradient + gradient_ahead)[i] / 2
        np.testing.assert_allclose(mean, (ahead - value) / 2e-4, rtol=1e-5)


def test_a_failed_derivative_is_reported_from_outside_the_loop_over_steps():
    def drag(speed, iterations=400):
        flow, solver = cavity(0.5, vem.Stokes, speed), vem.Iterative(max_iterations=iterations)
        run = vem.evolve(flow, space_of("cubes"), [0, 0.1, 0.2], solver=solver)
        return run.final.force("zmax")[0]

    def tangent(*options):
        return jax.jvp(lambda speed: drag(speed, *options), (2.0,), (1.0,))[1]

    # Newton's many steps converge with few iterations each; a derivative's one solve cannot.
    assert drag(2.0, 4) == approx(drag(2.0), rel=1e-6)
    for derivative in partial(jax.grad(drag), 2.0), tangent:
        assert derivative() == approx(drag(2.0) / 2, rel=1e-6)
        with pytest.raises((RuntimeError, ValueError), match=r"(adjoint|tangent) solve did not"):
            jax.block_until_ready(derivative(4))
    routines = [routine for routine, _ in caching._routines.values() if routine.name == "march"]
    derived = [one for routine in routines for one in routine._derived.values()]
    assert derived and not any(one.effects for one in derived)  # so they are cached on disk


@pytest.mark.parametrize(
    ("steps", "checkpoints", "innermost", "sizes"),
    [
        (10, 10, None, (10,)),
        (1000, 64, None, (32, 32)),
        (1000, 40, None, (10, 10, 10)),
        (100, 200, 12, (10, 10)),
        (11, 3, None, (3, 4)),  # no nesting stores so few states, and deeper ones store no fewer
    ],
)
def test_nested_scans_are_as_shallow_as_the_checkpoints_allow(steps, checkpoints, innermost, sizes):
    assert choose_scan_lengths(steps, checkpoints, innermost) == sizes


def test_bad_runs_are_refused():
    for call, message in [
        (lambda: run([0, 1, 1]), "times must rise"),
        (lambda: run([0.0]), "the start and then the end"),
        (lambda: run(UNEVEN, order=3), "order must be 1 or 2"),
        (lambda: run(UNEVEN, checkpoints=0), "positive integer"),
        (lambda: run(UNEVEN, flow=lambda t: flow_at(np.sin(t))), "jax.numpy"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
