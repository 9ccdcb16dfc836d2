"""This module checks the times of a run, and adds the steps that start it."""

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.indexing import pad_rows
from jaxvem.arrays.types import AnyArray
from jaxvem.drivers.time_step import TimeStep
from jaxvem.physics.fields import as_constant
from jaxvem.results.run import Run
from jaxvem.tracing.tracers import has_tracers, namespace, stop_gradient

# The initial velocity is projected onto those that are divergence-free and meet the boundary data.
# That is done by a step of this fraction of the first step, in which no other term has time to act.
PROJECTION_FRACTION = 1e-10
# BDF2 needs two earlier states, so this fraction of the first step is taken by BDF1.
STARTER_FRACTION = 1 / 3
STARTING_STEPS = 2  # the projection and that BDF1 step
SAME_TIME = 1e-9  # two times count as equal if they differ by this fraction of a step


def checked_times(times: object, initial: object) -> Float[AnyArray, " steps+1"]:
    """Return the times as an array, after checking that they increase.

    If ``initial`` is a run, they must also start where it ended. Traced times are checked only for
    their shape.
    """
    array = as_constant(times, "times")
    if array.ndim != 1 or len(array) < 2:
        raise ValueError(
            f"times must be the start and then the end of each step, not of shape {array.shape}."
        )
    if has_tracers(values := stop_gradient(array)):
        return array
    if len(bad := np.flatnonzero(~(np.diff(values) > 0))):
        i = bad[0] + 1
        raise ValueError(f"times must rise, but entry {i} is {values[i]} after {values[i - 1]}.")
    end = stop_gradient(initial.report.time) if isinstance(initial, Run) else values[0]
    # The second term allows for round-off in a time that is far larger than the step.
    slack = SAME_TIME * (values[1] - values[0]) + 4 * np.spacing(abs(values[0]))
    if not has_tracers(end) and abs(values[0] - end) > slack:
        raise ValueError(
            f"The earlier run ended at t = {end}, but times starts at {values[0]}. Start there, "
            "or give initial=run.final to start afresh from its flow."
        )
    return array


def schedule(
    times: Float[AnyArray, " steps+1"], is_new: AnyArray | bool, order: int, length: int
) -> TimeStep:
    """Return ``length`` time steps: the starting steps, those of ``times``, and then padding.

    A step of length zero is skipped. That applies to the padding, to the starting steps unless the
    run ``is_new``, and to the BDF1 step at order 1.
    """
    xp, lengths = namespace(times, is_new), times[1:] - times[:-1]
    lengths = xp.where(lengths > 0, lengths, np.nan)  # so that bad traced times fail the step
    starter = is_new * (order == 2) * STARTER_FRACTION * lengths[0]
    starting = xp.stack([is_new * PROJECTION_FRACTION * lengths[0], starter, lengths[0] - starter])
    ends = xp.concatenate([xp.stack([times[0], times[0] + starter]), times[1:]])
    observed = np.arange(len(ends)) >= STARTING_STEPS
    lengths = pad_rows(xp.concatenate([starting, lengths[1:]]), length, 0)
    return TimeStep(pad_rows(ends, length), lengths, pad_rows(observed, length, 0))
