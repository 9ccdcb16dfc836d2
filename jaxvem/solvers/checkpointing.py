"""This module provides a scan with multilevel checkpointing, to bound reverse mode's memory.

It is a nest of scans, each of which stores only the states between its own iterations. The backward
pass recomputes the rest, so each level beyond the first costs one more forward run.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from jaxvem.solvers.implicit import ROOT

Carry = TypeVar("Carry")
Items = TypeVar("Items")
Results = TypeVar("Results")
Shared = TypeVar("Shared")

# Each level is another copy of the step to compile, and more would save few states.
MAX_LEVELS = 4


def choose_scan_lengths(
    steps: int, checkpoints: int, innermost: int | None = None
) -> tuple[int, ...]:
    """Choose nested scan lengths, outermost first, within a budget of ``checkpoints`` states.

    Scans of lengths n₁, n₂, … take n₁ n₂ … steps, and store n₁ + n₂ + … states. The shallowest nest
    within the budget is chosen, or else the one that stores fewest. The innermost length is at most
    ``innermost``.
    """
    nests = [_equal_lengths(steps, levels, innermost) for levels in range(1, MAX_LEVELS + 1)]
    complete = [sizes for sizes in nests if math.prod(sizes) >= steps]
    # All nests within the budget tie, and ``min`` returns the first, which is the shallowest.
    return min(complete, key=lambda sizes: max(sum(sizes), checkpoints))


def _equal_lengths(steps: int, levels: int, innermost: int | None) -> tuple[int, ...]:
    """Return ``levels`` nearly equal lengths, outermost first, whose product covers the steps.

    A single level that is limited by ``innermost`` may fall short of them.
    """
    sizes, left = [], steps
    for remaining in range(levels, 0, -1):
        # The 1e-9 keeps round-off from raising an exact integer root to the next integer.
        sizes.append(math.ceil(left ** (1 / remaining) - 1e-9))
        if innermost is not None and len(sizes) == 1:
            sizes[0] = min(sizes[0], innermost)
        left = -(-left // sizes[-1])
    return tuple(reversed(sizes))


def nested_scan(
    step: Callable[[Carry, Items, Shared], tuple[Carry, Results]],
    prepare: Callable[[Carry, Items], Shared],
    carry: Carry,
    items: Items,
    sizes: tuple[int, ...],
) -> tuple[Carry, Results]:
    """Run ``lax.scan`` of ``step`` over exactly ``prod(sizes)`` items, as a nest of scans.

    ``prepare`` is called before each innermost scan, with the carry and that scan's items. Its
    result is the third argument of each of that scan's steps.
    """
    if len(sizes) == 1:
        shared = prepare(carry, items)
        # The backward pass recomputes everything in a step except the root of its equations.
        policy = jax.checkpoint_policies.save_only_these_names(ROOT)
        body = jax.checkpoint(lambda c, x: step(c, x, shared), policy=policy, prevent_cse=False)
        return lax.scan(body, carry, items)

    def inner_scan(carry: Carry, items: Items) -> tuple[Carry, Results]:
        """Run the remaining levels of the nest over one block of the items."""
        return nested_scan(step, prepare, carry, items, sizes[1:])

    blocks = jax.tree.map(lambda a: a.reshape(sizes[0], -1, *a.shape[1:]), items)
    carry, results = lax.scan(jax.checkpoint(inner_scan, prevent_cse=False), carry, blocks)
    return carry, jax.tree.map(lambda a: a.reshape(math.prod(sizes), *a.shape[2:]), results)
