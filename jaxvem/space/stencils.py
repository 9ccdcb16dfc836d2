"""This module chooses the points to which the true wall is fitted near each boundary face.

It runs on the host, in NumPy. A *sector* is a point as seen from one side of the creases through
it, so a point on a smooth wall has one. The choice depends only on the topology and the creases, so
it does not change as the points move.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array, diags_array

from jaxvem.arrays.ragged import Indices, component_roots, row_indices, row_positions, successors
from jaxvem.arrays.types import AnyArray
from jaxvem.space.creases import Boundary, incidence

STENCIL = 24  # the most points in a fit, which has 13 coefficients
# A point that may lie off the true wall has this relative weight, so it counts only if needed.
# It is well below the fit's penalty on curvature, or a cap's centre would bend the wall of a slab.
OFF_SURFACE = 1e-8
TIE = 1e-9  # weights that are this close are equal but for round-off


class Stencils(NamedTuple):
    """This class holds the stencil of each facet. A sector's number is that of its first corner."""

    sectors: Int[AnyArray, " corners"]  # the sector of each corner of the boundary faces
    members: Int[AnyArray, "facets stencil"]  # the sectors in each stencil
    # Their weights in the fit, and the same without the factor ``OFF_SURFACE``. Each sums to 1.
    weights: Float[AnyArray, "facets 2 stencil"]


def choose_stencils(boundary: Boundary) -> Stencils:
    """Weigh the sectors near each facet by a short random walk, which crosses no crease."""
    loops, (first, second) = boundary.loops, boundary.smooth_edges.T
    following, count = successors(loops.offsets), len(loops.values)
    # The two faces at an edge run along it in opposite directions.
    sectors = component_roots(count, np.r_[first, second], following[np.r_[second, first]])
    facets = boundary.facets[row_indices(loops.offsets)]
    corners = incidence(facets, sectors, (facets.max() + 1, count))
    outward, inward = _normalise_rows(corners), _normalise_rows(corners.T.tocsr())
    step = outward @ inward
    factors = np.where(boundary.on_surface[loops.values], 1, OFF_SURFACE)
    # Squaring the probabilities makes the fit more local.
    members, weights = _largest_entries(
        csr_array((step @ step @ outward) ** 2 @ diags_array(factors))
    )
    weights = np.stack([weights, weights / factors[members]], axis=1)
    return Stencils(sectors, members, weights / weights.sum(axis=2, keepdims=True))


def _normalise_rows(matrix: csr_array) -> csr_array:
    """Scale the rows that are not empty, so that each sums to 1."""
    return diags_array(1 / matrix.sum(axis=1).clip(np.finfo(float).tiny)) @ matrix


def _largest_entries(matrix: csr_array) -> tuple[Indices, Float[np.ndarray, "rows stencil"]]:
    """Return the columns and the values of the largest entries in each row.

    Entries that equal the first one left out are left out too, so that symmetries are kept.
    """
    rows = row_indices(matrix.indptr)
    order = np.lexsort((-matrix.data, rows))
    ranks = row_positions(rows)
    order, entries = order[ranks <= STENCIL], (rows[ranks <= STENCIL], ranks[ranks <= STENCIL])
    weights = np.zeros((matrix.shape[0], STENCIL + 1))
    columns = np.repeat(matrix.indices[matrix.indptr[:-1], None], STENCIL + 1, axis=1)
    weights[entries], columns[entries] = matrix.data[order], matrix.indices[order]
    cutoffs = weights[:, -1:] * (1 + TIE)
    is_kept = (weights[:, :-1] > cutoffs) | (weights[:, :1] <= cutoffs)
    return columns[:, :-1], weights[:, :-1] * is_kept
