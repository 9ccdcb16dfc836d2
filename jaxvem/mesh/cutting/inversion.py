"""This module finds the cells that a cap has partly inverted, where a shape is barely resolved.

The element integrates over signed tetrahedra, so it tolerates a boundary that intersects itself a
little. What it needs is a positive definite mass matrix: the square of every polynomial must have a
positive integral.
"""

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import Indices, Ragged, offsets_of, row_indices
from jaxvem.mesh.geometry import dot, row_sums
from jaxvem.mesh.loops import Faces
from jaxvem.polynomials.monomials import exponents
from jaxvem.polynomials.quadrature import simplex_rule

# A cone is a tetrahedron, given by the three corners of its base relative to its apex.
Cones = Float[np.ndarray, "*cones 3 3"]

# A cell is tested only if negative cones make up more than this fraction of its unsigned volume.
NEGATIVE_FRACTION = 0.01
# The square of every polynomial up to DEGREE must keep MIN_EIGENVALUE times its unsigned integral.
DEGREE, MIN_EIGENVALUE = 3, 1e-4
CONE_BATCH = 200  # the number of cones tested at once, which stay in the processor's cache


def find_inverted_cells(
    points: Float[np.ndarray, "points 3"], faces: Faces, cells: Indices
) -> Indices:
    """Return those of the ``cells`` whose mass matrix is not safely positive definite.

    ``cells`` must be in ascending order, and ``faces`` must include all their faces.
    """
    if not len(cells):
        return cells
    # Orient each cell's faces outwards, and split each into a fan about its first vertex.
    rows, columns = np.nonzero(np.isin(faces.cells, cells))
    order = np.argsort(faces.cells[rows, columns], kind="stable")
    rows, columns = rows[order], columns[order]
    loops = faces.loops.take(rows).reverse(columns == 1)
    half_face = row_indices(loops.offsets)
    triangles = np.column_stack([loops.values[loops.offsets[half_face]], loops.edges()])
    has_area = (triangles[:, 1:] != triangles[:, :1]).all(axis=1)
    cell = np.searchsorted(cells, faces.cells[rows, columns])[half_face[has_area]]
    offsets, cones = offsets_of(np.bincount(cell)), points[triangles[has_area]]
    # Move the apex to a vertex and then to the centroid, from which few cones are negative.
    cones -= cones[offsets[cell], :1]
    volumes = _determinants(cones)
    totals = row_sums(volumes, offsets)
    moments = row_sums(volumes[:, None] * cones.sum(axis=1) / 4, offsets)
    cones -= (moments / np.where(totals != 0, totals, 1)[:, None])[cell, None]
    volumes = _determinants(cones)
    signed, unsigned = np.bincount(cell, volumes), np.bincount(cell, abs(volumes))
    # The signed volume is the unsigned one less twice that of the negative cones.
    suspects = np.flatnonzero(signed < (1 - 2 * NEGATIVE_FRACTION) * unsigned)
    eigenvalues = np.ones(len(cells))
    for members, table in Ragged(offsets, np.arange(len(cell))).take(suspects).tables():
        n_batches = min(table.size // CONE_BATCH + 1, len(members))
        for batch in np.array_split(np.arange(len(members)), n_batches):
            eigenvalues[suspects[members[batch]]] = _smallest_eigenvalues(cones[table[batch]])
    return cells[eigenvalues < MIN_EIGENVALUE]


def _determinants(cones: Cones) -> Float[np.ndarray, "*cones"]:
    """Return six times the signed volume of each cone."""
    return dot(cones[..., 0, :], np.cross(cones[..., 1, :], cones[..., 2, :]))


def _smallest_eigenvalues(cones: Cones) -> Float[np.ndarray, " cells"]:
    """Return each cell's smallest λ in the generalised eigenproblem M v = λ M₊ v.

    M is the mass matrix of the monomials over the cell's signed cones, and M₊ is the same with the
    absolute values of their volumes. So λ = 1 for a cell without a negative cone.
    """
    # In coordinates in which the cell is isotropic, the monomials are well conditioned.
    isotropic = np.linalg.qr(cones.reshape(len(cones), -1, 3))[0].reshape(cones.shape)
    rule, weights = simplex_rule(3, 2 * DEGREE)
    x = (isotropic.swapaxes(-1, -2) @ rule[:, 1:].T * np.sqrt(cones.shape[1])).transpose(2, 0, 1, 3)
    # The axes of the powers are the exponent, the coordinate, the cell, the cone and the point.
    powers = np.ones((DEGREE + 1, *x.shape))
    for exponent in range(DEGREE):
        np.multiply(powers[exponent], x, out=powers[exponent + 1])
    i, j, k = exponents(DEGREE).T
    values = np.moveaxis(powers[i, 0] * powers[j, 1] * powers[k, 2], 0, 2)
    # Products for one cone are too small for BLAS to start threads, which stall on a busy machine.
    matrices, volumes = (values * weights) @ values.swapaxes(2, 3), _determinants(cones)
    signed, unsigned = (np.einsum("nc,ncij->nij", w, matrices) for w in (volumes, abs(volumes)))
    return np.linalg.eigvals(np.linalg.pinv(unsigned) @ signed).real.min(axis=1)
