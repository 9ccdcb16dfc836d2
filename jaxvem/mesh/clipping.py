"""This module clips many convex polygons in three dimensions against half-spaces at once."""

from typing import NamedTuple

import numpy as np

from jaxvem.arrays.ragged import Indices, Ragged, concat_indices, offsets_of, row_indices
from jaxvem.mesh.geometry import HostPoints, dot


class Polygons(NamedTuple):
    """This tuple holds polygons by the coordinates of their corners, with no shared points.

    Polygon i is ``corners[offsets[i]:offsets[i + 1]]``. It is empty if it has fewer than three
    corners.
    """

    offsets: Indices
    corners: HostPoints

    @classmethod
    def of(cls, points: HostPoints, loops: Ragged) -> "Polygons":
        """Build polygons from loops of point indices."""
        return cls(loops.offsets, points[loops.values])

    @classmethod
    def join(cls, parts: "list[Polygons]") -> "Polygons":
        """Concatenate several sets of polygons."""
        counts = concat_indices([part.counts for part in parts])
        return cls(offsets_of(counts), np.concatenate([part.corners for part in parts]))

    @property
    def counts(self) -> Indices:
        """Return the number of corners of each polygon."""
        return np.diff(self.offsets)

    @property
    def loops(self) -> Ragged:
        """Return each polygon as a loop of indices into ``corners``."""
        return Ragged(self.offsets, np.arange(len(self.corners)))

    def take(self, rows: Indices) -> "Polygons":
        """Return the polygons with these indices."""
        return Polygons.of(self.corners, self.loops.take(rows))

    def edge_planes(self, edge: int, normals: HostPoints) -> tuple[HostPoints, HostPoints]:
        """Return a point on edge number ``edge`` of each polygon, and the edge's outward normal.

        That unit normal lies in the polygon's plane. The edge number wraps around in a polygon that
        has fewer edges.
        """
        start, end = (self.corners[self.offsets[:-1] + (edge + i) % self.counts] for i in (0, 1))
        outward = np.cross(end - start, normals)
        return start, outward / np.maximum(np.linalg.norm(outward, axis=1, keepdims=True), 1e-300)

    def clip(self, origins: HostPoints, outward: HostPoints, tolerance: float) -> "Polygons":
        """Return the part of each polygon where ``(x - origin) · outward <= 0``.

        This is one step of the Sutherland-Hodgman algorithm, with a plane for each polygon. A
        corner within the tolerance counts as on the plane, so that no sliver is cut off. A polygon
        with no corner behind its plane becomes empty, but keeps its row.
        """
        rows, following = row_indices(self.offsets), self.loops.edges()[:, 1]
        heights = dot(self.corners - origins[rows], outward[rows])
        heights[abs(heights) <= tolerance] = 0
        crosses = heights * heights[following] < 0
        fraction = heights / np.where(crosses, heights - heights[following], 1)
        crossings = self.corners + fraction[:, None] * (self.corners[following] - self.corners)
        survives = np.bincount(rows, heights < 0, len(origins))[rows] > 0
        # Each corner emits itself if it is inside, and then the crossing of its edge, if any.
        emitted = np.column_stack([heights <= 0, crosses]) & survives[:, None]
        counts = np.bincount(rows, emitted.sum(axis=1), len(origins)).astype(np.int64)
        return Polygons(offsets_of(counts), np.stack([self.corners, crossings], axis=1)[emitted])


def intersections(
    subjects: Polygons, windows: Polygons, normals: HostPoints, tolerance: float
) -> Polygons:
    """Return the part of each subject polygon that lies inside its clip window.

    Each window is a convex polygon that runs anticlockwise about its entry of ``normals``.

    When cells are merged, the overlap of two touching boundary faces becomes an interior face.
    """
    for edge in range(windows.counts.max(initial=0)):
        subjects = subjects.clip(*windows.edge_planes(edge, normals), tolerance)
    return subjects


def differences(
    subjects: Polygons, windows: Polygons, normals: HostPoints, tolerance: float
) -> tuple[Polygons, Indices]:
    """Return the parts of the subject polygons that lie outside their clip windows.

    The result is a set of convex fragments, and the index of the subject that each came from.

    When cells are merged, these are the parts of a face that remain on the boundary.
    """
    fragments, parents = [], []
    for edge in range(windows.counts.max()):
        origins, outward = windows.edge_planes(edge, normals)
        outside = subjects.clip(origins, -outward, tolerance)
        parents.append(np.flatnonzero(outside.counts >= 3))
        fragments.append(outside.take(parents[-1]))
        subjects = subjects.clip(origins, outward, tolerance)
    return Polygons.join(fragments), concat_indices(parents)
