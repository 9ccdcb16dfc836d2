"""How a solve went."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int


class Report(NamedTuple):
    """How a solve went. Its counts are over all attempts."""

    converged: Bool[Array, ""]
    newton_steps: Int[Array, ""]
    linear_iterations: Int[Array, ""]
    residual: Float[Array, ""]  # true, relative to that of the fluid at rest
    continuation: Float[Array, ""]  # the largest share of the convective term that was solved for
    stalls: Int[Array, ""]  # linear solves that were given up as too slow
    strength: Int[Array, ""]  # of the last attempt's preconditioner; above 0 if it was strengthened

    def after(self, earlier: "Report") -> "Report":
        """With the counts of an earlier attempt added."""
        counts = "newton_steps", "linear_iterations", "stalls"
        return self._replace(**{n: getattr(self, n) + getattr(earlier, n) for n in counts})

    def __repr__(self) -> str:
        return f"Report({', '.join(f'{name}={value}' for name, value in self._asdict().items())})"
