"""This module defines the choice of linear solver, and the limits of a solve."""

import math
import numbers
from dataclasses import dataclass, field, fields

from jaxvem.preconditioner.plan import STRENGTHS


@dataclass(frozen=True)
class Solver:
    """This base class checks the options of a solver.

    Each option must be a positive integer, or lie in the range that its metadata give. It may also
    be None if that is its default.
    """

    def __post_init__(self) -> None:
        for option in fields(self):
            value, limits = getattr(self, option.name), option.metadata.get("range")
            low, high = limits or (1, math.inf)
            valid = isinstance(value, numbers.Integral) and low <= int(value) <= high
            if not valid and not (value is None and option.default is None):
                wanted = f"from {low} to {high}" if limits else "a positive integer"
                raise ValueError(f"{option.name} must be {wanted}, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Iterative(Solver):
    """Solve each linear system by matrix-free flexible GMRES with a multigrid preconditioner.

    This is the default ``solver`` of ``solve`` and ``evolve``. All arguments are keywords.

    Args:
        max_newton_steps: The limit on Newton steps, summed over all stages of the continuation. In
            ``evolve`` it applies to each time step.
        max_iterations: The limit on GMRES iterations in each linear solve.
        restart: The number of Krylov vectors to store before a restart. By default it follows the
            memory, up to 30, or up to 60 with patches on stretched cells.
        smoothing: The number of steps of the node smoother. By default it follows the degree and
            the shape of the cells.
        strength: The strength of the preconditioner in the first attempt, from 0 to 2. Strength 1
            has more smoothing and larger patches, and 2 factorises as much as memory allows. A
            solve that stalls moves to the next strength, except under ``jit`` and ``vmap``.

    Example:
        solve(flow, space, solver=Iterative(max_iterations=1000, strength=1))
    """

    max_newton_steps: int = 100
    max_iterations: int = 400
    restart: int | None = None
    smoothing: int | None = None
    strength: int = field(default=0, metadata={"range": (0, len(STRENGTHS) - 1)})


@dataclass(frozen=True, kw_only=True)
class Direct(Solver):
    """Solve each linear system by a sparse LU factorisation on the host.

    It serves as a check, for a few hundred cells on one device. Pass it as the ``solver`` of
    ``solve`` or ``evolve``.

    Args:
        max_newton_steps: The limit on Newton steps, summed over all stages of the continuation. In
            ``evolve`` it applies to each time step. It must be given as a keyword.
    """

    max_newton_steps: int = 100
