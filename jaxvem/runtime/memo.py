"""The one place where work is remembered on an immutable object.

Numbering the unknowns, ordering the patches and building search trees are host work that depends on
a topology or a mesh alone. It costs about as much as computing the tables, and an optimisation
would repeat it at every step: docs/performance.md has the measurement.

What is remembered follows from its owner, and lives as long.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

_ATTRIBUTE = "_memo"


def _memo_of(owner: object) -> dict[Hashable, Any]:
    # A weak dictionary could not free an owner that its own values refer to.
    return vars(owner).setdefault(_ATTRIBUTE, {})


def memoised(owner: object, key: Hashable, build: Callable[[], T]) -> T:
    """The result of ``build()``, which is called only the first time for this owner and key."""
    memo = _memo_of(owner)
    if key not in memo:
        memo[key] = build()
    return memo[key]


def remember(owner: object, key: Hashable, value: object) -> None:
    _memo_of(owner)[key] = value


def recalled(owner: object, key: Hashable, default: T) -> T:
    return _memo_of(owner).get(key, default)


def forget(owner: object) -> None:
    _memo_of(owner).clear()
