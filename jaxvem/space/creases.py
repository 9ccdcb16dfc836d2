"""This module finds the sharp edges of a mesh's boundary. It runs on the host, in NumPy.

The angle between two faces does not tell. A cut closes each cell with a *cap*: a fan of triangles
whose centre is raised, so that a slender triangle may be steep on a smooth wall. So a cap counts as
one *facet*, as does every other face. Coplanar neighbouring facets form a *panel*.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array

from jaxvem.arrays.ragged import Indices, Ragged, label_components, row_indices, successors
from jaxvem.mesh.geometry import HostPoints, dot, face_geometry, row_maxima
from jaxvem.mesh.topology import Topology

Flags = Bool[np.ndarray, " _"]

COPLANAR = 1e-4  # the greatest angle between coplanar faces, which allows for rounded coordinates
# Facets that meet at a greater angle form a crease. A chamfer has 45°, and a pipe of ten sides 36°.
CREASE = np.radians(40)
# A wide panel is a plane that is meant, so a smaller angle is a crease at its border.
PLANE_CREASE = np.radians(5)
# But one of at most this many facets may be a refined facet of a curved wall, and has this angle.
SMALL_PANEL, REFINED_CREASE = 24, np.radians(25)
# A fan that rises by more than this fraction of its rim's radius is a corner. A cube's has 0.7.
STEEPEST_CAP = 0.5
# The normal of a cap is unreliable if a neighbour is this many times as wide.
SLENDER = 3


class Boundary(NamedTuple):
    """This class holds the boundary faces as a surface, and where that surface is smooth.

    A *corner* is an entry of ``loops.values``, and also stands for the edge that starts there.
    """

    loops: Ragged  # the points of each boundary face
    smooth_edges: Indices  # for each edge that is no crease, the corners of its two faces
    facets: Indices  # the facet of each face
    on_surface: Bool[np.ndarray, " points"]  # whether the mesher put the point on the true wall


class _Faces(NamedTuple):
    """This class holds the boundary faces' geometry, and the two faces at each of their edges."""

    loops: Ragged
    vectors: Float[np.ndarray, "faces 3"]  # the area times the normal
    corners: Indices  # the two corners of each edge
    pairs: Indices  # their faces
    is_flat: Bool[np.ndarray, " pairs"]  # whether the two faces are coplanar


def smooth_boundary(points: HostPoints, topology: Topology) -> Boundary:
    """Find the smooth edges of the boundary. An edge on a periodic side counts as a crease."""
    loops = topology.loops.take(topology.boundary_faces)
    geometry, corners = face_geometry(points, loops), _paired_corners(topology)
    pairs = row_indices(loops.offsets)[corners]
    normals = np.asarray(geometry.normals)
    vectors, angles = np.asarray(geometry.areas)[:, None] * normals, _angles(normals, pairs)
    faces = _Faces(loops, vectors, corners, pairs, angles < COPLANAR)
    is_shared = np.zeros(topology.n_points, bool)  # whether a point belongs to several cells
    is_shared[topology.loops.take(np.flatnonzero(topology.face_cells[:, 1] >= 0)).values] = True
    facets = _caps(points, faces, is_shared)
    in_cap = facets[pairs[:, 0]] == facets[pairs[:, 1]]
    is_raised = np.bincount(facets[pairs[:, 0]], in_cap & ~faces.is_flat, facets.max() + 1) > 0
    in_panel = in_cap | (faces.is_flat & ~is_raised[facets[pairs]].any(axis=1))
    panels = label_components(len(facets), *pairs[in_panel].T)
    normals = _facet_normals(points, faces, facets, is_raised)[facets]
    limits = _crease_angles(faces, facets, panels, _bends_twice(points, faces, panels))
    is_smooth = np.minimum(angles, _angles(normals, pairs)) <= limits
    is_smooth &= ~np.isin(topology.boundary_faces, topology.periodic_faces)[pairs].any(axis=1)
    on_surface = _on_surface(faces, is_smooth, facets, is_raised, is_shared)
    boundary = Boundary(loops, corners[is_smooth], facets, on_surface)
    return _join_refined_facets(boundary, panels, pairs[is_smooth & ~in_panel])


def _on_surface(
    faces: _Faces, is_smooth: Flags, facets: Indices, is_raised: Flags, is_shared: Flags
) -> Bool[np.ndarray, " points"]:
    """Flag the points that lie on the true wall, which are those where cells or caps meet.

    The exception is where a later cut has sliced through caps, and left points on their edges.
    """
    loops, count = faces.loops, len(is_shared)
    owners = row_indices(loops.offsets)
    n_caps = incidence(loops.values, facets[owners], (count, len(is_raised))) @ is_raised
    walls = label_components(loops.n_rows, *faces.pairs[is_smooth].T)
    has_caps = np.bincount(walls, is_raised[facets]) > 0
    rims = faces.corners[~is_smooth].ravel()
    is_sliced = np.bincount(loops.values[rims], has_caps[walls[owners[rims]]], count) > 0
    return (n_caps > 1) | (is_shared & ~(is_sliced & (n_caps == 0)))


def _join_refined_facets(boundary: Boundary, panels: Indices, bends: Indices) -> Boundary:
    """Make one facet of each small panel on a curved wall, which refinement has divided.

    The points that it gained lie on the old facet, and not on the true wall. They touch at most
    two panels. ``bends`` holds the two faces of each smooth edge between panels.
    """
    loops, facets, count = boundary.loops, boundary.facets, panels.max() + 1
    sizes = incidence(panels, facets, (count, len(facets))).sum(axis=1)
    is_bent = np.bincount(panels[bends].ravel(), minlength=count) > 0
    is_refined = is_bent & (sizes > 1) & (sizes <= SMALL_PANEL)
    corner_panels = np.repeat(panels, loops.counts)
    touched = incidence(loops.values, corner_panels, (len(boundary.on_surface), count))
    on_surface = np.where(touched @ is_refined > 0, touched.sum(axis=1) > 2, boundary.on_surface)
    facets = np.where(is_refined[panels], len(facets) + panels, facets)
    facets = np.unique(facets, return_inverse=True)[1]
    return boundary._replace(facets=facets, on_surface=on_surface)


def _paired_corners(topology: Topology) -> Indices:
    """Return the two corners of each edge that belongs to exactly two boundary faces."""
    edges = Ragged(topology.face_offsets, topology.face_edges).take(topology.boundary_faces).values
    order = np.argsort(edges, kind="stable")
    return order[np.bincount(edges)[edges[order]] == 2].reshape(-1, 2)


def _angles(normals: Float[np.ndarray, "faces 3"], pairs: Indices) -> Float[np.ndarray, " pairs"]:
    """Return the angle between the two normals of each pair."""
    first, second = normals[pairs.T]
    return np.arctan2(np.linalg.norm(np.cross(first, second), axis=1), dot(first, second))


def sum_rows(values: Float[np.ndarray, "n 3"], labels: Indices, count: int) -> np.ndarray:
    """Return ``count`` rows, of which row i is the sum of the vectors with the label i."""
    return np.column_stack([np.bincount(labels, column, count) for column in values.T])


def incidence(rows: Indices, columns: Indices, shape: tuple[int, int]) -> csr_array:
    """Return the sparse matrix that has a 1 at each of these entries, which may repeat."""
    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape).astype(float)


def _caps(points: HostPoints, faces: _Faces, is_shared: Bool[np.ndarray, " points"]) -> Indices:
    """Label the faces so that the triangles of a cap share a label.

    A cap's centre belongs to one cell, and only to triangles. So may a true corner, but that is
    steep, or its triangles continue in the same planes beyond the rim.
    """
    loops, count = faces.loops, len(points)
    vertices, owners = loops.values, row_indices(loops.offsets)
    following, continues = successors(loops.offsets), np.zeros(len(vertices), bool)
    continues[faces.corners[faces.is_flat]] = True
    is_centre = ~is_shared & (np.bincount(vertices, loops.counts[owners] != 3, count) == 0)
    is_centre &= np.bincount(vertices, ~continues[following], count) > 0  # the opposite edges
    spokes = points[vertices] - points[vertices[following]]
    normals = _unit(sum_rows(faces.vectors[owners], vertices, count))[vertices]
    heights = np.bincount(vertices, dot(spokes, normals), count)
    radii = np.zeros(count)
    np.maximum.at(radii, vertices, np.linalg.norm(np.cross(spokes, normals), axis=1))
    is_centre &= abs(heights) < STEEPEST_CAP * radii * np.bincount(vertices, minlength=count)
    # A cut numbers the centres after the rims, on which a merged cell may have points of its own.
    last = row_maxima(np.where(is_centre[vertices], vertices, -1), loops.offsets)
    is_centre[vertices[vertices != last[owners]]] = False
    # The graph links each face to its centre, and the points are numbered after the faces.
    links = owners[is_centre[vertices]], loops.n_rows + vertices[is_centre[vertices]]
    labels = label_components(loops.n_rows + count, *links)
    return np.unique(labels[: loops.n_rows], return_inverse=True)[1]


def _unit(vectors: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 3"]:
    """Normalise the vectors that are not zero."""
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(np.finfo(float).tiny)


def _facet_normals(
    points: HostPoints, faces: _Faces, facets: Indices, is_raised: Bool[np.ndarray, " facets"]
) -> Float[np.ndarray, "facets 3"]:
    """Return the normal of each facet. A slender cap takes that of a wider neighbouring cap.

    The points of a slender rim lie nearly on one curve, so their plane may have any tilt.
    """
    loops, count = faces.loops, len(is_raised)
    vectors = sum_rows(faces.vectors, facets, count)
    edges = np.diff(points[loops.edges()], axis=1)[:, 0]
    lengths = np.zeros(count)
    np.maximum.at(lengths, facets, row_maxima(np.linalg.norm(edges, axis=1), loops.offsets))
    normals, widths = _unit(vectors), np.linalg.norm(vectors, axis=1) / lengths
    pairs = facets[np.r_[faces.pairs, faces.pairs[:, ::-1]]]
    own, other = pairs[is_raised[pairs].all(axis=1)].T
    # Of neighbours on the two sides of a crease, this prefers that on the cap's own side.
    scores = widths[other] * (1 + dot(normals[own], normals[other])) / 2
    order = np.argsort(scores)
    order = order[scores[order] > SLENDER * widths[own[order]]]
    sources = np.arange(count)
    sources[own[order]] = other[order]  # the last assignment, which is the best, holds
    return normals[sources]


def _bends_twice(points: HostPoints, faces: _Faces, panels: Indices) -> Bool[np.ndarray, " panels"]:
    """Flag the panels from which two others bend slightly in the same sense, as on a curved wall.

    A ramp between two floors has one convex and one concave edge.
    """
    count, corner_panels = panels.max() + 1, np.repeat(panels, faces.loops.counts)
    normals = _unit(sum_rows(faces.vectors, panels, count))
    centres = sum_rows(points[faces.loops.values], corner_panels, count)
    centres /= np.bincount(corner_panels)[:, None]
    at_points = incidence(corner_panels, faces.loops.values, (count, len(points)))
    pairs = np.column_stack((at_points @ at_points.T).nonzero())
    own, other = pairs[(pairs[:, 0] != pairs[:, 1]) & (_angles(normals, pairs) <= CREASE)].T
    is_convex = dot(normals[other] - normals[own], centres[other] - centres[own]) > 0
    return np.maximum(np.bincount(own, is_convex, count), np.bincount(own, ~is_convex, count)) >= 2


def _crease_angles(
    faces: _Faces, facets: Indices, panels: Indices, bends_twice: Bool[np.ndarray, " panels"]
) -> Float[np.ndarray, " pairs"]:
    """Return the angle above which each edge is a crease.

    A panel is wide at an edge if it has a face that does not touch the panel beyond that edge. The
    long strips of an extruded pipe are not wide.
    """
    loops, count = faces.loops, panels.max() + 1
    owners, n_points = row_indices(loops.offsets), loops.values.max() + 1
    at_points = incidence(facets[owners], loops.values, (facets.max() + 1, n_points))
    touches = at_points @ incidence(loops.values, panels[owners], (n_points, count)) > 0
    members = incidence(panels, facets, (count, facets.max() + 1))
    sizes, own, other = members.sum(axis=1), panels[faces.pairs], panels[faces.pairs[:, ::-1]]
    touching = (members @ touches)[own.ravel(), other.ravel()].reshape(own.shape)
    narrower = np.where(bends_twice & (sizes <= SMALL_PANEL), REFINED_CREASE, PLANE_CREASE)[own]
    return np.where(touching < sizes[own], narrower, CREASE).min(axis=1)
