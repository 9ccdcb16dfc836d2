"""This module checks the options of a solve, and turns them into the numbers that control it."""

import numbers
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.types import AnyArray
from jaxvem.drivers.options import Direct, Iterative
from jaxvem.problems.protocol import Model, Plan
from jaxvem.solvers.newton import Limits
from jaxvem.space.memory import check_memory, default_restart
from jaxvem.space.space import Space
from jaxvem.tracing.checks import require_float64
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import namespace

# Without factors, a longer restart saves fewer iterations than its vectors cost to allocate.
MAX_RESTART_WITHOUT_FACTORS = 30


@register_fields(static=("restart",))
@dataclass(frozen=True, eq=False)
class Controls:
    """These numbers control a solve. Only a change of ``restart`` causes a compilation."""

    restart: int  # the number of Krylov vectors
    limits: Limits  # for Newton's method
    max_iterations: Int[AnyArray, ""]  # for each linear solve
    warm: Bool[AnyArray, ""]  # whether there is a starting point other than rest
    # In a time step, the norm that the tolerance is relative to. Newton then starts at once.
    reference: Float[AnyArray, ""] | None = None


class Settings(NamedTuple):
    """This class holds the user's arguments that are the same for every attempt."""

    solver: Iterative | Direct
    tolerance: float
    progress: bool
    throw: bool

    @classmethod
    def checked(
        cls, solver: Iterative | Direct | None, tolerance: float, progress: bool, throw: bool
    ) -> "Settings":
        """Check the arguments of ``solve`` or ``evolve``, and fill in the default solver."""
        require_float64()
        if not isinstance(solver, Iterative | Direct | None):
            raise TypeError(f"solver must be Iterative(…) or Direct(), not {solver!r}.")
        if isinstance(tolerance, numbers.Real) and not 0 < float(tolerance) < 1:
            raise ValueError(f"The tolerance must lie between 0 and 1, not {tolerance}.")
        return cls(solver or Iterative(), tolerance, bool(progress), bool(throw))

    @property
    def iterative(self) -> Iterative:
        """Return the options of the iterative solver, which for ``Direct`` are the defaults."""
        return self.solver if isinstance(self.solver, Iterative) else Iterative()

    def _restart(self, space: Space) -> int:
        """Return the restart length of GMRES: the user's, or else the default for this size."""
        # The nodes' velocities on one device stand in for the length of a Krylov vector.
        size = 3 * space.layout.node_ids.shape[1]
        return self.iterative.restart or default_restart(size, space.partitions)

    def check_memory(self, space: Space) -> None:
        """Check that the space and its Krylov vectors fit in the devices' memory."""
        check_memory(space.mesh.topology, space.scheme, space.partitions, self._restart(space))

    def controls(
        self, model: Model, space: Space, plan: Plan, steps: Int[AnyArray, ""] | int, warm: bool
    ) -> Controls:
        """Return the controls of one attempt with this plan.

        ``steps`` is the limit on Newton steps, and ``warm`` says that there is a starting point
        other than rest. The controls are strongly typed, so that a Python number and an array share
        one compilation.
        """
        options, restart = self.iterative, self._restart(space)
        if options.restart is None and not plan.has_factors:
            restart = min(restart, MAX_RESTART_WITHOUT_FACTORS)
        tolerance, pauses = self.tolerance * np.ones(()), np.array(self.progress)
        limits = Limits(tolerance, namespace(steps).array(steps, np.int32), model.aim, pauses)
        max_iterations = np.array(options.max_iterations, np.int32)
        return Controls(restart, limits, max_iterations, np.array(warm))
