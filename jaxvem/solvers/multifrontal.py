"""A sparse LU factorisation on the device, by dense work on the fronts of a nested dissection.

A front is the matrix [[A, B], [C, D]] over its pivots and its boundary. Eliminating the pivots
leaves the Schur complement D - C A⁻¹ B, which is added to the parent's front. All fronts of a level
are one batch, so the whole factorisation is a few large kernels, and a solve is a few products.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float, Int

from jaxvem.solvers.dissection import NOWHERE, Level
from jaxvem.solvers.krylov import Vector


class Blocks(NamedTuple):
    """Where the dense blocks that sum to the matrix go in the leaves' fronts."""

    leaves: Int[Any, "*patches blocks"]
    rows: Int[Any, "*patches blocks rows"]  # or NOWHERE, to leave a row out
    columns: Int[Any, "*patches blocks columns"]


class Factors(NamedTuple):
    """Of one front, or of each front of a level."""

    inverse: Float[Array, "*fronts pivots pivots"]  # A⁻¹
    lower: Float[Array, "*fronts boundary pivots"]  # C
    upper: Float[Array, "*fronts pivots boundary"]  # A⁻¹ B


def factorise(
    tree: tuple[Level, ...], blocks: Blocks, values: Float[Array, "blocks columns rows"]
) -> tuple[Factors, ...]:
    """The factors of one patch's matrix, level by level, in the precision of ``values``."""
    factors, fronts = [], _leaf_fronts(tree[0], blocks, values)
    for level, above in zip(tree, (*tree[1:], None), strict=True):
        of_level, complements = jax.vmap(_eliminate)(fronts, level.pivots)
        factors.append(of_level)
        if above is not None and above.in_children is not None:
            siblings = complements.reshape(-1, 2, *complements.shape[1:])
            fronts = jax.vmap(_parent_front)(siblings, above.in_children)
    return tuple(factors)


def _leaf_fronts(
    leaves: Level, blocks: Blocks, values: Float[Array, "blocks columns rows"]
) -> Float[Array, "fronts size size"]:
    count, size = len(leaves.pivots), leaves.pivots.shape[1] + leaves.boundary.shape[1]
    rows, columns = blocks.rows[:, None, :], blocks.columns[:, :, None]
    places = (blocks.leaves[:, None, None].astype(int) * size + rows) * size + columns
    places = jnp.where((rows == NOWHERE) | (columns == NOWHERE), count * size**2, places)
    return (
        jnp.zeros(count * size**2, values.dtype)
        .at[places]
        .add(values, mode="drop")
        .reshape(-1, size, size)
    )


def _parent_front(
    complements: Float[Array, "2 boundary boundary"], places: Int[Array, "2 size"]
) -> Float[Array, "size size"]:
    size, entries = complements.shape[1], complements.reshape(2, -1)

    def from_child(child: int) -> Array:
        # With one flat index that is never out of range, XLA fuses this into a single loop.
        present, place = places[child] < size, jnp.minimum(places[child], size - 1)
        values = (
            entries[child]
            .at[place[:, None] * size + place]
            .get(mode="promise_in_bounds", wrap_negative_indices=False)
        )
        return jnp.where(present[:, None] & present, values, 0)

    return from_child(0) + from_child(1)


def _eliminate(
    front: Float[Array, "size size"], pivots: Int[Array, " pivots"]
) -> tuple[Factors, Float[Array, "boundary boundary"]]:
    n = len(pivots)
    lu = lu_factor(front[:n, :n] + jnp.diag(pivots == NOWHERE))
    # A product with A⁻¹ would be quicker than this solve, and lose the soft modes to round-off.
    solved = lu_solve(lu, jnp.hstack([jnp.eye(n, dtype=front.dtype), front[:n, n:]]))
    factors = Factors(inverse=solved[:, :n], lower=front[n:, :n], upper=solved[:, n:])
    update = jnp.matmul(factors.lower, factors.upper, precision=lax.Precision.HIGHEST)
    return factors, front[n:, n:] - update


def solve(
    tree: tuple[Level, ...], factors: tuple[Factors, ...], rhs: Vector, transposed: bool
) -> Vector:
    """The solution for one patch's matrix, or for its transpose."""
    pattern = "fji,fj->fi" if transposed else "fij,fj->fi"
    times = partial(jnp.einsum, pattern, precision=lax.Precision.HIGHEST)

    def at(unknowns: Int[Array, "fronts n"]) -> Float[Array, "fronts n"]:
        return x.at[unknowns].get(mode="fill", fill_value=0)

    x, kept = rhs.astype(factors[0].inverse.dtype), []
    for level, (inverse, lower, upper) in zip(tree, factors, strict=True):
        kept.append(at(level.pivots) if transposed else times(inverse, at(level.pivots)))
        x = x.at[level.boundary].add(-times(upper if transposed else lower, kept[-1]), mode="drop")
    for level, (inverse, lower, upper) in zip(tree[::-1], factors[::-1], strict=True):
        values = kept.pop() - times(lower if transposed else upper, at(level.boundary))
        x = x.at[level.pivots].set(times(inverse, values) if transposed else values, mode="drop")
    return x.astype(rhs.dtype)
