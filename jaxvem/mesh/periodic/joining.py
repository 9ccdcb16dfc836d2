"""Making the faces of two boundaries match, and pairing them as *twins*."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Indices, Ragged, distinct, first_equal, joined, mirrored, spans
from jaxvem.mesh.geometry import FaceGeometry, face_geometry
from jaxvem.mesh.loops import GENERIC, EdgePoints, Faces, with_edge_points
from jaxvem.mesh.periodic.overlay import Overlay, overlay
from jaxvem.mesh.periodic.subdivision import are_fan_centres, replaced_faces
from jaxvem.mesh.steps import DerivationStep, Images, Kept, Meetings

# Twin points that differ by more than this share of the translation are made to agree.
ROUND_OFF = 1e-12


class Join(NamedTuple):
    first: int  # the labels of the two sides
    second: int
    shift: Float[np.ndarray, "3"]  # from the first to the second

    @property
    def labels(self) -> list[int]:
        return [self.first, self.second]


class _Matches(NamedTuple):
    twins: Int[np.ndarray, "pairs 2"]
    rest: tuple[Indices, Indices]  # the other faces of each side
    points: Int[np.ndarray, "points 2"]  # the pairs that coincide


@dataclass
class Joiner:
    """A mesh whose faces' origins are their labels. Only one join ever sees it change."""

    points: Float[np.ndarray, "points 3"]
    faces: Faces
    tolerance: float  # within which points coincide
    steps: list[DerivationStep] = field(default_factory=list)

    def twins(self, joins: list[Join]) -> Int[np.ndarray, "pairs 2"]:
        """Flat sides are refined until they match. Faces that still have no twin are left out.

        The second of each pair gets the first one's loop, backwards from the same corner.
        """
        for join in joins:
            self._imprint(join)
        for join in joins:
            self._snap(join)
        self._drop_unused_points()
        pairs, (offsets, values) = [np.zeros((0, 2), dtype=np.int64)], self.faces.loops
        values = values.copy()
        for join in joins:
            matches, images = self._matches(join), np.arange(len(self.points))
            images[matches.points[:, 0]] = matches.points[:, 1]
            first = Ragged(offsets, values).take(matches.twins[:, 0])
            corners = spans(offsets[matches.twins[:, 1]], first.counts)
            values[corners] = images[first.values[mirrored(first.offsets)]]
            pairs.append(matches.twins)
        self.faces = self.faces._replace(loops=Ragged(offsets, values))
        return np.concatenate(pairs)

    def copy_subdivision(self, join: Join) -> None:
        """Give the second side the first one's faces, if only their subdivision differs."""
        _, rest, coinciding = self._matches(join)
        if not (len(rest[0]) and len(rest[1])):
            return
        first, second = sides = [self.faces.loops.take(side) for side in rest]
        extra = [np.setdiff1d(side.values, coinciding[:, i]) for i, side in enumerate(sides)]
        if not are_fan_centres(self.points, Ragged.join(sides), joined(extra), self.tolerance):
            return
        images = np.full(len(self.points), -1)
        images[coinciding[:, 0]] = coinciding[:, 1]
        images[extra[0]] = len(self.points) + np.arange(len(extra[0]))
        new = Ragged(first.offsets, images[first.values[mirrored(first.offsets)]])
        if (parents := replaced_faces(second, self.faces.cells[rest[1], 0], new)) is None:
            return
        if len(extra[0]):
            self._take(Images(extra[0], np.tile(join.shift, (len(extra[0]), 1))))
        others = self.faces.where(~np.isin(np.arange(len(self.faces.cells)), rest[1]))
        self.faces = Faces.join(others, self.faces.divided(new, rest[1][parents]))

    def _take(self, step: DerivationStep) -> Indices:
        """The numbers of its new points."""
        count = len(self.points)
        self.steps.append(step)
        self.points = np.asarray(step.take(self.points, ()).points)
        return np.arange(count, len(self.points))

    def _renumber(self, numbers: Indices) -> None:
        offsets, values = self.faces.loops
        self.faces = self.faces._replace(loops=Ragged(offsets, numbers[values]))

    def _drop_unused_points(self) -> None:
        used = np.bincount(self.faces.loops.values, minlength=len(self.points)) > 0
        if not used.all():
            self._take(Kept(np.flatnonzero(used)))
            self._renumber(np.cumsum(used) - 1)

    def _matches(self, join: Join) -> _Matches:
        sides = [np.flatnonzero(self.faces.origins == label) for label in join.labels]
        first, second = (self.faces.loops.take(side) for side in sides)
        here, there = distinct(first.values), distinct(second.values)
        distances, nearest = KDTree(self.points[here]).query(self.points[there] - join.shift)
        close = np.argsort(distances)[: (distances <= self.tolerance).sum()]
        close = close[np.unique(nearest[close], return_index=True)[1]]  # the nearest, if several
        points = np.column_stack([here[nearest[close]], there[close]])
        aliases = np.arange(len(self.points))
        aliases[points[:, 1]] = points[:, 0]
        equal = first_equal(Ragged.join([first, Ragged(second.offsets, aliases[second.values])]))
        equal = equal[first.n_rows :]
        found = equal < first.n_rows
        twins = np.column_stack([sides[0][equal[found]], sides[1][found]])
        return _Matches(twins, (np.setdiff1d(sides[0], twins), sides[1][~found]), points)

    def _snap(self, join: Join) -> None:
        """Rounded coordinates leave twins slightly different, which would let fluid leak."""
        sources, images = self._matches(join).points.T
        gaps = self.points[images] - self.points[sources] - join.shift
        if abs(gaps).max(initial=0) > ROUND_OFF * abs(self.points).max():
            numbers = np.arange(len(self.points))
            numbers[images] = self._take(Images(sources, np.tile(join.shift, (len(sources), 1))))
            self._renumber(numbers)

    def _imprint(self, join: Join) -> None:
        """Cut the faces without a twin into the parts that the two sides have in common."""
        _, rest, coinciding = self._matches(join)
        if not (len(rest[0]) and len(rest[1])):
            return
        first, second = (self.faces.loops.take(side) for side in rest)
        # A *node* is a place in the plane, with a point on each side or -1.
        nodes = _nodes(first, second, coinciding)
        places = np.where(nodes[:, :1] >= 0, *(self.points[nodes.T] - [[[0] * 3], [join.shift]]))
        if (plane := _in_plane(places, face_geometry(self.points, first), self.tolerance)) is None:
            return
        second = second.reverse(rest[1] >= 0)
        meshes = [_by_node(*pair) for pair in zip((first, second), nodes.T, strict=True)]
        result = overlay(plane, (meshes[0], meshes[1]), self.tolerance)
        self._splice(result, self._completed(nodes, result, join), rest)

    def _completed(
        self, nodes: Int[np.ndarray, "nodes 2"], result: Overlay, join: Join
    ) -> Int[np.ndarray, "more_nodes 2"]:
        """With the new nodes, and a point on each side for every node."""
        first, second = result.meetings
        new = self._take(Meetings(nodes[first, 0], nodes[second, 1], join.shift))
        nodes = np.r_[nodes, np.column_stack([new, np.full(len(new), -1)])]
        rows, sides = np.nonzero(nodes < 0)
        shifts = (2 * sides - 1)[:, None] * join.shift
        nodes[rows, sides] = self._take(Images(nodes[rows, 1 - sides], shifts))
        return nodes

    def _splice(
        self, result: Overlay, nodes: Int[np.ndarray, "nodes 2"], old: tuple[Indices, Indices]
    ) -> None:
        """Replace the old faces, and put the new points into the edges of the faces beside them."""
        others = self.faces.where(~np.isin(np.arange(len(self.faces.cells)), np.r_[old]))
        parts = []
        for side, (points, new, parents) in enumerate(
            zip(nodes.T, result.on_edges, result.parents, strict=True)
        ):
            new = EdgePoints(points[new.points], points[new.edges], new.shares)
            others = others._replace(loops=with_edge_points(others.loops, new))
            loops = result.loops.take(np.flatnonzero(parents >= 0))
            loops = Ragged(loops.offsets, points[loops.values])
            loops = loops.reverse(np.full(loops.n_rows, side == 1))
            parts.append(self.faces.divided(loops, old[side][parents[parents >= 0]]))
        self.faces = Faces.join(others, *parts)


def _nodes(
    first: Ragged, second: Ragged, coinciding: Int[np.ndarray, "points 2"]
) -> Int[np.ndarray, "nodes 2"]:
    here, there = np.setdiff1d(first.values, coinciding), np.setdiff1d(second.values, coinciding)
    used = np.isin(coinciding[:, 0], first.values) | np.isin(coinciding[:, 1], second.values)
    alone = np.column_stack([here, 0 * here - 1]), np.column_stack([0 * there - 1, there])
    return np.concatenate([coinciding[used], *alone])


def _by_node(loops: Ragged, points: Indices) -> Ragged:
    order = np.argsort(points)
    return Ragged(loops.offsets, order[np.searchsorted(points[order], loops.values)])


def _in_plane(
    places: Float[np.ndarray, "nodes 3"], faces: FaceGeometry, tolerance: float
) -> np.ndarray | None:
    """As complex numbers, in which the faces run anticlockwise; None if they are not in a plane."""
    offsets = places - places.mean(axis=0)
    normal = np.linalg.svd(offsets, full_matrices=False)[2][-1]
    normal *= np.sign(faces.areas @ faces.normals @ normal)
    if abs(offsets @ normal).max() > tolerance or (faces.normals @ normal <= 0).any():
        return None
    across = np.cross(normal, GENERIC)
    return offsets @ (across + 1j * np.cross(normal, across)) / np.linalg.norm(across)
