"""This module holds custom differentiation rules that save work or keep derivatives finite.

A leaf of an argument is *active* if it is differentiated: its tangent is not a symbolic zero.
"""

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
SAVED = "saved"  # the ``jax.checkpoint`` name of the values that a linearised loop stores
MAX_FORWARD_SCALARS = 3  # Forward mode for this many scalars costs no more than one reverse pass.


def save_for_backward(arrays: T) -> T:
    """Mark a pytree that a loop over tiles stores when linearised, as one flat array.

    That serves the backward pass, and also forward mode if its tangents are traced.
    """
    flat, unflatten = ravel_pytree(arrays)
    return unflatten(checkpoint_name(flat, SAVED))


class _Restricted(NamedTuple):
    """This is a function restricted to the active leaves of its argument, keyed by position."""

    function: Callable[[dict[int, Array]], Array]
    leaves: dict[int, Array]
    tangents: dict[int, Array]

    def jvp(self) -> tuple[Array, Array]:
        """Return the function's value, and its derivative along the tangents."""
        return jax.jvp(self.function, (self.leaves,), (self.tangents,))


def _restrict_to_active(function: Callable[[T], Array], primal: T, tangent: T) -> _Restricted:
    """Hold the inactive leaves of a function's argument fixed at their primal values."""
    leaves, structure = jax.tree.flatten(primal)
    tangents = {
        i: leaf
        for i, leaf in enumerate(jax.tree.leaves(tangent))
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    }

    def restricted(active: dict[int, Array]) -> Array:
        """Call the function with these active leaves, and the primal values of the others."""
        merged = [active.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, merged))

    return _Restricted(restricted, {i: leaves[i] for i in tangents}, tangents)


def _with_jvp(function: Callable[[T], Any], rule: Callable[[_Restricted], Any]) -> Any:
    """Give a function a custom JVP, which ``rule`` computes from the active leaves."""
    custom = jax.custom_jvp(function)
    custom.defjvp(lambda x, dx: rule(_restrict_to_active(function, *x, *dx)), symbolic_zeros=True)
    return custom


def jvp_of_active(function: Callable[[T], Array], primal: T, tangent: T) -> tuple[Array, Array]:
    """Apply ``jax.jvp`` to a tangent with symbolic zeros, without turning them into arrays."""
    return _restrict_to_active(function, primal, tangent).jvp()


def with_forward_jacobian(function: Callable[[T], Any]) -> Callable[[T], Any]:
    """Wrap a function so that, if few scalars are active, its Jacobian is found in forward mode.

    Reverse mode then stores only that Jacobian, and neither stores nor recomputes the function's
    intermediate values.
    """

    def rule(active: _Restricted) -> tuple[Array, Array]:
        """Form the Jacobian, a column for each active scalar, and multiply the tangent by it."""
        if not 0 < sum(map(np.size, active.leaves.values())) <= MAX_FORWARD_SCALARS:
            return active.jvp()
        scalars, unflatten = ravel_pytree(active.leaves)
        jvp = partial(jax.jvp, lambda flat: active.function(unflatten(flat)), (scalars,))
        value, jacobians = jax.vmap(jvp, out_axes=(None, -1))((jnp.eye(len(scalars)),))
        tangent = ravel_pytree(active.tangents)[0]
        return value, jax.tree.map(lambda jacobian: jacobian @ tangent, jacobians)

    return _with_jvp(function, rule)


def with_finite_derivative(function: Callable[[T], Any]) -> Callable[[T], Any]:
    """Return the same function, but with NaN and infinite factors in its derivative set to zero.

    Where a caller discards a result for not being finite, reverse mode would otherwise multiply its
    zero cotangent by those factors.
    """

    def rule(active: _Restricted) -> tuple[Array, Array]:
        """Linearise the function, and clean the arrays that the linear map closes over."""
        value, linear = jax.linearize(active.function, active.leaves)
        return value, jax.tree.map(_finite_or_zero, linear)(active.tangents)

    return _with_jvp(function, rule)


def _finite_or_zero(array: Array) -> Array:
    """Replace NaN and infinities by zero. An array that is not floating-point is left alone."""
    is_float = jnp.issubdtype(jnp.result_type(array), jnp.floating)
    return jnp.where(jnp.isfinite(array), array, 0) if is_float else array
