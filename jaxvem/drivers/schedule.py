"""This module checks the times of a run, and adds the steps that start it."""

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.indexing import padded
from jaxvem.arrays.types import AnyArray
from jaxvem.drivers.time_step import TimeStep
from jaxvem.physics.fields import as_constant
from jaxvem.results.run import Run
from jaxvem.tracing.tracers import has_tracers, namespace, stop_gradient

# The initial velocity is projected onto those that are divergence-free and meet the boundary's
# data, by a step of this share of the first, in which nothing else has time to act.
PROJECTION = 1e-10
# At the second order, a step of the first order over this share of the first gives a second state.
STARTER = 1 / 3
STARTING_STEPS = 2
SAME_TIME = 1e-9  # of a step


def checked_times(times: object, initial: object) -> Float[AnyArray, " steps+1"]:
    found = as_constant(times, "times")
    if found.ndim != 1 or len(found) < 2:
        raise ValueError(
            f"times must be the start and then the end of each step, not of shape {found.shape}."
        )
    if has_tracers(known := stop_gradient(found)):
        return found
    if len(bad := np.flatnonzero(~(np.diff(known) > 0))):
        raise ValueError(
            f"times must rise, but entry {bad[0] + 1} is {known[bad[0] + 1]} after {known[bad[0]]}."
        )
    end = stop_gradient(initial.report.time) if isinstance(initial, Run) else known[0]
    slack = SAME_TIME * (known[1] - known[0]) + 4 * np.spacing(abs(known[0]))
    if not has_tracers(end) and abs(known[0] - end) > slack:
        raise ValueError(
            f"The earlier run ended at t = {end}, but times starts at {known[0]}. Start there, "
            "or give initial=run.final to start afresh from its flow."
        )
    return found


def schedule(
    times: Float[AnyArray, " steps+1"], fresh: AnyArray | bool, order: int, length: int
) -> TimeStep:
    """The steps that start a ``fresh`` run, then those of ``times``, then padding."""
    xp, lengths = namespace(times, fresh), times[1:] - times[:-1]
    lengths = xp.where(lengths > 0, lengths, np.nan)  # traced times that do not rise then fail
    starter = fresh * (order == 2) * STARTER * lengths[0]
    starting = xp.stack([fresh * PROJECTION * lengths[0], starter, lengths[0] - starter])
    ends = xp.concatenate([xp.stack([times[0], times[0] + starter]), times[1:]])
    observed = np.arange(len(ends)) >= STARTING_STEPS
    steps = (
        padded(ends, length),
        padded(xp.concatenate([starting, lengths[1:]]), length, 0),
        padded(observed, length, 0),
    )
    return TimeStep(*steps)  # type: ignore[arg-type]
