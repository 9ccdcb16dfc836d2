"""This module reads the boundary conditions, the viscosity models and the terms of a case file."""

from collections.abc import Callable
from dataclasses import MISSING, fields
from functools import partial
from typing import Any, NamedTuple

from jaxvem.cases.rates import read_rates
from jaxvem.cases.table import Table
from jaxvem.physics import conditions
from jaxvem.physics.conditions import Condition
from jaxvem.physics.fields import Field
from jaxvem.physics.fluids import Carreau, PowerLaw, ShearDependent
from jaxvem.physics.terms import Term
from jaxvem.terms.body_force import BodyForce
from jaxvem.terms.rotation import Rotation
from jaxvem.terms.stress import Stress


class _Kind(NamedTuple):
    """A kind describes one value of ``type``: the keys that it allows, and how to read them."""

    keys: tuple[str, ...]  # the keys allowed besides "type"
    read: Callable[[Table], Any]


def _numeric_kind(cls: Any) -> _Kind:
    """Return the kind for a dataclass whose fields are all numbers, each under its own name."""

    def read(table: Table) -> object:
        """Build the object. A field without a default is read even if absent, to report that."""
        keys = (f.name for f in fields(cls) if f.name in table.values or f.default is MISSING)
        return cls(**{name: table.uniform(name) for name in keys})

    return _Kind(tuple(field.name for field in fields(cls)), read)


def _read_outflow(table: Table) -> Condition:
    """Read an outflow, whose pressure may vary in space, unlike its other coefficients."""
    options = {key: table.uniform(key) for key in ("resistance", "backflow") if key in table.values}
    return conditions.Outflow(table.scalar("pressure", 0.0), **options)


def _read_inflow(table: Table) -> Condition:
    """Read an inflow whose rate is a number, a formula of time or a file of rates.

    A steady case takes the mean of a file's rates.
    """
    if not isinstance(table.values.get("rate"), dict):
        return conditions.Inflow(table.uniform("rate"))
    curve = read_rates(source := table.table("rate"))
    rate = curve.mean if table.time is None else curve.at(table.time)
    return conditions.Inflow(source.number("scale", 1.0) * rate)


def _pointwise_kind(cls: Any, shape: tuple[int, ...]) -> _Kind:
    """Return the kind for a term whose ``value`` is an array of formulas of the flow."""
    return _Kind(
        ("value", "region"), lambda table: cls(table.flow_function("value", shape), _region(table))
    )


def _read_rotation(table: Table) -> Term:
    """Read a rotating frame, whose ``omega`` may be given by formulas of time."""
    centre: Any = table.point("centre") if "centre" in table.values else Rotation.centre
    return Rotation(table.uniform_vector("omega"), centre, _region(table))


def _region(table: Table) -> str | None:
    """Return the name of the region in which a term acts, or None for the whole mesh."""
    return table.get("region", str, "the name of a region of the mesh, in quotes", None)


KINDS = {
    "no-slip": _numeric_kind(conditions.NoSlip),
    "velocity": _Kind(("value",), lambda table: conditions.Velocity(table.vector("value"))),
    "traction": _Kind(("value",), lambda table: conditions.Traction(table.vector("value"))),
    "outflow": _Kind(("pressure", "resistance", "backflow"), _read_outflow),
    "symmetry": _numeric_kind(conditions.Symmetry),
    "slip": _numeric_kind(conditions.Slip),
    "inflow": _Kind(("rate",), _read_inflow),
    "windkessel": _numeric_kind(conditions.Windkessel),
}
FLUIDS = {
    "power-law": _numeric_kind(PowerLaw),
    "carreau": _numeric_kind(Carreau),
    "shear-dependent": _Kind(("value",), lambda table: ShearDependent(table.shear_law("value"))),
}
TERMS = {
    "body-force": _pointwise_kind(BodyForce, (3,)),
    "stress": _pointwise_kind(Stress, (3, 3)),
    "rotation": _Kind(("omega", "centre", "region"), _read_rotation),
}


def _read_by_type(kinds: dict[str, _Kind], table: Table) -> Any:
    """Build the object that the table's ``type`` selects from ``kinds``."""
    # A misspelt "type" should be reported as an unknown key, not as a missing one.
    table.check_keys("type", *dict.fromkeys(key for kind in kinds.values() for key in kind.keys))
    kind = kinds[table.choice("type", kinds)]
    with table.error_context():
        return kind.read(table.check_keys("type", *kind.keys))


read_condition: Callable[[Table], Condition] = partial(_read_by_type, KINDS)


def read_terms(case: Table) -> list[Term]:
    """Return the term of each table ``[terms.NAME]``, in the order of the file."""
    tables = case.table("terms")
    return [_read_by_type(TERMS, tables.table(name)) for name in tables.values]


def read_viscosity(physics: Table) -> Field:
    """Return the viscosity, which is a number, a function of position or a non-Newtonian model."""
    if isinstance(physics.values.get("viscosity"), dict):
        return _read_by_type(FLUIDS, physics.table("viscosity"))
    return physics.scalar("viscosity")
