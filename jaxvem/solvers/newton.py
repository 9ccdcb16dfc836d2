"""Inexact Newton with a line search and continuation, as loops that can be traced.

Each pass evaluates the residual at one point, chooses an ``Action`` and takes it. So the residual
and the linear solver stand once in the compiled program. ``_Pass.choose`` is the whole strategy;
``line_search``, ``continuation``, ``forcing`` and ``staleness`` each answer one of its questions.

``advance`` makes passes in one compiled loop, which it leaves only for a new set-up of the
preconditioner or to show progress. ``newton`` drives it, from the host if nothing is traced.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.types import AnyArray, Scalar, Vector
from jaxvem.solvers.continuation import Stage
from jaxvem.solvers.forcing import FIRST_FORCING, PICARD_FORCING, forcing_term, linear_target
from jaxvem.solvers.gmres import LinearResult
from jaxvem.solvers.line_search import LineSearch
from jaxvem.solvers.report import Report
from jaxvem.solvers.staleness import Age
from jaxvem.tracing.tracers import any_in_batch, repeat_while, to_host_if_concrete

SetUp = TypeVar("SetUp")

# Each time that polishing undoes the convergence, the aim falls by a factor in this range. Below
# the least aim, the constraints hold well enough without polishing.
AIM_FACTORS, LEAST_AIM = (0.01, 0.3), 1e-4
# Below this relative residual, a step that fails has met round-off, and a retreat cannot help.
ROUND_OFF = 1e-9
# A stale preconditioner's unfinished step is still worth trying if it leaves at most this share.
USEFUL_STEP = 0.5
# A stall far from the solution may be the fault of a wild iterate, which a retreat cures. This many
# are the fault of the preconditioner.
MOST_STALLS = 6


class Linearisation(NamedTuple):
    """The equations at one point."""

    norm: Scalar  # of the residual
    # The Newton step, to this residual norm. The flag says that the preconditioner is stale.
    solve: Callable[[Scalar, Bool[Array, ""]], LinearResult]
    polish: Callable[[], Vector]  # a small step that meets the constraints to round-off


class Blend(NamedTuple):
    """Which equations are meant, and which linearisation of them."""

    parameter: Scalar  # of the continuation
    newton_share: Scalar  # 0 for Picard's linearisation and 1 for Newton's


class NonlinearProblem(NamedTuple):
    linearise: Callable[[Vector, Blend], Linearisation]
    # Linear iterations that cost as much as the preconditioner's set-up; None if it never ages.
    lifetime: Int[AnyArray, ""] | None
    linear: bool


class Limits(NamedTuple):
    tolerance: Float[AnyArray, ""]
    steps: Int[AnyArray, ""]
    # Of the last linear solve, as a share of the tolerance. It leaves room for polishing.
    aim: Float[AnyArray, ""]
    pauses: Bool[AnyArray, ""]  # after each step, to show progress


class Start(NamedTuple):
    """Newton starts from ``point`` if ``warm``; otherwise, or if that fails, from zero."""

    point: Vector
    warm: Bool[AnyArray, ""]


class Action(IntEnum):
    WARM_START = 0  # go to the user's starting point, now that the residual at rest is known
    STEP = 1
    SHORTEN = 2
    ADVANCE = 3  # to the next stage of the continuation
    RETREAT = 4
    POLISH = 5
    TO_PICARD = 6
    RESUME = 7  # after a pause or a set-up
    PAUSE = 8  # this and the rest leave the compiled loop
    PREPARE = 9
    SUCCEED = 10
    FAIL = 11


class NewtonState(NamedTuple):
    search: LineSearch
    stage: Stage
    age: Age
    rest_norm: Scalar  # of the residual at zero; negative until the first pass has measured it
    aim: Scalar  # as in ``Limits``
    stuck: Bool[Array, ""]  # the last linear solve stalled and gave no step
    action: Int[Array, ""]  # of the last pass
    report: Report


def newton(
    state: NewtonState,
    prepare: Callable[[NewtonState], tuple[NewtonState, SetUp]],
    go_on: Callable[[NewtonState, SetUp], NewtonState],
    ages: bool,
    observe: Callable[[NewtonState], None] | None,
) -> NewtonState:
    """From ``first_state`` to the end. The caller compiles the two stages.

    ``prepare`` calls ``ready_for_set_up`` and does the set-up, and ``go_on`` calls ``advance``. If
    the set-up ``ages``, it may be repeated. ``observe`` sees the state after each stage.
    """

    def with_one_set_up(state: NewtonState) -> NewtonState:
        state, set_up = prepare(state)
        if observe is None:
            return go_on(state, set_up)

        def until_pause(state: NewtonState) -> NewtonState:
            observe(state := go_on(state, set_up))
            return state

        return repeat_while(
            lambda now: to_host_if_concrete(now.action) == Action.PAUSE, until_pause, state
        )

    if not ages:
        return with_one_set_up(state)
    return repeat_while(
        lambda now: to_host_if_concrete(now.action) == Action.PREPARE, with_one_set_up, state
    )


def ready_for_set_up(state: NewtonState, start: Start) -> tuple[NewtonState, Vector, Blend]:
    """The state after a set-up, and the point and the blend at which to do that."""
    # The first pass is at rest, but a warm start needs its set-up where it will go next.
    ahead = start.warm & (state.rest_norm < 0)
    point = jnp.where(ahead, start.point, state.search.point)
    blend = Blend(jnp.where(ahead, 1, state.stage.parameter), state.stage.newton_share)
    return state._replace(age=Age.new(), action=jnp.int32(Action.PAUSE)), point, blend


def advance(
    state: NewtonState, problem: NonlinearProblem, start: Start, limits: Limits
) -> NewtonState:
    def one_pass(state: NewtonState) -> NewtonState:
        here = _Pass(state, problem, limits)
        return here.take(here.choose(start.warm), start.point)

    state = state._replace(action=jnp.int32(Action.RESUME))
    return lax.while_loop(lambda now: now.action < Action.PAUSE, one_pass, state)


def first_state(rest: Vector, limits: Limits) -> NewtonState:
    zero, no = jnp.zeros((), rest.dtype), jnp.array(False)
    return NewtonState(
        search=LineSearch.at(rest),
        stage=Stage.first(rest),
        age=Age.new(),
        rest_norm=zero - 1,
        aim=jnp.asarray(limits.aim),
        stuck=no,
        action=jnp.int32(Action.PREPARE),
        report=jax.tree.map(jnp.asarray, Report.empty()),
    )


def started_at(state: NewtonState, point: Vector, rest_norm: Scalar) -> NewtonState:
    """The first state, where a good start and the norm that the goal is relative to are known."""
    stage = state.stage._replace(parameter=jnp.ones_like(rest_norm))
    return state._replace(search=LineSearch.at(point), stage=stage, rest_norm=rest_norm)


class _Pass:
    """What the residual at one point says, and what can be done about it."""

    def __init__(self, state: NewtonState, problem: NonlinearProblem, limits: Limits) -> None:
        self.problem, self.limits = problem, limits
        blend = Blend(state.stage.parameter, state.stage.newton_share)
        self.equations = problem.linearise(state.search.point, blend)
        self.norm = norm = self.equations.norm
        self.is_first = state.rest_norm < 0
        rest_norm = jnp.where(self.is_first, norm, state.rest_norm)
        stage = state.stage.measured(norm)

        self.goal = rest_norm * limits.tolerance
        self.last_stage = problem.linear | (stage.parameter == 1)
        target = jnp.where(self.last_stage, self.goal, jnp.maximum(self.goal, stage.target))
        self.reached = (norm <= target) & jnp.isfinite(norm)
        self.accepted = state.search.accepts(norm, problem.linear)

        # Polishing can lift the residual over the goal again. Then aim lower next time.
        undone = (state.action == Action.POLISH) & ~self.reached
        aim = state.aim * jnp.where(undone, jnp.clip(self.goal / norm / 2, *AIM_FACTORS), 1)
        self.rejected = state.search.on_trial & ~self.accepted & ~self.reached
        self.step_ended = state.search.on_trial & ~self.rejected & (state.action != Action.RESUME)
        best = jnp.where(self.rejected, state.search.origin_norm, norm)
        report = replace(state.report, residual=best / jnp.where(rest_norm == 0, 1, rest_norm))
        self.state = state._replace(stage=stage, rest_norm=rest_norm, aim=aim, report=report)

    def choose(self, warm: Bool[AnyArray, ""]) -> Int[Array, ""]:
        state, linear = self.state, self.problem.linear
        search, stage, report = state.search, state.stage, state.report
        polished = (state.action == Action.POLISH) | (state.aim < LEAST_AIM)
        spent = (report.newton_steps >= self.limits.steps) | (report.stalls >= MOST_STALLS)
        can_step = self.accepted & ~spent & ~state.stuck & (linear | ~stage.is_too_long(self.norm))
        at_round_off = search.on_trial & (search.origin_norm < ROUND_OFF * state.rest_norm)
        hopeless = spent | at_round_off | (state.stuck & stage.is_nearly_solved(self.norm))
        rules = [  # the first that applies
            (~jnp.isfinite(state.rest_norm), Action.FAIL),
            (self.step_ended & self.limits.pauses, Action.PAUSE),
            (self.is_first & warm & (state.rest_norm > 0), Action.WARM_START),
            (self.reached & ~self.last_stage, Action.ADVANCE),
            (self.reached & polished, Action.SUCCEED),
            (self.reached, Action.POLISH),
            (can_step & stage.starts_far(state.rest_norm), Action.TO_PICARD),
            (can_step & state.age.worn_out, Action.PREPARE),
            (can_step, Action.STEP),
            (self.rejected & search.can_shorten & (not linear), Action.SHORTEN),
            (stage.can_retreat & ~hopeless & (not linear), Action.RETREAT),
        ]
        action = jnp.int32(Action.FAIL)
        for applies, choice in reversed(rules):
            action = jnp.where(applies, jnp.int32(choice), action)
        return action

    def take(self, action: Int[Array, ""], initial: Vector) -> NewtonState:
        state = self.state._replace(action=action, stuck=jnp.array(False))
        search, stage, report = state.search, state.stage, state.report
        one, zero = jnp.ones_like(self.norm), jnp.zeros_like(search.point)
        # Under vmap a switch would run every branch, so the costly ones stay outside it.
        no_step = LinearResult(zero, jnp.int32(0), self.norm, jnp.array(False))
        solves, polishes = (any_in_batch(action == a) for a in (Action.STEP, Action.POLISH))
        result = lax.cond(solves, lambda: self._solve(state), lambda: no_step)
        polish = lax.cond(polishes, self.equations.polish, lambda: zero)

        def go_to(point: Vector, stage: Stage = stage, report: Report = report) -> NewtonState:
            return state._replace(search=LineSearch.at(point), stage=stage, report=report)

        advanced = replace(report, continuation=stage.parameter)
        succeeded = replace(report, converged=jnp.array(True), continuation=one)
        outcomes = {
            Action.WARM_START: lambda: go_to(initial, stage._replace(parameter=one)),
            Action.STEP: lambda: self._stepped(state, result),
            Action.SHORTEN: lambda: state._replace(search=search.shortened()),
            Action.ADVANCE: lambda: go_to(search.point, stage.advanced(search.point), advanced),
            Action.RETREAT: lambda: go_to(stage.solution, stage.retreated()),
            Action.POLISH: lambda: go_to(search.point + polish),
            Action.TO_PICARD: lambda: state._replace(stage=stage.by_picard()),
            Action.RESUME: lambda: state,
            Action.PAUSE: lambda: state,
            Action.PREPARE: lambda: state,
            Action.SUCCEED: lambda: state._replace(report=succeeded),
            Action.FAIL: lambda: go_to(jnp.where(self.rejected, search.origin, search.point)),
        }
        return lax.switch(action, [outcomes[action] for action in Action])

    def _linear_target(self) -> Scalar:
        search, norm = self.state.search, self.norm
        last_norm = jnp.where(search.on_trial, search.origin_norm, 0)
        forcing = forcing_term(norm, last_norm, self.state.rest_norm)
        forcing = jnp.where(self.state.stage.newton_share < 1, PICARD_FORCING, forcing)
        wanted = jnp.where(self.is_first, FIRST_FORCING, forcing) * norm
        return linear_target(0 if self.problem.linear else wanted, self.goal, self.state.aim)

    def _solve(self, state: NewtonState) -> LinearResult:
        # A member of a batch that takes no step must have nothing to do.
        target = jnp.where(state.action == Action.STEP, self._linear_target(), jnp.inf)
        return self.equations.solve(target, state.age.steps > 0)

    def _stepped(self, state: NewtonState, result: LinearResult) -> NewtonState:
        lifetime, report, stale = self.problem.lifetime, state.report, state.age.steps > 0
        # A solve that stalled with a fresh preconditioner gives no step, and Newton is stuck.
        useful = ~result.stalled | (stale & (result.residual <= USEFUL_STEP * self.norm))

        search = state.search.stepped(jnp.where(useful, result.solution, 0), self.norm)
        return state._replace(
            search=search._replace(length=jnp.where(useful, search.length, 0)),
            stage=state.stage.after(useful),
            age=state.age if lifetime is None else state.age.after(result, self.norm, lifetime),
            stuck=~useful & ~stale,
            report=replace(
                report,
                newton_steps=report.newton_steps + useful,
                linear_iterations=report.linear_iterations + result.iterations,
                stalls=report.stalls + (result.stalled & ~stale),
            ),
        )
