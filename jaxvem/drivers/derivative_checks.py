"""The errors for a derivative whose linear solve has failed, and has therefore given NaN.

The checks are programs of their own, since one that calls the host cannot be kept on disk.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.drivers.settings import Controls
from jaxvem.runtime.errors import ConvergenceError
from jaxvem.tracing.checks import raise_when
from jaxvem.tracing.tracers import has_tracers, stop_gradient

T = TypeVar("T")


class Facts(NamedTuple):
    converged: Bool[AnyArray, ""]  # if the flow itself has failed, that is the error to report
    max_iterations: Int[AnyArray, ""]
    tolerance: Float[AnyArray, ""]

    @classmethod
    def of(cls, converged: Bool[AnyArray, ""], controls: Controls) -> "Facts":
        return stop_gradient(cls(converged, controls.max_iterations, controls.limits.tolerance))


@partial(jax.jit, static_argnames="kind")
def checked(change: Array, facts: Facts, kind: str) -> Array:
    """Pass a tangent on. Raise an error if it, or for an "adjoint" its cotangent, is not finite."""

    def check(direction: str, _: object, values: Array) -> Array:
        failed = facts.converged & ~jnp.isfinite(values).all()
        if direction != kind:
            return values
        return raise_when(failed, partial(_error, kind), facts, values)

    return lax.custom_linear_solve(
        lambda v: v, change, partial(check, "tangent"), partial(check, "adjoint")
    )


def _error(kind: str, facts: Facts) -> ConvergenceError:
    return ConvergenceError(
        f"The {kind} solve did not converge to the tolerance {facts.tolerance:.1e} in "
        f"{facts.max_iterations} iterations. Check the objective for NaN, try "
        "Iterative(strength=…, max_iterations=…) with larger values, or loosen the tolerance."
    )


def _zero_from(values: Array) -> Scalar:
    """Return a zero that is linear in the values. Unlike a product, it does not pass on NaN."""
    return jnp.where(np.array(False), values, 0).sum()


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype == np.float64


@jax.custom_jvp
def with_checked_tangent(results: T, witness: Array, facts: Facts) -> T:
    """Return the results. Their tangents raise an error if that of the witness is not finite."""
    return results


@partial(with_checked_tangent.defjvp, symbolic_zeros=True)
def _checked_tangents(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    changes, witness, _ = tangents
    if _moves(witness):  # each tangent waits for the check, or an error could come after its use
        zero = _zero_from(checked(witness, primals[2], "tangent"))
        changes = jax.tree.map(lambda change: change + zero if _moves(change) else change, changes)
    return with_checked_tangent(*primals), changes


def adjoint_sentinel(inputs: Any, controls: Controls) -> Scalar | Float[np.ndarray, ""]:
    """Return a zero that depends on the inputs, and raises an error if its cotangent is not finite.

    A run adds it to the residual of each step, so that cotangent sums all the adjoint solutions.
    """
    traced = [leaf for leaf in jax.tree.leaves(inputs) if has_tracers(leaf) and leaf.size]
    return _sentinel(traced, Facts.of(np.array(True), controls)) if traced else np.zeros(())


@jax.custom_jvp
def _sentinel(inputs: Sequence[Array], facts: Facts) -> Scalar:
    return jnp.zeros((), float)


@partial(_sentinel.defjvp, symbolic_zeros=True)
def _sentinel_tangent(primals: tuple[Any, Facts], tangents: tuple[Any, Any]) -> tuple[Scalar, Any]:
    zero, moving = _sentinel(*primals), [*filter(_moves, tangents[0])]
    if not moving:
        return zero, SymbolicZero(jax.typeof(zero))
    source = min(moving, key=lambda tangent: tangent.size)
    return zero, checked(_zero_from(source), primals[1], "adjoint")
