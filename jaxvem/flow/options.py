"""The choice of linear solver, and the limits of a solve."""

import numbers
from dataclasses import dataclass

MOST_STRENGTH = 2


@dataclass(frozen=True)
class Solver:
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            optional = value is None and getattr(type(self), name) is None
            if name == "strength":
                if not isinstance(value, numbers.Integral) or not 0 <= int(value) <= MOST_STRENGTH:
                    raise ValueError(f"strength must be from 0 to {MOST_STRENGTH}, not {value!r}.")
            elif not optional and (not isinstance(value, numbers.Integral) or value < 1):
                raise ValueError(f"{name} must be a positive integer, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Iterative(Solver):
    """Matrix-free flexible GMRES with a multigrid preconditioner. It is the default.

    Args:
        max_newton_steps: In all, over every stage of the continuation.
        max_iterations: Of each linear solve.
        restart: Krylov vectors to keep; by default as many as fit comfortably, up to 60.
        smoothing: Steps of the node smoother; by default they follow the degree and the cells.
        strength: Of the first attempt. 1 has more sweeps and larger patches, and 2 factorises as
            much as memory allows. A solve that stalls raises it, except under ``jit`` and ``vmap``.
    """

    max_newton_steps: int = 100
    max_iterations: int = 400
    restart: int | None = None
    smoothing: int | None = None
    strength: int = 0


@dataclass(frozen=True, kw_only=True)
class Direct(Solver):
    """A sparse LU factorisation on the host, as a check and for tiny meshes."""

    max_newton_steps: int = 100
