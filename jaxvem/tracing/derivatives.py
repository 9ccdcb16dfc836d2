"""Custom differentiation rules that save work or keep derivatives finite."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

T = TypeVar("T")
SAVED = "saved"  # the name, for ``jax.checkpoint``, of what ``saved`` marks
FEW_NUMBERS = 3  # whose forward derivatives together cost no more than one in reverse


def saved(arrays: T) -> T:
    """Mark values that a loop over tiles stores for its linearisation. They are stored as one."""
    flat, unflatten = ravel_pytree(arrays)
    return unflatten(checkpoint_name(flat, SAVED))


class _Moving(NamedTuple):
    """The leaves of an argument whose tangents are not symbolic zeros, by their places."""

    function: Callable[[dict[int, Array]], Array]  # of those leaves alone
    leaves: dict[int, Array]
    tangents: dict[int, Array]

    def jvp(self) -> tuple[Array, Array]:
        return jax.jvp(self.function, (self.leaves,), (self.tangents,))


def _moving_part(function: Callable[[T], Array], primal: T, tangent: T) -> _Moving:
    leaves, structure = jax.tree.flatten(primal)
    changes = {
        i: change
        for i, change in enumerate(jax.tree.leaves(tangent))
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }

    def of_moving(moved: dict[int, Array]) -> Array:
        return function(
            jax.tree.unflatten(structure, [moved.get(i, a) for i, a in enumerate(leaves)])
        )

    return _Moving(of_moving, {i: leaves[i] for i in changes}, changes)


def jvp_of_moving(function: Callable[[T], Array], primal: T, tangent: T) -> tuple[Array, Array]:
    """``jax.jvp`` for a rule with symbolic zeros, which it never turns into arrays."""
    return _moving_part(function, primal, tangent).jvp()


def forward_for_few(function: Callable[[T], Any]) -> Callable[[T], Any]:
    """The same function. If only a few numbers move, its Jacobian is found along with its value.

    A reverse derivative then neither stores the function's steps nor repeats them.
    """

    def tangent(primals: tuple[T], tangents: tuple[T]) -> tuple[Array, Array]:
        moving = _moving_part(function, *primals, *tangents)
        if not 0 < sum(map(np.size, moving.leaves.values())) <= FEW_NUMBERS:
            return moving.jvp()
        numbers, unflatten = ravel_pytree(moving.leaves)
        along = partial(jax.jvp, lambda moved: moving.function(unflatten(moved)), (numbers,))
        value, slopes = jax.vmap(along, out_axes=(None, -1))((jnp.eye(len(numbers)),))
        changes = ravel_pytree(moving.tangents)[0]
        return value, jax.tree.map(lambda slope: slope @ changes, slopes)

    with_rule = jax.custom_jvp(function)
    with_rule.defjvp(tangent, symbolic_zeros=True)
    return with_rule


def with_finite_derivative(function: Callable[[T], Any]) -> Callable[[T], Any]:
    """Return the same function, but with NaN and infinite factors in its derivative set to zero.

    Where a caller discards a result for not being finite, a reverse derivative would otherwise
    multiply its zero cotangent by those factors.
    """

    def tangent(primals: tuple[T], tangents: tuple[T]) -> tuple[Array, Array]:
        moving = _moving_part(function, *primals, *tangents)
        value, linear = jax.linearize(moving.function, moving.leaves)
        return value, jax.tree.map(_finite_or_zero, linear)(moving.tangents)

    with_rule = jax.custom_jvp(function)
    with_rule.defjvp(tangent, symbolic_zeros=True)
    return with_rule


def _finite_or_zero(array: Array) -> Array:
    is_float = jnp.issubdtype(jnp.result_type(array), jnp.floating)
    return jnp.where(jnp.isfinite(array), array, 0) if is_float else array
