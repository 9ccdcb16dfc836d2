"""This module computes a multifrontal sparse LU factorisation on the device.

A front is the matrix [[A, B], [C, D]] over its pivots and its boundary. Eliminating the pivots
leaves the Schur complement D - C A⁻¹ B, which is added to the parent's front. All fronts of a level
are one batch, so the whole factorisation is a few large kernels, and a solve is a few products.

A *patch* is a group of cells with its own matrix, and so its own tree of fronts.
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
    """The matrix is a sum of dense blocks. This says where each goes in the leaves' fronts."""

    leaves: Int[AnyArray, "*patches blocks"]
    rows: Int[AnyArray, "*patches blocks rows"]  # or NOWHERE, to leave a row out
    columns: Int[AnyArray, "*patches blocks columns"]


class Factors(NamedTuple):
    """This holds the factors of one front [[A, B], [C, D]], or of each front of a level."""

    inverse: Float[Array, "*fronts pivots pivots"]  # A⁻¹
    lower: Float[Array, "*fronts boundary pivots"]  # C
    upper: Float[Array, "*fronts pivots boundary"]  # A⁻¹ B


def factorise(
    tree: tuple[Level, ...], blocks: Blocks, values: Float[Array, "blocks rows columns"]
) -> tuple[Factors, ...]:
    """Return the factors of one patch's matrix, from the leaves up, in the dtype of ``values``."""
    factors, fronts = [], _leaf_fronts(tree[0], blocks, values)
    for level, above in zip(tree, (*tree[1:], None), strict=True):
        level_factors, complements = jax.vmap(_eliminate)(fronts, level.pivots)
        factors.append(level_factors)
        if above is not None:
            fronts = _parent_fronts(complements, level.in_parent, above.size)
    return tuple(factors)


def _leaf_fronts(
    leaves: Level, blocks: Blocks, values: Float[Array, "blocks rows columns"]
) -> Float[Array, "fronts size size"]:
    """Assemble the fronts of the leaves, by adding each block's entries at their positions."""
    size, length = leaves.size, len(leaves.pivots) * leaves.size**2
    # XLA stores the flat index (leaf × size + row) × size + column of every entry. Use 32 bits
    # where they suffice, and stop it from being computed early.
    blocks, values = lax.optimization_barrier((blocks, values))
    rows = blocks.leaves[:, None].astype(np.int32 if length < NOWHERE else np.int64) * size
    positions = (rows + blocks.rows)[:, :, None] * size + blocks.columns[:, None]
    valid = (blocks.rows != NOWHERE)[:, :, None] & (blocks.columns != NOWHERE)[:, None]
    positions = lax.optimization_barrier(jnp.where(valid, positions, length))
    entries = jnp.zeros(length, values.dtype).at[positions]
    return entries.add(values, mode="drop", wrap_negative_indices=False).reshape(-1, size, size)


def _parent_fronts(
    complements: Float[Array, "children boundary boundary"],
    in_parent: Int[AnyArray, "children boundary"],
    size: int,
) -> Float[Array, "fronts size size"]:
    """Assemble each parent's front from the Schur complements of its two children (extend-add).

    Children 2i and 2i + 1 have the parent i, whose front has ``size`` rows. ``in_parent`` gives the
    row there of each row of a child's complement, or NOWHERE for padding.
    """
    count, width = in_parent.shape
    children = jnp.arange(count, dtype=np.int32)[:, None]
    sources = jnp.full((count, size), NOWHERE, np.int32)
    sources = sources.at[children, in_parent].set(jnp.arange(width, dtype=np.int32), mode="drop")
    # Gathering the columns and then adding entire rows is many times faster than adding each entry.
    rows = jax.vmap(take_or)(complements.mT, sources).mT
    positions = jnp.where(in_parent != NOWHERE, children // 2 * size + in_parent, NOWHERE)
    # XLA would fill the fronts of all levels with a constant zero first, and hold them all at once.
    fronts = jnp.full((count // 2 * size, size), 0 * complements[0, 0, 0])
    return scatter_add(fronts, positions, rows).reshape(-1, size, size)


def _eliminate(
    front: Float[Array, "size size"], pivots: Int[AnyArray, " pivots"]
) -> tuple[Factors, Float[Array, "boundary boundary"]]:
    """Return a front's factors and its Schur complement. Padding pivots get a unit diagonal."""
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
    """Solve with one patch's matrix or its transpose, by forward and backward substitution."""
    pattern = "fji,fj->fi" if transposed else "fij,fj->fi"
    times = partial(jnp.einsum, pattern, precision=lax.Precision.HIGHEST)

    def gather(unknowns: Int[AnyArray, "fronts n"]) -> Float[Array, "fronts n"]:
        """Return the current values of x at these unknowns, and zero at padding."""
        return x.at[unknowns].get(mode="fill", fill_value=0)

    x, stack = rhs.astype(factors[0].inverse.dtype), []
    *below, (root, root_factors) = zip(tree, factors, strict=True)
    for level, (inverse, lower, upper) in below:
        stack.append(gather(level.pivots) if transposed else times(inverse, gather(level.pivots)))
        x = x.at[level.boundary].add(-times(upper if transposed else lower, stack[-1]), mode="drop")
    # The root has no boundary.
    x = x.at[root.pivots].set(times(root_factors.inverse, gather(root.pivots)), mode="drop")
    for level, (inverse, lower, upper) in below[::-1]:
        values = stack.pop() - times(lower if transposed else upper, gather(level.boundary))
        x = x.at[level.pivots].set(times(inverse, values) if transposed else values, mode="drop")
    return x.astype(rhs.dtype)
