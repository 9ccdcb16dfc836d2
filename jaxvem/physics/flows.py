"""The equations, as users state them."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float

from jaxvem.arrays.types import AnyArray
from jaxvem.physics.conditions import Charge, Condition, Windkessel
from jaxvem.physics.fields import Field, as_leaves, as_number, show_field
from jaxvem.physics.fluids import Fluid
from jaxvem.tracing.pytrees import register_fields, set_fields

SIGN_RULES = {"viscosity": "positive", "resistance": "zero or positive"}


@dataclass(frozen=True, eq=False, repr=False)
class Flow:
    """What Stokes and Navier-Stokes problems share."""

    viscosity: Field
    boundary: Mapping[str, Condition]
    force: Field = None
    resistance: Field = None
    density: Field = 1.0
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
        set_fields(self, density=as_number(self.density, "The density", "positive"))
        if self.force is not None:
            set_fields(self, force=as_leaves(self.force, "The force", (3,)))
        if self.resistance is not None:
            set_fields(self, resistance=_coefficient(self.resistance, "resistance"))

    @property
    def nonlinear(self) -> bool:
        return self.convective or isinstance(self.viscosity, Fluid)

    def with_outflows(self, charges: Mapping[str, Charge]) -> "Flow":
        """Each Windkessel as the resistance that it is in a time step, or else when steady."""
        outflows = {
            name: condition.as_outflow(charges.get(name) or condition.charge(0, 0))
            for name, condition in self.boundary.items()
            if isinstance(condition, Windkessel)
        }
        flow = copy.copy(self)
        set_fields(flow, boundary={**self.boundary, **outflows})
        return flow

    def __repr__(self) -> str:
        given = [name for name in ("force", "resistance") if getattr(self, name) is not None]
        given += ["density"] * (show_field(self.density) != "1.0")
        extras = "".join(f", {name}={show_field(getattr(self, name))}" for name in given)
        is_fluid = isinstance(self.viscosity, Fluid)
        viscosity = repr(self.viscosity) if is_fluid else show_field(self.viscosity)
        required = f"viscosity={viscosity}, boundary={self.boundary}"
        return f"{type(self).__name__}({required}{extras})"


def breaks_sign_rule(values: Float[AnyArray, "*cells"], name: str) -> Bool[AnyArray, "*cells"]:
    return values <= 0 if name == "viscosity" else values < 0


def _coefficient(field: Field, name: str) -> Field:
    if field is None:
        raise TypeError(f"The {name} must be a number, one for each cell, or a function of x.")
    if isinstance(field, Fluid) and name == "viscosity":
        return field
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
        viscosity: ν, as a number, one for each cell, a function of the point, or a ``Fluid``.
        boundary: A condition for each boundary name; "*" covers the rest.
        force: f, as three numbers or a function of the point.
        resistance: The Brinkman coefficient α, as a number, one for each cell, or a function.
        density: ρ. It multiplies only the inertia, so ν is dynamic and f is per volume.
    """

    convective = False


@register_fields()
class NavierStokes(Flow):
    """ρ (u·∇)u - div(2ν ε(u)) + ∇p + α u = f and div u = 0, with the arguments of Stokes."""

    convective = True
