"""This module makes the faces of two periodic boundaries match, and pairs them up."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxvem.arrays import ragged
from jaxvem.arrays.ragged import Indices, Ragged
from jaxvem.mesh.geometry import FaceGeometry, face_geometry
from jaxvem.mesh.loops import GENERIC_DIRECTION, EdgePoints, Faces, insert_edge_points
from jaxvem.mesh.periodic.overlay import Overlay, overlay
from jaxvem.mesh.periodic.subdivision import are_fan_centres, match_replacement_faces
from jaxvem.mesh.steps import DerivationStep, Intersections, PeriodicImages, Selection

# Periodic images are snapped together if they disagree by more than this fraction of the largest
# coordinate.
ROUND_OFF = 1e-12

Pairs = Int[np.ndarray, "pairs 2"]  # an index on the first side, and one on the second


class Join(NamedTuple):
    """A join identifies two boundaries of a mesh, its *sides*, which differ by a translation."""

    first: int  # the boundary label of the first side
    second: int  # the boundary label of the second side
    shift: Float[np.ndarray, "3"]  # the translation from the first side to the second

    @property
    def labels(self) -> list[int]:
        """Return the boundary labels of both sides."""
        return [self.first, self.second]


class _Matches(NamedTuple):
    """This class records which faces and points of two sides coincide under their translation."""

    faces: Pairs  # the pairs of faces that coincide
    unmatched: tuple[Indices, Indices]  # the remaining faces of each side
    points: Pairs  # the pairs of points that coincide


@dataclass
class Joiner:
    """This class edits a mesh's points and faces until its periodic sides match.

    It is mutable, and lives only for one operation on a mesh. It records in ``steps`` how to
    recompute the points when the mesh moves.
    """

    points: Float[np.ndarray, "points 3"]
    faces: Faces  # their origins are their boundary labels
    tolerance: float  # the distance within which two points coincide
    steps: list[DerivationStep] = field(default_factory=list)

    def pair_faces(self, joins: list[Join]) -> Pairs:
        """Refine planar sides until their faces match, and return the periodic pairs of faces.

        Faces that still have no partner are left out. The loop of the second face of each pair is
        rewritten as the image of the first's, reversed and starting from the same corner.
        """
        for join in joins:
            self._imprint(join)
        for join in joins:
            self._snap(join)
        self._drop_unused_points()
        pairs, (offsets, values) = [np.zeros((0, 2), dtype=np.int64)], self.faces.loops
        values = values.copy()
        for join in joins:
            matches, images = self._match(join), np.arange(len(self.points))
            images[matches.points[:, 0]] = matches.points[:, 1]
            first = Ragged(offsets, values).take(matches.faces[:, 0])
            corners = ragged.concat_ranges(offsets[matches.faces[:, 1]], first.counts)
            values[corners] = images[first.values[ragged.loop_reversal(first.offsets)]]
            pairs.append(matches.faces)
        self.faces = self.faces._replace(loops=Ragged(offsets, values))
        return np.concatenate(pairs)

    def copy_subdivision(self, join: Join) -> None:
        """Give the second side the first side's faces, if only their subdivision differs.

        The sides may be curved. The only points that they need not share are the centres of fans.
        """
        _, unmatched, coinciding = self._match(join)
        if not (len(unmatched[0]) and len(unmatched[1])):
            return
        first, second = sides = [self.faces.loops.take(side) for side in unmatched]
        extra = [np.setdiff1d(side.values, coinciding[:, i]) for i, side in enumerate(sides)]
        if not are_fan_centres(self.points, Ragged.join(sides), np.hstack(extra), self.tolerance):
            return
        images = np.full(len(self.points), -1)
        images[coinciding[:, 0]] = coinciding[:, 1]
        images[extra[0]] = len(self.points) + np.arange(len(extra[0]))
        new = Ragged(first.offsets, images[first.values[ragged.loop_reversal(first.offsets)]])
        parents = match_replacement_faces(second, self.faces.cells[unmatched[1], 0], new)
        if parents is None:
            return
        if len(extra[0]):
            self._apply(PeriodicImages(extra[0], np.tile(join.shift, (len(extra[0]), 1))))
        others = self.faces.where(~np.isin(np.arange(len(self.faces.cells)), unmatched[1]))
        self.faces = Faces.join(others, self.faces.with_loops(new, unmatched[1][parents]))

    def _apply(self, step: DerivationStep) -> Indices:
        """Apply a derivation step to the points, record it, and return the new points' indices."""
        count = len(self.points)
        self.steps.append(step)
        self.points = np.asarray(step.apply(self.points, ()).points)
        return np.arange(count, len(self.points))

    def _renumber(self, numbers: Indices) -> None:
        """Replace each point index i in the faces by ``numbers[i]``."""
        offsets, values = self.faces.loops
        self.faces = self.faces._replace(loops=Ragged(offsets, numbers[values]))

    def _drop_unused_points(self) -> None:
        """Remove the points that no face uses, and record that as a step."""
        used = np.bincount(self.faces.loops.values, minlength=len(self.points)) > 0
        if not used.all():
            self._apply(Selection(np.flatnonzero(used)))
            self._renumber(np.cumsum(used) - 1)

    def _match(self, join: Join) -> _Matches:
        """Find the points and the faces of the two sides that coincide under the translation."""
        sides = [np.flatnonzero(self.faces.origins == label) for label in join.labels]
        first, second = (self.faces.loops.take(side) for side in sides)
        sources, images = ragged.sorted_unique(first.values), ragged.sorted_unique(second.values)
        distances, nearest = KDTree(self.points[sources]).query(self.points[images] - join.shift)
        close = np.argsort(distances)[: (distances <= self.tolerance).sum()]
        close = close[np.unique(nearest[close], return_index=True)[1]]  # one image for each source
        points = np.column_stack([sources[nearest[close]], images[close]])
        # With each image replaced by its source, two faces that match are the same polygon.
        aliases = np.arange(len(self.points))
        aliases[points[:, 1]] = points[:, 0]
        both = Ragged.join([first, Ragged(second.offsets, aliases[second.values])])
        partners = ragged.match_polygons(both)[first.n_rows :]
        found = partners < first.n_rows
        faces = np.column_stack([sides[0][partners[found]], sides[1][found]])
        return _Matches(faces, (np.setdiff1d(sides[0], faces), sides[1][~found]), points)

    def _snap(self, join: Join) -> None:
        """Replace the second side's points by exact translates of the first side's, if they differ.

        Rounded coordinates leave the two faces of a pair slightly different, so fluid would leak.
        """
        sources, images = self._match(join).points.T
        gaps = self.points[images] - self.points[sources] - join.shift
        if abs(gaps).max(initial=0) > ROUND_OFF * abs(self.points).max():
            numbers = np.arange(len(self.points))
            shifts = np.tile(join.shift, (len(sources), 1))
            numbers[images] = self._apply(PeriodicImages(sources, shifts))
            self._renumber(numbers)

    def _imprint(self, join: Join) -> None:
        """Replace the unmatched faces of both sides by their common refinement, if planar."""
        _, unmatched, coinciding = self._match(join)
        if not (len(unmatched[0]) and len(unmatched[1])):
            return
        first, second = (self.faces.loops.take(side) for side in unmatched)
        nodes = _list_nodes(first, second, coinciding)
        on_first, on_second = self.points[nodes.T]
        positions = np.where(nodes[:, :1] >= 0, on_first, on_second - join.shift)
        plane = _project_to_plane(positions, face_geometry(self.points, first), self.tolerance)
        if plane is None:
            return
        second = second.reverse(np.full(second.n_rows, True))  # its normals oppose the first's
        meshes = _loops_on_nodes(first, nodes[:, 0]), _loops_on_nodes(second, nodes[:, 1])
        result = overlay(plane, meshes, self.tolerance)
        self._splice(result, self._complete_nodes(nodes, result, join), unmatched)

    def _complete_nodes(self, nodes: Pairs, result: Overlay, join: Join) -> Pairs:
        """Append the overlay's new nodes, and create any point that a node lacks on either side."""
        first, second = result.intersections
        new = self._apply(Intersections(nodes[first, 0], nodes[second, 1], join.shift))
        nodes = np.r_[nodes, np.column_stack([new, np.full(len(new), -1)])]
        rows, sides = np.nonzero(nodes < 0)
        shifts = (2 * sides - 1)[:, None] * join.shift
        nodes[rows, sides] = self._apply(PeriodicImages(nodes[rows, 1 - sides], shifts))
        return nodes

    def _splice(self, result: Overlay, nodes: Pairs, old: tuple[Indices, Indices]) -> None:
        """Replace the ``old`` faces of both sides by the faces of their overlay.

        The new points are also inserted into the edges of the adjacent faces.
        """
        others = self.faces.where(~np.isin(np.arange(len(self.faces.cells)), np.r_[old]))
        replacements = []
        for side, points in enumerate(nodes.T):
            (new, edges, fractions), parents = result.on_edges[side], result.parents[side]
            on_edges = EdgePoints(points[new], points[edges], fractions)
            others = others._replace(loops=insert_edge_points(others.loops, on_edges))
            loops = result.loops.select(parents >= 0)
            loops = Ragged(loops.offsets, points[loops.values])
            loops = loops.reverse(np.full(loops.n_rows, side == 1))
            replacements.append(self.faces.with_loops(loops, old[side][parents[parents >= 0]]))
        self.faces = Faces.join(others, *replacements)


def _list_nodes(first: Ragged, second: Ragged, coinciding: Pairs) -> Pairs:
    """Return the nodes of the two sides' loops, given the pairs of points that coincide.

    A *node* is a position in the sides' common plane. Its row holds its point on the first side
    and its point on the second, with -1 where it has none.
    """
    used = np.isin(coinciding[:, 0], first.values) | np.isin(coinciding[:, 1], second.values)
    a, b = np.setdiff1d(first.values, coinciding), np.setdiff1d(second.values, coinciding)
    return np.r_[coinciding[used], np.c_[a, np.full_like(a, -1)], np.c_[np.full_like(b, -1), b]]


def _loops_on_nodes(loops: Ragged, points: Indices) -> Ragged:
    """Rewrite loops of points as loops of nodes, where node i has the point ``points[i]``."""
    order = np.argsort(points)
    return Ragged(loops.offsets, order[np.searchsorted(points[order], loops.values)])


def _project_to_plane(
    positions: Float[np.ndarray, "nodes 3"], faces: FaceGeometry, tolerance: float
) -> np.ndarray | None:
    """Return the positions as complex coordinates in their plane, with the faces anticlockwise.

    Return None if the positions are not coplanar, or if the faces do not all face the same way.
    """
    offsets = positions - positions.mean(axis=0)
    normal = np.linalg.svd(offsets, full_matrices=False)[2][-1]
    normal *= np.sign(faces.areas @ faces.normals @ normal)
    if abs(offsets @ normal).max() > tolerance or (faces.normals @ normal <= 0).any():
        return None
    x_axis = np.cross(normal, GENERIC_DIRECTION)
    return offsets @ (x_axis + 1j * np.cross(normal, x_axis)) / np.linalg.norm(x_axis)
