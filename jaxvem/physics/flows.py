"""This module defines the Stokes and Navier-Stokes problems, as users state them."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxvem.physics.conditions import Charge, Condition, Windkessel
from jaxvem.physics.fields import Field, as_number, as_pytree, check_shape, show_field
from jaxvem.physics.fluids import Fluid
from jaxvem.physics.terms import Term
from jaxvem.tracing.pytrees import register_fields, set_fields

SIGN_RULES = {"viscosity": "positive", "resistance": "zero or positive"}


@dataclass(frozen=True, eq=False, repr=False)
class Flow:
    """This is the base class of ``Stokes`` and ``NavierStokes``. It checks their arguments."""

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
        set_fields(self, boundary=dict(self.boundary))
        set_fields(self, viscosity=_as_coefficient(self.viscosity, "viscosity"))
        set_fields(self, density=as_number(self.density, "The density", "positive"))
        if self.force is not None:
            set_fields(self, force=_as_force(self.force))
        if self.resistance is not None:
            set_fields(self, resistance=_as_coefficient(self.resistance, "resistance"))
        if not isinstance(self.terms, Sequence) or not all(isinstance(t, Term) for t in self.terms):
            raise TypeError(
                f"terms must be a list of terms, as in terms=[BodyForce(…)], not {self.terms!r}."
            )
        set_fields(self, terms=tuple(self.terms))

    @property
    def windkessels(self) -> dict[str, Windkessel]:
        """Return the boundary conditions that are Windkessels, in a dictionary by name."""
        return {name: c for name, c in self.boundary.items() if isinstance(c, Windkessel)}

    def with_outflows(
        self, rate: Field = 0, histories: Mapping[str, Field] | None = None
    ) -> tuple["Flow", dict[str, Charge]]:
        """Replace each Windkessel by its equivalent ``Outflow``, for a time step or a steady flow.

        Args:
            rate: The factor of the new pressure in dPc/dt = rate · Pc - history. It is 0 when
                steady.
            histories: The history in that formula for each Windkessel, by name, or None when
                steady.

        Returns:
            The new flow, and each capacitor's ``Charge`` by name. A steady flow has no charges.
        """
        flow, charges, boundary = copy.copy(self), {}, dict(self.boundary)
        for name, outlet in self.windkessels.items():
            charges[name] = outlet.charge(rate, histories[name] if histories else 0)
            boundary[name] = outlet.as_outflow(charges[name])
        set_fields(flow, boundary=boundary)
        return flow, charges if histories else {}

    def __repr__(self) -> str:
        names = [name for name in ("force", "resistance") if getattr(self, name) is not None]
        names += ["density"] * (show_field(self.density) != "1.0")
        extras = "".join(f", {name}={show_field(getattr(self, name))}" for name in names)
        extras += f", terms={list(self.terms)}" if self.terms else ""
        is_fluid = isinstance(self.viscosity, Fluid)
        viscosity = repr(self.viscosity) if is_fluid else show_field(self.viscosity)
        required = f"viscosity={viscosity}, boundary={self.boundary}"
        return f"{type(self).__name__}({required}{extras})"


def _as_force(field: Field) -> Field:
    """Convert a force with ``as_pytree``. An array must be one vector, or a list of vectors.

    A function, and the length of the list, are checked only when the flow is discretised.
    """
    field = as_pytree(field, "The force", None)
    if not callable(field):
        check_shape(field.shape[1:] if field.ndim == 2 else field.shape, (3,), "The force")
    return field


def _as_coefficient(field: Field, name: str) -> Field:
    """Convert the viscosity or the resistance, as ``name`` says, with ``as_pytree``.

    Only concrete numbers are checked here, for being finite and for their sign. Their shape, traced
    numbers and functions are checked when the flow is discretised.
    """
    if field is None:
        raise TypeError(f"The {name} must be a number, one for each cell, or a function of x.")
    if isinstance(field, Fluid) and name == "viscosity":
        return field
    field = as_pytree(field, f"The {name}", None)
    if isinstance(field, np.ndarray):
        bad = np.flatnonzero(field <= 0 if name == "viscosity" else field < 0)
        if len(bad):
            value, place = field.flat[bad[0]], f" in cell {bad[0]}" if field.ndim else ""
            raise ValueError(f"The {name} must be {SIGN_RULES[name]}, but is {value}{place}.")
    return field


@register_fields()
class Stokes(Flow):
    """State the Stokes problem -div(2ν ε(u)) + ∇p + α u = f, with div u = 0.

    A function of the point takes one array of shape (3,), and is written with ``jax.numpy``. Any
    number may be traced. ``solve`` finds the steady flow, and ``evolve`` adds the term ρ ∂u/∂t.

    Args:
        viscosity: The dynamic viscosity ν, as a number, one number for each cell, a function of the
            point, or a ``PowerLaw``, ``Carreau`` or ``ShearDependent`` fluid.
        boundary: A condition for each boundary name. The name "*" covers all the others.
        force: The force per volume f, as three numbers, three for each cell, or a function of the
            point. By default there is none.
        resistance: The Brinkman drag coefficient α, as a number, one number for each cell, or a
            function of the point. By default there is none.
        density: The density ρ. It multiplies only the inertia, and neither ν nor f.
        terms: Further terms of the momentum equation: ``BodyForce``, ``Stress`` and ``Rotation``.

    Example:
        duct = Stokes(1.0, {"xmin": Inflow(1.0), "xmax": Outflow(), "*": NoSlip()})
    """

    convective = False


@register_fields()
class NavierStokes(Flow):
    """State the Navier-Stokes problem ρ (u·∇)u - div(2ν ε(u)) + ∇p + α u = f, with div u = 0.

    A function of the point takes one array of shape (3,), and is written with ``jax.numpy``. Any
    number may be traced. ``solve`` finds the steady flow, and ``evolve`` adds the term ρ ∂u/∂t.

    Args:
        viscosity: The dynamic viscosity ν, as a number, one number for each cell, a function of the
            point, or a ``PowerLaw``, ``Carreau`` or ``ShearDependent`` fluid.
        boundary: A condition for each boundary name. The name "*" covers all the others.
        force: The force per volume f, as three numbers, three for each cell, or a function of the
            point. By default there is none.
        resistance: The Brinkman drag coefficient α, as a number, one number for each cell, or a
            function of the point. By default there is none.
        density: The density ρ. It multiplies only the inertia, and neither ν nor f.
        terms: Further terms of the momentum equation: ``BodyForce``, ``Stress`` and ``Rotation``.

    Example:
        cavity = NavierStokes(0.01, {"zmax": Velocity((1, 0, 0)), "*": NoSlip()})
    """

    convective = True
