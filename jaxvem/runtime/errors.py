"""The exceptions that users can catch, and help with their messages."""

import difflib
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

MOST_LISTED = 12  # names in one message


class MeshError(ValueError):
    """A mesh, or the file or seeds it comes from, cannot be used."""


class ConvergenceError(RuntimeError):
    """A solve did not reach its tolerance."""


def format_point(x: ArrayLike) -> str:
    return "(" + ", ".join(f"{value:.6g}" for value in np.asarray(x)) + ")"


def suggestion(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence, after a space, that offers the nearest known word; or nothing."""
    folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), folded, n=1, cutoff=cutoff)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def listing(items: Iterable[str], most: int) -> str:
    """The first few, and the count of the rest."""
    items = list(items)
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")
