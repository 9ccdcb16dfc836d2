"""The choice of linear solver, and the limits of a solve."""

import numbers
from dataclasses import dataclass


@dataclass(frozen=True)
class Solver:
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            optional = value is None and getattr(type(self), name) is None
            if not optional and (not isinstance(value, numbers.Integral) or value < 1):
                raise ValueError(f"{name} must be a positive integer, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Iterative(Solver):
    """Matrix-free flexible GMRES with a multigrid preconditioner. It is the default.

    Args:
        max_newton_steps: In all, over every stage of the continuation.
        max_iterations: Of each linear solve.
        restart: Krylov vectors to keep; by default as many as fit comfortably, up to 100.
        smoothing: The degree of the Chebyshev smoother; by default it follows the element's.
    """

    max_newton_steps: int = 100
    max_iterations: int = 400
    restart: int | None = None
    smoothing: int | None = None


@dataclass(frozen=True, kw_only=True)
class Direct(Solver):
    """A sparse LU factorisation on the host, as a check and for tiny meshes."""

    max_newton_steps: int = 100
