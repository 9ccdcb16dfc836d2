"""This module reads the ``[time]`` table of a case file."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvem.cases.table import Table
from jaxvem.physics.fields import Field

MAX_STEPS = 10**7  # a larger count is almost certainly a mistake
DEFAULT_OUTPUTS = 50  # outputs per run, if time.every is not given


class Timing(NamedTuple):
    """This class holds the time discretisation and the output schedule of an unsteady case."""

    times: Float[np.ndarray, " steps+1"]  # the start, and then the end of each step
    order: int  # the order of the backward differences
    every: int  # steps between two outputs
    initial: Field  # the initial velocity, or None for rest
    average_from: float  # the time after which the boundary's values are averaged

    @property
    def output_steps(self) -> list[int]:
        """Return the steps after which the outputs are written, counted from 1."""
        total = len(self.times) - 1
        return [*range(self.every, total, self.every), total]


def read_timing(table: Table) -> Timing:
    """Validate ``[time]``, and return the times of the steps and the schedule of the outputs."""
    table.check_keys("start", "end", "step", "order", "every", "initial", "average_from")
    start, end, step = table.number("start", 0.0), table.number("end"), table.number("step")
    if not end > start:
        raise table.error("end", f"This must be after the start, {start:g}.")
    if not (end - start) / MAX_STEPS <= step < math.inf:
        raise table.error("step", f"This must be positive, and give at most {MAX_STEPS:,} steps.")
    if not (average_from := table.number("average_from", start)) < end:
        raise table.error("average_from", f"This must be before the end, {end:g}.")
    # The last step is shortened to fit, unless only round-off is left for it.
    count = max(1, math.ceil((end - start) / step - 1e-6))
    default_every = math.ceil(count / DEFAULT_OUTPUTS)
    return Timing(
        times=np.append(start + step * np.arange(count), end),
        order=table.integer("order", 1, 2, 2),
        every=min(count, table.integer("every", 1, MAX_STEPS, default_every)),
        initial=table.at(start).vector("initial") if "initial" in table.values else None,
        average_from=average_from,
    )
