"""The tables of one tile's cells, from the sums over their faces."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import materialise, scatter_add, take_or
from jaxvem.arrays.linalg import mean_diagonal, nonzero, orthonormaliser, rounded
from jaxvem.element import cell as element
from jaxvem.element import stabilisation
from jaxvem.element.projections import LowColumns
from jaxvem.element.scheme import Scheme
from jaxvem.polynomials.basis import Basis
from jaxvem.space.batching import each_cell
from jaxvem.space.tile import Rows, Tables


class SideSums(NamedTuple):
    """The results of ``side_integrals``, summed over the faces of each cell."""

    low: Float[Array, "rows width columns"]
    means: Float[Array, "cells moments"]
    high: Float[Array, "rows 3*width high"]


def _products(rows: Rows, left: Array, right: Array) -> Float[Array, "cells a b"]:
    """leftᵀ right, over the nodes of each cell."""
    return rows.summed(jnp.einsum("rna,rnb->rab", left, right))


def _in_basis(rows: Rows, values: Array, change: Float[Array, "cells b a"]) -> Array:
    """Each slot's values for one basis of its cell, as values for another."""
    return jnp.einsum("r...a,rba->r...b", values, rows.spread(change))


def _fit(
    rows: Rows,
    sums: Float[Array, "rows width n"],
    areas: Float[Array, "rows width 0or1"],
    weights: Float[Array, "rows width"],
    basis: Basis,
    scheme: Scheme,
) -> tuple[element.Fit, Float[Array, "rows width n"], Float[Array, "rows width unweighted"]]:
    """The fit's basis, its DoFs, and the column ``unweighted``. ``areas`` is ∫ φ, for Π∇."""
    # Every face at a node has added the monomials' values, so the constant's counts those faces.
    dofs = sums / jnp.maximum(1, jnp.round(lax.stop_gradient(sums[..., :1])))
    dofs = _in_basis(rows, dofs, basis.coefficients)
    gram = _products(rows, dofs, weights[..., None] * dofs if scheme.weighted_fit else dofs)
    # The nodes cannot see a bubble, so low moments stand in to keep their Gram matrix regular.
    stand_ins = np.diag(np.arange(scheme.n_basis()) < scheme.n_bubbles)
    change = jax.vmap(orthonormaliser)(gram + stand_ins)
    dofs = _in_basis(rows, dofs, change)
    if scheme.weighted_fit:
        return element.Fit(change, stabiliser=None, boundary_means=None), dofs, areas
    stabiliser = _products(rows, dofs, weights[..., None] * dofs)
    if scheme.projection == "dof":
        return element.Fit(change, stabiliser, boundary_means=None), dofs, dofs
    means = areas / rows.spread(rows.summed(areas.sum(axis=1)))[:, None]
    return element.Fit(change, stabiliser, _products(rows, means, dofs)[:, 0]), dofs, means


def _stabilisation_diagonal(
    rows: Rows,
    dofs: Float[Array, "rows width n"],
    weights: Float[Array, "rows width"],
    fit: element.Fit,
) -> Float[Array, "rows width"]:
    """That of (I - Π)ᵀ S (I - Π), with Π the fit to the nodes alone."""
    weighted = weights[..., None] * dofs
    if fit.stabiliser is None:
        return weights - (weighted**2).sum(axis=2)
    return weights + ((_in_basis(rows, dofs, fit.stabiliser) - 2 * weighted) * dofs).sum(axis=2)


def _node_energies(
    squares: Float[Array, "rows width 3 3"],
    blocks: Float[Array, "rows width 3 3"],
    whitening: Float[Array, "rows 3 3"],
    groups: Int[Array, "rows width"] | None,
    scheme: Scheme,
) -> Float[Array, "rows width"]:
    """The stabilisation's dᵢ, the same for all of a face's moments of one degree."""
    if scheme.follows_stretch:
        stretch = jax.vmap(stabilisation.cell_stretch)(whitening)
        energy = jax.vmap(jax.vmap(stabilisation.node_energy, (0, None)))(squares, stretch)
    else:
        energy = mean_diagonal(blocks)
    if groups is None:
        return energy
    groups = groups.ravel()
    terms = jnp.stack([energy.ravel(), jnp.ones(energy.size)], axis=1)
    totals, counts = take_or(scatter_add(jnp.zeros_like(terms), groups, terms), groups).T
    return (totals / nonzero(counts)).reshape(energy.shape)


def _consistency_blocks(
    rows: Rows,
    moments: Float[Array, "rows width 3 lower"],
    squares: Float[Array, "rows width 3 3"],
    polynomials: element.Polynomials,
) -> Float[Array, "rows width 3 3"]:
    images = _in_basis(rows, moments.reshape(*moments.shape[:2], -1), polynomials.node_energy)
    return jax.vmap(jax.vmap(element.node_block))(moments, images.reshape(moments.shape), squares)


@jax.named_scope("[cell tables]")
def cell_tables(
    sums: SideSums,
    frames: element.Frame,
    floor: Float[Array, " cells"],
    rows: Rows,
    groups: Int[Array, "rows width"] | None,
    scheme: Scheme,
) -> tuple[Tables, Basis]:
    """``floor`` is the least weight in the stabilisation; ``groups`` are the slots' own."""
    (low, means, high), n, lower = sums, scheme.n_basis(), scheme.n_basis(-1)
    dofs, moments, areas = jnp.split(low, [n, n + 3 * lower], axis=2)
    polynomials = each_cell(element.cell_polynomials, frames, means, scheme=scheme)
    basis = polynomials.basis
    moments = moments.reshape(*low.shape[:2], 3, lower)
    moments = _in_basis(rows, moments, basis.coefficients[:, :lower, :lower])

    # One small product serves both. Sums of squares over each node are far slower on a CPU.
    squares = moments @ moments.mT
    blocks = _consistency_blocks(rows, moments, squares, polynomials)
    whitening = rows.spread(frames.whitening)
    real = (low != 0).any(axis=2)
    energy = _node_energies(squares, blocks, whitening, groups, scheme)
    weights = real * stabilisation.dof_weights(energy, rows.spread(floor)[:, None], scheme)
    fit, dofs, unweighted = _fit(rows, dofs, areas, weights, basis, scheme)
    cell = each_cell(element.cell_tables, polynomials, fit, floor, scheme=scheme)
    # Stored, or XLA fuses its sum with the 3 × 3 blocks into one slow kernel.
    stabilised = materialise(_stabilisation_diagonal(rows, dofs, weights, fit))
    columns = LowColumns(weights[..., None] * dofs, moments.reshape(*low.shape[:2], -1), unweighted)
    return Tables(
        low=jnp.concatenate(columns, axis=2),
        high=high,
        weights=weights,
        blocks=rounded(lax.stop_gradient(blocks + stabilised[..., None, None] * np.eye(3))),
        interior_diagonal=lax.stop_gradient(polynomials.interior_energy + cell.interior_weights),
        cell=cell,
        enhancement=each_cell(element.enhancement_tables, frames, means, basis, fit, scheme=scheme),
        size=frames.size,
    ), basis
