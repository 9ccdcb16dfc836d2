"""This module infers from a table's headings which columns hold the time and rate, and their units.

The patterns cover the usual words of several European languages.
"""

import re
from collections.abc import Sequence


def _words(alternatives: str) -> re.Pattern[str]:
    """Return a case-insensitive pattern for any of these words, with no letter on either side."""
    return re.compile(rf"(?<![^\W\d_])(?:{alternatives})(?![^\W\d_])", re.IGNORECASE)


_TIME_WORDS = "times?|timestamp|zeit|temps|tempo|tiempo|tijd"
_SECONDS = r"s|secs?|seconds?|sek\w*"
_OTHER_UNITS = r"[mµμun]s|msecs?|(?:milli|micro)se[ck]\w*|mins?|minut\w+|h|hrs?|hours?|days?|%"
_VOLUMES = r"[mµμucd]?l|cc|[mcd]?m\^?[3³]|lit(?:re|er)s?|gal|k?g"

# These identify the time's heading, from the most reliable to the least: a word, t, T, a bare unit.
_TIME_PATTERNS = (
    _words(_TIME_WORDS),
    re.compile(r"t(?![^\W\d_])"),
    re.compile(r"T(?![^\W\d_])(?!\W*[CKF]\b)"),
    re.compile(rf"[(\[]?(?:{_SECONDS}|{_OTHER_UNITS})[)\]]?$", re.IGNORECASE),
)
_NOT_TIME = _words("step|series|history|course|dependent|varying|resolved|vs|versus|over")
_RATE = _words(
    r"q|(?:in|out)?flow(?:rate)?|rate|flux|phi|\w*fluss|volumenstrom|d[eé]bit|caudal|portata"
)
_NOT_RATE = _words(
    r"p|pressure|druck|pression|velocity|speed|temperature|area|heart|shear|ecg|mmhg|k?pa"
    r"|sd|std|error"
)
_COUNTER = _words(r"^$|^#$|^n$|^i$|no|nr|id|index|row|step|timestep|iter\w*|frame|sample")
_TIME_UNIT, _SECOND = _words(rf"(?<!/)(?:{_OTHER_UNITS})"), _words(rf"(?<!/)(?:{_SECONDS})")
_TIME_UNIT_IN_PROSE = (
    _words(rf"(?:{_TIME_WORDS}|t)[\W_]+(?:in\W+)?(?P<unit>{_OTHER_UNITS})"),
    _words(r"(?<![\d/])(?<!\d )(?P<unit>(?-i:ms)|msecs?|millise[ck]\w*)(?![\^-]|⁻)"),
)
_RATE_UNIT = _words(
    rf"(?P<amount>{_VOLUMES})(?:\s*/\s*|[\s_]per[\s_]|_)(?P<time>{_SECONDS}|{_OTHER_UNITS})"
    r"|lpm|gpm|mass\W*flow\w*"
)


def is_time_heading(heading: str) -> bool:
    """Return whether a heading explicitly labels its column as the time, by a word or symbol."""
    return any(_is_time(heading, pattern) for pattern in _TIME_PATTERNS[:-1])


def _is_time(heading: str, pattern: re.Pattern[str]) -> bool:
    """Return whether a heading matches this time pattern, and is not like "time step" or a rate."""
    text = re.sub(r"(?i)flow[\W_]?time(?!\))", "time", _split_words(heading))  # as Fluent calls it
    found = pattern.search(text) if pattern is _TIME_PATTERNS[0] else pattern.match(text)
    return bool(found) and not (_NOT_TIME.search(text) or _RATE.search(text))


def _split_words(heading: str) -> str:
    """Separate the words of a heading such as "flowRate", but not the letters of "mL"."""
    return re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", heading)


def choose_columns(
    headings: Sequence[str], numeric: Sequence[int], choice: str | int | None
) -> tuple[int, int]:
    """Return the indices of the time's column and of the rate's.

    Args:
        headings: The heading of each column, which may be empty.
        numeric: The columns that hold numbers, of which there are at least two.
        choice: The rate's heading, or its number from 1, if the user has chosen it.
    """
    # The time is under the most reliable time heading, or else in the first non-counter column.
    by_pattern = ([i for i in numeric if _is_time(headings[i], p)] for p in _TIME_PATTERNS)
    times = next(filter(None, by_pattern), [])
    rate = None if choice is None else _chosen_column(headings, choice)
    # The headings do not identify the time if they mark no column as one, or all of them.
    if len(times := [i for i in times if i != rate]) in (0, len(numeric)):
        rest = [i for i in numeric if i != rate]
        if len(numeric) > 2 and any(headings):
            rest = [i for i in rest if not _COUNTER.search(headings[i])] or rest
        times = rest[:1]
    rate = _rate_column(headings, numeric, times) if rate is None else rate
    # Of several time columns, take the nearest one to the left of the rate.
    return max((i for i in times if i < rate), default=times[0]), rate


def _chosen_column(headings: Sequence[str], choice: str | int) -> int:
    """Return the index of the column that the user chose by number, from 1, or by heading.

    A heading is matched in full, or else without its unit, or else by its leading words.
    """
    if isinstance(choice, int):
        found = [choice - 1] * (1 <= choice <= len(headings))
    else:
        name = re.escape(choice.strip())
        patterns = (re.compile(name + rest, re.IGNORECASE) for rest in ("", r"\s*[(\[/].*", " .*"))
        matches = ([i for i, h in enumerate(headings) if one.fullmatch(h)] for one in patterns)
        found = next(filter(None, matches), [])
    if len(found) != 1:
        raise ValueError(f"column = {choice!r} is not exactly one of {_list_columns(headings)}.")
    return found[0]


def _rate_column(headings: Sequence[str], numeric: Sequence[int], times: list[int]) -> int:
    """Return the index of the rate's column, given the indices of the time columns.

    A heading that names a rate or its unit decides. Otherwise, a sole numeric column besides the
    times is the rate, whatever its heading. Of several, exactly one must remain after excluding
    counters, other quantities and untitled columns before the time. Any ambiguity is an error.
    """
    others = {i: _split_words(heading) for i, heading in enumerate(headings) if i not in times}
    possible = {i: text for i, text in others.items() if not _is_other_quantity(text)}
    named = [i for i, text in possible.items() if _RATE.search(text) or _RATE_UNIT.search(text)]
    filled = [i for i in others if i in numeric]
    unnamed = [i for i in filled if i in possible and (possible[i] or i > times[0])]
    # A column that is named as the rate is the rate even if it is empty or damaged.
    found = [i for i in named if i in numeric] or named or (unnamed if filled[1:] else filled)
    if len(found) != 1:
        raise ValueError(
            f"It is unclear which of {_list_columns(headings)} holds the rate. Choose one by its "
            f"heading or its number, as in column = {(found or filled or [1])[0] + 1}."
        )
    return found[0]


def _is_other_quantity(text: str) -> bool:
    """Return whether a heading names the time, a counter or a quantity such as the pressure."""
    # An empty heading would match ``_COUNTER``, so "?" stands in for it.
    return bool(_NOT_RATE.search(text) or is_time_heading(text) or _COUNTER.fullmatch(text or "?"))


def _list_columns(headings: Sequence[str]) -> str:
    """Describe the columns for an error message, by their headings or else their numbers."""
    names = ", ".join(map(repr, headings)) if any(headings) else f"1 to {len(headings)}"
    return f"the columns {names:.300}"


def time_unit(heading: str, lines: Sequence[str]) -> str | None:
    """Return the unit of the times if it is not the second, from their heading or any line."""
    if match := _TIME_UNIT.search(text := _split_words(heading).replace("/", " ", 1)):
        return match[0]
    if _SECOND.search(text):
        return None
    matches = (pattern.search(line) for pattern in _TIME_UNIT_IN_PROSE for line in lines)
    return next((match["unit"] for match in matches if match), None)


def rate_unit(heading: str, lines: Sequence[str]) -> str | None:
    """Return the unit of the rates if it is not m³/s, from their heading or else any line."""
    for text in [heading] if heading else lines:
        if match := _RATE_UNIT.search(text):
            is_cubic_metre = re.fullmatch(r"m\^?[3³]", match["amount"] or "")
            return None if is_cubic_metre and _SECOND.fullmatch(match["time"]) else match[0]
    return None


def is_volume_per_second(unit: str) -> bool:
    """Return whether a unit from ``rate_unit`` is a volume per second, like mL/s but not kg/s.

    Rates in any other unit are refused, unless the case gives a ``scale`` that converts them.
    """
    if not (match := _RATE_UNIT.fullmatch(unit)):
        return False
    return bool(_SECOND.fullmatch(match["time"] or "")) and not match["amount"].endswith("g")
