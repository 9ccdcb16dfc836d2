"""This module gives an attempt its preconditioner, if need be by a choice at run time.

The host plans a preconditioner from the strength of the flow's terms, and retries if it stalls. It
can do neither under ``jit`` or ``vmap``, so a model may then offer a second plan, its fallback.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax

from jaxvem.drivers.options import Direct
from jaxvem.drivers.settings import Controls, Settings
from jaxvem.problems.protocol import Model, Plan, Rate
from jaxvem.solvers.report import Report
from jaxvem.space.space import Space
from jaxvem.tracing.tracers import any_in_batch, has_tracers, stop_gradient

T = TypeVar("T")
R = TypeVar("R", bound=Report)


class Attempt(NamedTuple):
    """An attempt is one try at a solve or a run, at one strength of the preconditioner."""

    model: Model
    space: Space
    settings: Settings
    strength: int
    steps: int  # the limit on Newton steps
    warm: bool = False  # whether there is a starting point other than rest
    rate: Rate = 0

    def run(self, work: Callable[[Plan, Controls], tuple[T, R]]) -> tuple[T, R]:
        """Return ``work(plan, controls)``, which is a pytree of results and a report.

        Any fallback replaces the usual plan if the model finds that it is needed, or after a stall.
        A batch takes it as a whole, since ``vmap`` would otherwise run both plans for every member.
        """
        model, settings = self.model, self.settings
        choices = self.strength, settings.iterative.smoothing
        controls = partial(settings.controls, model, self.space, warm=self.warm)
        plan = model.plan(*choices, isinstance(settings.solver, Direct), self.rate)
        if (fallback := model.fallback(plan, *choices, self.rate)) is None:
            return work(plan, controls(plan, self.steps))
        is_needed = any_in_batch(fallback.is_needed)
        first = work(plan, controls(plan, jnp.where(is_needed, 0, self.steps)))
        report = stop_gradient(first[1])

        def repeat() -> tuple[T, R]:
            """Start afresh with the fallback, and add the first try's counts to the report."""
            results, second = work(fallback.plan, controls(fallback.plan, self.steps))
            return results, second.after(report)

        repeats = any_in_batch(~report.converged & (is_needed | (report.stalls > 0)))
        if has_tracers(repeats):
            return lax.cond(repeats, repeat, lambda: first)
        return repeat() if repeats else first
