"""This module splits the text of a table into its headings and its rows of cells."""

import csv
import math
import re
from itertools import zip_longest
from typing import NamedTuple

from jaxvem.cases.rate_tables.headings import is_time_heading
from jaxvem.cases.rate_tables.numerals import count_numbers, parse_number

# These are in order of precedence. The comma is last, since it may be the decimal mark.
SEPARATORS = (";", "\t", "|", " ", ",")
SAMPLED_LINES = 200  # the number of final lines from which the separator is inferred

_HASH = r"#(?![A-Z/0]+[!?]|N/A)"  # a # that does not begin a spreadsheet error such as #REF!
_COMMENT = re.compile(rf'[\s"]*(?:{_HASH}|//|%)+')
_TRAILING_COMMENT = re.compile(rf"(?<=\d) +(?:{_HASH}|//).*")
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?', re.IGNORECASE)  # as Excel writes it
_QUOTED_CELL = re.compile(r'(?<![^,;\t\n])"(?:[^"]|"")*+"(?![^,;\t\n])')
_DATA_START = re.compile(r"[+\-−]?[.,]?\d|(?i:nan|#?n/a)$|#[A-Z/0]+[!?]$")
_UNSPLIT = re.compile(r"\d[;\t|] *[-+\d]")
_FOAM_COMMENT = re.compile(r"//[^\n]*|/\*.*?(?:\*/|\Z)|\bFoamFile\s*\{[^{}]*\}", re.DOTALL)
_FOAM_START = re.compile(r"^[\w \t]*\(\s*(?=\(\s*[-+.\d])", re.MULTILINE)
_FOAM_ROW = re.compile(r"\(([^()]*)\)\s*")


class Row(NamedTuple):
    """A row holds a line's number, from 1, and its cells without any trailing empty ones."""

    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """A sheet holds a table's text, split into headings and data rows."""

    preamble: list[str]  # all the lines above the rows
    headings: list[str]  # the heading of each column, with any unit; empty if there are none
    rows: list[Row]
    separator: str


def split_table(text: str) -> Sheet:
    """Split delimited text, or an OpenFOAM list. An error message begins with its line number."""
    code = _FOAM_COMMENT.sub(lambda comment: "\n" * comment[0].count("\n") + " ", text)
    if start := _FOAM_START.search(code):
        rows, separator = _foam_rows(code, start.end()), " "
        preamble = [*text.split("\n")[: rows[0].line - 1], start[0]]
    else:
        separator = _detect_separator(lines := _logical_lines(text))
        rows = _data_rows(lines, separator)
        preamble = lines[: rows[0].line - 1] if rows else lines
        rows = _drop_count_line(rows)
    return Sheet(preamble, _find_headings(preamble, rows, separator), rows, separator)


def _foam_rows(code: str, offset: int) -> list[Row]:
    """Return the rows of the list ``N ((t q) (t q) ...)``, whose first row starts at ``offset``."""
    rows, line, before = [], code.count("\n", 0, offset) + 1, code[:offset].rstrip()[:-1].split()
    while row := _FOAM_ROW.match(code, offset):
        rows.append(Row(line, row[1].split()))
        line, offset = line + row[0].count("\n"), row.end()
    is_alone = all(word.isalnum() for word in before) and code[offset:].strip("; \t\n") == ")"
    if not (rows and is_alone):
        raise ValueError(
            f"line {line}: An OpenFOAM table must be one whole list ((time rate) ...), with no "
            "vectors and no other entries."
        )
    if before and before[-1].isdecimal() and int(before[-1]) != len(rows):
        raise ValueError(f"line {line}: The list declares {before[-1]} rows, but has {len(rows)}.")
    return rows


def _logical_lines(text: str) -> list[str]:
    """Split the text into lines, joining those that a quoted cell spans.

    A blank line is inserted for each line that was joined, so that the line numbers are preserved.
    """
    joined = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", "\r"), text).split("\n")
    return [one for line in joined for one in [line.replace("\r", " "), *[""] * line.count("\r")]]


def _split_cells(line: str, separator: str) -> list[str]:
    """Split a line into stripped cells, dropping any trailing comment and trailing empty cells."""
    line = _TRAILING_COMMENT.sub("", line)
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # an overlong cell, which is no number
        cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _detect_separator(lines: list[str]) -> str:
    """Return the declared separator, or else the one that yields two numbers in the most lines.

    ``csv.Sniffer`` cannot do this: it chooses wrongly when rows differ in length or a space follows
    each comma.
    """
    if declared := _DECLARED_SEPARATOR.fullmatch(lines[0].strip()):
        return declared[1]

    def splits(line: str, separator: str) -> bool:
        """Return whether this separator cuts the line cleanly, into at least two numbers.

        A space next to a comma is padding, and is not the separator.
        """
        cells = _split_cells(line, separator)
        if separator == " " and re.search(r",\s|\s,", line):
            return False
        return count_numbers(cells) >= 2 and not any(map(_UNSPLIT.search, cells))

    sample = [line for line in lines if re.search(r"\d", line) and not _COMMENT.match(line)]
    return max(SEPARATORS, key=lambda one: sum(splits(s, one) for s in sample[-SAMPLED_LINES:]))


def _data_rows(lines: list[str], separator: str) -> list[Row]:
    """Return the rows below any titles and headings.

    A malformed first row is included, so that it is reported and not mistaken for a heading.
    """
    rows = [
        Row(number, cells)
        for number, line in enumerate(lines, 1)
        if not _COMMENT.match(line) and (cells := _split_cells(line, separator))
    ]
    counts = [count_numbers(row.cells) for row in rows]
    titles = (i for i, count in enumerate(counts) if count == 0)
    heading = next((i for i in titles if any(map(is_time_heading, rows[i].cells))), -1)

    def is_data(i: int) -> bool:
        """Return whether row ``i`` has two numbers, and is not a title that contains some."""
        is_numeric = counts[i] == sum(map(bool, rows[i].cells))
        is_like_last = i > heading and _resembles(rows[i].cells, rows[-1].cells)
        return counts[i] > 1 and (is_numeric or is_like_last)

    first = next(filter(is_data, range(len(rows))), len(rows))
    # Step back over any malformed rows of data just above the first good one.
    while first and _resembles(rows[first - 1].cells, rows[min(first, len(rows) - 1)].cells):
        first -= 1
    return rows[first:]


def _resembles(cells: list[str], row: list[str]) -> bool:
    """Return whether a line with some non-numeric cells resembles this data row, not a title."""
    if _DATA_START.match(next(filter(None, cells))):
        return True
    has_numbers = any(parse_number(a) and parse_number(b) for a, b in zip(cells, row, strict=False))
    return has_numbers and not is_time_heading(cells[0])


def _drop_count_line(rows: list[Row]) -> list[Row]:
    """Drop a first line that gives the number of rows, as in svMultiPhysics's files.

    That line may also give the number of Fourier modes. It stays if it could be the first data row.
    """
    if len(rows) < 2 or len(counts := rows[0].cells) > 2 or not all(map(str.isdecimal, counts)):
        return rows
    following = parse_number(rows[1].cells[0]).get(".", math.inf)
    if int(counts[0]) == len(rows) - 1 and (len(counts) == 1 or following < int(counts[0])):
        return rows[1:]
    return rows


def _find_headings(preamble: list[str], rows: list[Row], separator: str) -> list[str]:
    """Return the heading of each column, or an empty list if there are none.

    They come from the last line that has a time heading, joined with the lines below it, such as a
    row of units. If no line has one, they come from the last line that can be split into headings.
    """
    width = min((len(row.cells) for row in rows), default=0)
    lines = [cells for line in preamble if (cells := _heading_cells(line, separator, width))]
    named = [i for i, cells in enumerate(lines) if any(map(is_time_heading, cells))]
    columns = zip_longest(*lines[named[-1] if named else -1 :], fillvalue="")
    return [" ".join(filter(None, column)) for column in columns]


def _heading_cells(line: str, separator: str, width: int) -> list[str]:
    """Split a line into headings, or return an empty list if it cannot be a line of headings.

    A comment, or a line of a space-separated table, is split in the first way that gives ``width``
    cells.
    """
    comment = _COMMENT.match(line)
    if not comment and separator != " ":
        return cells if len(cells := _split_cells(line, separator)) > 1 else []
    text = line[comment.end() if comment else 0 :].strip()
    text = text[1:-1] if text.startswith('("') else text  # as in Fluent's reports
    by_words = re.findall(r'"[^"]*"|[^\s"]+(?:\s+(?:\([^)]*\)|\[[^]]*\]))?', text)
    by_gaps = re.split(r"\s*\t\s*|\s{2,}", text)
    splits = [*(_split_cells(text, one) for one in ",;|"), by_gaps, by_words]
    return next(([cell.strip('"') for cell in s] for s in splits if len(s) == width > 1), [])
