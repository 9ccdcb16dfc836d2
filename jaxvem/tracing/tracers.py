"""This module supports code that runs both on concrete arrays and on JAX tracers."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")
Argument = TypeVar("Argument")


def has_tracers(tree: object) -> bool:
    """Tell whether any leaf of a pytree is a tracer."""
    return is_traced(*jax.tree.leaves(tree))


def is_traced(*arrays: object) -> bool:
    """Tell whether any argument is itself a tracer."""
    return any(isinstance(array, jax.core.Tracer) for array in arrays)


def is_staging() -> bool:
    """Tell whether operations are being recorded, as under ``jit``, and not carried out."""
    # An operation on a constant gives a tracer only while a program is being recorded.
    return is_traced(jax.device_put(np.False_))


def namespace(*arrays: object) -> ModuleType:
    """Return ``jax.numpy`` if any array is traced, and otherwise ``numpy``."""
    return jnp if is_traced(*arrays) else np


def stop_gradient(tree: T) -> T:
    """Stop derivatives at a pytree's traced leaves. Under ``grad`` alone they become concrete."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if has_tracers(x) else x, tree)


def to_host_if_concrete(tree: T) -> T:
    """Convert a pytree's leaves to NumPy arrays, unless any of them is traced.

    Arithmetic on the result then needs no compilation for each new shape.
    """
    return tree if has_tracers(tree) else jax.tree.map(np.asarray, tree)


def repeat_while(condition: Callable[[T], Bool[Array, ""]], step: Callable[[T], T], state: T) -> T:
    """Run ``lax.while_loop``, but as a Python loop, without compiling, if the state is concrete."""
    while not has_tracers(state):  # under vmap, a step may turn the state into a tracer
        if not condition(state):
            return state
        state = step(state)
    return lax.while_loop(condition, step, state)


def sequential_vmap(function: Callable[[Argument], T]) -> Callable[[Argument], T]:
    """Wrap a function so that ``vmap`` loops over the batch instead of vectorising it.

    A batch of solves needs this wherever solving them together would be slower.
    """
    sequential = jax.custom_batching.sequential_vmap(function)
    # The wrapper would trace the function, so a concrete argument goes to the original.
    return lambda argument: (sequential if has_tracers(argument) else function)(argument)


def sequential_in_first(function: Callable[[Argument, Array], T]) -> Callable[[Argument, Array], T]:
    """Wrap a function so that ``vmap`` loops over the batch if the first argument is batched.

    A batch of the second argument alone is vectorised, so it shares the work on the first.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batch(_size: int, is_batched: list, *arguments: Any) -> tuple[T, object]:
        """Apply the function to a batch, and flag all its results as batched."""
        if any(jax.tree.leaves(is_batched[0])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
            results = jax.vmap(jax.custom_batching.sequential_vmap(wrapped), axes)(*arguments)
        else:
            results = sequential_in_first(jax.vmap(function, (None, 0)))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


@jax.custom_batching.custom_vmap
def any_in_batch(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Tell whether any flag is set, in any member of a batch under ``vmap``.

    A ``cond`` on the result stays a branch, where ``vmap`` would otherwise run both its sides.
    """
    return flags.any()


any_in_batch.def_vmap(lambda _size, _batched, flags: (any_in_batch(flags), False))
