"""This module triangulates polygons, which may be non-convex, have holes or be slightly warped."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import Delaunay

from jaxvem.arrays.ragged import Indices, Ragged, label_components, row_indices, successors
from jaxvem.errors import MeshError, format_point

Points = Float[np.ndarray, "n 3"]
Edges = Int[np.ndarray, "edges 2"]
Triangles = Int[np.ndarray, "triangles 3"]

# An outline crosses itself if edges are still missing after MAX_BISECTIONS rounds, or once it has
# MAX_GROWTH times its own number of vertices.
MAX_BISECTIONS, MAX_GROWTH = 16, 100
# Vertices are perturbed by this fraction of the shortest edge, as Qhull is slow on cocircular ones.
JITTER = 1e-6


class Triangulation(NamedTuple):
    """A triangulation's points are those of its polygon, followed by any new ones."""

    points: Points
    triangles: Triangles
    edges: Indices  # the polygon's edge that each of the first new points lies on


def edge_keys(edges: Int[np.ndarray, "*n 2"]) -> Int[np.ndarray, "*n"]:
    """Return one integer for each edge, which does not depend on the edge's direction."""
    a, b = edges[..., 0].astype(np.int64), edges[..., 1].astype(np.int64)
    return np.minimum(a, b) << 32 | np.maximum(a, b)


def triangle_edges(triangles: Triangles) -> Edges:
    """Return the directed edges of the triangles. Row 3 t + i leaves corner i of triangle t."""
    return triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def plane_axes(normal: Float[np.ndarray, "3"]) -> Float[np.ndarray, "3 2"]:
    """Return two orthonormal columns that are perpendicular to the normal."""
    return np.linalg.svd(normal[None])[2][1:].T


def encloses(
    outline: Float[np.ndarray, "edges 2 2"], x: Float[np.ndarray, "n 2"]
) -> Bool[np.ndarray, " n"]:
    """Return whether each point of the plane is inside closed loops of edges, by even-odd rule.

    Mending a surface uses this to find a hole whose outline lies inside another's.
    """
    (xa, ya), (xb, yb) = (outline - x[:, None, None]).transpose(2, 3, 0, 1)
    return (((ya > 0) != (yb > 0)) & ((xa * yb > xb * ya) == (yb > 0))).sum(axis=1) % 2 == 1


def triangulate(
    points: Points, edges: Edges, normal: Float[np.ndarray, "3"]
) -> Triangulation | None:
    """Return a conforming Delaunay triangulation of the region that closed loops of edges bound.

    The region is seen along the normal. Any edge that the Delaunay triangulation lacks is bisected,
    until it has them all. The result is None if the loops cross each other in that view.
    """
    axes, n_points, parents = plane_axes(normal), len(points), np.arange(len(edges))
    origin, size, on_edges = points.mean(axis=0), np.ptp(points, axis=0).max(), parents[:0]
    frame = 4.0 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])  # keeps the loops off the hull
    for _ in range(MAX_BISECTIONS):
        flat = (points - origin) @ axes / size
        shortest = np.linalg.norm(flat[edges[:, 0]] - flat[edges[:, 1]], axis=1).min()
        flat += JITTER * shortest * np.random.default_rng(0).random(flat.shape)
        delaunay = Delaunay(np.r_[flat, frame])
        sides = edge_keys(triangle_edges(delaunay.simplices))
        missing = ~np.isin(edge_keys(edges), sides)
        if not missing.any():
            inside = _inner_triangles(delaunay, np.isin(sides, edge_keys(edges)))
            return Triangulation(points, delaunay.simplices[inside].astype(np.int64), on_edges)
        if len(points) > MAX_GROWTH * n_points:
            break
        (a, b), middle = edges[missing].T, len(points) + np.arange(missing.sum())
        points = np.r_[points, (points[a] + points[b]) / 2]
        edges = np.r_[edges[~missing], np.c_[a, middle], np.c_[middle, b]]
        on_edges = np.r_[on_edges, parents[missing]]
        parents = np.r_[parents[~missing], parents[missing], parents[missing]]
    return None


def _inner_triangles(delaunay: Delaunay, is_outline: np.ndarray) -> Bool[np.ndarray, " triangles"]:
    """Return whether an odd number of the flagged sides separate each triangle from the hull."""
    # SciPy lists neighbours by the opposite corner. Reorder them as ``triangle_edges`` does sides.
    n, across = len(delaunay.simplices), delaunay.neighbors[:, [2, 0, 1]].ravel()
    sides = np.flatnonzero(across >= 0)
    sheets = label_two_sides(n, sides // 3, across[sides], is_outline[sides])
    return sheets[0] != sheets[0, np.argmin(across) // 3]


def label_two_sides(
    n: int, first: Indices, second: Indices, swaps: Bool[np.ndarray, " links"]
) -> Int[np.ndarray, "2 n"]:
    """Label the components of a graph's double cover, in which the flagged links change sheets.

    The graph has n nodes, and link i joins ``first[i]`` to ``second[i]``. The cover has two copies
    of each node, one in each row of the result. Two nodes' labels in one row are equal if a path
    with an even number of flagged links joins them.

    This tells which triangles lie inside an outline, and which must be reversed to orient a
    surface.
    """
    rows, columns = np.r_[first, first + n], np.r_[second + n * swaps, second + n * ~swaps]
    return label_components(2 * n, rows, columns).reshape(2, n)


def triangulate_faces(
    points: Points, faces: Ragged
) -> tuple[Float[np.ndarray, "triangles 3 3"], Indices]:
    """Return the corners of the triangles of a file's faces, and the face that each comes from.

    A face becomes a fan about its first vertex, unless that fan would fold over.
    """
    if len(bad := faces.values[(faces.values < 0) | (faces.values >= len(points))]):
        raise MeshError(
            f"A face uses vertex {bad[0] + 1:,}, but there are {len(points):,}. The file is "
            "truncated or damaged: export it again."
        )
    if (faces.counts < 3).any():
        raise MeshError(
            f"Face {faces.counts.argmin() + 1:,} has under 3 vertices. Export it again."
        )
    rows, following = row_indices(faces.offsets), successors(faces.offsets)
    first = faces.offsets[rows]
    entries = np.flatnonzero((np.arange(len(rows)) != first) & (following != first))
    corners = points[faces.values[np.c_[first[entries], entries, following[entries]]]]
    parents = rows[entries]
    areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals = np.column_stack([np.bincount(parents, area, faces.n_rows) for area in areas.T])
    folded = np.unique(parents[(areas * normals[parents]).sum(axis=1) < 0])
    fans = ~np.isin(parents, folded)
    all_corners, all_parents = [corners[fans]], [parents[fans]]
    for face in folded:
        loop = points[faces.values[faces.offsets[face] : faces.offsets[face + 1]]]
        all_corners.append(_triangulate_face(loop, normals[face]))
        all_parents.append(np.full(len(all_corners[-1]), face))
    return np.concatenate(all_corners), np.concatenate(all_parents)


def _triangulate_face(loop: Points, normal: np.ndarray) -> Float[np.ndarray, "triangles 3 3"]:
    """Triangulate a non-convex face, which may reach a hole along an edge that it uses twice."""
    points, index = np.unique(loop, axis=0, return_inverse=True)
    edges = np.c_[index, np.roll(index, -1)]
    _, first, counts = np.unique(edge_keys(edges), return_index=True, return_counts=True)
    edges = edges[first[counts % 2 == 1]]
    if (result := triangulate(points, edges[edges[:, 0] != edges[:, 1]], normal)) is None:
        raise MeshError(
            f"The face around {format_point(loop.mean(axis=0))} crosses itself. Export triangles."
        )
    return result.points[result.triangles]
