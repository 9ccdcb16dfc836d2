"""This module defines the boundary conditions.

A condition says which components of the velocity it constrains, and what data it prescribes.
CONTRIBUTING.md explains how to add one whose load depends on the solution. Below, n is the outward
unit normal, ν is the dynamic viscosity, and ρ is the density.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

from jaxtyping import Float

from jaxvem.arrays.types import AnyArray
from jaxvem.physics.fields import Field, as_number, as_optional, as_pytree, show_field
from jaxvem.tracing.pytrees import register_fields, set_fields

Number = Float[AnyArray, ""]


class Prescribed(NamedTuple):
    """This class holds the data that a condition prescribes.

    A pressure p stands for the traction -p n, and a rate is the volume flux into the domain.
    """

    kind: Literal["velocity", "rate", "traction", "pressure"]
    field: Field


def _as_backflow(value: object, owner: str) -> Number | None:
    """Check a backflow coefficient. Zero stays distinct from None, which is the upwind flux."""
    return None if value is None else as_number(value, f"{owner}'s backflow", "zero or positive")


class Condition:
    """This is the base class of the boundary conditions.

    By default a condition constrains nothing and prescribes nothing, so the traction is zero.
    """

    constrains_tangential: ClassVar[bool] = False  # this requires the normal one too
    constrains_normal: ClassVar[bool] = False
    # This is true if the prescribed traction is ν ∂u/∂n - p n, and not the whole stress times n.
    do_nothing: ClassVar[bool] = False
    curved: ClassVar[bool] = False  # whether its faces are the facets of a smooth wall

    # These are the coefficients of tractions that depend on the flow. None stands for zero.
    friction: Number | None = None
    resistance: Number | None = None
    # This is the coefficient β for entering fluid. None gives a do-nothing condition an upwind
    # flux.
    backflow: Number | None = None

    @property
    def prescribed(self) -> Prescribed | None:
        """Return the prescribed data, or None if the constrained velocity and traction are zero."""
        return None

    def __repr__(self) -> str:
        items = [(name, value) for name, value in vars(self).items() if value is not None]
        # The first value is shown as a positional argument, and the others as keywords.
        texts = (f"{name}=" * (i > 0) + show_field(value) for i, (name, value) in enumerate(items))
        return f"{type(self).__name__}({', '.join(texts)})"


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class NoSlip(Condition):
    """Impose u = 0, as on a wall at rest.

    It takes precedence on the edges and vertices that it shares with another condition.
    """

    constrains_tangential = constrains_normal = True


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Velocity(Condition):
    """Prescribe the velocity, as a Dirichlet condition.

    Where two prescribed velocities meet, their common nodes take the mean.

    Args:
        field: The velocity, as three numbers or as a ``jax.numpy`` function of one point.

    Example:
        lid = Velocity((1, 0, 0))
        shear = Velocity(lambda x: jnp.array([x[2], 0, 0]))
    """

    field: Field
    constrains_tangential = constrains_normal = True

    def __post_init__(self) -> None:
        set_fields(self, field=as_pytree(self.field, "A Velocity", (3,)))

    @property
    def prescribed(self) -> Prescribed:
        """Return the velocity as the condition's data."""
        return Prescribed("velocity", self.field)


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Traction(Condition):
    """Prescribe the force per area on the fluid, (2ν ε(u) - p I) n, for the outward normal n.

    It has no backflow stabilisation, so strong inflow through it is unstable. Use ``Outflow`` for
    such an opening.

    Args:
        field: The traction, as three numbers or as a ``jax.numpy`` function of one point.
    """

    field: Field

    def __post_init__(self) -> None:
        set_fields(self, field=as_pytree(self.field, "A Traction", (3,)))

    @property
    def prescribed(self) -> Prescribed:
        """Return the traction as the condition's data."""
        return Prescribed("traction", self.field)


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Outflow(Condition):
    """Impose the do-nothing condition ν ∂u/∂n - p n = -P n, at an outlet or an inlet.

    Here P = pressure + resistance · Q, where Q is the volume flux out through this boundary.

    Args:
        pressure: The static pressure, including its hydrostatic part, as a number or as a
            ``jax.numpy`` function of one point.
        resistance: The rise in pressure per unit of flux, which must not be negative. By default it
            is zero.
        backflow: The stabilisation of Navier-Stokes flow that enters. By default it is an upwind
            flux, which leaves a fully developed flow exact. A number β gives the traction
            β ρ min(u·n, 0) u instead, so 0 turns the stabilisation off.

    Example:
        boundary = {"xmin": Outflow(1.0), "xmax": Outflow(), "*": NoSlip()}
    """

    pressure: Field = 0.0
    resistance: Number | None = None
    backflow: Number | None = None
    do_nothing = True

    def __post_init__(self) -> None:
        set_fields(
            self,
            pressure=as_pytree(self.pressure, "An Outflow's pressure", ()),
            resistance=as_optional(self.resistance, "An Outflow's resistance"),
            backflow=_as_backflow(self.backflow, "An Outflow"),
        )

    @property
    def prescribed(self) -> Prescribed:
        """Return the pressure as the condition's data."""
        return Prescribed("pressure", self.pressure)


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Symmetry(Condition):
    """Impose u·n = 0 and zero shear stress on planar walls, in any orientation.

    Faces whose normals are within 20° of their mean count as one wall. Where walls meet at a
    sharper angle, the flow runs along their edge. A curved wall gives a warning, and should have
    ``Slip`` instead.
    """

    constrains_normal = True


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Slip(Condition):
    """Impose u·n = 0 on a wall of any shape, with Navier's slip condition for the shear stress.

    On a curved wall, the condition holds on the smooth surface that the faces stand for. The flow
    runs along an edge where the normals are more than 40° from their mean.

    Args:
        friction: The ratio of the shear stress to the slip velocity, which must not be negative. By
            default it is zero, which is free slip.
    """

    friction: Number | None = None
    constrains_normal = curved = True

    def __post_init__(self) -> None:
        set_fields(self, friction=as_optional(self.friction, "A Slip's friction"))


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Inflow(Condition):
    """Prescribe a flow rate, with the fully developed Newtonian profile of the inlet's own shape.

    The fluid enters along the inlet's mean normal, or along each face's normal if the inlet is as
    curved as a cylinder. The profile is zero where the inlet meets a no-slip wall or another
    prescribed velocity, and is uniform if it meets neither.

    Args:
        rate: The volume that enters per unit of time. A negative rate is an outflow.
    """

    rate: Number
    constrains_tangential = constrains_normal = True

    def __post_init__(self) -> None:
        set_fields(self, rate=as_number(self.rate, "An Inflow's rate"))

    @property
    def prescribed(self) -> Prescribed:
        """Return the flow rate as the condition's data."""
        return Prescribed("rate", self.rate)


class Charge(NamedTuple):
    """At the end of a time step, a capacitor has the pressure ``offset + slope * flux``."""

    offset: Number
    slope: Number


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Windkessel(Condition):
    """Couple an outlet to a three-element (RCR) Windkessel model of the vessels beyond it.

    It is the do-nothing condition of ``Outflow``, with a pressure P that follows from the outward
    flux Q and the capacitor's pressure Pc:

        P = Pc + proximal · Q,    capacitance · dPc/dt = Q - (Pc - pressure) / distal.

    In a steady flow it is an ``Outflow`` with the resistance proximal + distal.

    Args:
        proximal: The resistance between the outlet and the capacitor, which must not be negative.
        capacitance: The compliance of the vessels, which must not be negative.
        distal: The resistance beyond the capacitor, which must be positive.
        pressure: The pressure beyond the distal resistance.
        initial: The value of Pc at the start of a run. By default it is ``pressure``, or the steady
            value if the run starts from a ``Solution``.
        backflow: The stabilisation of entering fluid, as for ``Outflow``.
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
        """Solve the capacitor's equation over one implicit time step, in terms of the flux.

        Args:
            rate: The factor of the new pressure in dPc/dt = rate · Pc - history. It is 0 when
                steady.
            history: The part of that difference formula which comes from the earlier steps.

        Returns:
            The offset and the slope of the new Pc, as a linear function of the flux.
        """
        slope = 1 / (self.capacitance * rate + 1 / self.distal)
        return Charge(slope * (self.capacitance * history + self.pressure / self.distal), slope)

    def as_outflow(self, charge: Charge) -> Outflow:
        """Return the condition that is equivalent to this one during a time step.

        Args:
            charge: The result of ``charge`` for that step.

        Returns:
            An ``Outflow`` with a pressure and a resistance.
        """
        return Outflow(charge.offset, self.proximal + charge.slope, self.backflow)
