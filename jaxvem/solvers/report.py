"""How a solve went."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxvem.tracing.pytrees import register_fields


@register_fields()
@dataclass(frozen=True, eq=False)
class Report:
    """How a solve went. Its counts are over all attempts."""

    converged: Bool[Array, ""]
    newton_steps: Int[Array, ""]
    linear_iterations: Int[Array, ""]
    residual: Float[Array, ""]  # true, relative to that of the fluid at rest
    continuation: Float[Array, ""]  # the largest share of the convective term that was solved for
    stalls: Int[Array, ""]  # linear solves that were given up as too slow
    strength: Int[Array, ""]  # of the last attempt's preconditioner; above 0 if it was strengthened

    @staticmethod
    def empty() -> "Report":
        """Return the report of a solve that has not begun."""
        zero, none = np.zeros(()), np.zeros((), np.int32)
        return Report(np.array(False), none, none, zero, zero, none, none)  # type: ignore[arg-type]

    def after(self, earlier: "Report") -> Self:
        """Return this report with the counts of an earlier attempt added."""
        counts = "newton_steps", "linear_iterations", "stalls"
        return replace(self, **{n: getattr(self, n) + getattr(earlier, n) for n in counts})

    def as_dict(self) -> dict[str, Array]:
        """Return the fields by name. Unlike ``dataclasses.asdict``, this copies no array."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        return f"Report({', '.join(f'{name}={value}' for name, value in self.as_dict().items())})"
