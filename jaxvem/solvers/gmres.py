"""Restarted flexible GMRES, as a traceable loop that can report failure."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.types import AnyArray, Map, Scalar, Vector
from jaxvem.compilation.in_place import Reader, updated
from jaxvem.compilation.tiles import Tiles
from jaxvem.tracing.tracers import any_in_batch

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

    steps: Int[Array, ""]  # the same for a whole batch, so that ``vmap`` need not select the basis
    own_steps: Int[Array, ""]  # those taken before this solve was done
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
    in_blocks: bool = False,
    tiles: Tiles | None = None,
) -> LinearResult:
    """Right-preconditioned, from zero, until the residual's norm is at most ``target``.

    Directions are rounded to ``storage`` before the operator sees them, which saves memory and
    costs no accuracy. A solve that is ``repeated`` in a loop has its vectors made once, outside it.

    ``in_blocks`` suits a GPU: an iteration then has products with the whole basis, in place of
    loops over its rows whose length is known only at run time. Otherwise those loops visit only the
    ``tiles`` in use, and the rest of each vector must be zero.
    """
    norm = jnp.sqrt(total((rhs * rhs).sum()))
    solver = _Gmres(
        operator, preconditioner, total, norm, target, max_iterations, pace, in_blocks, tiles
    )
    # The value is never read. XLA fills an array with a constant before all else, but waits for the
    # norm, and by then can use memory that earlier work has left.
    blank = 0 if repeated or in_blocks else norm
    start = _Restart(
        LinearResult(jnp.zeros_like(rhs), jnp.int32(0), norm, stalled=jnp.array(False)),
        residual=rhs,
        basis=jnp.full((restart + 1, len(rhs)), blank, rhs.dtype),
        directions=jnp.full((restart, len(rhs)), blank, storage or rhs.dtype),
    )
    return lax.while_loop(
        lambda state: any_in_batch(solver.goes_on(state.result)), solver.cycle, start
    ).result


@dataclass(frozen=True)
class _Gmres:
    operator: Map
    preconditioner: Map
    total: Total
    first_norm: Scalar
    target: Scalar | float
    max_iterations: Int[AnyArray, ""] | int
    pace: Pace | None
    in_blocks: bool
    tiles: Tiles | None

    def goes_on(self, result: LinearResult) -> Bool[Array, ""]:
        within_limit = result.iterations < self.max_iterations
        return (result.residual > self.target) & within_limit & ~result.stalled

    def _after(self, before: LinearResult, arnoldi: _Arnoldi) -> LinearResult:
        """All but the solution, after these further steps."""
        iterations, residual = before.iterations + arnoldi.own_steps, arnoldi.residual
        stalled = before.stalled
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
            own_steps=jnp.int32(0),
            basis=state.basis.at[0].set(
                _unit(state.residual, before.residual, self.goes_on(before))
            ),
            directions=state.directions,
            triangle=identity[1:, 1:],
            rotation=identity,
            residual=before.residual,
        )

        def is_active(now: _Arnoldi) -> Bool[Array, ""]:
            return self.goes_on(self._after(before, now))

        end = lax.while_loop(
            lambda now: (now.steps < restart) & any_in_batch(is_active(now)),
            lambda now: self._extend(now, is_active(now)),
            start,
        )
        rotated_rhs, used = (
            before.residual * end.rotation[:, 0],
            jnp.arange(restart) < end.own_steps,
        )
        factors = solve_triangular(end.triangle, jnp.where(used, rotated_rhs[:-1], 0))
        solution = before.solution + self._combination(end.directions, factors, end.steps)
        result = self._after(before, end)._replace(solution=solution)
        # The residual lies in the basis, so a restart needs no product with the operator.
        factors = rotated_rhs[end.steps] * end.rotation[end.steps]
        count = jnp.where(any_in_batch(self.goes_on(result)), end.steps + 1, 0)
        return _Restart(
            result, self._combination(end.basis, factors, count), end.basis, end.directions
        )

    def _combination(
        self, rows: Float[Array, "rows n"], factors: Vector, count: Int[Array, ""]
    ) -> Vector:
        """Combine the first ``count`` rows. The factors of the others are zero."""
        if self.in_blocks:
            return (factors[:, None] * rows).sum(axis=0)

        def on_tile(read: Reader, zero: Vector) -> tuple[Vector, None]:
            return lax.fori_loop(0, count, lambda i, x: x + factors[i] * read(rows, i), zero), None

        return updated(on_tile, self.tiles, jnp.zeros(rows.shape[1], factors.dtype), None)[0]

    def _extend(self, state: _Arnoldi, is_active: Bool[Array, ""]) -> _Arnoldi:
        """Take one step of Arnoldi's process. A member of a batch that is done keeps its Q R."""
        j, dtype = state.steps, state.basis.dtype
        direction = self.preconditioner(state.basis[j]).astype(state.directions.dtype)
        direction = lax.optimization_barrier(jnp.where(is_active, direction, 0))  # and so rounded
        vector, column = self._orthogonalised(self.operator(direction.astype(dtype)), state)
        length = jnp.sqrt(self.total((vector * vector).sum()))
        small = state._replace(steps=None, basis=None, directions=None)  # type: ignore[arg-type]
        extended = _with_column(small, j, column, length)
        return jax.tree.map(partial(jnp.where, is_active), extended, small)._replace(
            steps=j + 1,
            basis=state.basis.at[j + 1].set(_unit(vector, length, is_active)),
            directions=state.directions.at[j].set(direction),
        )

    def _orthogonalised(self, vector: Vector, state: _Arnoldi) -> tuple[Vector, Vector]:
        """Apply modified Gram-Schmidt, or the classical one twice, and give its coefficients."""
        basis = state.basis

        def by_row(i: Int[Array, ""], carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            (vector, column), last = carry, jnp.maximum(i - 1, 0)

            def on_tile(read: Reader, block: Vector) -> tuple[Vector, Scalar]:
                """Take out the row before, and multiply by this one, in a single pass."""
                block -= column[last] * read(basis, last)
                return block, read(basis, i) @ block

            vector, product = updated(on_tile, self.tiles, vector, jnp.zeros((), basis.dtype))
            return vector, column.at[i].set(jnp.where(i <= state.steps, self.total(product), 0))

        def by_block(_: Int[Array, ""], carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            vector, column = carry
            products = jnp.where(
                jnp.arange(len(basis)) <= state.steps, self.total(basis @ vector), 0
            )
            return vector - products @ basis, column + products

        start = vector, jnp.zeros(len(basis), basis.dtype)
        if self.in_blocks:
            return lax.fori_loop(0, 2, by_block, start)
        return lax.fori_loop(0, state.steps + 2, by_row, start)


def _unit(vector: Vector, length: Scalar, is_wanted: Bool[Array, ""]) -> Vector:
    """Return a vector over its length, or zeros if it is not wanted or has no finite direction."""
    return jnp.where(is_wanted & (length > 0) & jnp.isfinite(length), vector / length, 0)


def _with_column(state: _Arnoldi, j: Int[Array, ""], column: Vector, below: Scalar) -> _Arnoldi:
    """Add a column to Q R. A Givens rotation removes its entry ``below`` the diagonal."""
    column, tiny = state.rotation @ column, jnp.finfo(column.dtype).tiny
    pivot = jnp.maximum(jnp.hypot(column[j], below), tiny)
    # A direction that adds nothing must leave the residual as it was.
    cos, sin = column[j] / pivot, jnp.where(pivot > tiny, below / pivot, 1)
    upper, lower = state.rotation[j], state.rotation[j + 1]
    rows = jnp.stack([cos * upper + sin * lower, cos * lower - sin * upper])
    column = column.at[j].set(jnp.where(pivot > tiny, pivot, 1))
    return state._replace(
        own_steps=j + 1,
        triangle=state.triangle.at[:, j].set(column[:-1]),
        rotation=lax.dynamic_update_slice_in_dim(state.rotation, rows, j, axis=0),
        residual=state.residual * sin,
    )
