"""This module reads the tables of flow rates that a case's inflows name, and checks their units."""

import logging
from collections.abc import Iterator

import numpy as np

from jaxvem.cases.curves import PHASE_TOLERANCE, Curve, RateTable, read_table
from jaxvem.cases.rate_tables.headings import is_volume_per_second
from jaxvem.cases.rate_tables.numerals import DECIMAL_MARKS
from jaxvem.cases.table import Table
from jaxvem.cases.timing import Timing

# A mean below this fraction of the mean magnitude indicates an oscillation with no net direction.
NO_NET_FLOW = 0.01
# A table whose ends differ by this fraction of its largest rate may not be meant to repeat.
LARGE_JUMP = 0.2


def rate_tables(case: Table) -> Iterator[Table]:
    """Yield each ``boundary.NAME.rate`` that names a file."""
    boundary = case.table("boundary")
    for condition in map(boundary.table, boundary.values):
        if isinstance(condition.values.get("rate"), dict):
            yield condition.table("rate")


def read_rates(table: Table) -> Curve:
    """Return the curve that ``boundary.NAME.rate`` names, without applying its ``scale``.

    If the sign or the unit of the rates is in doubt and no ``scale`` is given, raise an error.
    """
    curve, unit = _read_file(table)
    if "scale" in table.values:
        return curve
    if curve.mean < -NO_NET_FLOW * curve._replace(values=np.abs(curve.values)).mean:
        raise table.error(
            "scale",
            f"The mean rate in {table.path('file')} is {curve.mean:.6g}, so the fluid would leave. "
            "Give scale = -1 if the table counts inflow as negative, as SimVascular does, or "
            "scale = 1 if the fluid is to leave.",
        )
    if unit is not None and not is_volume_per_second(unit):
        raise table.error(
            "scale",
            f"The rates in {table.path('file')} are given as {unit}. Give the factor to a volume "
            "per unit of time in the case's units, as in scale = 1.6667e-5 from L/min to m³/s.",
        )
    return curve


def report_assumptions(case: Table, timing: Timing | None) -> None:
    """Warn if a table's unit is assumed to be the case's, or if it repeats with a large jump."""
    log = logging.getLogger("jaxvem")
    for table in rate_tables(case.at(None if timing is None else timing.times[0])):
        (times, values), unit = _read_file(table)
        if unit is not None and "scale" not in table.values:
            log.warning(
                f"{table.path('file')}: The rates are in {unit}, which is taken to be the case's "
                "unit. Give a scale, such as 1e-6 from mL/s to m³/s, or 1 to confirm it."
            )
        if timing is None or abs(values[-1] - values[0]) <= LARGE_JUMP * np.abs(values).max():
            continue
        overrun = max(times[0] - timing.times[0], timing.times[-1] - times[-1])
        if overrun > PHASE_TOLERANCE * np.ptp(times):
            log.warning(
                f"{table.path('file')}: The run goes beyond the table, which repeats with a jump "
                f"from {values[-1]:g} to {values[0]:g}. To hold a value instead, add a row for it."
            )


def _read_file(table: Table) -> RateTable:
    """Validate the keys of ``boundary.NAME.rate``, and read its file."""
    table.check_keys("file", "scale", "time_scale", "column", "decimal")
    table.get("file", str, "the path of a table, in quotes")
    column = table.get("column", str | int, "a heading in quotes, or a column's number", None)
    decimal = table.choice("decimal", DECIMAL_MARKS, None)
    # A steady case takes the mean, which the unit of time does not change.
    time_scale = table.number("time_scale", 1.0 if table.time is None else None)
    if time_scale is not None and time_scale <= 0:
        raise table.error("time_scale", f"This must be positive, not {time_scale}.")
    with table.error_context("file"):
        return read_table(table.path("file"), column, decimal, time_scale)
