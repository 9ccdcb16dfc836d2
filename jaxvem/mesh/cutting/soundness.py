"""Finding the cells that a cap has turned partly inside out, where a shape is barely resolved.

The element integrates over signed cones, so it tolerates a surface that crosses itself a little.
What it needs is that the square of every polynomial has a positive integral.
"""

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import Indices, Ragged, offsets_of, owners
from jaxvem.mesh.geometry import dot, row_sums
from jaxvem.mesh.loops import Faces
from jaxvem.polynomials.monomials import exponents
from jaxvem.polynomials.quadrature import simplex_rule

Cones = Float[np.ndarray, "*cones 3 3"]  # the corners of their bases, from their apex

# Only a cell with more than this share of its cones' volume negative is tested.
SUSPECT = 0.01
# Polynomials up to this degree are tested. Each must keep this share of its unsigned integral.
DEGREE, MARGIN = 3, 1e-4
CONE_BATCH = 200  # which stay in the cache


def unsound_cells(points: Float[np.ndarray, "points 3"], faces: Faces, cells: Indices) -> Indices:
    """Among these, which ascend. ``faces`` must include all of theirs."""
    if not len(cells):
        return cells
    rows, columns = np.nonzero(np.isin(faces.cells, cells))
    order = np.argsort(faces.cells[rows, columns], kind="stable")
    rows, columns = rows[order], columns[order]
    loops = faces.loops.take(rows).reverse(columns == 1)
    side = owners(loops.offsets)
    triangles = np.column_stack([loops.values[loops.offsets[side]], loops.edges()])
    proper = (triangles[:, 1:] != triangles[:, :1]).all(axis=1)
    cell = np.searchsorted(cells, faces.cells[rows, columns])[side[proper]]
    offsets, corners = offsets_of(np.bincount(cell)), points[triangles[proper]]
    corners -= corners[offsets[cell], :1]
    volumes = _volumes(corners)
    totals = row_sums(volumes, offsets)
    moments = row_sums(volumes[:, None] * corners.sum(axis=1) / 4, offsets)
    corners -= (moments / np.where(totals != 0, totals, 1)[:, None])[cell, None]
    volumes = _volumes(corners)  # from the centroid, most cells have no negative cone
    suspects = np.flatnonzero(
        np.bincount(cell, volumes) < (1 - 2 * SUSPECT) * np.bincount(cell, abs(volumes))
    )
    unsound = np.zeros(len(cells), dtype=bool)
    for members, table in Ragged(offsets, np.arange(len(cell))).take(suspects).tables():
        for batch in np.array_split(
            np.arange(len(members)), min(table.size // CONE_BATCH + 1, len(members))
        ):
            unsound[suspects[members[batch]]] = _least_share(corners[table[batch]]) < MARGIN
    return cells[unsound]


def _volumes(cones: Cones) -> Float[np.ndarray, "*cones"]:
    return dot(cones[..., 0, :], np.cross(cones[..., 1, :], cones[..., 2, :]))


def _least_share(cones: Cones) -> Float[np.ndarray, " cells"]:
    """The least eigenvalue of each cell's Gram matrix, relative to that with unsigned cones."""
    # In coordinates in which the cell is round, the monomials are far from dependent.
    round_corners = np.linalg.qr(cones.reshape(len(cones), -1, 3))[0].reshape(cones.shape)
    rule, weights = simplex_rule(3, 2 * DEGREE)
    x = (rule[:, 1:] @ round_corners).reshape(len(cones), -1, 3) * np.sqrt(cones.shape[1])
    powers = np.cumprod([np.ones_like(x), *[x] * DEGREE], axis=0).transpose(1, 3, 0, 2).copy()
    i, j, k = exponents(DEGREE).T
    values = np.ascontiguousarray(powers[:, 0, i] * powers[:, 1, j] * powers[:, 2, k])
    measure = (_volumes(cones)[..., None] * weights).reshape(len(cones), 1, -1)
    signed, unsigned = ((values * w) @ values.swapaxes(1, 2) for w in (measure, abs(measure)))
    return np.linalg.eigvals(np.linalg.pinv(unsigned) @ signed).real.min(axis=1)
