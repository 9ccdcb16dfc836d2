"""This module implements inexact Newton with a line search and continuation, in traceable loops.

It is a state machine. Each pass evaluates the residual at one point, chooses an ``Action`` and
takes it, so the residual and the linear solver appear only once in the compiled program.
``_Pass.choose`` holds the entire strategy, and consults the modules ``line_search``,
``continuation``, ``forcing`` and ``staleness``.

``advance`` makes passes in one compiled loop, which it leaves only to finish, to set up the
preconditioner again or to show progress. ``newton`` drives it, from the host if nothing is traced.

The last step is a small correction that satisfies the constraints, such as div u = 0, to round-off.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum
from functools import partial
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

# Each time that correcting the constraints lifts the residual back over the goal, the aim falls by
# a factor in this range. Below the minimum aim, the constraints hold well enough uncorrected.
AIM_FACTORS, MIN_AIM = (0.01, 0.3), 1e-4
# Below this relative residual, a step that fails has met round-off, and a retreat cannot help.
ROUND_OFF = 1e-9
# A solve that stalled with a stale preconditioner is still worth trying as a step if it left at
# most this fraction of the residual.
USEFUL_STEP = 0.5
# A stall far from the solution may be caused by a poor iterate, which a retreat cures. This many
# stalls are blamed on the preconditioner.
MAX_STALLS = 6


class Linearisation(NamedTuple):
    """This holds the equations, linearised at one point."""

    norm: Scalar  # the norm of the residual
    # This solves for the Newton step, to a given residual norm. Its flag says that the
    # preconditioner is stale.
    solve: Callable[[Scalar, Bool[Array, ""]], LinearResult]
    # This returns a small step that satisfies the constraints to round-off.
    correct_constraints: Callable[[], Vector]
    # This is the norm of the constraints' residual. If it is given, the solution of the linear
    # problem may be scaled down before Newton starts from it.
    constraint_norm: Scalar | None = None


class Blend(NamedTuple):
    """This selects the equations of one stage, and how they are linearised."""

    parameter: Scalar  # the continuation parameter
    newton_weight: Scalar  # 0 for Picard's linearisation and 1 for Newton's


class NonlinearProblem(NamedTuple):
    """This is what Newton's method needs to know about the equations."""

    linearise: Callable[[Vector, Blend], Linearisation]
    # This many linear iterations cost as much as setting up the preconditioner. It is None if that
    # never becomes stale.
    lifetime: Int[AnyArray, ""] | None
    linear: bool


class Limits(NamedTuple):
    """These are the settings that decide when the iteration stops or pauses."""

    tolerance: Float[AnyArray, ""]  # relative to the residual norm at rest
    steps: Int[AnyArray, ""]  # the limit on Newton steps, over all stages
    # The last linear solve aims at this fraction of the tolerance, as a margin for the correction.
    aim: Float[AnyArray, ""]
    pauses: Bool[AnyArray, ""]  # whether to pause after each step, to show progress


class Start(NamedTuple):
    """Newton starts from ``point`` if ``warm``; otherwise, or if that fails, from zero."""

    point: Vector
    warm: Bool[AnyArray, ""]


class Action(IntEnum):
    """An action is what one pass of the loop does."""

    WARM_START = 0  # go to the user's starting point, now that the residual at rest is known
    STEP = 1  # solve for a Newton step, and try it
    SHORTEN = 2  # halve the step on trial
    ADVANCE = 3  # go to the next stage of the continuation
    RETREAT = 4  # go back to the last solution, and try a nearer stage
    CORRECT = 5  # satisfy the constraints to round-off
    TO_PICARD = 6  # switch to Picard's linearisation
    SCALE = 7  # scale down the solution of the linear problem, which is too large a start
    RESUME = 8  # continue after a pause or a set-up
    PAUSE = 9  # show progress; this and all later actions leave the compiled loop
    PREPARE = 10  # set up the preconditioner again
    SUCCEED = 11
    FAIL = 12


class NewtonState(NamedTuple):
    """This is the state that one pass of the loop hands to the next."""

    search: LineSearch
    stage: Stage
    age: Age
    rest_norm: Scalar  # the residual norm at zero; negative until the first pass measures it
    aim: Scalar  # the aim of ``Limits``, lowered each time that a correction undoes convergence
    # Whether zero meets the constraints, so that any multiple of a solution does too.
    can_scale: Bool[Array, ""]
    stuck: Bool[Array, ""]  # whether the last linear solve stalled and gave no step
    action: Int[Array, ""]  # the ``Action`` of the last pass
    report: Report


def newton(
    state: NewtonState,
    prepare: Callable[[NewtonState], tuple[NewtonState, SetUp]],
    iterate: Callable[[NewtonState, SetUp], NewtonState],
    can_become_stale: bool,
    observe: Callable[[NewtonState], None] | None,
) -> NewtonState:
    """Run Newton's method from an initial state until it succeeds or fails.

    Args:
        state: The initial state.
        prepare: A compiled function that calls ``begin_set_up``, sets up the preconditioner
            and returns both results.
        iterate: A compiled function that calls ``advance`` with that preconditioner.
        can_become_stale: Whether the preconditioner can become stale, and so need another set-up.
        observe: A function that receives the state each time that the compiled loop returns.

    Returns:
        The final state.
    """

    def run_with_set_up(state: NewtonState) -> NewtonState:
        """Set up the preconditioner, and iterate until the end or the next set-up."""
        state, set_up = prepare(state)
        if observe is None:
            return iterate(state, set_up)

        def run_to_pause(state: NewtonState) -> NewtonState:
            """Iterate until the compiled loop is left, and show the state."""
            observe(state := iterate(state, set_up))
            return state

        return repeat_while(partial(_ended_with, Action.PAUSE), run_to_pause, state)

    if not can_become_stale:
        return run_with_set_up(state)
    return repeat_while(partial(_ended_with, Action.PREPARE), run_with_set_up, state)


def _ended_with(action: Action, state: NewtonState) -> Bool[Array, ""]:
    """Tell whether the last pass took this action. On the host, this compiles nothing."""
    return to_host_if_concrete(state.action) == action


def begin_set_up(state: NewtonState, start: Start) -> tuple[NewtonState, Vector, Blend]:
    """Return the state to resume from after a set-up, and the point and blend to set up at."""
    # The first pass is at rest, but a warm start needs its set-up where it will go next.
    ahead = start.warm & (state.rest_norm < 0)
    point = jnp.where(ahead, start.point, state.search.point)
    blend = Blend(jnp.where(ahead, 1, state.stage.parameter), state.stage.newton_weight)
    return state._replace(age=Age.new(), action=jnp.int32(Action.PAUSE)), point, blend


def advance(
    state: NewtonState, problem: NonlinearProblem, start: Start, limits: Limits
) -> NewtonState:
    """Make passes until one pauses, asks for a new set-up, succeeds or fails."""

    def one_pass(state: NewtonState) -> NewtonState:
        """Evaluate the residual, choose an action, and take it."""
        current = _Pass(state, problem, limits)
        return current.take(current.choose(start.warm), start.point)

    state = state._replace(action=jnp.int32(Action.RESUME))
    return lax.while_loop(lambda now: now.action < Action.PAUSE, one_pass, state)


def initial_state(rest: Vector, limits: Limits) -> NewtonState:
    """Return the initial state, where ``rest`` is the zero vector of the fluid at rest."""
    zero, no = jnp.zeros((), rest.dtype), jnp.array(False)
    return NewtonState(
        search=LineSearch.at(rest),
        stage=Stage.first(rest),
        age=Age.new(),
        rest_norm=zero - 1,
        aim=jnp.asarray(limits.aim),
        can_scale=no,
        stuck=no,
        action=jnp.int32(Action.PREPARE),
        report=jax.tree.map(jnp.asarray, Report.empty()),
    )


def start_from(state: NewtonState, point: Vector, rest_norm: Scalar) -> NewtonState:
    """Move an initial state to ``point`` on the full problem, skipping the pass at rest.

    ``rest_norm`` is the norm that the tolerance is relative to, which that pass would measure.

    A time step starts in this way from its predicted unknowns.
    """
    stage = state.stage._replace(parameter=jnp.ones_like(rest_norm))
    return state._replace(search=LineSearch.at(point), stage=stage, rest_norm=rest_norm)


class _Pass:
    """A pass evaluates the residual at the current point, then chooses and takes an action."""

    def __init__(self, state: NewtonState, problem: NonlinearProblem, limits: Limits) -> None:
        """Linearise at the state's point, and derive the flags that ``choose`` tests.

        ``reached`` says that the residual meets the stage's target, and ``accepted`` that the line
        search accepts the point. A step on trial is ``rejected`` if neither holds. Otherwise
        ``step_ended`` is true, except on resuming, so that a step causes only one pause.
        """
        self.problem, self.limits = problem, limits
        blend = Blend(state.stage.parameter, state.stage.newton_weight)
        self.equations = problem.linearise(state.search.point, blend)
        self.norm = norm = self.equations.norm
        self.is_first = state.rest_norm < 0
        rest_norm = jnp.where(self.is_first, norm, state.rest_norm)
        stage = state.stage.record_norm(norm)

        self.goal = rest_norm * limits.tolerance
        self.last_stage = problem.linear | (stage.parameter == 1)
        target = jnp.where(self.last_stage, self.goal, jnp.maximum(self.goal, stage.target))
        self.reached = (norm <= target) & jnp.isfinite(norm)
        self.accepted = state.search.accepts(norm, problem.linear)

        # The correction can lift the residual over the goal again. Then aim lower next time.
        undone = (state.action == Action.CORRECT) & ~self.reached
        aim = state.aim * jnp.where(undone, jnp.clip(self.goal / norm / 2, *AIM_FACTORS), 1)
        self.rejected = state.search.on_trial & ~self.accepted & ~self.reached
        self.step_ended = state.search.on_trial & ~self.rejected & (state.action != Action.RESUME)
        best = jnp.where(self.rejected, state.search.origin_norm, norm)
        report = replace(state.report, residual=best / jnp.where(rest_norm == 0, 1, rest_norm))
        self.state = state._replace(stage=stage, rest_norm=rest_norm, aim=aim, report=report)
        self.overshoots: Bool[Array, ""] | bool = False
        if (violation := self.equations.constraint_norm) is not None:
            # A violation that the first linear solve would leave anyway does not count.
            can_scale = jnp.where(self.is_first, violation <= FIRST_FORCING * norm, state.can_scale)
            self.state = self.state._replace(can_scale=can_scale)
            advanced = can_scale & (state.action == Action.ADVANCE)
            self.overshoots = advanced & (stage.start_scale(rest_norm) < 1)

    def choose(self, warm: Bool[AnyArray, ""]) -> Int[Array, ""]:
        """Return the next action. ``warm`` says whether the user gave a starting point."""
        state, linear = self.state, self.problem.linear
        search, stage, report = state.search, state.stage, state.report
        corrected = (state.action == Action.CORRECT) | (state.aim < MIN_AIM)
        exhausted = (report.newton_steps >= self.limits.steps) | (report.stalls >= MAX_STALLS)
        in_time = linear | ~stage.is_too_long(self.norm)
        can_step = self.accepted & ~exhausted & ~state.stuck & in_time
        at_round_off = search.on_trial & (search.origin_norm < ROUND_OFF * state.rest_norm)
        hopeless = exhausted | at_round_off | (state.stuck & stage.is_nearly_solved(self.norm))
        rules = [  # the first rule that applies is taken
            (~jnp.isfinite(state.rest_norm), Action.FAIL),
            (self.step_ended & self.limits.pauses, Action.PAUSE),
            (self.is_first & warm & (state.rest_norm > 0), Action.WARM_START),
            (self.reached & ~self.last_stage, Action.ADVANCE),
            (self.reached & corrected, Action.SUCCEED),
            (self.reached, Action.CORRECT),
            (can_step & self.overshoots, Action.SCALE),
            (can_step & stage.starts_far(state.rest_norm), Action.TO_PICARD),
            (can_step & state.age.needs_rebuild, Action.PREPARE),
            (can_step, Action.STEP),
            (self.rejected & search.can_shorten & (not linear), Action.SHORTEN),
            (stage.can_retreat & ~hopeless & (not linear), Action.RETREAT),
        ]
        action = jnp.int32(Action.FAIL)
        for applies, choice in reversed(rules):
            action = jnp.where(applies, jnp.int32(choice), action)
        return action

    def take(self, action: Int[Array, ""], initial: Vector) -> NewtonState:
        """Return the state after an action. ``initial`` is the user's starting point."""
        state = self.state._replace(action=action, stuck=jnp.array(False))
        search, stage, report = state.search, state.stage, state.report
        one, zero = jnp.ones_like(self.norm), jnp.zeros_like(search.point)
        # Under vmap a switch would run every branch, so the costly ones stay outside it.
        no_step = LinearResult(zero, jnp.int32(0), self.norm, jnp.array(False))
        solves, corrects = (any_in_batch(action == a) for a in (Action.STEP, Action.CORRECT))
        result = lax.cond(solves, lambda: self._solve(state), lambda: no_step)
        correction = lax.cond(corrects, self.equations.correct_constraints, lambda: zero)

        def go_to(point: Vector, stage: Stage = stage, report: Report = report) -> NewtonState:
            """Return the state at a new point, with no step on trial."""
            return state._replace(search=LineSearch.at(point), stage=stage, report=report)

        progressed = replace(report, continuation=stage.parameter)
        succeeded = replace(report, converged=jnp.array(True), continuation=one)
        outcomes = {
            Action.WARM_START: lambda: go_to(initial, stage._replace(parameter=one)),
            Action.STEP: lambda: self._apply_step(state, result),
            Action.SHORTEN: lambda: state._replace(search=search.shorten()),
            Action.ADVANCE: lambda: go_to(search.point, stage.advance(search.point), progressed),
            Action.RETREAT: lambda: go_to(stage.solution, stage.retreat()),
            Action.CORRECT: lambda: go_to(search.point + correction),
            Action.TO_PICARD: lambda: state._replace(stage=stage.use_picard()),
            Action.SCALE: lambda: go_to(stage.start_scale(state.rest_norm) * search.point),
            Action.SUCCEED: lambda: state._replace(report=succeeded),
            Action.FAIL: lambda: go_to(jnp.where(self.rejected, search.origin, search.point)),
        }
        # The other actions change nothing but the state's record of the action.
        return lax.switch(action, [outcomes.get(action, lambda: state) for action in Action])

    def _linear_target(self) -> Scalar:
        """Return the residual norm at which this step's linear solve stops."""
        search, norm = self.state.search, self.norm
        last_norm = jnp.where(search.on_trial, search.origin_norm, 0)
        forcing = forcing_term(norm, last_norm, self.state.rest_norm)
        forcing = jnp.where(self.state.stage.newton_weight < 1, PICARD_FORCING, forcing)
        wanted = jnp.where(self.is_first, FIRST_FORCING, forcing) * norm
        return linear_target(0 if self.problem.linear else wanted, self.goal, self.state.aim)

    def _solve(self, state: NewtonState) -> LinearResult:
        """Solve for the Newton step."""
        # A member of a batch that takes no step must have nothing to do.
        target = jnp.where(state.action == Action.STEP, self._linear_target(), jnp.inf)
        return self.equations.solve(target, state.age.steps > 0)

    def _apply_step(self, state: NewtonState, result: LinearResult) -> NewtonState:
        """Put a linear solve's result on trial as the next step, and update the counts."""
        lifetime, report, stale = self.problem.lifetime, state.report, state.age.steps > 0
        # A solve that stalled with a fresh preconditioner gives no step, and Newton is stuck.
        useful = ~result.stalled | (stale & (result.residual <= USEFUL_STEP * self.norm))

        search = state.search.take_step(jnp.where(useful, result.solution, 0), self.norm)
        return state._replace(
            search=search._replace(length=jnp.where(useful, search.length, 0)),
            stage=state.stage.record_step(useful),
            age=state.age if lifetime is None else state.age.record(result, self.norm, lifetime),
            stuck=~useful & ~stale,
            report=replace(
                report,
                newton_steps=report.newton_steps + useful,
                linear_iterations=report.linear_iterations + result.iterations,
                stalls=report.stalls + (result.stalled & ~stale),
            ),
        )
