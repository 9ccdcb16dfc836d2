"""How a problem is to be solved: what is compiled in, and what can change without compiling."""

import numbers
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.types import AnyArray
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.discrete.matrix import cells_to_assemble
from jaxvem.discrete.system import Formulation
from jaxvem.drivers.options import Direct, Iterative
from jaxvem.preconditioner.cell_shapes import cell_shapes
from jaxvem.preconditioner.plan import (
    PreconditionerPlan,
    Structure,
    plan_preconditioner,
    plan_without_patches,
)
from jaxvem.solvers.newton import Limits
from jaxvem.space.memory import default_restart
from jaxvem.space.space import Space
from jaxvem.tracing.checks import require_float64

# The last linear solve aims at this share of the tolerance, and at most this many times lower.
AIM, MOST_CAUTION = 0.25, 12
# Without patches, a longer restart saves fewer iterations than its vectors cost to allocate.
MOST_RESTART_WITHOUT_PATCHES = 30


class Method(NamedTuple):
    """What is fixed when a solve is compiled."""

    formulation: Formulation
    structure: Structure  # of the preconditioner
    direct_rows: int | None  # for a direct solve, the most rows of slots that a cell has
    restart: int


class Controls(NamedTuple):
    """Numbers that steer a solve."""

    limits: Limits  # of Newton's method
    max_iterations: Int[AnyArray, ""]  # of each linear solve
    warm: Bool[AnyArray, ""]  # whether there is a starting point other than rest
    # In a time step, the norm that the tolerance is relative to. Newton then starts at once.
    reference: Float[AnyArray, ""] | None = None


class Settings(NamedTuple):
    """The user's arguments that are the same for every attempt."""

    solver: Iterative | Direct
    tolerance: float
    progress: bool
    throw: bool

    @classmethod
    def checked(
        cls, solver: Iterative | Direct | None, tolerance: float, progress: bool, throw: bool
    ) -> "Settings":
        require_float64()
        if not isinstance(solver, Iterative | Direct | None):
            raise TypeError(f"solver must be Iterative(…) or Direct(), not {solver!r}.")
        if isinstance(tolerance, numbers.Real) and not 0 < float(tolerance) < 1:
            raise ValueError(f"The tolerance must lie between 0 and 1, not {tolerance}.")
        return cls(solver or Iterative(), tolerance, bool(progress), bool(throw))

    @property
    def _iterative(self) -> Iterative:
        return self.solver if isinstance(self.solver, Iterative) else Iterative()

    def plan(self, space: Space, marks: BoundaryMarks, strength: int) -> PreconditionerPlan:
        if isinstance(self.solver, Direct):  # it needs only the cells' graph, to remove divergence
            plan, (cells, _) = plan_without_patches(space), cells_to_assemble(space)
            return plan._replace(split=plan.split._replace(assembled=cells))
        return plan_preconditioner(space, marks, strength, self.solver.smoothing)

    def restart(self, space: Space) -> int:
        return self._iterative.restart or default_restart(
            3 * space.layout.node_ids.shape[1], space.parts
        )

    def method(self, space: Space, convective: bool, plan: PreconditionerPlan) -> Method:
        restart = self.restart(space)
        if self._iterative.restart is None and plan.split.patches is None:
            restart = min(restart, MOST_RESTART_WITHOUT_PATCHES)
        return Method(
            formulation=Formulation(space.scheme, space.parts, convective),
            structure=plan.structure,
            direct_rows=space.layout.most_slot_rows if isinstance(self.solver, Direct) else None,
            restart=restart,
        )

    def controls(self, space: Space, steps: int, warm: bool) -> Controls:
        """Strongly typed, so that a Python number and an array share one compilation."""
        limits = Limits(
            tolerance=self.tolerance * np.ones(()),
            steps=np.array(steps, np.int32),
            aim=_aim(space),
            pauses=np.array(self.progress),
        )
        return Controls(limits, np.array(self._iterative.max_iterations, np.int32), np.array(warm))


def _aim(space: Space) -> Float[np.ndarray, ""]:
    """The share of the tolerance at which the last linear solve aims.

    Above degree 3, a given residual hides a larger error on cells that are harder to smooth on.
    """
    if space.degree <= 3:
        return np.array(AIM)
    effort = cell_shapes(space.mesh).efforts(space.degree).mean()
    return np.array(AIM / min(effort**3, MOST_CAUTION))
