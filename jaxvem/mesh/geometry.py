"""Areas, volumes and centroids: in NumPy for concrete points, in JAX for traced ones.

Every measure is signed and taken about a vertex of its own face or cell, so non-convex shapes
need no special case and the distance from the origin costs no accuracy.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import Indices, Ragged, owners, successors
from jaxvem.arrays.types import AnyArray
from jaxvem.mesh.topology import Topology
from jaxvem.tracing.tracers import is_traced, namespace

Points = Float[AnyArray, "points 3"]
SameArray = TypeVar("SameArray", bound=AnyArray)  # NumPy's in, NumPy's out

# Cells are padded to a multiple of this many vertices, so that they form few groups.
VERTEX_PADDING = 8
# Pairs of vertices that the host compares at once, which stay in its cache.
CHORD_BATCH = 100_000


def as_floats(values: object) -> Any:
    """A traced array if anything in ``values`` is traced, else float64 on the host."""
    if is_traced(values):
        return values
    try:
        return np.asarray(values, dtype=np.float64)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(values)


def row_sums(values: SameArray, offsets: Indices) -> SameArray:
    if is_traced(values):
        return jax.ops.segment_sum(values, owners(offsets), len(offsets) - 1, True)  # type: ignore[return-value]
    return np.add.reduceat(values, offsets[:-1], axis=0)  # type: ignore[return-value]


def row_maxima(values: SameArray, offsets: Indices) -> SameArray:
    if is_traced(values):
        return jax.ops.segment_max(values, owners(offsets), len(offsets) - 1, True)  # type: ignore[return-value]
    return np.maximum.reduceat(values, offsets[:-1], axis=0)  # type: ignore[return-value]


def dot(a: SameArray, b: AnyArray) -> SameArray:
    if is_traced(a, b):
        return (a * b).sum(axis=-1)  # type: ignore[return-value]
    return np.einsum("...i,...i->...", a, b)


class FaceGeometry(NamedTuple):
    origins: Float[AnyArray, "faces 3"]  # the first vertex
    centres: Float[AnyArray, "faces 3"]  # the centroid, from the origin
    normals: Float[AnyArray, "faces 3"]
    areas: Float[AnyArray, " faces"]
    sizes: Float[AnyArray, " faces"]  # between half the diameter and the diameter
    warps: Float[AnyArray, " faces"]  # the largest distance of a vertex from the face's plane


class CellGeometry(NamedTuple):
    volumes: Float[AnyArray, " cells"]
    centroids: Float[AnyArray, "cells 3"]


def face_geometry(points: Points, loops: Ragged) -> FaceGeometry:
    """Each face is a fan of signed triangles about its first vertex."""
    xp = namespace(points)
    face, following = owners(loops.offsets), successors(loops.offsets)
    origins = points[loops.values[loops.offsets[:-1]]]
    start = points[loops.values] - origins[face]
    end = start[following]
    triangles = xp.cross(start, end) / 2
    vectors = row_sums(triangles, loops.offsets)
    areas = xp.sqrt(dot(vectors, vectors))
    divisor = xp.where(areas > 0, areas, 1)[:, None]
    normals = vectors / divisor
    normal = normals[face]
    centres = row_sums(dot(triangles, normal)[:, None] * (start + end), loops.offsets) / divisor / 3
    sizes = xp.sqrt(row_maxima(dot(start, start), loops.offsets))
    heights = dot(start, normal) - dot(centres, normals)[face]
    return FaceGeometry(
        origins, centres, normals, areas, sizes, row_maxima(abs(heights), loops.offsets)
    )


def cell_geometry(
    faces: FaceGeometry, cell_offsets: Indices, cell_faces: Indices, cell_signs: Indices
) -> CellGeometry:
    """Each cell is a sum of signed cones, from one of its vertices to each of its faces."""
    xp = namespace(faces.areas)
    apexes = faces.origins[cell_faces[cell_offsets[:-1]]]
    bases = faces.origins[cell_faces] - apexes[owners(cell_offsets)] + faces.centres[cell_faces]
    cones = cell_signs * faces.areas[cell_faces] * dot(bases, faces.normals[cell_faces]) / 3
    volumes = row_sums(cones, cell_offsets)
    # A cone's centroid is three quarters of the way to that of its base.
    moments = row_sums(0.75 * cones[:, None] * bases, cell_offsets)
    return CellGeometry(volumes, apexes + moments / xp.where(volumes != 0, volumes, 1)[:, None])


def measure(points: Points, topology: Topology) -> tuple[FaceGeometry, CellGeometry]:
    faces = face_geometry(points, topology.loops)
    sides = topology.cell_offsets, topology.cell_faces, topology.cell_signs
    return faces, cell_geometry(faces, *sides)


def cell_diameters(
    points: Float[np.ndarray, "points 3"], topology: Topology
) -> Float[np.ndarray, " cells"]:
    """Return the largest distance between two vertices of each cell."""
    vertices = topology.cell_vertices
    counts = vertices.counts
    widths = -(-counts // VERTEX_PADDING) * VERTEX_PADDING
    order, squares = [], []
    for width in np.unique(widths):
        group = np.flatnonzero(widths == width)
        first, second = np.triu_indices(width, 1)
        step = max(1, CHORD_BATCH // len(first))
        for begin in range(0, len(group), step):
            cells = group[begin : begin + step]
            columns = np.arange(width) % counts[cells, None]
            corners = points[vertices.values[vertices.offsets[cells, None] + columns]]
            chords = corners[:, first] - corners[:, second]
            order.append(cells)
            squares.append(dot(chords, chords).max(axis=1))
    return np.sqrt(np.concatenate(squares))[np.argsort(np.concatenate(order))]


def radius(points: Points) -> Float[AnyArray, ""]:
    """The root mean square distance from the mean point: a length that no rigid motion changes."""
    spread = points - points.mean(axis=0)
    return dot(spread, spread).mean() ** 0.5


def cell_aspect_ratios(
    points: Float[np.ndarray, "points 3"], topology: Topology
) -> Float[np.ndarray, " cells"]:
    """Each cell's length over its thickness, along the principal axes of its vertices."""
    offsets, vertices = topology.cell_vertices
    corners, cells = points[vertices], owners(offsets)
    corners -= (row_sums(corners, offsets) / np.diff(offsets)[:, None])[cells]
    spread = np.stack([row_sums(corners * corners[:, i, None], offsets) for i in range(3)], axis=1)
    least, _, greatest = np.linalg.eigvalsh(np.nan_to_num(spread)).T
    return np.sqrt(greatest / np.maximum(least, np.finfo(float).eps * greatest + 1e-300))
