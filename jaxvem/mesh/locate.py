"""Which cell holds a point: by winding number, so that cells may have any shape."""

from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Indices, Ragged, owners, successors
from jaxvem.arrays.types import AnyArray
from jaxvem.mesh.checks import POINT_ULPS
from jaxvem.mesh.geometry import Points, as_floats, dot, radius, row_maxima, row_sums
from jaxvem.mesh.topology import Topology
from jaxvem.runtime.memo import memoised
from jaxvem.tracing.tracers import namespace

REACH = 1e-10  # a point this close to a face, relative to the mesh's radius, lies on it
# Points, and pairs of a point and a cell, that are tested at once. They bound the memory.
POINT_BATCH, PAIR_BATCH = 4096, 1024


class Cells(Protocol):
    """What a search needs of a ``Mesh``, whose own methods search too."""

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


def _search(mesh: Cells) -> "_Search":
    return memoised(mesh, "search", lambda: _Search(mesh))


def contains(
    mesh: Cells, cells: Indices, points: Float[np.ndarray, "n 3"]
) -> Bool[np.ndarray, " n"]:
    """Whether each of these cells holds its point."""
    found = np.full(len(points), -1)
    _search(mesh).test(points, np.arange(len(points)), cells, found)
    return found >= 0


def locate(mesh: Cells, points: ArrayLike) -> Int[np.ndarray, " n"]:
    """The cell of each of the (n, 3) points, or -1 outside. Faces belong to their cells."""
    x = np.asarray(points, dtype=np.float64)
    if x.ndim != 2 or x.shape[1] != 3:
        raise ValueError(f"The points must have shape (n, 3), not {x.shape}.")
    cells = np.full(len(x), -1)
    corners, margin = as_floats(mesh.points), 2 * _reach(mesh)
    inside = (x >= corners.min(axis=0) - margin) & (x <= corners.max(axis=0) + margin)
    candidates = np.flatnonzero(inside.all(axis=1))
    for begin in range(0, len(candidates), POINT_BATCH):
        batch = candidates[begin : begin + POINT_BATCH]
        cells[batch] = _search(mesh).find(x[batch])
    return cells


def locate_traced(mesh: Cells, points: Float[AnyArray, "n 3"]) -> Int[jax.Array, " n"]:
    """``locate`` in pure JAX. It tests every cell for every point, and has no derivative."""
    mesh = jax.tree.map(lambda leaf: jax.lax.stop_gradient(jnp.asarray(leaf)), mesh)
    topology, normals, reach = mesh.topology, jnp.asarray(mesh.face_normals), _reach(mesh)
    corners = jnp.asarray(mesh.points)[topology.face_vertices]

    def one(x: Float[jax.Array, "3"]) -> Int[jax.Array, ""]:
        angles, touches = _view(corners - x, topology.face_offsets, normals, reach)
        sides = topology.cell_faces
        holds = _holds(angles[sides] * topology.cell_signs, touches[sides], topology.cell_offsets)
        return jnp.where(holds.any(), holds.argmax(), -1)

    return jax.lax.map(one, jax.lax.stop_gradient(jnp.asarray(points, dtype=corners.dtype)))


def _reach(mesh: Cells) -> Float[AnyArray, ""]:
    """The distance within which a point lies on a face."""
    points = as_floats(mesh.points)
    round_off = POINT_ULPS * np.finfo(points.dtype).eps * abs(points).max()
    return (REACH + 2 * mesh.warp_tolerance) * radius(points) + round_off


def _view(
    a: Float[AnyArray, "corners 3"],
    offsets: Indices,
    normals: Float[AnyArray, "faces 3"],
    reach: Float[AnyArray, ""],
) -> tuple[AnyArray, AnyArray]:
    """The signed solid angle of each face from the origin, and whether it touches the origin."""
    xp = namespace(a, normals)
    face, following = owners(offsets), successors(offsets)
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
    on_edge = -row_maxima(-dot(nearest, nearest), offsets) <= (2 * reach) ** 2
    return xp.sign(heights) * angles, on_edge | ((abs(heights) <= reach) & (angles > np.pi))


def _holds(angles: AnyArray, touches: AnyArray, offsets: Indices) -> Bool[AnyArray, " cells"]:
    """Seen from inside a cell its faces fill the whole sphere, 4π; from outside they cancel."""
    touched = row_maxima(touches.astype(np.int32), offsets) > 0
    return touched | (row_sums(angles, offsets) > 2 * np.pi)


class _Search:
    """Trees over the cells of one mesh."""

    def __init__(self, mesh: Cells) -> None:
        self.topology, self.points = mesh.topology, as_floats(mesh.points)
        self.normals, self.reach = np.asarray(mesh.face_normals), _reach(mesh)
        offsets, vertices = self.topology.cell_vertices
        self.lower = -row_maxima(-self.points[vertices], offsets) - 2 * self.reach
        self.upper = row_maxima(self.points[vertices], offsets) + 2 * self.reach
        self.centroids = KDTree(mesh.cell_centroids)
        # One tree for each size and shape of bounding box, in units of that box: a search radius
        # fit for the largest cell would take in thousands of small or thin ones.
        centres, halves = (self.upper + self.lower) / 2, (self.upper - self.lower) / 2
        levels = np.floor(np.log2(halves.max(axis=0) / halves) / 2).astype(np.int64)
        kinds = np.unique(levels, axis=0, return_inverse=True)[1].ravel()
        self.groups = []
        for kind in np.unique(kinds):
            cells = np.flatnonzero(kinds == kind)
            unit = halves[cells].max(axis=0)
            self.groups.append((cells, unit, KDTree(centres[cells] / unit)))

    def find(self, x: Float[np.ndarray, "n 3"]) -> Indices:
        """Try the nearest centroid, and then every cell whose bounding box holds the point."""
        found = np.full(len(x), -1)
        self.test(x, np.arange(len(x)), self.centroids.query(x)[1], found)
        for cells, unit, tree in self.groups:
            rest = np.flatnonzero(found < 0)
            if not len(rest):
                break
            pairs = KDTree(x[rest] / unit).sparse_distance_matrix(
                tree, 1.001, p=np.inf, output_type="ndarray"
            )
            self.test(x, rest[pairs["i"]], cells[pairs["j"]], found)
        return found

    def test(self, x: np.ndarray, queries: Indices, cells: Indices, found: Indices) -> None:
        """Record in ``found`` the pairs of a query and a cell in which the cell holds the point."""
        topology = self.topology
        boxed = ((x[queries] >= self.lower[cells]) & (x[queries] <= self.upper[cells])).all(axis=1)
        queries, cells = queries[boxed], cells[boxed]
        for begin in range(0, len(cells), PAIR_BATCH):
            query, cell = queries[begin : begin + PAIR_BATCH], cells[begin : begin + PAIR_BATCH]
            offsets, faces = Ragged(topology.cell_offsets, topology.cell_faces).take(cell)
            signs = Ragged(topology.cell_offsets, topology.cell_signs).take(cell).values
            loops = topology.loops.take(faces)
            corners = self.points[loops.values] - x[query[owners(loops.offsets[offsets])]]
            angles, touches = _view(corners, loops.offsets, self.normals[faces], self.reach)
            holds = _holds(angles * signs, touches, offsets)
            found[query[holds]] = cell[holds]
