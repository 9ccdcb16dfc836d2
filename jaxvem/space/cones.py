"""This module integrates over cells by splitting them into signed tetrahedra, called cones.

A cone joins the cell's centroid to the triangle between one edge of a face and that face's fan
centre, which is the mean of its vertices. Signed volumes make the sum exact on non-convex cells.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import NOWHERE, replace_padding
from jaxvem.arrays.ragged import Indices, Ragged, concat_ranges, offsets_of, row_indices
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import Extent, Gather, Scatter, over_tiles
from jaxvem.mesh import Topology
from jaxvem.polynomials.quadrature import simplex_rule

T = TypeVar("T")

CONES_PER_ROW = 12  # the cones in a row; a tetrahedron has 12 and a hexahedron 24
# The scratch space assumed for a user's function. It sets the size of a tile, since a CPU is far
# slower once the scratch space outgrows its cache.
FLOATS_PER_POINT = 300


class Cones(NamedTuple):
    """Cones are stored in rows, each within one cell, and padded with cones of zero volume."""

    triangles: Int[AnyArray, "rows width 3"]  # each base, as indices into ``Geometry.anchors``
    cells: Int[AnyArray, " rows"]  # the cell of each row
    extent: Extent

    @property
    def sampled_triangles(self) -> Int[Array, "rows width 3"]:
        """Return the triangles with the first row in place of padding rows.

        A user's field is then never evaluated far outside the mesh.
        """
        return jnp.where(self.cells[:, None, None] == NOWHERE, self.triangles[0], self.triangles)


def signed_faces(topology: Topology, cells: Indices) -> tuple[Ragged, Indices]:
    """Return the faces of each of these cells, and signs that are +1 for outward normals."""
    counts = np.diff(topology.cell_offsets)[cells]
    entries = concat_ranges(topology.cell_offsets[cells], counts)
    return Ragged(offsets_of(counts), topology.cell_faces[entries]), topology.cell_signs[entries]


def count_cone_rows(topology: Topology) -> Indices:
    """Return the number of rows that each cell's cones fill, at CONES_PER_ROW to a row.

    A cell has one cone for each corner of each of its faces.

    The total enters the choice of the size class, which must have room for all the rows.
    """
    corners = offsets_of(topology.loops.counts[topology.cell_faces])[topology.cell_offsets]
    return -(-np.diff(corners) // CONES_PER_ROW)


def build_cones(
    topology: Topology, cells: Indices, n_points: int
) -> tuple[Int[np.ndarray, "rows width 3"], Indices]:
    """Return the outward bases of these cells' cones, in rows, and each row's index into ``cells``.

    A base is three indices into ``Geometry.anchors``, in which the fan centre of face f has the
    index ``n_points + f``.
    """
    (offsets, faces), signs = signed_faces(topology, cells)
    counts = topology.loops.counts[faces]
    corners = concat_ranges(topology.face_offsets[faces], counts)
    start, end = (topology.face_vertices[i] for i in (corners, topology.next_corners[corners]))
    outward, cone_offsets = np.repeat(signs > 0, counts), offsets_of(counts)[offsets]
    row_offsets = offsets_of(count_cone_rows(topology)[cells])
    rows = row_indices(row_offsets)
    slots = concat_ranges(CONES_PER_ROW * row_offsets[:-1], np.diff(cone_offsets))
    # Fill each row with one vertex of its cell, and then write the real cones over that.
    vertices = start[cone_offsets[rows]].astype(np.int32)
    triangles = np.repeat(vertices, 3 * CONES_PER_ROW).reshape(-1, 3)
    triangles[slots, 0] = n_points + np.repeat(faces, counts)
    triangles[slots, 1] = np.where(outward, start, end)
    triangles[slots, 2] = np.where(outward, end, start)
    return triangles.reshape(-1, CONES_PER_ROW, 3), rows


def integrate_cells(
    integrand: Callable[[T, Float[Array, "points 3"], Float[Array, " points"]], Array],
    cones: Cones,
    anchors: Float[Array, "anchors 3"],
    centres: Float[Array, "cells 3"],
    data: T,
    degree: int,
) -> Float[Array, "cells ..."]:
    """Integrate over each cell, by a rule that is exact up to ``degree``.

    ``integrand(data of one cell, offsets from its centre, weights)`` must return the weighted sum
    over the quadrature points of one row of cones. The rows of each cell are then added up.
    """
    points, weights = simplex_rule(3, degree)

    def kernel(triangles: Float[Array, "width 3 3"], cell: tuple[Array, T]) -> Array:
        """Integrate over the cones of one row. ``cell`` is their cell's centre and its data."""
        corners = triangles - cell[0]
        volumes = (corners[:, 0] * jnp.cross(corners[:, 1], corners[:, 2])).sum(axis=1) / 6
        offsets = sum(points[:, 1 + i, None] * corners[:, None, i] for i in range(3))
        offsets = jax.lax.optimization_barrier(jnp.reshape(offsets, (-1, 3)))
        return integrand(cell[1], offsets, (volumes[:, None] * weights).ravel())

    return over_tiles(
        jax.vmap(kernel),
        cones.extent.tiles(CONES_PER_ROW * len(weights) * FLOATS_PER_POINT),
        Gather(anchors, cones.sampled_triangles),
        Gather((centres, data), replace_padding(cones.cells)),
        into=Scatter(len(centres), cones.cells),
    )
