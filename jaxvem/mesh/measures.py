"""This module computes the volumes, areas, normals and centroids that a ``Mesh`` exposes.

Traced points go through loops over tiles, so their derivatives compile nothing for a new mesh.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.arrays.linalg import safe_divisor
from jaxvem.arrays.ragged import Indices, row_indices, successors
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.caching import CachedKernel
from jaxvem.compilation.tiles import map_rows
from jaxvem.mesh.geometry import CellGeometry, FaceGeometry, Points
from jaxvem.mesh.topology import Topology

ROWS_PER_TILE = 2048
# For the diameters: the multiple to which vertex counts are padded, and the smaller tile size.
CELL_WIDTH, CELLS_PER_TILE = 32, 32

Rows = Float[Array, "rows ..."]


class Measures(NamedTuple):
    """This tuple holds the values behind the properties of ``Mesh`` that have the same names."""

    volume: Float[AnyArray, ""]
    cell_volumes: Float[AnyArray, " cells"]
    cell_centroids: Float[AnyArray, "cells 3"]
    face_areas: Float[AnyArray, " faces"]
    face_normals: Float[AnyArray, "faces 3"]
    face_centroids: Float[AnyArray, "faces 3"]

    @classmethod
    def of(cls, faces: FaceGeometry, cells: CellGeometry) -> "Measures":
        """Collect the measures from the geometry of the faces and cells."""
        centroids = faces.origins + faces.centres
        return cls(cells.volumes.sum(), *cells, faces.areas, faces.normals, centroids)


def traced_measures(points: Points, topology: Topology) -> Measures:
    """Compute the measures of a mesh with traced points, by the formulas of ``geometry``.

    The triangles of each face are summed first, and then the cones of each cell.
    """
    (offsets, vertices), cell_faces = topology.loops, topology.cell_faces
    faces, cells = np.arange(topology.n_faces), np.arange(topology.n_cells)
    face, cell = row_indices(offsets), row_indices(topology.cell_offsets)
    corners = np.stack([vertices[offsets[face]], vertices, vertices[successors(offsets)]], axis=1)
    sums = _map_sum(_triangles, points, corners, face, np.arange(len(face)) == offsets[face])
    cone_data, (areas, normals, face_centroids) = _map_sum(_faces, sums, faces, faces)
    pairs = np.stack([cell_faces[topology.cell_offsets[cell]], cell_faces], axis=1)
    is_first = np.arange(len(cell)) == topology.cell_offsets[cell]
    sums = _map_sum(_cones, cone_data, pairs, cell, (topology.cell_signs, is_first))
    volumes, centroids = _map_sum(_cells, sums, cells, cells)
    volume = _map_sum(_identity, volumes, cells, 0 * cells)[0]
    return Measures(volume, volumes, centroids, areas, normals, face_centroids)


def traced_diameters(points: Points, topology: Topology) -> Float[Array, " cells"]:
    """Return the largest distance between two vertices of each cell, for traced points."""
    vertices, cells = topology.cell_vertices, np.arange(topology.n_cells)
    columns = np.arange(CELL_WIDTH * -(-vertices.counts.max() // CELL_WIDTH))
    table = vertices.values[vertices.offsets[:-1, None] + columns % vertices.counts[:, None]]
    return map_rows(_diameters, CELLS_PER_TILE, points, table, None, None, (len(cells), cells))


def _map_sum(
    kernel: CachedKernel, values: Any, sources: np.ndarray, targets: Indices, data: Any = None
) -> Any:
    """Apply a kernel to each row of ``values[sources]``, and add its results at the row's target.

    The targets ascend from 0 without gaps.

    ``data`` holds any further arrays for the kernel, each with one row for each source.
    """
    into = int(targets[-1]) + 1, targets
    return map_rows(kernel, ROWS_PER_TILE, values, sources, data, None, into)


@CachedKernel
def _triangles(corners: Float[Array, "rows 3 3"], is_first: Rows, _: None) -> tuple[Rows, ...]:
    """Return each triangle's terms in its face's origin, vector area and first moment of area.

    The origin is the face's first vertex. Only the first triangle contributes it, so that the sum
    over the face is that vertex.

    With a and b the other two corners relative to the origin, the vector area is A = a × b / 2, and
    the moment is the matrix A ⊗ (a + b) / 3.
    """
    origin, start, end = corners[:, 0], corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    vectors = jnp.cross(start, end) / 2
    return is_first[:, None] * origin, vectors, vectors[:, :, None] * (start + end)[:, None] / 3


@CachedKernel
def _faces(sums: tuple[Rows, ...], *_: None) -> tuple[tuple[Rows, ...], tuple[Rows, ...]]:
    """Return the data that ``_cones`` needs, and then each face's area, normal and centroid.

    ``sums`` holds the sums of the results of ``_triangles``. With A the vector area, n its
    direction and M the moment, the centroid lies at nᵀ M / |A| from the origin.
    """
    origins, vectors, moments = sums
    areas = jnp.linalg.norm(vectors, axis=1)
    normals = vectors / safe_divisor(areas)[:, None]
    centres = (normals[:, :, None] * moments).sum(axis=1) / safe_divisor(areas)[:, None]
    return (origins, centres, vectors), (areas, normals, origins + centres)


@CachedKernel
def _cones(faces: tuple[Rows, ...], data: tuple[Rows, Rows], _: None) -> tuple[Rows, ...]:
    """Return each cone's terms in its cell's apex, volume and first moment of volume.

    Each row holds two faces: the cell's first face, which gives the apex, and the base of the cone.

    ``faces`` holds their origins, their centroids relative to those, and their vector areas A.
    ``data`` holds a sign that is +1 if the base's A points out of the cell, and a flag on each
    cell's first row. With c the base's centroid relative to the apex, the volume is
    V = sign c·A / 3, and the moment is ¾ V c.
    """
    (origins, centres, vectors), (signs, is_first) = faces, data
    bases = origins[:, 1] - origins[:, 0] + centres[:, 1]
    cones = signs * (bases * vectors[:, 1]).sum(axis=1) / 3
    return is_first[:, None] * origins[:, 0], cones, 0.75 * cones[:, None] * bases


@CachedKernel
def _cells(sums: tuple[Rows, ...], *_: None) -> tuple[Rows, Rows]:
    """Return each cell's volume and centroid, from the sums over its cones."""
    apexes, volumes, moments = sums
    return volumes, apexes + moments / safe_divisor(volumes)[:, None]


@CachedKernel
def _identity(values: Rows, *_: None) -> Rows:
    """Return the rows unchanged, so that ``_map_sum`` only adds them up."""
    return values


@CachedKernel
def _diameters(corners: Float[Array, "rows width 3"], *_: None) -> Float[Array, " rows"]:
    """Return the largest distance between two points of each row."""
    return jnp.sqrt(((corners[:, None] - corners[:, :, None]) ** 2).sum(axis=3).max(axis=(1, 2)))
