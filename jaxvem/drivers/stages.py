"""This module compiles the stages of Newton's method on a discrete problem, and shows progress."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxvem.arrays.types import Scalar, Vector
from jaxvem.compilation.caching import cached_jit
from jaxvem.drivers.linear import LinearSolver, RootData
from jaxvem.drivers.settings import Controls
from jaxvem.solvers import newton
from jaxvem.solvers.jacobian import Jacobian
from jaxvem.solvers.newton import Action, Blend, Linearisation, NewtonState, NonlinearProblem, Start
from jaxvem.solvers.report import Report
from jaxvem.tracing.checks import require_host
from jaxvem.tracing.tracers import has_tracers

Factors = Any  # the result of ``Preconditioner.factorise``


def run_newton(data: RootData, progress: bool) -> tuple[Vector, Report]:
    """Return the last iterate of Newton's method, and the report on it."""

    def prepare(state: NewtonState) -> tuple[NewtonState, Factors]:
        """Set up the preconditioner's factors, if it has any."""
        if not data.plan.has_factors:
            return state, None
        return (_factorise if data.factors is None else _reuse_or_factorise)(data, state)

    state = newton.newton(
        _first_state(data),
        prepare,
        iterate=lambda state, factors: _advance(data, state, factors),
        can_become_stale=_can_become_stale(data),
        observe=partial(_show_progress, not data.problem.is_linear) if progress else None,
    )
    return state.search.point, state.report


def _can_become_stale(data: RootData) -> bool:
    """Return whether the preconditioner's factors may be those of another Jacobian."""
    return data.plan.has_factors and (not data.problem.is_linear or data.factors is not None)


def _reuse_or_factorise(data: RootData, state: NewtonState) -> tuple[NewtonState, Factors]:
    """Return the factors of an earlier time step, or new ones if those have become stale."""
    age = state.age._replace(steps=jnp.int32(1))  # which marks them as not fresh
    reused = state._replace(age=age, action=jnp.int32(Action.PAUSE)), data.factors
    return jax.lax.cond(state.age.needs_rebuild, lambda: _factorise(data, state), lambda: reused)


def factors_at_start(data: RootData) -> Factors:
    """Return the preconditioner's factors at Newton's starting point.

    An unsteady run computes them at one time step, and reuses them in the following ones.
    """
    return _factorise(data, _first_state(data))[1]


def _separate(state: NewtonState | None) -> tuple[NewtonState, NewtonState]:
    """Return a state's vectors, which are sharded, and its scalars, which are replicated."""
    vectors = jax.tree.map(lambda leaf: leaf if jnp.ndim(leaf) else None, state)
    return vectors, jax.tree.map(lambda leaf: None if jnp.ndim(leaf) else leaf, state)


def _combine(vectors: NewtonState, scalars: NewtonState) -> NewtonState:
    """Merge a state's vectors and scalars. This is the inverse of ``_separate``."""
    halves = vectors, scalars
    return jax.tree.map(lambda a, b: b if a is None else a, *halves, is_leaf=lambda a: a is None)


def _run_stage(
    stage: Callable[[LinearSolver, Start, NewtonState, Factors], tuple[NewtonState, Factors]],
    data: RootData,
    state: NewtonState,
    factors: Factors,
) -> tuple[NewtonState, Factors]:
    """Run ``stage(linear_solver, start, state, factors)`` on each partition."""

    def kernel(linear: LinearSolver, sharded: tuple, scalars: NewtonState) -> tuple:
        """Rebuild the state on one partition, run the stage, and separate the state again."""
        initial, vectors, factors = sharded
        start = Start(initial, linear.controls.warm)
        state, factors = stage(linear, start, _combine(vectors, scalars), factors)
        vectors, scalars = _separate(state)
        return (vectors, factors), scalars

    vectors, scalars = _separate(state)
    sharded = data.initial, vectors, factors
    (vectors, factors), scalars = data.on_partitions(kernel, sharded, scalars)
    return _combine(vectors, scalars), factors


@cached_jit()
def _first_state(data: RootData) -> NewtonState:
    """Return Newton's initial state: at rest, or in a time step at the predicted unknowns."""

    def kernel(initial: Vector, controls: Controls) -> tuple[NewtonState, NewtonState]:
        """Build the state on one partition, as its vectors and its scalars."""
        state = newton.initial_state(jnp.zeros_like(initial), controls.limits)
        if not data.plan.has_factors:  # there is nothing to set up
            state = state._replace(action=jnp.int32(Action.PAUSE))
        if controls.reference is not None:
            state = newton.start_from(state, initial, jnp.asarray(controls.reference))
        return _separate(state)

    return _combine(*data.problem.partitions.run(kernel, data.initial, data.controls))


@cached_jit()
def _factorise(data: RootData, state: NewtonState) -> tuple[NewtonState, Factors]:
    """Compute new factors, and return them with the state that records the set-up."""

    def stage(linear: LinearSolver, start: Start, state: NewtonState, _: None) -> tuple:
        """Factorise on one partition, at the point that Newton's method selects."""
        state, point, blend = newton.begin_set_up(state, start)
        return state, linear.preconditioner.factorise(point, blend)

    return _run_stage(stage, data, state, None)


@cached_jit()
def _advance(data: RootData, state: NewtonState, factors: Factors) -> NewtonState:
    """Take Newton steps until the end, a pause, or the need for new factors."""

    def stage(linear: LinearSolver, start: Start, state: NewtonState, factors: Factors) -> tuple:
        """Run Newton's loop on one partition."""
        lifetime = linear.preconditioner.lifetime if _can_become_stale(data) else None
        linearise = partial(_linearise, linear, factors, data.problem.overshoots)
        problem = NonlinearProblem(linearise, lifetime, data.problem.is_linear)
        return newton.advance(state, problem, start, linear.controls.limits), None

    return _run_stage(stage, data, state, factors)[0]


def _linearise(
    linear: LinearSolver, factors: Factors, overshoots: bool, x: Vector, blend: Blend
) -> Linearisation:
    """Linearise at ``x``, with functions for the Newton step and the constraints' correction.

    ``blend`` holds the continuation parameter, and the weight between Picard's linearisation and
    Newton's. ``overshoots`` is the attribute of the ``DiscreteProblem``.
    """
    residual, apply = jax.linearize(lambda y: linear.equations.residual(y, blend), x)
    tolerance = jnp.asarray(linear.controls.limits.tolerance)
    return Linearisation(
        linear.norm(residual),
        partial(linear.solve, Jacobian(x, blend, apply), factors, -residual),
        lambda: linear.preconditioner.correct_constraints(x, residual, tolerance),
        linear.norm(residual - linear.equations.differential_part(residual))
        if overshoots
        else None,
    )


def _show_progress(nonlinear: bool, state: NewtonState) -> None:
    """Print a line for the last Newton step: at once, or under ``jit`` by a callback."""
    progress = state.action, state.report, state.stage.parameter
    if has_tracers(progress):
        require_host("Progress under jit", "leave out progress=True")
        jax.debug.callback(partial(_print_step, nonlinear), *progress)
    else:
        _print_step(nonlinear, *progress)


def _print_step(nonlinear: bool, action: Int[Array, ""], report: Report, parameter: Scalar) -> None:
    """Print Newton's progress from the first process, if it has paused after a step."""
    if int(action) == Action.PAUSE and jax.process_index() == 0:
        is_partial = nonlinear and float(parameter) < 1
        stage = f" at {float(parameter):.0%} of the convection" if is_partial else ""
        print(
            f"Newton step {int(report.newton_steps)}: residual {float(report.residual):.1e}"
            f"{stage}, {int(report.linear_iterations)} linear iterations so far",
            file=sys.stderr,
            flush=True,
        )
