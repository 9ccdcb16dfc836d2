"""This module parses numbers that may have a decimal comma and thousands separators."""

import math
import re
from collections.abc import Iterable, Sequence

DECIMAL_MARKS = (".", ",")
_GROUPING = {".": ",' ’\xa0\u202f", ",": ".' ’\xa0\u202f"}  # thousands separators, by decimal mark
_NUMERALS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eEdD][+-]?\d+)?"
        rf"|[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+(?:[{mark}]\d*)?)"
    )
    for mark, separators in _GROUPING.items()
}
_TO_PYTHON = {mark: str.maketrans(f"{mark}dD", ".ee", _GROUPING[mark]) for mark in DECIMAL_MARKS}
_HUNDREDS = re.compile(r"[+\-−]?[1-9]\d\d")


def parse_number(cell: str) -> dict[str, float]:
    """Return a cell's value under each decimal mark that makes it a finite number.

    For example, "1,200" gives {".": 1200.0, ",": 1.2}, and a word gives an empty dictionary.
    """
    text = cell.replace("−", "-")
    marks = (mark for mark, numeral in _NUMERALS.items() if numeral.fullmatch(text))
    values = {mark: float(text.translate(_TO_PYTHON[mark])) for mark in marks}
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def count_numbers(cells: Iterable[str]) -> int:
    """Return how many of the cells are numbers.

    The count tells rows of data from titles and headings, and shows which separator a table uses.
    """
    return sum(bool(parse_number(cell)) for cell in cells)


def decimal_mark(column: Sequence[str], other: Sequence[str], separator: str) -> str | None:
    """Return the mark by which to read numerals such as 1,200, or None if that is ambiguous.

    The column's other numerals decide, or else those of the ``other`` column. Failing those, a
    point is a decimal point, except between semicolons, which spreadsheets use with decimal commas.
    """
    if marks_here := _unambiguous_marks(column):
        return marks_here.pop() if len(marks_here) == 1 else None
    # Among numerals with three digits after their mark, a bare 950 suggests thousands.
    has_hundreds = any(map(_HUNDREDS.fullmatch, column))
    used = {mark for mark in DECIMAL_MARKS if any(mark in cell for cell in column)}
    if len(others := _unambiguous_marks(other)) == 1:
        return others.pop() if used == others or has_hundreds else None
    return None if "," in used or separator == ";" else "."


def _unambiguous_marks(cells: Sequence[str]) -> set[str]:
    """Return the decimal marks of those numerals that can be read in only one way."""
    return {mark for found in map(parse_number, cells) if len(found) == 1 for mark in found}
