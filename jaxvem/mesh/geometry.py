"""This module computes areas, volumes and centroids, in NumPy or, for traced points, in JAX.

Every measure is signed and taken about a vertex of its own face or cell, so non-convex shapes need
no special case and the distance from the origin costs no accuracy.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, row_indices, successors
from jaxvem.arrays.types import AnyArray
from jaxvem.mesh.topology import Topology
from jaxvem.tracing.tracers import is_traced, namespace

Points = Float[AnyArray, "points 3"]
HostPoints = Float[np.ndarray, "points 3"]
FaceFlags = Bool[np.ndarray, " faces"]
FaceCells = Int[np.ndarray, "faces 2"]  # the two cells of each face; the second is -1 on a boundary
SameArray = TypeVar("SameArray", bound=AnyArray)  # the result is NumPy's if the input is

# Each cell's vertex count is padded to a multiple of this, so that the cells form few groups.
VERTEX_PADDING = 8
# The number of vertex pairs that are compared at once: few enough to stay in the CPU cache.
CHORD_BATCH = 100_000


def as_floats(values: object) -> Any:
    """Return a float64 NumPy array, or a JAX array if anything in ``values`` is traced."""
    if is_traced(values):
        return values
    try:
        return np.asarray(values, dtype=np.float64)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(values)


def row_sums(values: SameArray, offsets: Indices) -> SameArray:
    """Return the sum of each non-empty row ``values[offsets[i]:offsets[i + 1]]``."""
    if is_traced(values):
        return jax.ops.segment_sum(values, row_indices(offsets), len(offsets) - 1, True)  # type: ignore[return-value]
    return np.add.reduceat(values, offsets[:-1], axis=0)  # type: ignore[return-value]


def row_maxima(values: SameArray, offsets: Indices) -> SameArray:
    """Return the maximum of each non-empty row ``values[offsets[i]:offsets[i + 1]]``."""
    if is_traced(values):
        return jax.ops.segment_max(values, row_indices(offsets), len(offsets) - 1, True)  # type: ignore[return-value]
    return np.maximum.reduceat(values, offsets[:-1], axis=0)  # type: ignore[return-value]


def row_minima(values: SameArray, offsets: Indices) -> SameArray:
    """Return the minimum of each non-empty row ``values[offsets[i]:offsets[i + 1]]``."""
    return -row_maxima(-values, offsets)  # type: ignore[return-value]


def dot(a: SameArray, b: AnyArray) -> SameArray:
    """Return the dot products of two arrays of vectors along their last axis."""
    if is_traced(a, b):
        return (a * b).sum(axis=-1)  # type: ignore[return-value]
    return np.einsum("...i,...i->...", a, b)


class FaceGeometry(NamedTuple):
    """This tuple holds the position, orientation, size and non-planarity of each face."""

    origins: Float[AnyArray, "faces 3"]  # the first vertex of each face
    centres: Float[AnyArray, "faces 3"]  # the centroid, relative to the first vertex
    normals: Float[AnyArray, "faces 3"]
    areas: Float[AnyArray, " faces"]
    sizes: Float[AnyArray, " faces"]  # the largest distance from the first vertex to another
    warps: Float[AnyArray, " faces"]  # the largest distance of a vertex from the face's plane


class CellGeometry(NamedTuple):
    """This tuple holds the signed volume and the centroid of each cell."""

    volumes: Float[AnyArray, " cells"]
    centroids: Float[AnyArray, "cells 3"]


def face_geometry(points: Points, loops: Ragged) -> FaceGeometry:
    """Compute the geometry of each face, as a fan of signed triangles about its first vertex.

    With a and b the ends of an edge relative to that vertex, the edge's triangle has the vector
    area a × b / 2 and the centroid (a + b) / 3.
    """
    xp = namespace(points)
    face, following = row_indices(loops.offsets), successors(loops.offsets)
    origins = points[loops.values[loops.offsets[:-1]]]
    start = points[loops.values] - origins[face]
    end = start[following]
    triangles = xp.cross(start, end) / 2
    vector_areas = row_sums(triangles, loops.offsets)
    areas = xp.sqrt(dot(vector_areas, vector_areas))
    divisor = xp.where(areas > 0, areas, 1)[:, None]
    normals = vector_areas / divisor
    normal = normals[face]
    centres = row_sums(dot(triangles, normal)[:, None] * (start + end), loops.offsets) / divisor / 3
    sizes = xp.sqrt(row_maxima(dot(start, start), loops.offsets))
    heights = dot(start, normal) - dot(centres, normals)[face]
    warps = row_maxima(abs(heights), loops.offsets)
    return FaceGeometry(origins, centres, normals, areas, sizes, warps)


def cell_geometry(faces: FaceGeometry, topology: Topology, cell_signs: Indices) -> CellGeometry:
    """Compute each cell's volume and centroid, as a sum of signed cones over its faces.

    The apex is a vertex of the cell. A face with the area A, the outward normal n and the centroid
    c, relative to the apex, gives a cone of volume A (c · n) / 3. ``cell_signs`` is +1 for each
    half-face whose normal is taken as outward, and -1 for the others.
    """
    xp = namespace(faces.areas)
    cell_offsets, cell_faces = topology.cell_offsets, topology.cell_faces
    apexes = faces.origins[cell_faces[cell_offsets[:-1]]]
    bases = (
        faces.origins[cell_faces] - apexes[row_indices(cell_offsets)] + faces.centres[cell_faces]
    )
    cones = cell_signs * faces.areas[cell_faces] * dot(bases, faces.normals[cell_faces]) / 3
    volumes = row_sums(cones, cell_offsets)
    # A cone's centroid is three quarters of the way to that of its base.
    moments = row_sums(0.75 * cones[:, None] * bases, cell_offsets)
    return CellGeometry(volumes, apexes + moments / xp.where(volumes != 0, volumes, 1)[:, None])


def compute_geometry(points: Points, topology: Topology) -> tuple[FaceGeometry, CellGeometry]:
    """Compute the geometry of all the faces and cells of a mesh."""
    faces = face_geometry(points, topology.loops)
    return faces, cell_geometry(faces, topology, topology.cell_signs)


def cell_diameters(points: HostPoints, topology: Topology) -> Float[np.ndarray, " cells"]:
    """Return the largest distance between two vertices of each cell."""
    vertices = topology.cell_vertices
    counts = vertices.counts
    widths = -(-counts // VERTEX_PADDING) * VERTEX_PADDING  # the counts, rounded up
    squares = np.empty(topology.n_cells)
    for width in np.unique(widths):
        group = np.flatnonzero(widths == width)
        first, second = np.triu_indices(width, 1)
        step = max(1, CHORD_BATCH // len(first))
        for begin in range(0, len(group), step):
            cells = group[begin : begin + step]
            columns = np.arange(width) % counts[cells, None]  # pad by repeating vertices
            corners = points[vertices.values[vertices.offsets[cells, None] + columns]]
            chords = corners[:, first] - corners[:, second]
            squares[cells] = dot(chords, chords).max(axis=1)
    return np.sqrt(squares)


def radius(points: Points) -> Float[AnyArray, ""]:
    """Return the root mean square distance of the points from their mean.

    It serves as the length scale of a mesh, because no rigid motion changes it.
    """
    spread = points - points.mean(axis=0)
    return dot(spread, spread).mean() ** 0.5


def cell_aspect_ratios(points: HostPoints, topology: Topology) -> Float[np.ndarray, " cells"]:
    """Return each cell's length divided by its thickness, along its principal axes.

    The ratio is sqrt(λ_max / λ_min), for the eigenvalues λ of the covariance of the cell's
    vertices.
    """
    offsets, vertices = topology.cell_vertices
    corners, cells = points[vertices], row_indices(offsets)
    corners -= (row_sums(corners, offsets) / np.diff(offsets)[:, None])[cells]
    spread = np.stack([row_sums(corners * corners[:, i, None], offsets) for i in range(3)], axis=1)
    smallest, _, largest = np.linalg.eigvalsh(np.nan_to_num(spread)).T
    return np.sqrt(largest / np.maximum(smallest, np.finfo(float).eps * largest + 1e-300))
