"""A sparse LU factorisation on the device, by dense work on the fronts of a nested dissection.

A front is the matrix [[A, B], [C, D]] over its pivots and its boundary. Eliminating the pivots
leaves the Schur complement D - C A⁻¹ B, which is added to the parent's front. All fronts of a level
are one batch, so the whole factorisation is a few large kernels, and a solve is a few products.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import NOWHERE, scatter_add, take_or
from jaxvem.arrays.types import AnyArray, Vector
from jaxvem.solvers.dissection import Level


class Blocks(NamedTuple):
    """Where the dense blocks that sum to the matrix go in the leaves' fronts."""

    leaves: Int[AnyArray, "*patches blocks"]
    rows: Int[AnyArray, "*patches blocks rows"]  # or NOWHERE, to leave a row out
    columns: Int[AnyArray, "*patches blocks columns"]


class Factors(NamedTuple):
    """Of one front, or of each front of a level."""

    inverse: Float[Array, "*fronts pivots pivots"]  # A⁻¹
    lower: Float[Array, "*fronts boundary pivots"]  # C
    upper: Float[Array, "*fronts pivots boundary"]  # A⁻¹ B


def factorise(
    tree: tuple[Level, ...], blocks: Blocks, values: Float[Array, "blocks rows columns"]
) -> tuple[Factors, ...]:
    """The factors of one patch's matrix, level by level, in the precision of ``values``."""
    factors, fronts = [], _leaf_fronts(tree[0], blocks, values)
    for level, above in zip(tree, (*tree[1:], None), strict=True):
        of_level, complements = jax.vmap(_eliminate)(fronts, level.pivots)
        factors.append(of_level)
        if above is not None:
            fronts = _parent_fronts(complements, level.in_parent, above.size)
    return tuple(factors)


def _leaf_fronts(
    leaves: Level, blocks: Blocks, values: Float[Array, "blocks rows columns"]
) -> Float[Array, "fronts size size"]:
    size, length = leaves.size, len(leaves.pivots) * leaves.size**2
    # XLA stores the index of every entry. Keep it narrow, and keep it from being made early.
    blocks, values = lax.optimization_barrier((blocks, values))
    rows = blocks.leaves[:, None].astype(np.int32 if length < NOWHERE else np.int64) * size
    places = (rows + blocks.rows)[:, :, None] * size + blocks.columns[:, None]
    kept = (blocks.rows != NOWHERE)[:, :, None] & (blocks.columns != NOWHERE)[:, None]
    places = lax.optimization_barrier(jnp.where(kept, places, length))
    entries = jnp.zeros(length, values.dtype).at[places]
    return entries.add(values, mode="drop", wrap_negative_indices=False).reshape(-1, size, size)


def _parent_fronts(
    complements: Float[Array, "children boundary boundary"],
    in_parent: Int[AnyArray, "children boundary"],
    size: int,
) -> Float[Array, "fronts size size"]:
    """The sum of each two siblings' complements, spread out to their places in the parent."""
    count, width = in_parent.shape
    children = jnp.arange(count, dtype=np.int32)[:, None]
    sources = jnp.full((count, size), NOWHERE, np.int32)
    sources = sources.at[children, in_parent].set(jnp.arange(width, dtype=np.int32), mode="drop")
    # Fetching the columns, then adding whole rows, is many times quicker than adding each entry.
    rows = jax.vmap(take_or)(complements.mT, sources).mT
    places = jnp.where(in_parent != NOWHERE, children // 2 * size + in_parent, NOWHERE)
    # XLA would fill the fronts of all levels with a constant zero first, and hold them all at once.
    fronts = jnp.full((count // 2 * size, size), 0 * complements[0, 0, 0])
    return scatter_add(fronts, places, rows).reshape(-1, size, size)


def _eliminate(
    front: Float[Array, "size size"], pivots: Int[AnyArray, " pivots"]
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

    def at(unknowns: Int[AnyArray, "fronts n"]) -> Float[Array, "fronts n"]:
        return x.at[unknowns].get(mode="fill", fill_value=0)

    x, kept = rhs.astype(factors[0].inverse.dtype), []
    *below, (root, of_root) = zip(tree, factors, strict=True)
    for level, (inverse, lower, upper) in below:
        kept.append(at(level.pivots) if transposed else times(inverse, at(level.pivots)))
        x = x.at[level.boundary].add(-times(upper if transposed else lower, kept[-1]), mode="drop")
    # The root has no boundary.
    x = x.at[root.pivots].set(times(of_root.inverse, at(root.pivots)), mode="drop")
    for level, (inverse, lower, upper) in below[::-1]:
        values = kept.pop() - times(lower if transposed else upper, at(level.boundary))
        x = x.at[level.pivots].set(times(inverse, values) if transposed else values, mode="drop")
    return x.astype(rhs.dtype)
