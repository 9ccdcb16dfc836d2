"""This module raises an error when the linear solve of a derivative has failed and given NaN.

The checks are separate programs, since a program that calls the host cannot be cached on disk.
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
from jaxvem.errors import ConvergenceError
from jaxvem.tracing.checks import raise_when
from jaxvem.tracing.tracers import has_tracers, stop_gradient

T = TypeVar("T")


class SolveStatus(NamedTuple):
    """This class holds what is needed to decide on a derivative's error, and to word it."""

    converged: Bool[AnyArray, ""]  # whether the flow converged; if not, it has its own error
    max_iterations: Int[AnyArray, ""]
    tolerance: Float[AnyArray, ""]

    @classmethod
    def of(cls, converged: Bool[AnyArray, ""], controls: Controls) -> "SolveStatus":
        """Collect the flow's convergence and the solver's limits, without their derivatives."""
        return stop_gradient(cls(converged, controls.max_iterations, controls.limits.tolerance))


@partial(jax.jit, static_argnames="kind")
def check_derivative(change: Array, status: SolveStatus, kind: str) -> Array:
    """Return ``change`` as it is, but raise an error if a derivative's linear solve gave NaN.

    ``change`` is a tangent: a value in the linearised program, such as the right-hand side of that
    solve or its solution.

    If ``kind`` is "tangent", that value itself is checked, so the call belongs after the solve. If
    it is "adjoint", its cotangent is checked in reverse mode, so the call belongs before the solve.
    The identity is written as a linear solve, because that lets the forward and the transposed pass
    run different code.
    """

    def check(direction: str, _: object, values: Array) -> Array:
        """Check the values if this pass, tangent or adjoint, is the one to be checked."""
        failed = status.converged & ~jnp.isfinite(values).all()
        if direction != kind:
            return values
        return raise_when(failed, partial(_error, kind), status, values)

    return lax.custom_linear_solve(
        lambda v: v, change, partial(check, "tangent"), partial(check, "adjoint")
    )


def _error(kind: str, status: SolveStatus) -> ConvergenceError:
    """Return the error for a tangent or adjoint solve that did not converge."""
    return ConvergenceError(
        f"The {kind} solve did not converge to the tolerance {status.tolerance:.1e} in "
        f"{status.max_iterations} iterations. Check the objective for NaN, try "
        "Iterative(strength=…, max_iterations=…) with larger values, or loosen the tolerance."
    )


def _zero_from(values: Array) -> Scalar:
    """Return a zero that is linear in the values. Unlike a product, it does not pass on NaN."""
    return jnp.where(np.array(False), values, 0).sum()


def _is_active(tangent: Any) -> bool:
    """Return whether a tangent is a real one, and not a symbolic zero or that of an integer."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype == np.float64


@jax.custom_jvp
def with_checked_tangent(results: T, witness: Array, status: SolveStatus) -> T:
    """Return the results, but make their tangents raise an error if a tangent solve has failed.

    Only the tangent of ``witness`` is inspected, so it must be a value that the NaN of any failed
    solve reaches. ``evolve`` gives the sum of the last state's unknowns. ``status`` words the
    error.
    """
    return results


@partial(with_checked_tangent.defjvp, symbolic_zeros=True)
def _results_tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """Add to each tangent a zero that comes from the check, so that none is used before it."""
    changes, witness, _ = tangents
    if _is_active(witness):
        zero = _zero_from(check_derivative(witness, primals[2], "tangent"))
        changes = jax.tree.map(lambda dx: dx + zero if _is_active(dx) else dx, changes)
    return with_checked_tangent(*primals), changes


def adjoint_sentinel(inputs: Any, controls: Controls) -> Scalar | Float[np.ndarray, ""]:
    """Return a zero that depends on the inputs, and raises an error if its cotangent is not finite.

    A run adds it to the residual of each step, so that cotangent sums all the adjoint solutions.
    """
    traced = [leaf for leaf in jax.tree.leaves(inputs) if has_tracers(leaf) and leaf.size]
    return _sentinel(traced, SolveStatus.of(np.array(True), controls)) if traced else np.zeros(())


@jax.custom_jvp
def _sentinel(inputs: Sequence[Array], status: SolveStatus) -> Scalar:
    """Return zero. Its derivative rule below carries the check."""
    return jnp.zeros((), float)


@partial(_sentinel.defjvp, symbolic_zeros=True)
def _sentinel_tangent(
    primals: tuple[Any, SolveStatus], tangents: tuple[Any, Any]
) -> tuple[Scalar, Any]:
    """Return a zero that is linear in the smallest tangent, and checks its cotangent."""
    zero, active = _sentinel(*primals), [*filter(_is_active, tangents[0])]
    if not active:
        return zero, SymbolicZero(jax.typeof(zero))
    source = min(active, key=lambda tangent: tangent.size)
    return zero, check_derivative(_zero_from(source), primals[1], "adjoint")
