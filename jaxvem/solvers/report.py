"""How a solve went."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxvem.tracing import register_fields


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
        """Before anything has been done."""
        zero, none = np.zeros(()), np.zeros((), np.int32)
        return Report(np.array(False), none, none, zero, zero, none, none)  # type: ignore[arg-type]

    def after(self, earlier: "Report") -> Self:
        """With the counts of an earlier attempt added."""
        counts = "newton_steps", "linear_iterations", "stalls"
        return replace(self, **{n: getattr(self, n) + getattr(earlier, n) for n in counts})

    def __repr__(self) -> str:
        return f"Report({', '.join(f'{name}={value}' for name, value in self._asdict().items())})"

    # Release 0.1 made it a named tuple of the first five, and programs may still use it as one.

    _fields = "converged", "newton_steps", "linear_iterations", "residual", "continuation"
    _replace = replace

    def _asdict(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __getitem__(self, index: int | slice) -> Array | tuple[Array, ...]:
        return tuple(getattr(self, name) for name in self._fields)[index]

    def __len__(self) -> int:
        return len(self._fields)
