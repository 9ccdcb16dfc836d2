"""This module computes the tables of a tile's cells from the integrals over their faces.

Below, φ is the shape function of a slot's node, m is a function of the cell's orthonormal basis up
to degree k - 1, and n is the outward normal. A slot's *boundary moments* are the matrix M with the
entries Mⱼₘ = ∫ φ nⱼ m over the cell's faces. Lengths are in units of the cell's size.

The stabilisation gives slot i the weight sᵢ, which follows from its energy dᵢ and a lower bound. S
is the diagonal matrix of those weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import materialise, scatter_sum, take_or
from jaxvem.arrays.linalg import mean_diagonal, orthonormaliser, safe_divisor, to_precision
from jaxvem.element import cell as element
from jaxvem.element import stabilisation
from jaxvem.element.projections import LowColumns
from jaxvem.element.scheme import Scheme
from jaxvem.polynomials.basis import Basis
from jaxvem.space.batching import map_cells
from jaxvem.space.tile import Rows, Tables

BySlot = Float[Array, "rows width"]


class FaceSums(NamedTuple):
    """These are the results of ``face_integrals``, summed over the faces of each cell.

    Here M is still taken against the monomials, and ∫ φ is present only if the fit is Π∇.
    """

    low: Float[Array, "rows width columns"]  # each slot's DoFs of the monomials, M and ∫ φ
    means: Float[Array, "cells moments"]  # the means of the monomials over each cell
    high: Float[Array, "rows 3*width high"]  # ∫ φ nⱼ p, for monomials p of degree k and k + 1


def _cell_products(rows: Rows, left: Array, right: Array) -> Float[Array, "cells a b"]:
    """Return leftᵀ right for each cell, where the product sums over the cell's slots."""
    return rows.sum_by_cell(jnp.einsum("rna,rnb->rab", left, right))


def _change_basis(rows: Rows, values: Array, change: Float[Array, "cells b a"]) -> Array:
    """Multiply the last axis of each row's ``values`` by its cell's matrix ``change``.

    This changes the basis if the matrix's rows are the new functions' coefficients. It also serves
    to apply any other matrix that each cell has.
    """
    return jnp.einsum("r...a,rba->r...b", values, rows.spread(change))


def _fit_basis(
    rows: Rows,
    sums: Float[Array, "rows width n"],
    areas: Float[Array, "rows width 0or1"],
    weights: BySlot,
    basis: Basis,
    scheme: Scheme,
) -> tuple[element.Fit, Float[Array, "rows width n"], Float[Array, "rows width unweighted"]]:
    """Orthonormalise the polynomials against their nodal DoFs, to get the basis of the fit.

    ``sums`` holds the DoFs of the monomials, summed over the faces at each slot. ``areas`` holds
    ∫ φ over the cell's boundary, and has no columns unless the fit is Π∇. ``weights`` holds sᵢ. The
    new basis has DoFs D with Dᵀ S D = I for a weighted fit, and otherwise Dᵀ D = I, up to the
    regularisation of bubble functions below.

    Returns:
        The basis, its DoFs at each slot, and the block ``LowColumns.unweighted``.
    """
    # Every face at a node has added the monomials' values, so the sum for the monomial 1 counts
    # those faces. Dividing by that count recovers the values.
    dofs = sums / jnp.maximum(1, jnp.round(lax.stop_gradient(sums[..., :1])))
    dofs = _change_basis(rows, dofs, basis.coefficients)
    gram = _cell_products(rows, dofs, weights[..., None] * dofs if scheme.weighted_fit else dofs)
    # A bubble function vanishes at all the nodes, so add low moments to keep the Gram matrix
    # regular. The element's Woodbury update removes them again.
    regularisers = np.diag(np.arange(scheme.n_basis()) < scheme.n_bubbles)
    change = jax.vmap(orthonormaliser)(gram + regularisers)
    dofs = _change_basis(rows, dofs, change)
    if scheme.weighted_fit:
        return element.Fit(change, stabiliser=None, boundary_means=None), dofs, areas
    stabiliser = _cell_products(rows, dofs, weights[..., None] * dofs)
    if scheme.projection == "dof":
        return element.Fit(change, stabiliser, boundary_means=None), dofs, dofs
    means = areas / rows.spread(rows.sum_by_cell(areas.sum(axis=1)))[:, None]
    return element.Fit(change, stabiliser, _cell_products(rows, means, dofs)[:, 0]), dofs, means


def _stabilisation_diagonal(
    rows: Rows, dofs: Float[Array, "rows width n"], weights: BySlot, fit: element.Fit
) -> BySlot:
    """Return the diagonal of (I - Π)ᵀ S (I - Π), where Π is the fit to the nodes alone.

    ``dofs`` is the matrix D of the DoFs of the fit's basis, with the row Dᵢ at slot i, and
    ``weights`` holds sᵢ. A weighted fit has Π = D Dᵀ S, which gives sᵢ - sᵢ² |Dᵢ|². Otherwise
    Π = D Dᵀ, which gives sᵢ - 2 sᵢ |Dᵢ|² + Dᵢ K Dᵢᵀ, where K = Dᵀ S D is ``fit.stabiliser``.
    """
    weighted = weights[..., None] * dofs
    if fit.stabiliser is None:
        return weights - (weighted**2).sum(axis=2)
    return weights + ((_change_basis(rows, dofs, fit.stabiliser) - 2 * weighted) * dofs).sum(axis=2)


def _node_energies(
    squares: Float[Array, "rows width 3 3"],
    blocks: Float[Array, "rows width 3 3"],
    whitening: Float[Array, "rows 3 3"],
    groups: Int[Array, "rows width"] | None,
    scheme: Scheme,
) -> BySlot:
    """Return the stabilisation's energy dᵢ at each slot.

    By default it is ⅔ tr(M Mᵀ G). Here ``squares`` is M Mᵀ, and the metric G follows from the
    cell's ``whitening``, the map that makes the cell isotropic. For the paper's stabilisations, it
    is the mean diagonal entry of ``blocks``, the result of ``_consistency_blocks``.

    It is averaged over each of the ``groups``, which are a face's moments of one degree, so that it
    does not depend on the face's basis.
    """
    if scheme.has_stretch_terms:
        stretch = jax.vmap(stabilisation.cell_stretch)(whitening)
        energy = jax.vmap(jax.vmap(stabilisation.node_energy, (0, None)))(squares, stretch)
    else:
        energy = mean_diagonal(blocks)
    if groups is None:
        return energy
    groups = groups.ravel()
    terms = jnp.stack([energy.ravel(), jnp.ones(energy.size)], axis=1)
    totals, counts = take_or(scatter_sum(terms, groups, len(terms)), groups).T
    return (totals / safe_divisor(counts)).reshape(energy.shape)


def _consistency_blocks(
    rows: Rows,
    moments: Float[Array, "rows width 3 lower"],
    squares: Float[Array, "rows width 3 3"],
    polynomials: element.BasisTables,
) -> Float[Array, "rows width 3 3"]:
    """Return each slot's 3 × 3 diagonal block of the consistency matrix ∫ Π⁰ₖ₋₁ε(u) : Π⁰ₖ₋₁ε(v).

    The block's entry [i, j] is that form for u = φ eᵢ and v = φ eⱼ, where eᵢ is a unit vector.
    Those projections are linear in the slot's boundary moments M, so the block is quadratic in
    them:

        (M Yᵀ + Y Mᵀ + tr(M Mᵀ) I) / 2,    with vec(Y) = Q vec(M).

    ``moments`` is M, ``squares`` is M Mᵀ, and ``images`` is Y. Q is ``polynomials.node_energy``, a
    matrix that all the slots of a cell share. It is not the function ``stabilisation.node_energy``,
    which gives the number dᵢ.
    """
    images = _change_basis(rows, moments.reshape(*moments.shape[:2], -1), polynomials.node_energy)
    return jax.vmap(jax.vmap(element.node_block))(moments, images.reshape(moments.shape), squares)


@jax.named_scope("[cell tables]")
def cell_tables(
    sums: FaceSums,
    frames: element.Frame,
    floor: Float[Array, " cells"],
    rows: Rows,
    groups: Int[Array, "rows width"] | None,
    scheme: Scheme,
) -> tuple[Tables, Basis]:
    """Return the tables and the orthonormal bases of a tile's cells.

    ``floor`` is each cell's minimum stabilisation weight. ``groups`` is the tile's block of
    ``SetupIndices.slot_groups``.
    """
    (low, means, high), n, lower = sums, scheme.n_basis(), scheme.n_basis(-1)
    dofs, moments, areas = jnp.split(low, [n, n + 3 * lower], axis=2)
    polynomials = map_cells(element.basis_tables, frames, means, scheme=scheme)
    basis = polynomials.basis
    moments = moments.reshape(*low.shape[:2], 3, lower)
    moments = _change_basis(rows, moments, basis.coefficients[:, :lower, :lower])

    # The blocks and the energies share this product. Separate sums are far slower on a CPU.
    squares = moments @ moments.mT
    blocks = _consistency_blocks(rows, moments, squares, polynomials)
    whitening = rows.spread(frames.whitening)
    # A slot of padding lies on no face, so all its sums are zero.
    real = (low != 0).any(axis=2)
    energy = _node_energies(squares, blocks, whitening, groups, scheme)
    weights = real * stabilisation.dof_weights(energy, rows.spread(floor)[:, None], scheme)
    fit, dofs, unweighted = _fit_basis(rows, dofs, areas, weights, basis, scheme)
    cell = map_cells(element.cell_tables, polynomials, fit, floor, scheme=scheme)
    # Materialise it, or XLA fuses its sum with the 3 × 3 blocks into one slow kernel.
    diagonal = materialise(_stabilisation_diagonal(rows, dofs, weights, fit))
    columns = LowColumns(weights[..., None] * dofs, moments.reshape(*low.shape[:2], -1), unweighted)
    return Tables(
        low=jnp.concatenate(columns, axis=2),
        high=high,
        weights=weights,
        blocks=to_precision(lax.stop_gradient(blocks + diagonal[..., None, None] * np.eye(3))),
        interior_diagonal=lax.stop_gradient(polynomials.interior_energy + cell.interior_weights),
        cell=cell,
        enhancement=map_cells(element.enhancement_tables, frames, means, basis, fit, scheme=scheme),
        size=frames.size,
    ), basis
