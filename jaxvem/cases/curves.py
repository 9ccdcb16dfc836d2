"""This module reads a periodic flow rate from a table written by a spreadsheet or flow solver."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxvem.arrays.types import Scalar
from jaxvem.cases.rate_tables.headings import choose_columns, rate_unit, time_unit
from jaxvem.cases.rate_tables.numerals import decimal_mark, parse_number
from jaxvem.cases.rate_tables.rows import Row, Sheet, split_table
from jaxvem.files.source import decode_text, load

# A time within this fraction of a period from the period's end counts as the end, so that
# round-off in the time cannot select the first row in place of the last.
PHASE_TOLERANCE = 1e-9


class Curve(NamedTuple):
    """A curve is a periodic, piecewise linear function, whose period spans its ``times``."""

    times: Float[np.ndarray, " points"]
    values: Float[np.ndarray, " points"]

    def at(self, t: Scalar) -> Scalar:
        """Return the value at ``t``. The end of a period takes the last value, not the first."""
        start, period = self.times[0], self.times[-1] - self.times[0]
        phase = (t - start) / period
        # This counts the whole periods before t, leaving out one that ends exactly at t.
        periods = jnp.where(abs(phase) <= PHASE_TOLERANCE, 0, jnp.ceil(phase - PHASE_TOLERANCE) - 1)
        return jnp.interp(t - periods * period, self.times, self.values)

    @property
    def mean(self) -> float:
        """Return the mean over one period.

        A steady case takes it as the inflow's rate. Its sign also shows whether a table counts
        inflow as negative.
        """
        return float(np.trapezoid(self.values, self.times) / (self.times[-1] - self.times[0]))


class RateTable(NamedTuple):
    """A rate table holds a curve, and the unit that its headings state unless that is m³/s."""

    curve: Curve
    unit: str | None


def read_table(
    path: Path,
    column: str | int | None = None,
    decimal: str | None = None,
    time_scale: float | None = None,
) -> RateTable:
    """Read a table of times and rates. An ambiguity is an error unless an argument resolves it.

    Args:
        path: The file.
        column: The heading of the rates, or the number of their column, from 1.
        decimal: The decimal mark, "." or ",", by which to read numerals such as 1,200.
        time_scale: A factor for the times. It is required if they are not in seconds.
    """
    text = decode_text(load(path, text=False), "replace")
    try:
        return _parse_table(text, column, decimal, time_scale)
    except ValueError as error:
        raise ValueError(f"{path}{',' if str(error).startswith('line') else ':'} {error}") from None


@lru_cache(maxsize=8)  # a case reads its tables each time that it builds its flow
def _parse_table(
    text: str, column: str | int | None, decimal: str | None, time_scale: float | None
) -> RateTable:
    """Parse the text of a table. The other arguments are those of ``read_table``."""
    headings, numeric = _find_columns(sheet := split_table(text))
    time, rate = choose_columns(headings, numeric, column)
    padded = (Row(line, cells + [""] * (len(headings) - len(cells))) for line, cells in sheet.rows)
    rows = [row for row in padded if row.cells[time] or row.cells[rate]]
    times = _parse_column(rows, time, rate, decimal, sheet.separator)
    values = _parse_column(rows, rate, time, decimal, sheet.separator)
    _check_times(rows, times)
    if time_scale is None and (unit := time_unit(headings[time], sheet.preamble)):
        raise ValueError(
            f"The times are in {unit}. Give the factor to the case's unit of time, as in "
            "time_scale = 0.001 from ms to s, or time_scale = 1 if the case has the same unit."
        )
    curve = Curve(times * (time_scale or 1.0), values)
    return RateTable(curve, rate_unit(headings[rate], sheet.preamble))


def _find_columns(sheet: Sheet) -> tuple[list[str], list[int]]:
    """Return a heading for each column, and the indices of the columns that hold numbers.

    A row is refused if it has a number beyond the last heading or, without headings, beyond the
    shortest complete row. Such a number is probably half of one with a decimal comma, like 1,5.
    """
    numeric = [[i for i, cell in enumerate(row.cells) if parse_number(cell)] for row in sheet.rows]
    complete = [found for found in numeric if len(found) > 1]
    width = len(sheet.headings) or min((found[-1] + 1 for found in complete), default=2)
    for row, found in zip(sheet.rows, numeric, strict=True):
        has_words = sheet.separator == " " and not sheet.headings and len(found) < len(row.cells)
        if has_words or (found and found[-1] >= width) or not complete:
            raise _row_error(row)
    if len(sheet.rows) < 2:
        raise ValueError("A table needs at least two rows of a time and a value.")
    return sheet.headings or [""] * width, sorted(set().union(*numeric))


def _row_error(row: Row) -> ValueError:
    """Return the error for a row that cannot be read as a time and a value."""
    return ValueError(
        f"line {row.line}: {row.cells!r:.80} is not a time and a value. Give each as a number "
        "without a unit, and give any further column a heading. Start a comment with #."
    )


def _parse_column(
    rows: list[Row], column: int, other: int, decimal: str | None, separator: str
) -> Float[np.ndarray, " rows"]:
    """Return the values of a column. The ``other`` column helps to infer the decimal mark."""
    cells = [row.cells[column] for row in rows]
    mark = decimal or decimal_mark(cells, [row.cells[other] for row in rows], separator)
    values = []
    for row, cell in zip(rows, cells, strict=True):
        if not (found := parse_number(cell)):
            raise _row_error(row)
        if mark is None and len(set(found.values())) > 1:
            raise ValueError(
                f"line {row.line}: {cell!r} may mean {found['.']:g} or {found[',']:g}. Give "
                'decimal = "." for the first or decimal = "," for the second.'
            )
        values.append(found[mark] if mark in found else found.popitem()[1])
    return np.array(values)


def _check_times(rows: list[Row], times: Float[np.ndarray, " rows"]) -> None:
    """Check that there are at least two times, and that they increase strictly."""
    if len(times) < 2:
        raise ValueError("A table needs at least two rows of a time and a value.")
    if len(decreases := np.flatnonzero(np.diff(times) <= 0)):
        # Some formats begin with the number of rows, which then looks like a late first time.
        may_be_count = decreases[0] == 0 and times[0] > 0 and all(map(str.isdecimal, rows[0].cells))
        hint = f" If line {rows[0].line} counts the rows, they are {len(rows) - 1}."
        message = f"line {rows[decreases[0] + 1].line}: the times must rise from row to row."
        raise ValueError(message + hint if may_be_count else message)
