"""This package defines the exceptions that users can catch, and helpers for writing messages."""

import difflib
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

MAX_LISTED = 12  # the most names that one message lists


class MeshError(ValueError):
    """This is raised when a mesh, or the file or seeds that it comes from, cannot be used."""


class ConvergenceError(RuntimeError):
    """This is raised when a solve does not reach its tolerance."""


def format_point(x: ArrayLike) -> str:
    """Format coordinates as "(x, y, z)", to six significant digits."""
    return "(" + ", ".join(f"{value:.6g}" for value in np.asarray(x)) + ")"


def suggestion(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """Return " Did you mean 'name'?" for the closest known name, or "" if none is close.

    Case is ignored. ``cutoff`` is the least similarity, from 0 to 1, that counts as close.
    """
    folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), folded, n=1, cutoff=cutoff)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def format_list(items: Iterable[str], limit: int) -> str:
    """Join the first ``limit`` items with commas, and count the rest: "a, b and 3 more"."""
    items = list(items)
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest
