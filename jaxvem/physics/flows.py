"""The equations, as users state them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float

from jaxvem.arrays import AnyArray
from jaxvem.physics.conditions import Condition
from jaxvem.physics.fields import Field, as_leaves, show_field
from jaxvem.tracing import register_fields, set_fields

SIGN_RULES = {"viscosity": "positive", "resistance": "zero or positive"}


@dataclass(frozen=True, eq=False, repr=False)
class Flow:
    """What Stokes and Navier-Stokes problems share."""

    viscosity: Field
    boundary: Mapping[str, Condition]
    force: Field = None
    resistance: Field = None
    convective: ClassVar[bool]

    def __post_init__(self) -> None:
        if not isinstance(self.boundary, Mapping):
            raise TypeError('boundary must map names to conditions, as in {"*": NoSlip()}.')
        for name, condition in self.boundary.items():
            if not isinstance(name, str) or not isinstance(condition, Condition):
                raise TypeError(
                    f"The boundary {name!r} has {condition!r}. Give each name a condition, such as "
                    "NoSlip(), Velocity(…) or Outflow()."
                )
        set_fields(
            self, boundary=dict(self.boundary), viscosity=_coefficient(self.viscosity, "viscosity")
        )
        if self.force is not None:
            set_fields(self, force=as_leaves(self.force, "The force", (3,)))
        if self.resistance is not None:
            set_fields(self, resistance=_coefficient(self.resistance, "resistance"))

    def __repr__(self) -> str:
        given = [name for name in ("force", "resistance") if getattr(self, name) is not None]
        extras = "".join(f", {name}={show_field(getattr(self, name))}" for name in given)
        required = f"viscosity={show_field(self.viscosity)}, boundary={self.boundary}"
        return f"{type(self).__name__}({required}{extras})"


def breaks_sign_rule(values: Float[AnyArray, "*cells"], name: str) -> Bool[AnyArray, "*cells"]:
    return values <= 0 if name == "viscosity" else values < 0


def _coefficient(field: Field, name: str) -> Field:
    if field is None:
        raise TypeError(f"The {name} must be a number, one for each cell, or a function of x.")
    field = as_leaves(field, f"The {name}", None)
    if isinstance(field, np.ndarray) and breaks_sign_rule(field, name).any():
        index = np.flatnonzero(breaks_sign_rule(field, name))[0]
        place = f" in cell {index}" if field.ndim else ""
        raise ValueError(
            f"The {name} must be {SIGN_RULES[name]}, but is {field.flat[index]}{place}."
        )
    return field


@register_fields()
class Stokes(Flow):
    """-div(2ν ε(u)) + ∇p + α u = f and div u = 0.

    Args:
        viscosity: ν, as a number, one for each cell, or a function of the point.
        boundary: A condition for each boundary name; "*" covers the rest.
        force: f, as three numbers or a function of the point.
        resistance: The Brinkman coefficient α, in any form that the viscosity takes.
    """

    convective = False


@register_fields()
class NavierStokes(Flow):
    """(u·∇)u - div(2ν ε(u)) + ∇p + α u = f and div u = 0. The arguments are those of Stokes."""

    convective = True
