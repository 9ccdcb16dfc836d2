"""The compiled stages of Newton's method on the discrete equations, and its progress lines."""

import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxvem.arrays.types import Scalar, Vector
from jaxvem.compilation.kept import kept_jit
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.system import System
from jaxvem.drivers.linear import Jacobian, LinearSolver, SolverAids
from jaxvem.drivers.method import Method
from jaxvem.element.forms import Convection
from jaxvem.preconditioner.plan import ShardedPlan
from jaxvem.solvers import newton
from jaxvem.solvers.multifrontal import Factors
from jaxvem.solvers.newton import Action, Blend, Linearisation, NewtonState, NonlinearProblem, Start
from jaxvem.solvers.report import Report
from jaxvem.tracing.checks import require_host
from jaxvem.tracing.tracers import has_tracers

Given = TypeVar("Given")
Made = TypeVar("Made")
PatchFactors = tuple[Factors, ...] | None


class RootData(NamedTuple):
    """All the arrays of a solve. Only the system has a say in the root."""

    system: System
    plan: ShardedPlan
    initial: Vector
    aids: SolverAids
    kept: PatchFactors = None  # from an earlier time step, to be used until they wear out


def run_newton(data: RootData, method: Method, progress: bool) -> tuple[Vector, Report]:
    def prepare(state: NewtonState) -> tuple[NewtonState, PatchFactors]:
        if data.plan.patches is None:
            return state, None
        return (_prepare if data.kept is None else _kept_or_fresh)(data, state, method)

    state = newton.newton(
        _first_state(data, method),
        prepare,
        go_on=lambda state, factors: _advance(data, state, factors, method),
        ages=_ages(data, method),
        observe=partial(_show_progress, not _is_linear(data, method)) if progress else None,
    )
    return state.search.point, state.report


def _is_linear(data: RootData, method: Method) -> bool:
    return Equations(data.system, method.formulation, data.aids.boundary.n_pieces).is_linear


def _ages(data: RootData, method: Method) -> bool:
    """Whether the patches' factors can go out of date."""
    changes = not _is_linear(data, method) or data.kept is not None
    return data.plan.patches is not None and changes


def _kept_or_fresh(
    data: RootData, state: NewtonState, method: Method
) -> tuple[NewtonState, PatchFactors]:
    age = state.age._replace(steps=jnp.int32(1))  # and so stale
    kept = state._replace(age=age, action=jnp.int32(Action.PAUSE)), data.kept
    return jax.lax.cond(state.age.worn_out, lambda: _prepare(data, state, method), lambda: kept)


def factors_at_start(data: RootData, method: Method) -> PatchFactors:
    return _prepare(data, _first_state(data, method), method)[1]


def _halves(state: NewtonState | None) -> tuple[NewtonState, NewtonState]:
    """Its vectors, which are split among the devices, and its scalars, which are whole."""
    vectors = jax.tree.map(lambda leaf: leaf if jnp.ndim(leaf) else None, state)
    return vectors, jax.tree.map(lambda leaf: None if jnp.ndim(leaf) else leaf, state)


def _joined(vectors: NewtonState, scalars: NewtonState) -> NewtonState:
    def either(first: Array | None, second: Array | None) -> Array | None:
        return second if first is None else first

    return jax.tree.map(either, vectors, scalars, is_leaf=lambda leaf: leaf is None)


def _on_parts(
    stage: Callable[[RootData, NewtonState, Given], tuple[NewtonState, Made]],
    data: RootData,
    state: NewtonState | None,
    given: Given,
    method: Method,
) -> tuple[NewtonState, Made]:
    """Run a stage on each device. What else it is ``given``, and what else it makes, is split."""

    def kernel(
        split: tuple[RootData, NewtonState, Given], whole: tuple[SolverAids, NewtonState]
    ) -> tuple[tuple[NewtonState, Made], NewtonState]:
        (data, vectors, given), (aids, scalars) = split, whole
        state, made = stage(data._replace(aids=aids), _joined(vectors, scalars), given)
        vectors, scalars = _halves(state)
        return (vectors, made), scalars

    vectors, scalars = _halves(state)
    split = data._replace(aids=None), vectors, given  # type: ignore[arg-type]
    (vectors, made), scalars = method.formulation.parts.run(kernel, split, (data.aids, scalars))
    return _joined(vectors, scalars), made


@kept_jit("method")
def _first_state(data: RootData, method: Method) -> NewtonState:
    def stage(data: RootData, *_: object) -> tuple[NewtonState, None]:
        controls = data.aids.controls
        state = newton.first_state(jnp.zeros_like(data.initial), controls.limits)
        if data.plan.patches is None:  # there is nothing to set up
            state = state._replace(action=jnp.int32(Action.PAUSE))
        if controls.reference is not None:
            state = newton.started_at(state, data.initial, jnp.asarray(controls.reference))
        return state, None

    return _on_parts(stage, data, None, None, method)[0]


@kept_jit("method")
def _prepare(
    data: RootData, state: NewtonState, method: Method
) -> tuple[NewtonState, PatchFactors]:
    def stage(data: RootData, state: NewtonState, _: None) -> tuple[NewtonState, PatchFactors]:
        start = Start(data.initial, data.aids.controls.warm)
        state, point, blend = newton.ready_for_set_up(state, start)
        linear = LinearSolver(data.system, data.plan, data.aids, method)
        return state, linear.preconditioner.factorise(point, Convection(*blend))

    return _on_parts(stage, data, state, None, method)


@kept_jit("method")
def _advance(
    data: RootData, state: NewtonState, factors: PatchFactors, method: Method
) -> NewtonState:
    def stage(
        data: RootData, state: NewtonState, factors: PatchFactors
    ) -> tuple[NewtonState, None]:
        problem = _problem(
            LinearSolver(data.system, data.plan, data.aids, method), factors, _ages(data, method)
        )
        start = Start(data.initial, data.aids.controls.warm)
        return newton.advance(state, problem, start, data.aids.controls.limits), None

    return _on_parts(stage, data, state, factors, method)[0]


def _problem(linear: LinearSolver, factors: PatchFactors, ages: bool) -> NonlinearProblem:
    tolerance = jnp.asarray(linear.aids.controls.limits.tolerance)

    def linearise(x: Vector, blend: Blend) -> Linearisation:
        convection = Convection(*blend)
        residual, apply = jax.linearize(lambda y: linear.equations.residual(y, convection), x)
        return Linearisation(
            linear.norm(residual),
            partial(linear.solve, Jacobian(x, convection, apply), factors, -residual),
            lambda: linear.preconditioner.polish(x, residual, tolerance),
        )

    return NonlinearProblem(
        linearise, linear.aids.plan.lifetime if ages else None, linear.equations.is_linear
    )


def _show_progress(convective: bool, state: NewtonState) -> None:
    facts = state.action, state.report, state.stage.parameter
    if has_tracers(facts):
        require_host("Progress under jit", "leave out progress=True")
        jax.debug.callback(partial(_print_step, convective), *facts)
    else:
        _print_step(convective, *facts)


def _print_step(convective: bool, action: Int[Array, ""], report: Report, share: Scalar) -> None:
    if int(action) == Action.PAUSE and jax.process_index() == 0:
        stage = (
            f" at {float(share):.0%} of the convection" if convective and float(share) < 1 else ""
        )
        print(
            f"Newton step {int(report.newton_steps)}: residual {float(report.residual):.1e}"
            f"{stage}, {int(report.linear_iterations)} linear iterations so far",
            file=sys.stderr,
            flush=True,
        )
