"""The equations and their boundary conditions, as users state them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxvem.flow.fields import Field, as_leaves
from jaxvem.tracing import has_tracers, register_fields


def _show(field: Field) -> str:
    if callable(field):
        return f"<{getattr(getattr(field, 'func', field), '__name__', 'function')}>"
    if has_tracers(field) or not hasattr(field, "tolist"):
        return "<traced>"
    return str(field.tolist()) if field.size <= 3 else f"<{field.size} values>"


class Condition:
    """A boundary condition."""

    # Whether it gives the tangential, and the normal, velocity.
    holds: ClassVar[tuple[bool, bool]]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(_show, vars(self).values()))})"


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class NoSlip(Condition):
    """A wall at rest. It wins on edges and vertices that it shares with another condition."""

    holds = True, True


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Velocity(Condition):
    """A given velocity. Where two meet, they are averaged."""

    field: Field
    holds = True, True

    def __post_init__(self) -> None:
        vars(self)["field"] = as_leaves(self.field, "A Velocity", (3,))


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Traction(Condition):
    """A given force per area on the fluid, (2ν ε(u) - p I) n."""

    field: Field
    holds = False, False

    def __post_init__(self) -> None:
        vars(self)["field"] = as_leaves(self.field, "A Traction", (3,))


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Outflow(Condition):
    """The do-nothing condition ν ∂u/∂n - p n = -pressure n, for outlets and for inlets."""

    pressure: Field = 0.0
    holds = False, False

    def __post_init__(self) -> None:
        vars(self)["pressure"] = as_leaves(self.pressure, "An Outflow's pressure", ())


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Symmetry(Condition):
    """No flow through, and no shear on, planar walls."""

    holds = False, True


@dataclass(frozen=True, eq=False, repr=False)
class Flow:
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
                    f"The boundary {name!r} has {condition!r}. Give a name one of NoSlip(), "
                    "Velocity(…), Traction(…), Outflow() and Symmetry()."
                )
        fields: dict[str, Any] = vars(self)
        fields["boundary"] = dict(self.boundary)
        fields["viscosity"] = _coefficient(self.viscosity, "viscosity")
        if self.force is not None:
            fields["force"] = as_leaves(self.force, "The force", (3,))
        if self.resistance is not None:
            fields["resistance"] = _coefficient(self.resistance, "resistance")

    def __repr__(self) -> str:
        given = [name for name in ("force", "resistance") if getattr(self, name) is not None]
        extras = "".join(f", {name}={_show(getattr(self, name))}" for name in given)
        required = f"viscosity={_show(self.viscosity)}, boundary={self.boundary}"
        return f"{type(self).__name__}({required}{extras})"


SIGN_RULES = {"viscosity": "positive", "resistance": "zero or positive"}


def breaks_sign_rule(values: Any, name: str) -> Any:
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
