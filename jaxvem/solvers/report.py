"""This module defines the report on the convergence of a solve."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxvem.tracing.pytrees import register_fields


@register_fields()
@dataclass(frozen=True, eq=False)
class Report:
    """A report describes the convergence of a solve. Its counts are totals over all attempts.

    Attributes:
        converged: Whether the solve reached its tolerance.
        newton_steps: The number of Newton steps.
        linear_iterations: The number of iterations of all the linear solves.
        residual: The norm of the true residual, relative to that of the fluid at rest.
        continuation: The largest fraction of the Reynolds number that was solved for.
        stalls: The number of linear solves that were abandoned as too slow.
        strength: The strength of the last attempt's preconditioner, where 0 is the usual one.
    """

    converged: Bool[Array, ""]
    newton_steps: Int[Array, ""]
    linear_iterations: Int[Array, ""]
    residual: Float[Array, ""]
    continuation: Float[Array, ""]
    stalls: Int[Array, ""]
    strength: Int[Array, ""]

    @staticmethod
    def empty() -> "Report":
        """Return the report of a solve that has not begun.

        Returns:
            A report that has not converged, and whose numbers are all zero.
        """
        zero, none = np.zeros(()), np.zeros((), np.int32)
        return Report(np.array(False), none, none, zero, zero, none, none)  # type: ignore[arg-type]

    def after(self, earlier: "Report") -> Self:
        """Add the counts of an earlier attempt to this report's.

        Args:
            earlier: The report of the earlier attempt.

        Returns:
            A copy of this report, with the sums of the Newton steps, iterations and stalls.
        """
        counts = "newton_steps", "linear_iterations", "stalls"
        return replace(self, **{n: getattr(self, n) + getattr(earlier, n) for n in counts})

    def as_dict(self) -> dict[str, Array]:
        """Return the report's fields. Unlike ``dataclasses.asdict``, this copies no array.

        Returns:
            A dictionary from the name of each field to its value.
        """
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        return f"Report({', '.join(f'{name}={value}' for name, value in self.as_dict().items())})"
