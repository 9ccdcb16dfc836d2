"""Restarted flexible GMRES, as a traceable loop that can report failure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays import AnyArray, Map, Scalar, Vector

Total = Callable[[Array], Array]  # sums over the devices


class LinearResult(NamedTuple):
    solution: Vector
    iterations: Int[Array, ""]
    residual: Scalar  # the weighted norm. GMRES only estimates it, so callers confirm it.
    stalled: Bool[Array, ""]  # it was given up, for falling behind its pace


class Pace(NamedTuple):
    """How fast a solve must converge to be worth going on with."""

    grace: Int[Array, ""] | int  # iterations before it is judged, since GMRES often starts slowly
    rate: Scalar | float  # the least mean fall of the residual's logarithm, in each iteration


class _Arnoldi(NamedTuple):
    """The operator times the directions is the basis times a Hessenberg matrix, kept as Q R."""

    steps: Int[Array, ""]
    basis: Float[Array, "restart+1 n"]
    directions: Float[Array, "restart n"]  # the basis, preconditioned
    triangle: Float[Array, "restart restart"]  # R
    rotation: Float[Array, "restart+1 restart+1"]  # Qᵀ, the product of the Givens rotations
    residual: Scalar


class _Restart(NamedTuple):
    result: LinearResult
    residual: Vector
    # Handed on so that their memory is used again.
    basis: Float[Array, "restart+1 n"]
    directions: Float[Array, "restart n"]


@jax.named_scope("[GMRES]")
def fgmres(
    operator: Map,
    preconditioner: Map,
    rhs: Vector,
    target: Scalar | float,
    restart: int,
    max_iterations: Int[AnyArray, ""] | int,
    total: Total = lambda x: x,
    storage: type | None = None,
    pace: Pace | None = None,
    repeated: bool = True,
) -> LinearResult:
    """Right-preconditioned, from zero, until the residual's norm is at most ``target``.

    Directions are rounded to ``storage`` before the operator sees them, which saves memory and
    costs no accuracy. A solve that is ``repeated`` in a loop has its vectors made once, outside it.
    """
    norm = jnp.sqrt(total((rhs * rhs).sum()))
    solver = _Gmres(operator, preconditioner, total, norm, target, max_iterations, pace)
    # The value is never read. XLA fills an array with a constant before all else, but waits for the
    # norm, and by then can use memory that earlier work has left.
    blank = 0 if repeated else norm
    start = _Restart(
        LinearResult(jnp.zeros_like(rhs), jnp.int32(0), norm, stalled=jnp.array(False)),
        residual=rhs,
        basis=jnp.full((restart + 1, len(rhs)), blank, rhs.dtype),
        directions=jnp.full((restart, len(rhs)), blank, storage or rhs.dtype),
    )
    return lax.while_loop(lambda state: solver.goes_on(state.result), solver.cycle, start).result


@dataclass(frozen=True)
class _Gmres:
    operator: Map
    preconditioner: Map
    total: Total
    first_norm: Scalar
    target: Scalar | float
    max_iterations: Int[AnyArray, ""] | int
    pace: Pace | None

    def goes_on(self, result: LinearResult) -> Bool[Array, ""]:
        within_limit = result.iterations < self.max_iterations
        return (result.residual > self.target) & within_limit & ~result.stalled

    def _after(self, before: LinearResult, arnoldi: _Arnoldi) -> LinearResult:
        """All but the solution, after these further steps."""
        iterations, residual = before.iterations + arnoldi.steps, arnoldi.residual
        stalled = jnp.array(False)
        if self.pace is not None:
            expected = self.first_norm * jnp.exp(-self.pace.rate * iterations)
            behind = (iterations >= self.pace.grace) & (residual > expected)
            stalled = (behind | jnp.isnan(residual)) & ~(residual <= self.target)
        return LinearResult(before.solution, iterations, residual, stalled)

    def cycle(self, state: _Restart) -> _Restart:
        """Build a Krylov space from the residual, and minimise the residual in it."""
        before, restart = state.result, len(state.directions)
        identity = jnp.eye(restart + 1, dtype=state.residual.dtype)
        start = _Arnoldi(
            steps=jnp.int32(0),
            basis=state.basis.at[0].set(state.residual / before.residual),
            directions=state.directions,
            triangle=identity[1:, 1:],
            rotation=identity,
            residual=before.residual,
        )
        end = lax.while_loop(
            lambda now: (now.steps < restart) & self.goes_on(self._after(before, now)),
            self._extend,
            start,
        )
        rotated_rhs, used = before.residual * end.rotation[:, 0], jnp.arange(restart) < end.steps
        factors = solve_triangular(end.triangle, jnp.where(used, rotated_rhs[:-1], 0))
        solution = _add_rows(before.solution, end.directions, factors, end.steps)
        result = self._after(before, end)._replace(solution=solution)
        # The residual lies in the basis, so a restart needs no product with the operator.
        factors = rotated_rhs[end.steps] * end.rotation[end.steps]
        count = jnp.where(self.goes_on(result), end.steps + 1, 0)
        residual = _add_rows(jnp.zeros_like(solution), end.basis, factors, count)
        return _Restart(result, residual, end.basis, end.directions)

    def _extend(self, state: _Arnoldi) -> _Arnoldi:
        """One step of Arnoldi's process, with modified Gram-Schmidt."""
        j, dtype = state.steps, state.basis.dtype
        direction = self.preconditioner(state.basis[j]).astype(state.directions.dtype)
        direction = lax.optimization_barrier(direction)  # or XLA may skip the rounding

        def orthogonalise(i: Int[Array, ""], carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            vector, column = carry
            product = self.total((state.basis[i] * vector).sum())
            return vector - product * state.basis[i], column.at[i].set(product)

        start = self.operator(direction.astype(dtype)), jnp.zeros(len(state.basis), dtype)
        vector, column = lax.fori_loop(0, j + 1, orthogonalise, start)
        length = jnp.sqrt(self.total((vector * vector).sum()))
        return _with_column(state, column, length)._replace(
            basis=state.basis.at[j + 1].set(vector / jnp.maximum(length, jnp.finfo(dtype).tiny)),
            directions=state.directions.at[j].set(direction),
        )


def _with_column(state: _Arnoldi, column: Vector, below: Scalar) -> _Arnoldi:
    """Add a column to Q R. A Givens rotation removes its entry ``below`` the diagonal."""
    j, tiny = state.steps, jnp.finfo(column.dtype).tiny
    column = state.rotation @ column
    pivot = jnp.maximum(jnp.hypot(column[j], below), tiny)
    # A direction that adds nothing must leave the residual as it was.
    cos, sin = column[j] / pivot, jnp.where(pivot > tiny, below / pivot, 1)
    upper, lower = state.rotation[j], state.rotation[j + 1]
    rows = jnp.stack([cos * upper + sin * lower, cos * lower - sin * upper])
    column = column.at[j].set(jnp.where(pivot > tiny, pivot, 1))
    return state._replace(
        steps=j + 1,
        triangle=state.triangle.at[:, j].set(column[:-1]),
        rotation=lax.dynamic_update_slice_in_dim(state.rotation, rows, j, axis=0),
        residual=state.residual * sin,
    )


def _add_rows(
    start: Vector, rows: Float[Array, "rows n"], factors: Vector, count: Int[Array, ""]
) -> Vector:
    """Plus a combination of the first ``count`` rows. The rest are never read."""
    return lax.fori_loop(0, count, lambda i, x: x + factors[i] * rows[i].astype(x.dtype), start)
