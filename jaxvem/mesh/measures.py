"""The measures that a mesh gives its users.

Traced points go through loops over tiles, so their derivatives compile nothing for a new mesh.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays.linalg import nonzero
from jaxvem.arrays.ragged import Indices, owners, successors
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.kept import KeptKernel
from jaxvem.compilation.tiles import map_rows
from jaxvem.mesh.geometry import CellGeometry, FaceGeometry, Points
from jaxvem.mesh.topology import Topology

ROWS_PER_TILE = 2048
# For the diameters, cells are padded to a multiple of this many vertices, and tiles are smaller.
CELL_WIDTH, CELLS_PER_TILE = 32, 32

Rows = Float[Array, "rows ..."]


class Measures(NamedTuple):
    volume: Float[AnyArray, ""]
    cell_volumes: Float[AnyArray, " cells"]
    cell_centroids: Float[AnyArray, "cells 3"]
    face_areas: Float[AnyArray, " faces"]
    face_normals: Float[AnyArray, "faces 3"]
    face_centroids: Float[AnyArray, "faces 3"]

    @classmethod
    def of(cls, faces: FaceGeometry, cells: CellGeometry) -> "Measures":
        centroids = faces.origins + faces.centres
        return cls(cells.volumes.sum(), *cells, faces.areas, faces.normals, centroids)


def traced_measures(points: Points, topology: Topology) -> Measures:
    """Sum the triangles of each face and then the cones of each cell, as ``geometry`` does."""
    (offsets, vertices), sides = topology.loops, topology.cell_faces
    faces, cells = np.arange(topology.n_faces), np.arange(topology.n_cells)
    face, cell = owners(offsets), owners(topology.cell_offsets)
    corners = np.stack([vertices[offsets[face]], vertices, vertices[successors(offsets)]], axis=1)
    sums = _summed(_triangles, points, corners, face, np.arange(len(face)) == offsets[face])
    of_faces, (areas, normals, face_centroids) = _summed(_faces, sums, faces, faces)
    pairs = np.stack([sides[topology.cell_offsets[cell]], sides], axis=1)
    is_first = np.arange(len(cell)) == topology.cell_offsets[cell]
    sums = _summed(_cones, of_faces, pairs, cell, (topology.cell_signs, is_first))
    volumes, centroids = _summed(_cells, sums, cells, cells)
    volume = _summed(_same, volumes, cells, 0 * cells)[0]
    return Measures(volume, volumes, centroids, areas, normals, face_centroids)


def traced_diameters(points: Points, topology: Topology) -> Float[Array, " cells"]:
    vertices, cells = topology.cell_vertices, np.arange(topology.n_cells)
    columns = np.arange(CELL_WIDTH * -(-vertices.counts.max() // CELL_WIDTH))
    table = vertices.values[vertices.offsets[:-1, None] + columns % vertices.counts[:, None]]
    return map_rows(_diameters, CELLS_PER_TILE, points, table, None, None, (len(cells), cells))


def _summed(
    kernel: KeptKernel,
    values: Any,
    sources: Int[np.ndarray, "rows ..."],
    places: Indices,
    data: object = None,
) -> Any:
    """Add each row's results at its place. The places ascend, and leave none out."""
    into = int(places[-1]) + 1, places
    return map_rows(kernel, ROWS_PER_TILE, values, sources, data, None, into)


@KeptKernel
def _triangles(corners: Float[Array, "rows 3 3"], is_first: Rows, _: None) -> tuple[Rows, ...]:
    """Return the terms of a face's origin, of its vector area and of that area's first moment."""
    origin, start, end = corners[:, 0], corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    vectors = jnp.cross(start, end) / 2
    return is_first[:, None] * origin, vectors, vectors[:, :, None] * (start + end)[:, None] / 3


@KeptKernel
def _faces(sums: tuple[Rows, ...], *_: None) -> tuple[tuple[Rows, ...], tuple[Rows, ...]]:
    """Return what the cones need, and then the faces' own measures."""
    origins, vectors, moments = sums
    areas = jnp.linalg.norm(vectors, axis=1)
    normals = vectors / nonzero(areas)[:, None]
    centres = (normals[:, :, None] * moments).sum(axis=1) / nonzero(areas)[:, None]
    return (origins, centres, vectors), (areas, normals, origins + centres)


@KeptKernel
def _cones(faces: tuple[Rows, ...], data: tuple[Rows, Rows], _: None) -> tuple[Rows, ...]:
    """Return the terms of a cell's apex, volume and first moment, for pairs of its faces.

    The first of a pair is the cell's first face, which gives the apex.
    """
    (origins, centres, vectors), (signs, is_first) = faces, data
    bases = origins[:, 1] - origins[:, 0] + centres[:, 1]
    cones = signs * (bases * vectors[:, 1]).sum(axis=1) / 3
    return is_first[:, None] * origins[:, 0], cones, 0.75 * cones[:, None] * bases


@KeptKernel
def _cells(sums: tuple[Rows, ...], *_: None) -> tuple[Rows, Rows]:
    apexes, volumes, moments = sums
    return volumes, apexes + moments / nonzero(volumes)[:, None]


@KeptKernel
def _same(values: Rows, *_: None) -> Rows:
    return values


@KeptKernel
def _diameters(corners: Float[Array, "rows width 3"], *_: None) -> Float[Array, " rows"]:
    return jnp.sqrt(((corners[:, None] - corners[:, :, None]) ** 2).sum(axis=3).max(axis=(1, 2)))
