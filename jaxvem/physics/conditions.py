"""Boundary conditions.

A condition says which components of the velocity it holds, and what data it gives. CONTRIBUTING.md
says what more it takes to add one whose load depends on the solution.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

from jaxvem.physics.fields import Field, as_leaves, show_field
from jaxvem.tracing import register_fields, set_fields


class Given(NamedTuple):
    """The data of a condition. A pressure p means the traction -p n."""

    kind: Literal["velocity", "traction", "pressure"]
    field: Field


class Condition:
    """A boundary condition. By default it holds no component and gives no data: a free surface."""

    holds_tangential: ClassVar[bool] = False  # only together with the normal component
    holds_normal: ClassVar[bool] = False
    # Whether the traction that it gives is ν ∂u/∂n - p n, and not the whole stress times n.
    do_nothing: ClassVar[bool] = False

    @property
    def given(self) -> Given | None:
        """None stands for zero: no motion in what is held, and no traction in the rest."""
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(show_field, vars(self).values()))})"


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
    """The do-nothing condition ν ∂u/∂n - p n = -pressure n, for outlets and for inlets."""

    pressure: Field = 0.0
    do_nothing = True

    def __post_init__(self) -> None:
        set_fields(self, pressure=as_leaves(self.pressure, "An Outflow's pressure", ()))

    @property
    def given(self) -> Given:
        return Given("pressure", self.pressure)


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Symmetry(Condition):
    """No flow through, and no shear on, planar walls."""

    holds_normal = True
