"""Inexact Newton with a line search and continuation, as one traceable loop.

The problem has a parameter: linear at 0, the real one at 1. Each pass of the loop evaluates the
residual once and then decides, so that the residual is compiled once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxvem.solvers.krylov import LinearResult, Scalar, Vector

_SHORTEST_STEP = 0.2
_SMALLEST_INCREMENT = 1e-4
_STAGE_REDUCTION = 0.1
_STAGE_STEPS = 12
_LOOSEST_FORCING = 0.1


class Report(NamedTuple):
    """How a solve went."""

    converged: Bool[Array, ""]
    newton_steps: Int[Array, ""]
    linear_iterations: Int[Array, ""]
    residual: Float[Array, ""]  # true, relative to that of the fluid at rest
    continuation: Float[Array, ""]  # the largest share of the convective term that was solved for

    def __repr__(self) -> str:
        return f"Report({', '.join(f'{name}={value}' for name, value in self._asdict().items())})"


class Linearisation(NamedTuple):
    norm: Scalar
    solve: Callable[[Scalar], LinearResult]  # the Newton step, to this residual norm
    polish: Callable[[], Vector]  # a small step that meets the constraints to round-off


class _State(NamedTuple):
    x: Vector
    base: Vector  # where the step under trial starts
    anchor: Vector  # the solution of the last stage
    base_norm: Scalar
    length: Scalar  # of the step under trial; 0 if x needs no test
    parameter: Scalar
    solved: Scalar  # the parameter of the anchor; -1 before there is one
    reference: Scalar
    stage_norm: Scalar
    stage_steps: Int[Array, ""]
    aim: Scalar  # of the last linear solve, as a share of the tolerance
    polished: Bool[Array, ""]
    stop: Bool[Array, ""]
    report: Report


def newton(
    linearise: Callable[[Vector, Scalar], Linearisation],
    initial: Vector,
    warm: Bool[Array, ""],
    linear: bool,
    tolerance: Scalar,
    max_steps: Int[Array, ""],
    first_aim: Scalar,
    observe: Callable[[Report, Scalar], None] | None = None,
) -> tuple[Vector, Report]:
    """Start from ``initial`` if ``warm``; otherwise, or if that fails, from zero.

    The last linear solve aims at ``first_aim`` times the tolerance, to leave room for polishing.
    """

    def advance(s: _State) -> _State:
        norm, solve, polish = linearise(s.x, s.parameter)
        first = s.reference < 0
        reference = jnp.where(first, norm, s.reference)
        goal, final = tolerance * reference, linear | (s.parameter == 1)
        stage_norm = jnp.where((s.stage_steps == 0) & (s.length == 0), norm, s.stage_norm)
        target = jnp.where(final, goal, jnp.maximum(goal, _STAGE_REDUCTION * stage_norm))

        jump = first & warm & (reference > 0)
        required = 0.5 if linear else 1 - 0.01 * s.length
        better = jnp.where(s.length > 0, norm <= required * s.base_norm, jnp.isfinite(norm))
        reached = ~jump & (norm <= target) & jnp.isfinite(norm)
        # If polishing undid the convergence, aim lower; far enough down it is not needed.
        aim = jnp.where(
            s.polished & ~reached, s.aim * jnp.clip(0.5 * goal / norm, 0.01, 0.3), s.aim
        )
        converged = reached & final & (s.polished | (aim < 1e-4))
        tidy, onward = reached & final & ~converged, reached & ~final
        busy = ~jump & ~reached
        spent = s.report.newton_steps >= max_steps
        patient = (s.stage_steps < _STAGE_STEPS) | (norm < 1e-3 * stage_norm)
        step = busy & better & ~spent & (linear | patient)
        shorten = busy & ~better & (s.length / 2 > _SHORTEST_STEP) & (not linear)
        retreat = busy & ~step & ~shorten

        # Eisenstat and Walker's forcing term: as exact as the last step showed the model to be.
        gain = jnp.where(s.length > 0, (norm / s.base_norm) ** 2, norm / reference)
        gain = jnp.where(first, 0.01, gain)
        wanted = 0 if linear else norm * jnp.minimum(_LOOSEST_FORCING, gain)
        wanted = jnp.where(wanted < 30 * goal, aim * goal, wanted)
        # Under vmap both branches run, so an idle solve must also have nothing to do.
        idle = LinearResult(jnp.zeros_like(s.x), jnp.int32(0), norm)
        result = lax.cond(step, solve, lambda _: idle, jnp.where(step, wanted, jnp.inf))
        change = lax.cond(tidy, polish, lambda: result.solution)

        increment = s.parameter - s.solved
        backward = jnp.where(s.solved < 0, 0, s.solved + increment / 3)
        hopeless = spent | linear | (s.parameter == 0) | (increment < _SMALLEST_INCREMENT)
        hopeless |= (s.length > 0) & (s.base_norm < 1e-9 * reference)  # round-off, not convection
        stop = converged | (retreat & hopeless) | ~jnp.isfinite(reference)
        x = _choose(
            (stop & retreat & ~better & (s.length > 0), s.base),
            (stop, s.x),
            (jump, initial),
            (retreat, s.anchor),
            (shorten, (s.base + s.x) / 2),
            s.x + change,
        )
        solved = jnp.where(reached, jnp.where(final, 1, s.parameter), s.solved)
        kept = jnp.where(better | reached | (s.length == 0), norm, s.base_norm)
        report = Report(
            converged,
            s.report.newton_steps + step,
            s.report.linear_iterations + result.iterations,
            jnp.where(reference == 0, kept, kept / reference),
            jnp.maximum(solved, 0),
        )
        if observe is not None:
            shown = (s.length > 0) & (better | reached)
            observe(s.report._replace(residual=report.residual), jnp.where(shown, s.parameter, -1))
        return _State(
            x,
            jnp.where(step, s.x, s.base),
            jnp.where(onward, s.x, s.anchor),
            jnp.where(step, norm, s.base_norm),
            _choose((step, 1.0), (shorten, s.length / 2), 0.0),
            _choose(
                (jump, 1.0),
                (onward, jnp.minimum(1, s.parameter + 2 * increment)),
                (retreat, backward),
                s.parameter,
            ),
            jnp.where(onward, s.parameter, s.solved),
            reference,
            stage_norm,
            jnp.where(onward | retreat, 0, s.stage_steps + step),
            aim,
            tidy,
            stop,
            report,
        )

    zero, none, no = jnp.zeros_like(initial), jnp.int32(0), jnp.array(False)
    nought, unset = jnp.zeros((), initial.dtype), -jnp.ones((), initial.dtype)
    report = Report(no, none, none, nought, nought)
    start = _State(
        zero,
        zero,
        zero,
        nought,
        nought,
        nought,
        unset,
        unset,
        nought,
        none,
        first_aim,
        no,
        no,
        report,
    )
    end = lax.while_loop(lambda s: ~s.stop, advance, start)
    return end.x, end.report


def _choose(*cases: Any) -> Array:
    """The value of the first (condition, value) that holds, or else the last argument."""
    *cases_, value = cases
    for condition, choice in reversed(cases_):
        value = jnp.where(condition, choice, value)
    return value
