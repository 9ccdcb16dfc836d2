"""Boundary conditions.

A condition says which components of the velocity it holds, and what data it gives. CONTRIBUTING.md
says what more it takes to add one whose load depends on the solution.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

from jaxtyping import Float

from jaxvem.arrays.types import AnyArray
from jaxvem.physics.fields import Field, as_leaves, as_number, as_optional, show_field
from jaxvem.tracing.pytrees import register_fields, set_fields

Number = Float[AnyArray, ""]


class Given(NamedTuple):
    """The data of a condition. A pressure p means the traction -p n, and a rate is an inflow."""

    kind: Literal["velocity", "rate", "traction", "pressure"]
    field: Field


def _as_backflow(value: object, owner: str) -> Number | None:
    return None if value is None else as_number(value, f"{owner}'s backflow", "zero or positive")


class Condition:
    """A boundary condition. By default it holds no component and gives no data: a free surface."""

    holds_tangential: ClassVar[bool] = False  # only together with the normal component
    holds_normal: ClassVar[bool] = False
    # Whether the traction that it gives is ν ∂u/∂n - p n, and not the whole stress times n.
    do_nothing: ClassVar[bool] = False
    curved: ClassVar[bool] = False  # whether its faces are the facets of a smooth wall

    # The coefficients of tractions that depend on the flow. None stands for zero.
    friction: Number | None = None
    resistance: Number | None = None
    # The same for fluid that enters, except that None gives a do-nothing condition an upwind flux.
    backflow: Number | None = None

    @property
    def given(self) -> Given | None:
        """None stands for zero: no motion in what is held, and no traction in the rest."""
        return None

    def __repr__(self) -> str:
        given = [(name, value) for name, value in vars(self).items() if value is not None]
        texts = (f"{name}=" * (i > 0) + show_field(value) for i, (name, value) in enumerate(given))
        return f"{type(self).__name__}({', '.join(texts)})"


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class NoSlip(Condition):
    """A wall at rest. It wins on edges and vertices that it shares with another condition."""

    holds_tangential = holds_normal = True


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Velocity(Condition):
    """A given velocity. Where two meet, they are averaged."""

    field: Field
    holds_tangential = holds_normal = True

    def __post_init__(self) -> None:
        set_fields(self, field=as_leaves(self.field, "A Velocity", (3,)))

    @property
    def given(self) -> Given:
        return Given("velocity", self.field)


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Traction(Condition):
    """A given force per area on the fluid, (2ν ε(u) - p I) n."""

    field: Field

    def __post_init__(self) -> None:
        set_fields(self, field=as_leaves(self.field, "A Traction", (3,)))

    @property
    def given(self) -> Given:
        return Given("traction", self.field)


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Outflow(Condition):
    """The do-nothing condition ν ∂u/∂n - p n = -pressure n, for outlets and for inlets.

    Args:
        pressure: A field.
        resistance: The pressure rises by this times the flux.
        backflow: By default, Navier-Stokes flow that enters is stabilised by an upwind flux, which
            leaves a developed flow exact. A number β gives the traction β ρ min(u·n, 0) u instead.
    """

    pressure: Field = 0.0
    resistance: Number | None = None
    backflow: Number | None = None
    do_nothing = True

    def __post_init__(self) -> None:
        set_fields(
            self,
            pressure=as_leaves(self.pressure, "An Outflow's pressure", ()),
            resistance=as_optional(self.resistance, "An Outflow's resistance"),
            backflow=_as_backflow(self.backflow, "An Outflow"),
        )

    @property
    def given(self) -> Given:
        return Given("pressure", self.pressure)


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Symmetry(Condition):
    """No flow through, and no shear on, planar walls."""

    holds_normal = True


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Slip(Condition):
    """No flow through a wall of any shape. The shear stress is ``friction`` times the velocity."""

    friction: Number | None = None
    holds_normal = curved = True

    def __post_init__(self) -> None:
        set_fields(self, friction=as_optional(self.friction, "A Slip's friction"))


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Inflow(Condition):
    """This volume enters in a unit of time, with the developed profile of the inlet's own shape."""

    rate: Number
    holds_tangential = holds_normal = True

    def __post_init__(self) -> None:
        set_fields(self, rate=as_number(self.rate, "An Inflow's rate"))

    @property
    def given(self) -> Given:
        return Given("rate", self.rate)


class Charge(NamedTuple):
    """A capacitor's pressure at the end of a time step, as ``offset + slope * flux``."""

    offset: Number
    slope: Number


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Windkessel(Condition):
    """The three-element outlet: P = Pc + proximal Q, with C dPc/dt = Q - (Pc - pressure) / distal.

    From rest, Pc starts at ``initial``, or else at ``pressure``. When steady, it is a resistance.
    ``backflow`` is as for an ``Outflow``.
    """

    proximal: Number
    capacitance: Number
    distal: Number
    pressure: Number = 0.0  # type: ignore[assignment]
    initial: Number | None = None
    backflow: Number | None = None
    do_nothing = True

    def __post_init__(self) -> None:
        rules = dict.fromkeys(("proximal", "capacitance"), "zero or positive")
        rules |= {"distal": "positive", "pressure": "finite"}
        rules |= {} if self.initial is None else {"initial": "finite"}
        numbers = {n: as_number(getattr(self, n), f"A Windkessel's {n}", rules[n]) for n in rules}
        set_fields(self, **numbers, backflow=_as_backflow(self.backflow, "A Windkessel"))

    def charge(self, rate: Number | float, history: Number | float) -> Charge:
        """For dPc/dt = ``rate`` Pc - ``history``."""
        slope = 1 / (self.capacitance * rate + 1 / self.distal)
        return Charge(slope * (self.capacitance * history + self.pressure / self.distal), slope)

    def as_outflow(self, charge: Charge) -> Outflow:
        return Outflow(charge.offset, self.proximal + charge.slope, self.backflow)
