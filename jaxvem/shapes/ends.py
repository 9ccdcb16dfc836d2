"""The flat ends of a closed surface, such as a vessel's inlets and outlets. Host work.

A cut rounds off any edge within one smooth part. So each end is drawn out into a stub, which a
plane then cuts off again within a ball that holds nothing else.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Indices, components, grouped
from jaxvem.shapes.triangles import Corners, Points

Triangles = Int[np.ndarray, "triangles 3"]
Inside = Callable[[Points], Bool[np.ndarray, " n"]]

SHARP = np.radians(45)  # the least turn of the surface at an end's rim
FLATNESS = 1e-3  # of an end's radius
LEAST_AREA = 1e-4  # of an end, as a share of the surface's
# A stub is the longest of these, in radii, whose ball is free. The ball is this much larger.
STUB_LENGTHS, CLEARANCE = (2.0, 1.0, 0.5), 1.15


class End(NamedTuple):
    triangles: Indices
    centre: Float[np.ndarray, "3"]
    normal: Float[np.ndarray, "3"]  # outwards
    radius: float
    length: float = 0.0  # of its stub

    @property
    def reach(self) -> float:
        """The radius of its ball."""
        return CLEARANCE * float(np.hypot(self.radius, self.length))

    def heights(self, x: Float[np.ndarray, "*n 3"]) -> Float[np.ndarray, "*n"]:
        return (x - self.centre) @ self.normal


def _edges(triangles: Triangles) -> Int[np.ndarray, "3*triangles 3"]:
    """Each triangle's edges in turn: the lower end, the higher end and the opposite corner."""
    return np.sort(triangles)[:, [[0, 1, 2], [0, 2, 1], [1, 2, 0]]].reshape(-1, 3)


def _smooth_pieces(points: Points, triangles: Triangles) -> Indices:
    """A label for each triangle, which changes only across sharp edges."""
    edges = _edges(triangles)
    order = np.argsort(keys := edges[:, 0] * len(points) + edges[:, 1])
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    first, second = order[shared], order[shared + 1]
    along = points[edges[first, 1]] - points[edges[first, 0]]
    one, other = (
        np.cross(along, points[edges[side, 2]] - points[edges[side, 0]]) for side in (first, second)
    )
    sizes = np.linalg.norm(one, axis=1) * np.linalg.norm(other, axis=1)
    smooth = -(one * other).sum(axis=1) > np.cos(SHARP) * sizes
    return components(len(triangles), first[smooth] // 3, second[smooth] // 3)


def _flat_pieces(points: Points, triangles: Triangles, inside: Inside) -> list[End]:
    corners, pieces, found = points[triangles], _smooth_pieces(points, triangles), []
    areas = np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)), axis=1)
    (large,) = np.nonzero(np.bincount(pieces, areas)[pieces] > LEAST_AREA * areas.sum())
    for _, rows in grouped(pieces[large]):
        own = points[np.unique(triangles[large[rows]])]
        centre = own.mean(axis=0)
        normal = np.linalg.eigh((own - centre).T @ (own - centre))[1][:, 0]
        radius = float(np.linalg.norm(own - centre, axis=1).max())
        if abs((own - centre) @ normal).max() < FLATNESS * radius:
            largest = corners[large[rows][areas[large[rows]].argmax()]].mean(axis=0)
            inward = inside(largest[None] + 3 * FLATNESS * radius * normal)[0]
            found.append(End(large[rows], centre, -normal if inward else normal, radius))
    return found


def flat_ends(points: Points, triangles: Triangles, samples: KDTree, inside: Inside) -> list[End]:
    """The flat pieces that touch no other, and for whose stubs the ``samples`` leave room."""
    pieces, ends = _flat_pieces(points, triangles, inside), list[End]()
    uses = np.zeros(len(points), dtype=np.int64)
    for piece in pieces:
        uses[np.unique(triangles[piece.triangles])] += 1
    for piece in (piece for piece in pieces if uses[triangles[piece.triangles]].max() == 1):
        stubs = (piece._replace(length=share * piece.radius) for share in STUB_LENGTHS)
        if end := next((stub for stub in stubs if _has_room(stub, samples, ends)), None):
            # Rounding can turn a sliver of the end any way, and so set it apart.
            flat = abs(end.heights(points)) < FLATNESS * end.radius
            flat &= np.linalg.norm(points - end.centre, axis=1) < (1 + FLATNESS) * end.radius
            ends.append(end._replace(triangles=np.flatnonzero(flat[triangles].all(axis=1))))
    return ends


def _has_room(end: End, samples: KDTree, others: list[End]) -> bool:
    """Whether its ball holds no surface beyond its plane, and its stub meets no other's."""
    near = samples.data[samples.query_ball_point(end.centre, end.reach)]
    if (end.heights(near) > FLATNESS * end.radius).any():
        return False
    return not any(_may_meet(end, other) for other in others)


def _may_meet(one: End, other: End) -> bool:
    """Whether the balls round the two stubs do."""
    first, second = (end.centre + end.length / 2 * end.normal for end in (one, other))
    reaches = sum(np.hypot(end.radius, end.length / 2) for end in (one, other))
    return bool(np.linalg.norm(first - second) < reaches)


def with_stubs(points: Points, triangles: Triangles, ends: list[End]) -> tuple[Corners, Indices]:
    """The triangles of the surface with its stubs, and the old one that each comes from."""
    corners, sides, parents = points[triangles], [], [np.arange(len(triangles))]
    for end in ends:
        shift = end.length * end.normal
        corners[end.triangles] += shift
        edges, counts = np.unique(
            _edges(triangles[end.triangles])[:, :2], axis=0, return_counts=True
        )
        a, b = points[edges[counts % 2 == 1]].swapaxes(0, 1)
        sides += [np.stack([a, b, b + shift], axis=1), np.stack([a, b + shift, a + shift], axis=1)]
        parents.append(np.full(2 * len(a), end.triangles[0]))
    return np.concatenate([corners, *sides]), np.concatenate(parents)
