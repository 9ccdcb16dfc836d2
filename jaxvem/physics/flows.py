"""The equations, as users state them."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Bool, Float

from jaxvem.arrays.types import AnyArray
from jaxvem.physics.conditions import Charge, Condition, Windkessel
from jaxvem.physics.fields import Field, as_leaves, as_number, check_shape, show_field
from jaxvem.physics.fluids import Fluid
from jaxvem.physics.terms import Term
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
    terms: Sequence[Term] = ()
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
            set_fields(self, force=_force(self.force))
        if self.resistance is not None:
            set_fields(self, resistance=_coefficient(self.resistance, "resistance"))
        if not isinstance(self.terms, Sequence) or not all(isinstance(t, Term) for t in self.terms):
            raise TypeError(
                f"terms must be a list of terms, as in terms=[BodyForce(…)], not {self.terms!r}."
            )
        set_fields(self, terms=tuple(self.terms))

    @property
    def windkessels(self) -> dict[str, Windkessel]:
        """The boundary conditions that are Windkessels, by name."""
        return {name: one for name, one in self.boundary.items() if isinstance(one, Windkessel)}

    def with_outflows(
        self, rate: Field = 0, histories: Mapping[str, Field] | None = None
    ) -> tuple["Flow", dict[str, Charge]]:
        """Replace each Windkessel by the resistance that it is in a time step, or when steady.

        In a time step, dPc/dt = rate Pc - history, and the capacitors' charges are returned too.
        """
        flow, charges, boundary = copy.copy(self), {}, dict(self.boundary)
        for name, outlet in self.windkessels.items():
            charges[name] = outlet.charge(rate, histories[name] if histories else 0)
            boundary[name] = outlet.as_outflow(charges[name])
        set_fields(flow, boundary=boundary)
        return flow, charges if histories else {}

    def __repr__(self) -> str:
        given = [name for name in ("force", "resistance") if getattr(self, name) is not None]
        given += ["density"] * (show_field(self.density) != "1.0")
        extras = "".join(f", {name}={show_field(getattr(self, name))}" for name in given)
        extras += f", terms={list(self.terms)}" if self.terms else ""
        is_fluid = isinstance(self.viscosity, Fluid)
        viscosity = repr(self.viscosity) if is_fluid else show_field(self.viscosity)
        required = f"viscosity={viscosity}, boundary={self.boundary}"
        return f"{type(self).__name__}({required}{extras})"


def breaks_sign_rule(values: Float[AnyArray, "*cells"], name: str) -> Bool[AnyArray, "*cells"]:
    return values <= 0 if name == "viscosity" else values < 0


def _force(field: Field) -> Field:
    """Check a force, which is a function, one vector, or one vector for each cell."""
    field = as_leaves(field, "The force", None)
    if not callable(field):
        check_shape(field.shape[1:] if field.ndim == 2 else field.shape, (3,), "The force")
    return field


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
        force: f, as three numbers, three for each cell, or a function of the point.
        resistance: The Brinkman coefficient α, as a number, one for each cell, or a function.
        density: ρ. It multiplies only the inertia, so ν is dynamic and f is per volume.
        terms: Further terms of the momentum equation: ``BodyForce``, ``Stress`` and ``Rotation``.
    """

    convective = False


@register_fields()
class NavierStokes(Flow):
    """ρ (u·∇)u - div(2ν ε(u)) + ∇p + α u = f and div u = 0, with the arguments of Stokes."""

    convective = True
