"""Cutting convex polygons in space by half-spaces, all at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import Indices, Ragged, joined, offsets_of, owners
from jaxvem.mesh.geometry import dot

HostPoints = Float[np.ndarray, "n 3"]


class Polygons(NamedTuple):
    """Each has its own corners. One with fewer than three is empty."""

    offsets: Indices
    corners: Float[np.ndarray, "corners 3"]

    @classmethod
    def of(cls, points: HostPoints, loops: Ragged) -> "Polygons":
        return cls(loops.offsets, points[loops.values])

    @classmethod
    def join(cls, parts: "list[Polygons]") -> "Polygons":
        counts = joined([part.counts for part in parts])
        return cls(offsets_of(counts), np.concatenate([part.corners for part in parts]))

    @property
    def counts(self) -> Indices:
        return np.diff(self.offsets)

    def take(self, rows: Indices) -> "Polygons":
        return Polygons.of(
            self.corners, Ragged(self.offsets, np.arange(len(self.corners))).take(rows)
        )

    def edge_planes(self, edge: int, normals: HostPoints) -> tuple[HostPoints, HostPoints]:
        """A point on this edge of each, and the unit vector across it to the outside.

        A polygon with fewer edges gives one of them again.
        """
        start, end = (self.corners[self.offsets[:-1] + (edge + i) % self.counts] for i in (0, 1))
        outward = np.cross(end - start, normals)
        return start, outward / np.maximum(np.linalg.norm(outward, axis=1, keepdims=True), 1e-300)

    def clipped(self, origins: HostPoints, outward: HostPoints, tolerance: float) -> "Polygons":
        """What lies behind each one's plane, by Sutherland and Hodgman's method.

        A corner within the tolerance lies on the plane, so that no sliver is cut off. A polygon
        with no corner behind its plane becomes empty, and keeps its row.
        """
        rows, here = owners(self.offsets), np.arange(len(self.corners))
        following = Ragged(self.offsets, here).edges()[:, 1]
        heights = dot(self.corners - origins[rows], outward[rows])
        heights[abs(heights) <= tolerance] = 0
        crosses = heights * heights[following] < 0
        share = heights / np.where(crosses, heights - heights[following], 1)
        crossings = self.corners + share[:, None] * (self.corners[following] - self.corners)
        survives = np.bincount(rows, heights < 0, len(origins))[rows] > 0
        kept = np.column_stack([heights <= 0, crosses]) & survives[:, None]
        counts = np.bincount(rows, kept.sum(axis=1), len(origins)).astype(np.int64)
        return Polygons(offsets_of(counts), np.stack([self.corners, crossings], axis=1)[kept])


def intersections(
    subjects: Polygons, windows: Polygons, normals: HostPoints, tolerance: float
) -> Polygons:
    """The part of each subject inside its window, which runs anticlockwise about its normal."""
    for edge in range(windows.counts.max(initial=0)):
        subjects = subjects.clipped(*windows.edge_planes(edge, normals), tolerance)
    return subjects


def differences(
    subjects: Polygons, windows: Polygons, normals: HostPoints, tolerance: float
) -> tuple[Polygons, Indices]:
    """The part of each subject outside its window, as convex pieces, and the subject of each."""
    pieces, parents = [], []
    for edge in range(windows.counts.max()):
        origins, outward = windows.edge_planes(edge, normals)
        outside = subjects.clipped(origins, -outward, tolerance)
        parents.append(np.flatnonzero(outside.counts >= 3))
        pieces.append(outside.take(parents[-1]))
        subjects = subjects.clipped(origins, outward, tolerance)
    return Polygons.join(pieces), joined(parents)
