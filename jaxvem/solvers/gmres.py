"""This module implements restarted flexible GMRES, as a traceable loop that can report failure."""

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
from jaxvem.compilation.in_place import Reader, update_tiles
from jaxvem.compilation.tiles import Tiles
from jaxvem.tracing.tracers import any_in_batch

DeviceSum = Callable[[Array], Array]  # a function that sums an array over the devices


class LinearResult(NamedTuple):
    """This is the outcome of a linear solve."""

    solution: Vector
    iterations: Int[Array, ""]
    residual: Scalar  # its weighted norm, which GMRES only estimates, so callers confirm it
    stalled: Bool[Array, ""]  # whether the solve was abandoned for converging too slowly


class StallCriterion(NamedTuple):
    """This is the convergence rate below which a solve is abandoned as stalled."""

    grace: Int[Array, ""] | int  # the iterations before the first test, since GMRES starts slowly
    rate: Scalar | float  # the minimum mean decrease of log(residual) per iteration


class _Arnoldi(NamedTuple):
    """This is the state of the flexible Arnoldi process A Z = V H, with H stored as Q R."""

    steps: Int[Array, ""]  # shared by a batch, so that ``vmap`` need not select the basis
    active_steps: Int[Array, ""]  # the steps that this member of the batch took before it finished
    basis: Float[Array, "restart+1 n"]  # V
    directions: Float[Array, "restart n"]  # Z, the preconditioned basis
    triangle: Float[Array, "restart restart"]  # R
    rotation: Float[Array, "restart+1 restart+1"]  # Qᵀ, the product of the Givens rotations
    residual: Scalar


class _Restart(NamedTuple):
    """This is the state that passes from one restart cycle to the next."""

    result: LinearResult
    residual: Vector
    # These two are passed on only so that their memory is reused.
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
    total: DeviceSum = lambda x: x,
    storage: type | None = None,
    pace: StallCriterion | None = None,
    repeated: bool = True,
    in_blocks: bool = False,
    tiles: Tiles | None = None,
) -> LinearResult:
    """Solve a linear system by right-preconditioned flexible GMRES, starting from zero.

    Args:
        operator: The product with the matrix.
        preconditioner: An approximate inverse, which need not be linear.
        rhs: The right-hand side.
        target: The norm of the residual at which to stop.
        restart: The number of iterations between restarts.
        max_iterations: The limit on the total number of iterations.
        total: The sum over the devices, for sharded vectors.
        storage: The precision of the stored directions. They are rounded before the operator
            is applied, so this saves memory and costs no accuracy.
        pace: The criterion for abandoning a slow solve, or None to continue to the limit.
        repeated: Whether the caller loops over solves. The basis is then allocated only once.
        in_blocks: Whether to multiply by the entire basis, which suits a GPU, instead of looping
            over a number of its rows that is known only at run time.
        tiles: The tiles that those loops visit. The rest of each vector must be zero.
    """
    norm = jnp.sqrt(total((rhs * rhs).sum()))
    limits = target, max_iterations, pace
    solver = _Gmres(operator, preconditioner, total, norm, *limits, in_blocks, tiles)
    # This fill value is never read. XLA allocates a constant array at the start of the program, but
    # one that depends on the norm only later, when it can reuse the memory of earlier work.
    fill = 0 if repeated or in_blocks else norm
    start = _Restart(
        LinearResult(jnp.zeros_like(rhs), jnp.int32(0), norm, stalled=jnp.array(False)),
        residual=rhs,
        basis=jnp.full((restart + 1, len(rhs)), fill, rhs.dtype),
        directions=jnp.full((restart, len(rhs)), fill, storage or rhs.dtype),
    )
    end = lax.while_loop(lambda now: any_in_batch(solver.running(now.result)), solver.cycle, start)
    return end.result


@dataclass(frozen=True)
class _Gmres:
    """This holds the arguments of one call of ``fgmres``, and the steps of the algorithm."""

    operator: Map
    preconditioner: Map
    total: DeviceSum
    first_norm: Scalar
    target: Scalar | float
    max_iterations: Int[AnyArray, ""] | int
    pace: StallCriterion | None
    in_blocks: bool
    tiles: Tiles | None

    def running(self, result: LinearResult) -> Bool[Array, ""]:
        """Tell whether the solve has neither converged, stalled nor reached its iteration limit."""
        within_limit = result.iterations < self.max_iterations
        return (result.residual > self.target) & within_limit & ~result.stalled

    def _progress(self, before: LinearResult, arnoldi: _Arnoldi) -> LinearResult:
        """Update a result's count, residual and stall flag with this cycle's steps so far."""
        iterations, residual = before.iterations + arnoldi.active_steps, arnoldi.residual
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
        first = _normalise(state.residual, before.residual, self.running(before))
        start = _Arnoldi(
            steps=jnp.int32(0),
            active_steps=jnp.int32(0),
            basis=state.basis.at[0].set(first),
            directions=state.directions,
            triangle=identity[1:, 1:],
            rotation=identity,
            residual=before.residual,
        )

        def is_active(now: _Arnoldi) -> Bool[Array, ""]:
            """Tell whether this member of the batch needs another Arnoldi step."""
            return self.running(self._progress(before, now))

        end = lax.while_loop(
            lambda now: (now.steps < restart) & any_in_batch(is_active(now)),
            lambda now: self._extend(now, is_active(now)),
            start,
        )
        rotated_rhs = before.residual * end.rotation[:, 0]
        used = jnp.arange(restart) < end.active_steps
        factors = solve_triangular(end.triangle, jnp.where(used, rotated_rhs[:-1], 0))
        solution = before.solution + self._combine(end.directions, factors, end.steps)
        result = self._progress(before, end)._replace(solution=solution)
        # The residual lies in the basis, so a restart needs no product with the operator.
        factors = rotated_rhs[end.steps] * end.rotation[end.steps]
        count = jnp.where(any_in_batch(self.running(result)), end.steps + 1, 0)
        return _Restart(result, self._combine(end.basis, factors, count), end.basis, end.directions)

    def _combine(self, rows: Float[Array, "rows n"], factors: Vector, count: Array) -> Vector:
        """Return Σᵢ factors[i] rows[i], where the factors from ``count`` on are zero."""
        if self.in_blocks:
            return (factors[:, None] * rows).sum(axis=0)

        def on_tile(read: Reader, zero: Vector) -> tuple[Vector, None]:
            """Add up the first ``count`` terms on one tile."""
            return lax.fori_loop(0, count, lambda i, x: x + factors[i] * read(rows, i), zero), None

        return update_tiles(on_tile, self.tiles, jnp.zeros(rows.shape[1], factors.dtype), None)[0]

    def _extend(self, state: _Arnoldi, is_active: Bool[Array, ""]) -> _Arnoldi:
        """Take one Arnoldi step. A finished member of a batch keeps its Q R factorisation."""
        j, dtype = state.steps, state.basis.dtype
        direction = self.preconditioner(state.basis[j]).astype(state.directions.dtype)
        # The barrier keeps XLA from skipping the rounding to the stored precision. The operator
        # must be applied to exactly the direction that is stored.
        direction = lax.optimization_barrier(jnp.where(is_active, direction, 0))
        vector, column = self._orthogonalise(self.operator(direction.astype(dtype)), state)
        length = jnp.sqrt(self.total((vector * vector).sum()))
        qr = state._replace(steps=None, basis=None, directions=None)  # type: ignore[arg-type]
        extended = _append_column(qr, j, column, length)
        return jax.tree.map(partial(jnp.where, is_active), extended, qr)._replace(
            steps=j + 1,
            basis=state.basis.at[j + 1].set(_normalise(vector, length, is_active)),
            directions=state.directions.at[j].set(direction),
        )

    def _orthogonalise(self, vector: Vector, state: _Arnoldi) -> tuple[Vector, Vector]:
        """Orthogonalise a vector against the basis, and return it with the coefficients.

        This is modified Gram–Schmidt, or with ``in_blocks`` classical Gram–Schmidt applied twice.
        """
        basis = state.basis

        def by_row(i: Int[Array, ""], carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            """Take step ``i`` of modified Gram-Schmidt."""
            (vector, column), last = carry, jnp.maximum(i - 1, 0)

            def on_tile(read: Reader, block: Vector) -> tuple[Vector, Scalar]:
                """Subtract the projection on row i - 1 and multiply by row i, in a single pass."""
                block -= column[last] * read(basis, last)
                return block, read(basis, i) @ block

            vector, product = update_tiles(on_tile, self.tiles, vector, jnp.zeros((), basis.dtype))
            return vector, column.at[i].set(jnp.where(i <= state.steps, self.total(product), 0))

        def by_block(_: Int[Array, ""], carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            """Make one pass of classical Gram-Schmidt, against the whole basis."""
            vector, column = carry
            in_use = jnp.arange(len(basis)) <= state.steps
            products = jnp.where(in_use, self.total(basis @ vector), 0)
            return vector - products @ basis, column + products

        start = vector, jnp.zeros(len(basis), basis.dtype)
        if self.in_blocks:
            return lax.fori_loop(0, 2, by_block, start)
        # There are steps + 1 rows, and one further pass subtracts the projection on the last.
        return lax.fori_loop(0, state.steps + 2, by_row, start)


def _normalise(vector: Vector, length: Scalar, is_wanted: Bool[Array, ""]) -> Vector:
    """Normalise a vector, or return zeros if it is not wanted or its length is 0 or not finite."""
    return jnp.where(is_wanted & (length > 0) & jnp.isfinite(length), vector / length, 0)


def _append_column(state: _Arnoldi, j: Int[Array, ""], column: Vector, below: Scalar) -> _Arnoldi:
    """Append column j to Q R. A Givens rotation eliminates its subdiagonal entry ``below``.

    For the new vector A zⱼ, ``column`` holds its products with the basis, and ``below`` is the norm
    of its part orthogonal to the basis. Together they are column j of the Hessenberg matrix H.
    """
    column, tiny = state.rotation @ column, jnp.finfo(column.dtype).tiny
    pivot = jnp.maximum(jnp.hypot(column[j], below), tiny)
    # A direction that adds nothing must leave the residual as it was.
    cos, sin = column[j] / pivot, jnp.where(pivot > tiny, below / pivot, 1)
    upper, lower = state.rotation[j], state.rotation[j + 1]
    rows = jnp.stack([cos * upper + sin * lower, cos * lower - sin * upper])
    column = column.at[j].set(jnp.where(pivot > tiny, pivot, 1))
    return state._replace(
        active_steps=j + 1,
        triangle=state.triangle.at[:, j].set(column[:-1]),
        rotation=lax.dynamic_update_slice_in_dim(state.rotation, rows, j, axis=0),
        residual=state.residual * sin,
    )
