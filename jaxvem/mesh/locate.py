"""This module finds the cell that contains a point, by winding numbers, for cells of any shape."""

from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Indices, Ragged, row_indices, successors
from jaxvem.arrays.types import AnyArray
from jaxvem.mesh.checks import POINT_ULPS
from jaxvem.mesh.geometry import HostPoints, Points, as_floats, dot, radius, row_maxima, row_sums
from jaxvem.mesh.topology import Topology
from jaxvem.runtime.memo import memoise
from jaxvem.tracing.tracers import namespace

FACE_TOLERANCE = 1e-10  # a point this close to a face, relative to the mesh's radius, lies on it
# The numbers of points and of point-cell pairs that are tested at once, which bound the memory.
POINT_BATCH, PAIR_BATCH = 4096, 1024


class MeshLike(Protocol):
    """This protocol lists the geometry of a ``Mesh``, for modules that ``Mesh`` itself imports."""

    @property
    def points(self) -> Points: ...
    @property
    def topology(self) -> Topology: ...
    @property
    def warp_tolerance(self) -> float: ...
    @property
    def cell_volumes(self) -> Float[AnyArray, " cells"]: ...
    @property
    def cell_centroids(self) -> Float[AnyArray, "cells 3"]: ...
    @property
    def face_areas(self) -> Float[AnyArray, " faces"]: ...
    @property
    def face_normals(self) -> Float[AnyArray, "faces 3"]: ...
    @property
    def face_centroids(self) -> Float[AnyArray, "faces 3"]: ...


def _spatial_index(mesh: MeshLike) -> "_SpatialIndex":
    """Return the mesh's spatial index, which is built on first use and then cached."""
    return memoise(mesh, "spatial_index", lambda: _SpatialIndex(mesh))


def contains(mesh: MeshLike, cells: Indices, points: HostPoints) -> Bool[np.ndarray, " n"]:
    """Flag each point that lies in its entry of ``cells``, or on that cell's surface."""
    return _spatial_index(mesh).contains(cells, points)


def locate(mesh: MeshLike, points: ArrayLike) -> Int[np.ndarray, " n"]:
    """Find the cell that contains each point.

    Args:
        mesh: A mesh with concrete points.
        points: The coordinates, of shape (n, 3).

    Returns:
        The index of each point's cell, or -1 for a point outside the mesh. A point on a face gets
        one of the cells of that face.

    Example:
        >>> locate(cube_mesh(1), [(0.5, 0.5, 0.5), (2, 0, 0)])
        array([ 0, -1])
    """
    x = np.asarray(points, dtype=np.float64)
    if x.ndim != 2 or x.shape[1] != 3:
        raise ValueError(f"The points must have shape (n, 3), not {x.shape}.")
    cells = np.full(len(x), -1)
    corners, margin = as_floats(mesh.points), 2 * _face_tolerance(mesh)
    inside = (x >= corners.min(axis=0) - margin) & (x <= corners.max(axis=0) + margin)
    candidates = np.flatnonzero(inside.all(axis=1))
    for begin in range(0, len(candidates), POINT_BATCH):
        batch = candidates[begin : begin + POINT_BATCH]
        cells[batch] = _spatial_index(mesh).find(x[batch])
    return cells


def locate_traced(mesh: MeshLike, points: Float[AnyArray, "n 3"]) -> Int[jax.Array, " n"]:
    """Find the cell that contains each point, in pure JAX, for use under a transformation.

    Unlike ``locate``, this tests every cell for every point. It has no derivative.

    Args:
        mesh: A mesh, whose points may be traced.
        points: The coordinates, of shape (n, 3), which may be traced.

    Returns:
        The index of each point's cell, or -1 for a point outside the mesh.
    """
    mesh = jax.tree.map(lambda leaf: jax.lax.stop_gradient(jnp.asarray(leaf)), mesh)
    topology, tolerance = mesh.topology, _face_tolerance(mesh)
    normals = jnp.asarray(mesh.face_normals)
    corners = jnp.asarray(mesh.points)[topology.face_vertices]

    def locate_point(x: Float[jax.Array, "3"]) -> Int[jax.Array, ""]:
        """Return the first cell that encloses this point, or -1 if none does."""
        angles, touches = _solid_angles(corners - x, topology.face_offsets, normals, tolerance)
        faces, signs = topology.cell_faces, topology.cell_signs
        inside = _encloses(angles[faces] * signs, touches[faces], topology.cell_offsets)
        return jnp.where(inside.any(), inside.argmax(), -1)

    return jax.lax.map(locate_point, jax.lax.stop_gradient(jnp.asarray(points, corners.dtype)))


def _face_tolerance(mesh: MeshLike) -> Float[AnyArray, ""]:
    """Return the distance within which a point counts as lying on a face."""
    points = as_floats(mesh.points)
    round_off = POINT_ULPS * np.finfo(points.dtype).eps * abs(points).max()
    return (FACE_TOLERANCE + 2 * mesh.warp_tolerance) * radius(points) + round_off


def _solid_angles(
    a: Points, offsets: Indices, normals: Float[AnyArray, "faces 3"], tolerance: Float[AnyArray, ""]
) -> tuple[AnyArray, AnyArray]:
    """Return each face's signed solid angle from the origin, and whether it touches the origin.

    ``a`` holds the corners of all the faces, relative to the query point, and ``offsets`` delimits
    the faces.

    Let an edge run from a to b, in a plane with the normal n at the distance h from the origin. Up
    to the side of the plane that the origin is on, it adds the angle Ω with
    tan(Ω / 2) = (a × b)·n / (|a| |b| + a·b + h (|a| + |b|)).
    """
    xp = namespace(a, normals)
    face, following = row_indices(offsets), successors(offsets)
    b, length = a[following], xp.sqrt(dot(a, a))
    heights = dot(a[offsets[:-1]], normals)
    # Van Oosterom and Strackee's formula, on the triangles that join each edge to the foot of the
    # perpendicular. Unlike a fan from a vertex, it holds in the plane of a non-convex face too.
    cosines = length * length[following] + dot(a, b)
    cosines = cosines + abs(heights)[face] * (length + length[following])
    angles = 2 * row_sums(xp.arctan2(dot(xp.cross(a, b), normals[face]), cosines), offsets)
    edge = b - a
    squares = dot(edge, edge)  # zero for a tiny edge seen from very far
    nearest = a + xp.clip(-dot(a, edge) / xp.where(squares > 0, squares, 1), 0, 1)[:, None] * edge
    on_edge = -row_maxima(-dot(nearest, nearest), offsets) <= (2 * tolerance) ** 2
    return xp.sign(heights) * angles, on_edge | ((abs(heights) <= tolerance) & (angles > np.pi))


def _encloses(angles: AnyArray, touches: AnyArray, offsets: Indices) -> Bool[AnyArray, " cells"]:
    """Flag the cells that contain the query point, given the solid angles of their half-faces.

    The angles sum to 4π from inside a cell and cancel from outside. A point that touches a face
    counts as inside.
    """
    touched = row_maxima(touches.astype(np.int32), offsets) > 0
    return touched | (row_sums(angles, offsets) > 2 * np.pi)


class _SpatialIndex:
    """This class holds k-d trees over the centroids and the bounding boxes of a mesh's cells."""

    def __init__(self, mesh: MeshLike) -> None:
        self.topology, self.points = mesh.topology, as_floats(mesh.points)
        self.normals, self.tolerance = np.asarray(mesh.face_normals), _face_tolerance(mesh)
        offsets, vertices = self.topology.cell_vertices
        self.lower = -row_maxima(-self.points[vertices], offsets) - 2 * self.tolerance
        self.upper = row_maxima(self.points[vertices], offsets) + 2 * self.tolerance
        self.centroids = KDTree(mesh.cell_centroids)
        # Group the bounding boxes by their extents, in factors of 4, and scale each group's tree to
        # its boxes. One search radius for all would take in thousands of small or thin cells.
        centres, halves = (self.upper + self.lower) / 2, (self.upper - self.lower) / 2
        levels = np.floor(np.log2(halves.max(axis=0) / halves) / 2).astype(np.int64)
        kinds = np.unique(levels, axis=0, return_inverse=True)[1].ravel()
        self.groups = []
        for kind in np.unique(kinds):
            cells = np.flatnonzero(kinds == kind)
            unit = halves[cells].max(axis=0)
            self.groups.append((cells, unit, KDTree(centres[cells] / unit)))

    def find(self, x: HostPoints) -> Indices:
        """Return the cell of each point, or -1.

        The cell with the nearest centroid is tried first, and then every cell whose bounding box
        contains the point.
        """
        nearest = self.centroids.query(x)[1]
        found = np.where(self.contains(nearest, x), nearest, -1)
        for cells, unit, tree in self.groups:
            rest = np.flatnonzero(found < 0)
            if not len(rest):
                break
            # In these units no box reaches further than 1 from its centre. The rest is a margin.
            pairs = KDTree(x[rest] / unit).sparse_distance_matrix(
                tree, 1.001, p=np.inf, output_type="ndarray"
            )
            queries, candidates = rest[pairs["i"]], cells[pairs["j"]]
            inside = self.contains(candidates, x[queries])
            found[queries[inside]] = candidates[inside]
        return found

    def contains(self, cells: Indices, x: HostPoints) -> Bool[np.ndarray, " n"]:
        """Flag each point that lies in its entry of ``cells``, testing the bounding box first."""
        topology = self.topology
        inside = ((x >= self.lower[cells]) & (x <= self.upper[cells])).all(axis=1)
        in_box = np.flatnonzero(inside)
        for begin in range(0, len(in_box), PAIR_BATCH):
            rows = in_box[begin : begin + PAIR_BATCH]
            offsets, faces = Ragged(topology.cell_offsets, topology.cell_faces).take(cells[rows])
            signs = Ragged(topology.cell_offsets, topology.cell_signs).take(cells[rows]).values
            loops = topology.loops.take(faces)
            corners = self.points[loops.values] - x[rows[row_indices(loops.offsets[offsets])]]
            normals = self.normals[faces]
            angles, touches = _solid_angles(corners, loops.offsets, normals, self.tolerance)
            inside[rows] = _encloses(angles * signs, touches, offsets)
        return inside
