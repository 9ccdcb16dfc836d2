"""Helpers for code that runs both on concrete arrays and on JAX tracers."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")
Facts = TypeVar("Facts")


def has_tracers(tree: object) -> bool:
    return is_traced(*jax.tree.leaves(tree))


def is_traced(*arrays: object) -> bool:
    return any(isinstance(array, jax.core.Tracer) for array in arrays)


def is_staging() -> bool:
    """Tell whether operations are being recorded, as under ``jit``, and not carried out."""
    return is_traced(jax.device_put(np.False_))


def namespace(*arrays: object) -> ModuleType:
    """The library that can work on these arrays."""
    return jnp if is_traced(*arrays) else np


def stop_gradient(tree: T) -> T:
    """Without derivatives. Under ``grad`` alone, that makes the values concrete."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if has_tracers(x) else x, tree)


def to_host_if_concrete(tree: T) -> T:
    """As NumPy arrays, whose small sums need no kernel for each shape, unless any is traced."""
    return tree if has_tracers(tree) else jax.tree.map(np.asarray, tree)


def repeat_while(condition: Callable[[T], Bool[Array, ""]], step: Callable[[T], T], state: T) -> T:
    """A loop on the host if the state is known, so that it needs no kernel of its own."""
    while not has_tracers(state):  # under vmap, the first step may bring in the batch
        if not condition(state):
            return state
        state = step(state)
    return lax.while_loop(condition, step, state)


def sequential_vmap(function: Callable[[Facts], T]) -> Callable[[Facts], T]:
    """The same function, which takes the members of a batch one after another."""
    in_turn = jax.custom_batching.sequential_vmap(function)
    return lambda argument: (in_turn if has_tracers(argument) else function)(argument)


@jax.custom_batching.custom_vmap
def any_in_batch(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Tell whether any flag is set, in any member of a batch under ``vmap``.

    A ``cond`` on the result stays a branch, where ``vmap`` would otherwise run both its sides.
    """
    return flags.any()


any_in_batch.def_vmap(lambda _size, _batched, flags: (any_in_batch(flags), False))
