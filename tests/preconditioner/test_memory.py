"""The solver gives up time, and never accuracy, where memory is short."""

import pytest

import jaxvem as vem
from jaxvem.drivers import stages
from jaxvem.space import memory
from tests.flows import cavity, relative, space_of


@pytest.fixture
def calls(monkeypatch):
    """Record the arguments of each call to Newton's loop."""
    found, advance = [], stages._advance
    monkeypatch.setattr(stages, "_advance", lambda *given: found.append(given) or advance(*given))
    return found


def test_a_solve_that_is_short_of_memory_takes_less_and_gives_the_same_flow(monkeypatch, calls):
    space = space_of("cubes")
    topology, scheme = space.mesh.topology, space.scheme
    ample, usual = vem.solve(cavity(0.1), space), memory.estimate_memory(topology, scheme)
    monkeypatch.setattr(memory, "available_memory", lambda partitions: usual)
    short = vem.solve(cavity(0.1), space)
    assert relative(short.dofs, ample.dofs) < 1e-8
    assert short.report.linear_iterations <= ample.report.linear_iterations + 2
    methods = [(data.controls.restart, data.plan.structure.copies_table) for data, *_ in calls]
    assert methods == [(30, True), (10, False)]
    assert memory.estimate_memory(topology, scheme) < 0.7 * usual
