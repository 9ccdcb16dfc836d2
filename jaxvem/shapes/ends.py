"""This module finds and extrudes the flat ends of a closed surface, such as a vessel's outlets.

A cut rounds off any edge that lies within one smooth part of a shape. To keep an end's rim sharp,
the end is extruded into a *stub*. A plane, which is a separate part, then cuts the stub off again,
but only within a ball that contains no other surface beyond that plane.

It runs on the host, in NumPy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Indices, group_by_key, label_components
from jaxvem.shapes.triangles import Corners, Points, Triangles, open_edges

InsideTest = Callable[[Points], Bool[np.ndarray, " n"]]

MIN_RIM_ANGLE = np.radians(45)  # the angle by which the surface must turn at the rim of an end
FLATNESS = 1e-3  # how far an end's vertices may be from its plane, relative to its radius
MIN_AREA_FRACTION = 1e-4  # the smallest area of an end, relative to the whole surface's
# STUB_LENGTHS, in radii of the end, are tried in turn until the stub's ball is clear. The ball is
# CLEARANCE times as large as it needs to be to contain the stub.
STUB_LENGTHS, CLEARANCE = (2.0, 1.0, 0.5), 1.15


class End(NamedTuple):
    """An end is a planar set of triangles, which lies within a disc of this centre and radius."""

    triangles: Indices
    centre: Float[np.ndarray, "3"]
    normal: Float[np.ndarray, "3"]  # the outward unit normal
    radius: float
    length: float = 0.0  # the length of the stub

    @property
    def ball_radius(self) -> float:
        """Return the radius of the ball about the centre in which the stub is cut off."""
        return CLEARANCE * float(np.hypot(self.radius, self.length))

    def heights(self, x: Float[np.ndarray, "*n 3"]) -> Float[np.ndarray, "*n"]:
        """Return the signed distance of each point from the end's plane."""
        return (x - self.centre) @ self.normal


def _list_edges(triangles: Triangles) -> Int[np.ndarray, "3*triangles 3"]:
    """Return three rows for each triangle: an edge's two vertices, ascending, and the third one."""
    return np.sort(triangles)[:, [[0, 1, 2], [0, 2, 1], [1, 2, 0]]].reshape(-1, 3)


def _label_smooth_components(points: Points, triangles: Triangles) -> Indices:
    """Label each triangle with its component, where only edges that are not sharp connect them."""
    edges = _list_edges(triangles)
    order = np.argsort(keys := edges[:, 0] * len(points) + edges[:, 1])
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    first, second = order[shared], order[shared + 1]
    directions = points[edges[first, 1]] - points[edges[first, 0]]
    # These normals are opposite if the two triangles are coplanar, whatever their orientation.
    one = np.cross(directions, points[edges[first, 2]] - points[edges[first, 0]])
    other = np.cross(directions, points[edges[second, 2]] - points[edges[second, 0]])
    sizes = np.linalg.norm(one, axis=1) * np.linalg.norm(other, axis=1)
    smooth = -(one * other).sum(axis=1) > np.cos(MIN_RIM_ANGLE) * sizes
    return label_components(len(triangles), first[smooth] // 3, second[smooth] // 3)


def _find_flat_components(points: Points, triangles: Triangles, inside: InsideTest) -> list[End]:
    """Return the smooth components of the surface that are planar and not negligibly small."""
    corners, labels, found = points[triangles], _label_smooth_components(points, triangles), []
    areas = np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)), axis=1)
    (large,) = np.nonzero(np.bincount(labels, areas)[labels] > MIN_AREA_FRACTION * areas.sum())
    for _, rows in group_by_key(labels[large]):
        vertices = points[np.unique(triangles[members := large[rows]])]
        offsets = vertices - (centre := vertices.mean(axis=0))
        normal = np.linalg.eigh(offsets.T @ offsets)[1][:, 0]  # of the least-squares plane
        radius = float(np.linalg.norm(offsets, axis=1).max())
        if abs(offsets @ normal).max() < FLATNESS * radius:
            # Orient the normal by testing a point just off the centroid of the largest triangle.
            centroid = corners[members[areas[members].argmax()]].mean(axis=0)
            inward = inside(centroid[None] + 3 * FLATNESS * radius * normal)[0]
            found.append(End(members, centre, -normal if inward else normal, radius))
    return found


def find_flat_ends(
    points: Points, triangles: Triangles, samples: KDTree, inside: InsideTest
) -> list[End]:
    """Return the planar components that touch no other, and that have room for a stub.

    ``samples`` holds points spread over the surface, and ``inside`` tests whether points are in it.
    """
    candidates, ends = _find_flat_components(points, triangles, inside), list[End]()
    uses = np.zeros(len(points), dtype=np.int64)  # the number of candidates at each vertex
    for candidate in candidates:
        uses[np.unique(triangles[candidate.triangles])] += 1
    for isolated in (one for one in candidates if uses[triangles[one.triangles]].max() == 1):
        stubs = (isolated._replace(length=factor * isolated.radius) for factor in STUB_LENGTHS)
        if end := next((stub for stub in stubs if _has_room(stub, samples, ends)), None):
            # Rounding can tilt a sliver out of its component, so take every triangle in the disc.
            in_disc = abs(end.heights(points)) < FLATNESS * end.radius
            in_disc &= np.linalg.norm(points - end.centre, axis=1) < (1 + FLATNESS) * end.radius
            ends.append(end._replace(triangles=np.flatnonzero(in_disc[triangles].all(axis=1))))
    return ends


def _has_room(end: End, samples: KDTree, others: list[End]) -> bool:
    """Return whether the end's ball is empty beyond its plane, and its stub avoids the others."""
    near = samples.data[samples.query_ball_point(end.centre, end.ball_radius)]
    is_obstructed = (end.heights(near) > FLATNESS * end.radius).any()
    return not is_obstructed and not any(_stubs_may_meet(end, other) for other in others)


def _stubs_may_meet(one: End, other: End) -> bool:
    """Return whether the bounding spheres of the two ends' stubs overlap."""
    first, second = (end.centre + end.length / 2 * end.normal for end in (one, other))
    radii = sum(np.hypot(end.radius, end.length / 2) for end in (one, other))
    return bool(np.linalg.norm(first - second) < radii)


def extrude_ends(points: Points, triangles: Triangles, ends: list[End]) -> tuple[Corners, Indices]:
    """Move each end outwards by its stub's length, and join it to its old rim with new triangles.

    Return the corners of all the triangles, and the original triangle that each comes from.
    """
    corners, walls, parents = points[triangles], [], [np.arange(len(triangles))]
    for end in ends:
        shift = end.length * end.normal
        corners[end.triangles] += shift
        a, b = points[open_edges(triangles[end.triangles])].swapaxes(0, 1)
        walls += [np.stack([a, b, b + shift], axis=1), np.stack([a, b + shift, a + shift], axis=1)]
        parents.append(np.full(2 * len(a), end.triangles[0]))
    return np.concatenate([corners, *walls]), np.concatenate(parents)
