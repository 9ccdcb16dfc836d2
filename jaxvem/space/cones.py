"""Integrals over cells, each a sum of signed cones: centroid, face's vertex mean, edge."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays import AnyArray, padded, take
from jaxvem.mesh import Topology
from jaxvem.polynomials.quadrature import simplex_rule
from jaxvem.ragged import Indices, Ragged, offsets_of, spans
from jaxvem.space.batching import Contributions, accumulate, cut_into_rows

T = TypeVar("T")

WIDTH = 12  # a tetrahedron has 12 cones and a hexahedron 24
# Scratch space for a user's function, which is far slower on a CPU once that leaves the cache.
FLOATS_PER_POINT = 300


class Cones(NamedTuple):
    """Rows of cones of one cell each. Padding repeats a corner, and so has no volume."""

    triangles: Int[AnyArray, "rows width 3"]  # into ``Geometry.anchors``
    cells: Int[AnyArray, " rows"]


def cell_sides(topology: Topology, cells: Indices) -> tuple[Ragged, Indices]:
    """The faces of these cells, and the sign of each."""
    counts = np.diff(topology.cell_offsets)[cells]
    sides = spans(topology.cell_offsets[cells], counts)
    return Ragged(offsets_of(counts), topology.cell_faces[sides]), topology.cell_signs[sides]


def cones_of(topology: Topology, cells: Indices, n_points: int) -> Cones:
    """``n_points`` is the number of anchors before those of the faces."""
    (offsets, faces), signs = cell_sides(topology, cells)
    counts = np.diff(topology.face_offsets)[faces]
    corners = spans(topology.face_offsets[faces], counts)
    start, end = (
        topology.face_vertices[corners],
        topology.face_vertices[topology.next_corners[corners]],
    )
    outward = np.repeat(signs > 0, counts)
    cone_offsets = offsets_of(counts)[offsets]
    row_cells, slots = cut_into_rows(cone_offsets, WIDTH)
    # Fill each row with one vertex of its cell, and then write the real cones over that.
    triangles = np.repeat(start[cone_offsets[row_cells]].astype(np.int32), 3 * WIDTH).reshape(-1, 3)
    triangles[slots, 0] = n_points + np.repeat(faces, counts)
    triangles[slots, 1] = np.where(outward, start, end)
    triangles[slots, 2] = np.where(outward, end, start)
    return Cones(triangles.reshape(-1, WIDTH, 3), row_cells.astype(np.int32))


def padded_cones(cones: Cones, length: int) -> Cones:
    """More rows in the last cell, which have no volume."""
    corner = int(cones.triangles[-1, 0, 1])
    return Cones(padded(cones.triangles, length, corner), padded(cones.cells, length))


def integrate_cells(
    integrand: Callable[[T, Float[Array, "points 3"], Float[Array, " points"]], Array],
    cones: Cones,
    anchors: Float[Array, "anchors 3"],
    centres: Float[Array, "cells 3"],
    data: T,
    degree: int,
) -> Float[Array, "cells ..."]:
    """Sum ``integrand(the cell's data, offsets from its centre, weights)`` over each cell."""
    points, weights = simplex_rule(3, degree)

    def kernel(row: Cones) -> Contributions:
        corners = take(anchors, row.triangles) - take(centres, row.cells)
        volumes = (corners[:, 0] * jnp.cross(corners[:, 1], corners[:, 2])).sum(axis=1) / 6
        offsets = sum(points[:, 1 + i, None] * corners[:, None, i] for i in range(3))
        offsets = jax.lax.optimization_barrier(jnp.reshape(offsets, (-1, 3)))
        measure = (volumes[:, None] * weights).ravel()
        return ((row.cells, integrand(take(data, row.cells), offsets, measure)),)

    result = jax.eval_shape(kernel, take(cones, jnp.array(0)))[0][1]
    total = jnp.zeros((len(centres), *result.shape), result.dtype)
    return accumulate(kernel, cones, (total,), WIDTH * len(weights) * FLOATS_PER_POINT)[0]
