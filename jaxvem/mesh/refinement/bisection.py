"""This module bisects cells by planes, and leaves hanging nodes on their neighbours."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, row_indices, sorted_unique
from jaxvem.mesh.cutting.cells import HalfFaces, find_rims_and_fragments
from jaxvem.mesh.cutting.faces import Signs, sign_range, split_along_chords
from jaxvem.mesh.geometry import HostPoints, dot, face_geometry, row_maxima, row_sums
from jaxvem.mesh.loops import EdgePoints, Faces, insert_edge_points, split_consistently
from jaxvem.mesh.refinement.planes import Planes, clear_shifts
from jaxvem.mesh.steps import DerivationStep, PlaneCrossings
from jaxvem.shapes.level_set import INSIDE, OUTSIDE

# A vertex lies on a plane if its height is under this fraction of its coordinates.
ROUND_OFF = 1e-14
# A plane that crosses an edge of a prism within this fraction of an end passes through that end,
# unless it would then bend by more than MAX_SNAP of the cell's extent.
SNAP_FRACTION, MAX_SNAP = 0.2, 0.06
# The origins of interior faces: one that needs nothing more, and one that a move could warp.
INTERIOR, FRAGILE = -1, -2


@dataclass
class Bisector:
    """This class accumulates the points and the cells that a refinement makes.

    It is mutable, and lives only for one refinement. A bisected cell keeps its number unused, and
    its children are numbered after all other cells.
    """

    points: HostPoints
    planes: Planes
    rows: Indices  # each cell's row of ``planes``, or -1 if it is not refined
    may_snap: bool  # whether a new face may bend to meet a vertex, and be triangulated later
    follows_shape: Bool[np.ndarray, " points"]  # the points that move with a cut's shape
    steps: list[DerivationStep] = field(default_factory=list)
    snapped: list[Indices] = field(default_factory=list)  # the vertices that planes bent to meet
    failed: list[Indices] = field(default_factory=list)  # the rows whose section has a hole

    def bisect(self, faces: Faces, chosen: Bool[np.ndarray, " rows"], axis: int) -> Faces:
        """Bisect the cells of the chosen rows by their plane number ``axis``.

        Cells of different chosen rows must share no vertex, and ``faces`` must include every face
        at their vertices. The result is those faces after the bisection, and the new ones.
        """
        cell_rows = np.append(np.where(np.append(chosen, False)[self.rows], self.rows, -1), -1)
        face_rows = cell_rows[faces.cells].max(axis=1)
        if (face_rows < 0).all():
            return faces
        active, others = faces.where(face_rows >= 0), faces.where(face_rows < 0)
        point_rows, n_old = np.full(len(self.points), -1), len(self.points)
        point_rows[active.loops.values] = np.repeat(face_rows[face_rows >= 0], active.loops.counts)
        levels, signs = self._place_planes(point_rows, active.loops.edges(), axis)

        # A line that meets the outline of a face only twice divides it in two, convex or not.
        ends = signs[active.loops.edges()]
        meetings = row_sums(1 * ((ends[:, 0] == 0) | (ends.prod(axis=1) < 0)), active.loops.offsets)
        awkward = (meetings > 2) & (np.multiply(*sign_range(active.loops, signs)) < 0)
        active = active.with_loops(*split_consistently(self.points, active.loops, awkward))
        crossings = self._add_crossings(active.loops.edges(), signs, point_rows, levels, axis)
        signs = np.pad(signs, (0, len(crossings.points)))
        active = active.with_loops(
            *split_along_chords(insert_edge_points(active.loops, crossings), signs)[:2]
        )
        others = others._replace(loops=insert_edge_points(others.loops, crossings))
        return Faces.join(others, *self._close_children(active, cell_rows, signs, n_old, axis))

    def _place_planes(
        self, point_rows: Indices, edges: Int[np.ndarray, "n 2"], axis: int
    ) -> tuple[Float[np.ndarray, " rows"], Signs]:
        """Return the level n · x of each plane, and the side of its plane that each point is on.

        A plane across a prism stays at the centroid, and takes in the hanging nodes that its
        neighbours have left nearby. Any other plane moves clear of the vertices.
        """
        used, normals = np.flatnonzero(point_rows >= 0), self.planes.normals[:, axis]
        rows, x, heights = point_rows[used], self.points[used], np.zeros(len(point_rows))
        heights[used] = dot(x - self.planes.centroids[rows], normals[rows])
        heights[used] *= abs(heights[used]) > ROUND_OFF * abs(x).max()
        reaches = np.zeros(len(normals))
        np.maximum.at(reaches, rows, abs(heights[used]))
        ends = heights[edges]
        is_near = abs(ends) < SNAP_FRACTION * abs(ends).sum(axis=1, keepdims=True)
        near = edges[is_near & (ends.prod(axis=1) < 0)[:, None]]
        snaps = self.planes.is_prismatic[:, axis] & self.may_snap
        snaps[point_rows[near[abs(heights[near]) > 2 * MAX_SNAP * reaches[point_rows[near]]]]] = (
            False
        )
        shifts = clear_shifts(heights[used], rows, 2 * reaches) * ~snaps
        heights[used] -= shifts[rows]
        self.snapped.append(near[snaps[point_rows[near]]])
        heights[self.snapped[-1]] = 0
        return dot(self.planes.centroids, normals) + shifts, np.sign(heights).astype(np.int64)

    def _add_crossings(
        self,
        edges: Int[np.ndarray, "n 2"],
        signs: Signs,
        point_rows: Indices,
        levels: Float[np.ndarray, " rows"],
        axis: int,
    ) -> EdgePoints:
        """Add a point on each edge whose ends have opposite signs, and record that as a step."""
        edges, count = np.sort(edges[signs[edges].prod(axis=1) < 0]), len(self.points)
        edges = np.column_stack(np.divmod(sorted_unique(edges @ [count, 1]), count))
        rows = point_rows[edges[:, 0]]
        if len(edges):
            self.steps.append(PlaneCrossings(edges, self.planes.normals[rows, axis], levels[rows]))
            self.points = np.asarray(self.steps[-1].apply(self.points, ()).points)
            self.follows_shape = np.r_[self.follows_shape, self.follows_shape[edges].any(axis=1)]
        return EdgePoints(count + np.arange(len(edges)), edges, np.zeros(len(edges)))

    def _close_children(
        self, faces: Faces, cell_rows: Indices, signs: Signs, n_old: int, axis: int
    ) -> tuple[Faces, Faces]:
        """Give the divided faces to the children, and return them and the faces between children.

        ``n_old`` is the number of points before this bisection.
        """
        rows, columns = np.nonzero(cell_rows[faces.cells] >= 0)
        loops = faces.loops.take(rows).reverse(columns == 1)
        halves = HalfFaces(faces.cells[rows, columns], loops)
        half_rows, normals = cell_rows[halves.cells], self.planes.normals[:, axis]
        half_signs = np.add(*sign_range(loops, signs)).clip(-1, 1)
        # A face in the plane belongs to the side that its own cell is on.
        flat = np.flatnonzero(half_signs == 0)
        outward = dot(
            face_geometry(self.points, loops.take(flat)).normals, normals[half_rows[flat]]
        )
        half_signs[flat] = np.where(outward > 0, INSIDE, OUTSIDE)
        rims, cap_halves, children = find_rims_and_fragments(halves, half_signs)

        cap_rows = half_rows[cap_halves[:, 0]]
        facing = dot(face_geometry(self.points, rims).normals, normals[cap_rows])
        self.failed.append(cap_rows[~(facing > 0)])
        cells, first = faces.cells.copy(), len(self.rows)
        cells[rows, columns] = first + children
        self.rows = np.r_[self.rows, half_rows[np.unique(children, return_index=True)[1]]]
        may_leave = self.follows_shape[rims.values] & (rims.values < n_old)
        origins = np.where(row_maxima(may_leave, rims.offsets), FRAGILE, INTERIOR)
        return faces._replace(cells=cells), Faces(rims, first + children[cap_halves], origins)


def colour_cells(vertices: Ragged) -> Indices:
    """Colour the cells, given their vertices, so that cells of one colour share no vertex.

    Each colour is a maximal independent set of the remaining cells, found by Luby's algorithm.
    """
    colours, n_points = np.full(vertices.n_rows, -1), vertices.values.max() + 1
    priorities = np.random.default_rng(0).permutation(vertices.n_rows)
    while len(free := np.flatnonzero(colours < 0)):
        colour, is_taken = colours.max() + 1, np.zeros(n_points, dtype=bool)
        while len(free):
            (offsets, points), best = vertices.take(free), np.full(n_points, -1)
            np.maximum.at(best, points, priorities[free][row_indices(offsets)])
            wins = row_maxima(best[points], offsets) == priorities[free]
            colours[free[wins]], is_taken[points[wins[row_indices(offsets)]]] = colour, True
            free = free[~row_maxima(is_taken[points], offsets)]
    return colours
