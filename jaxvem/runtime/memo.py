"""This module memoises values that are derived from an immutable object, on that object.

Numbering the unknowns, ordering the patches and building search trees run on the host and depend
only on a topology or a mesh. They cost about as much as computing the tables, and an optimisation
would repeat them at every step: docs/performance.md has the measurement.

A memoised value must be determined by its owner, and is freed with it.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


def _memo_table(owner: object) -> dict[Hashable, Any]:
    """Return the dictionary of values that are memoised on an object."""
    # A weak dictionary could not free an owner that its own values refer to.
    return vars(owner).setdefault("_memo", {})


def memoise(owner: object, key: Hashable, build: Callable[[], T]) -> T:
    """Return the result of ``build()``, which is called only once for this owner and key."""
    memo = _memo_table(owner)
    if key not in memo:
        memo[key] = build()
    return memo[key]


def memo_set(owner: object, key: Hashable, value: object) -> None:
    """Store a value on its owner under this key."""
    _memo_table(owner)[key] = value


def memo_get(owner: object, key: Hashable, default: T) -> T:
    """Return the value that is stored on the owner under this key, or else ``default``."""
    return _memo_table(owner).get(key, default)


def memo_clear(owner: object) -> None:
    """Discard all the values that are stored on the owner."""
    _memo_table(owner).clear()
