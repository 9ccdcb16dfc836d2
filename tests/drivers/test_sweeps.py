"""These tests check that a sweep over Python numbers in users' functions compiles only once."""

import logging
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvem as vem
from jaxvem.physics.fields import as_field
from jaxvem.tracing.programs import stage_function
from tests.flows import approx, space_of


def steady(a):
    lid = vem.Velocity(lambda x: jnp.array([a * x[1], 0, 0]))
    flow = vem.Stokes(
        lambda x: 1 + jnp.where(x[0] > 0.5, x[1] / a * a, 0.5),
        {"zmax": lid, "xmax": vem.Outflow(lambda x: a * x[2]), "*": vem.NoSlip()},
        force=lambda x: a * jnp.sin(x[::-1]),
    )
    return vem.solve(flow, space_of("cubes")).integrate(lambda x, u, grad_u, p: (u[0] / a) ** 2)


def in_time(a):
    def flow(t):
        ends = {"xmin": vem.Inflow(a * jnp.sin(t)), "xmax": vem.Outflow(2.0 * a)}
        return vem.Stokes(0.1 * a, ends | {"*": vem.NoSlip()}, density=a)

    def observe(solution, t):
        return solution.mean_pressure("xmin") / a**2 - 2 / a

    return vem.evolve(flow, space_of("cubes"), np.linspace(0, 1, 3), observe=observe).observed[-1]


@pytest.mark.parametrize("run", [steady, in_time])
def test_a_sweep_compiles_nothing(run, caplog):
    """The results are scaled so that they do not depend on the number, if it was really used."""
    first = [run(1.5), run(2)]
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        later = [run(2.5), run(7)]
    assert [r.getMessage()[:60] for r in caplog.records if "Compiling" in r.getMessage()] == []
    assert later == approx(first, rel=1e-6) and abs(first[0]) > 1e-4


FIELDS = {
    "relu": lambda a: lambda x: jax.nn.relu(a * x),
    "cond": lambda a: lambda x: jax.lax.cond(x[0] > 0, lambda: a * x, lambda: x + 2 * a),
    "jit": lambda a: jax.jit(lambda x: a * x + np.array([a, 1, 2])),
    "piecewise": lambda a: lambda x: jnp.piecewise(x, [x > a], [lambda y: a * y, -a]),
    "constant": lambda a: lambda x: (a, 0, 1),
}


@pytest.mark.parametrize("make", FIELDS.values(), ids=FIELDS)
def test_numbers_in_nested_functions_are_not_part_of_the_program(make):
    first, second = (as_field(make(a), "A field", (3,)) for a in (1.5, 2.5))
    assert first.program == second.program
    for x in jnp.array([[3.0, 2, -1], [-1, 2, 4]]):
        assert list(replace(first, values=second.values)(x)) == approx(list(make(2.5)(x)))


def test_programs_with_different_loops_or_derivatives_differ():
    def looped(a):
        return lambda x: jax.lax.fori_loop(0, 3, lambda i, y: a * y, x)

    def with_slope(a):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda primals, tangents: (primals[0], a * tangents[0]))
        return function

    for make in looped, with_slope:
        assert as_field(make(1.5), "", (3,)).program != as_field(make(2.5), "", (3,)).program


def test_what_does_not_depend_on_the_arguments_is_told_apart():
    assert as_field(lambda x: 2.5 * jnp.array([0, 1, 2]), "", (3,)).is_uniform
    assert not as_field(lambda x: 2.5 * x, "", (3,)).is_uniform
    loop_body = stage_function(lambda t: t * jnp.sin(np.array(2.5)), np.ones(()))
    assert [step.primitive.name for step in loop_body.program.jaxpr.eqns] == ["mul"]
    assert loop_body(np.array(2.0)) == approx(2 * np.sin(2.5))
