"""A loop whose reverse derivative keeps only some of its states, and computes the rest again.

It is a nest of scans, each of which keeps the states between its own turns. Each level beyond the
first costs one more run.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import lax

from jaxvem.solvers.implicit import ROOT

Carry = TypeVar("Carry")
Items = TypeVar("Items")
Results = TypeVar("Results")
Shared = TypeVar("Shared")

# Each level is another copy of the step to compile, and more would save few states.
MOST_LEVELS = 4


def nest_sizes(steps: int, checkpoints: int, innermost: int | None = None) -> tuple[int, ...]:
    """The turns of the fewest scans that keep at most so many states, or come nearest to that.

    The last scan has at most ``innermost`` turns.
    """
    nests = [_even_nest(steps, levels, innermost) for levels in range(1, MOST_LEVELS + 1)]
    whole = [sizes for sizes in nests if math.prod(sizes) >= steps]
    # All that keep few enough states tie, and of those that tie the first is the shallowest.
    return min(whole, key=lambda sizes: max(sum(sizes), checkpoints))


def _even_nest(steps: int, levels: int, innermost: int | None) -> tuple[int, ...]:
    """Scans of about equally many turns. A single one that is capped may not hold all the steps."""
    sizes, left = [], steps
    for remaining in range(levels, 0, -1):
        sizes.append(math.ceil(left ** (1 / remaining) - 1e-9))
        if innermost is not None and len(sizes) == 1:
            sizes[0] = min(sizes[0], innermost)
        left = -(-left // sizes[-1])
    return tuple(reversed(sizes))


def nested_scan(
    step: Callable[[Carry, Items, Shared], tuple[Carry, Results]],
    share: Callable[[Carry, Items], Shared],
    carry: Carry,
    items: Items,
    sizes: tuple[int, ...],
) -> tuple[Carry, Results]:
    """``lax.scan`` over exactly ``prod(sizes)`` items.

    ``share`` sees the items of each innermost scan, and prepares what all its steps are given.
    """
    if len(sizes) == 1:
        shared = share(carry, items)
        # Of what a step computes, only the root of its equations is kept.
        policy = jax.checkpoint_policies.save_only_these_names(ROOT)
        one_step = jax.checkpoint(
            lambda carry, item: step(carry, item, shared), policy=policy, prevent_cse=False
        )
        return lax.scan(one_step, carry, items)

    def turn(carry: Carry, items: Items) -> tuple[Carry, Results]:
        return nested_scan(step, share, carry, items, sizes[1:])

    blocks = jax.tree.map(lambda a: a.reshape(sizes[0], -1, *a.shape[1:]), items)
    carry, results = lax.scan(jax.checkpoint(turn, prevent_cse=False), carry, blocks)
    return carry, jax.tree.map(lambda a: a.reshape(np.prod(sizes), *a.shape[2:]), results)
