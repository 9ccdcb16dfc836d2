"""The boundary conditions of a case file."""

from collections.abc import Callable
from typing import NamedTuple

from jaxvem.cases.table import Table
from jaxvem.physics.conditions import Condition, NoSlip, Outflow, Symmetry, Traction, Velocity


class _Kind(NamedTuple):
    keys: tuple[str, ...]  # besides "type"
    read: Callable[[Table], Condition]


KINDS = {
    "no-slip": _Kind((), lambda table: NoSlip()),
    "velocity": _Kind(("value",), lambda table: Velocity(table.vector("value"))),
    "traction": _Kind(("value",), lambda table: Traction(table.vector("value"))),
    "outflow": _Kind(("pressure",), lambda table: Outflow(table.scalar("pressure", 0.0))),
    "symmetry": _Kind((), lambda table: Symmetry()),
}


def read_condition(table: Table) -> Condition:
    # A misspelt "type" should be reported as that, and not as a missing key.
    table.only("type", *dict.fromkeys(key for kind in KINDS.values() for key in kind.keys))
    kind = KINDS[table.choice("type", KINDS)]
    return kind.read(table.only("type", *kind.keys))
