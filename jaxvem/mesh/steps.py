"""The steps by which cuts and joins made their points, which can be taken again after a move.

Each step makes new points from those that there are already, in NumPy or under a trace.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, owners, successors
from jaxvem.arrays.types import AnyArray
from jaxvem.mesh.geometry import Points, dot, row_sums
from jaxvem.mesh.roots import Numbers, roots
from jaxvem.mesh.topology import Static
from jaxvem.shapes.level_set import LevelSet, StackedParts
from jaxvem.shapes.primitives import norm
from jaxvem.tracing.tracers import is_traced, namespace, stop_gradient

# A moved surface may pass a vertex by this share of the cells' width there. The crossings next to
# that vertex then stay on their edges, and the hubs make up the volume.
SLACK = 0.1
# Such a crossing keeps this share of its first distance from either end of its edge.
CLEARANCE = 0.25
# A cap's volume is a third of its area times its hub's height, so that may change by 3 slacks.
HUB_SLACK = 3 * SLACK
TINY = 1e-150  # to divide by, where a twisted rim encloses no area


class Made(NamedTuple):
    points: Points  # all that there are after the step
    places: Points | None = None  # that were checked
    strayed: Bool[AnyArray, " places"] | None = None  # where the shape has moved too far


class DerivationStep(Static):
    def take(self, points: Points, level_sets: Sequence[LevelSet]) -> Made:
        """``level_sets`` has one for each cut that the mesh has had."""
        raise NotImplementedError


def extended(points: Points, more: Points) -> Points:
    return namespace(points, more).concatenate([points, more])


def probes(points: Points, distances: Float[np.ndarray, " n"]) -> Float[AnyArray, "n 6 3"]:
    """Round each point, at its distance along each axis."""
    return points[:, None] + distances[:, None, None] * np.r_[np.eye(3), -np.eye(3)]


@dataclass(frozen=True, eq=False, repr=False)
class Sides(DerivationStep):
    """Checks that each point is still on its side of the surface, or within the slack of it."""

    cut: int
    inside: Bool[np.ndarray, " points"]
    widths: Float[np.ndarray, " points"]  # of the cells at each

    def take(self, points: Points, level_sets: Sequence[LevelSet]) -> Made:
        shape, signs = level_sets[self.cut].shape, np.where(self.inside, -1, 1)
        values = signs * stop_gradient(shape.values(places := stop_gradient(points)))
        rows = np.arange(len(signs)) if is_traced(values) else np.flatnonzero(~(values >= 0))
        around = shape.values(probes(places[rows], SLACK * self.widths[rows]).reshape(-1, 3))
        near = (signs[rows, None] * stop_gradient(around).reshape(-1, 6) >= 0).any(axis=1)
        return Made(points, places[rows], ~(near | (values[rows] >= 0)))


@dataclass(frozen=True, eq=False, repr=False)
class Crossings(DerivationStep):
    """Points where edges cross the surface."""

    cut: int
    parts: Indices
    edges: Int[np.ndarray, "n 2"]
    shares: Float[np.ndarray, " n"]  # of the way along each edge, when the cut was made

    def bounds(self, level_set: LevelSet) -> tuple[Numbers, Numbers]:
        """Return the least and the greatest share of its edge that each crossing may move to."""
        # A cap on a plane has no hub to make up for a crossing that stays behind.
        clearance = np.where(level_set.flat[self.parts], 0, CLEARANCE)
        return clearance * self.shares, 1 - clearance * (1 - self.shares)

    def take(self, points: Points, level_sets: Sequence[LevelSet]) -> Made:
        level_set = level_sets[self.cut]
        flat, bounds = level_set.flat[self.parts], self.bounds(level_set)
        shares = crossing_shares(points, self.edges, self.parts, level_set, *bounds, self.shares)
        new = along(points, self.edges, shares)
        return Made(extended(points, new), new, flat & ~((shares > 0) & (shares < 1)))


def along(points: Points, edges: Int[np.ndarray, "n 2"], shares: Numbers) -> Points:
    return points[edges[:, 0]] + shares[:, None] * (points[edges[:, 1]] - points[edges[:, 0]])


def crossing_shares(
    points: Points,
    edges: Int[np.ndarray, "n 2"],
    parts: Indices,
    level_set: LevelSet | StackedParts,
    least: Numbers,
    most: Numbers,
    earlier: Numbers | None = None,
) -> Numbers:
    def values(shares: Numbers, rows: Indices) -> Numbers:
        return level_set(parts[rows], along(points, edges[rows], shares))

    return roots(values, least, most, earlier)


@dataclass(frozen=True, eq=False, repr=False)
class Hubs(DerivationStep):
    """The middles of the fans of triangles that cap the cut cells."""

    cut: int
    parts: Indices
    rim_offsets: Indices
    rim_points: Indices  # anticlockwise, seen from outside the part
    reaches: Float[np.ndarray, " n"]  # how far each may rise or sink
    widths: Float[np.ndarray, " n"]
    shares: Float[np.ndarray, " n"]  # of its reach, by which each rose when the cut was made

    def take(self, points: Points, level_sets: Sequence[LevelSet]) -> Made:
        rims = Ragged(self.rim_offsets, self.rim_points)
        level_set = level_sets[self.cut]
        hubs, shares = place_hubs(points, rims, self.parts, level_set, self.reaches, self.shares)
        strayed = ~(abs(shares - self.shares) * self.reaches <= HUB_SLACK * self.widths)
        return Made(extended(points, hubs), hubs, strayed)


def place_hubs(
    points: Points,
    rims: Ragged,
    parts: Indices,
    level_set: LevelSet | StackedParts,
    reaches: Numbers,
    earlier: Numbers | None = None,
) -> tuple[Points, Numbers]:
    """Each at the height over its rim where the level set has the mean zero on its fan.

    The cell then has the volume that the true surface would give it, which removes the leading
    error of a faceted wall. The means are by the rule of the edges' midpoints. Gives the hubs, and
    their heights over their ``reaches``.
    """
    cap, following, corners = owners(rims.offsets), successors(rims.offsets), points[rims.values]
    lengths, middles = (
        norm(corners[following] - corners)[:, None],
        (corners + corners[following]) / 2,
    )
    centres = row_sums(lengths * middles, rims.offsets) / row_sums(lengths, rims.offsets)
    xp, spokes = namespace(points), corners - centres[cap]
    vectors = xp.cross(spokes, spokes[following])
    normals = row_sums(vectors, rims.offsets)
    normals = normals / xp.maximum(norm(normals), TINY)[:, None]
    areas = dot(vectors, normals[cap])
    on_rim = areas * level_set(parts[cap], middles)
    on_rim, weights = row_sums(on_rim, rims.offsets), areas + areas[np.argsort(following)]
    entries = Ragged(rims.offsets, np.arange(len(cap)))

    def integrals(shares: Numbers, rows: Indices) -> Numbers:
        offsets, own = entries.take(rows)
        hubs = centres[rows] + (shares * reaches[rows])[:, None] * normals[rows]
        values = level_set(parts[cap[own]], (corners[own] + hubs[owners(offsets)]) / 2)
        return on_rim[rows] + row_sums(weights[own] * values, offsets)

    zero = np.zeros(rims.n_rows)
    too_far_out = integrals(zero, np.arange(rims.n_rows)) > 0
    shares = roots(integrals, zero, 1.0 - 2.0 * too_far_out, earlier)
    return centres + (shares * reaches)[:, None] * normals, shares


@dataclass(frozen=True, eq=False, repr=False)
class Meetings(DerivationStep):
    """Points where an edge of one joined side meets one of the other, after the translation."""

    edges: Int[np.ndarray, "n 2"]
    others: Int[np.ndarray, "n 2"]
    shift: Float[np.ndarray, "3"]  # from the first side to the second

    def shares(self, points: Points) -> Numbers:
        (start, end), (other_start, other_end) = points[self.edges.T], points[self.others.T]
        xp, other = namespace(points), other_end - other_start
        normal = xp.cross(end - start, other)
        return dot(xp.cross(other_start - self.shift - start, other), normal) / dot(normal, normal)

    def take(self, points: Points, level_sets: Sequence[LevelSet]) -> Made:
        new = along(points, self.edges, shares := self.shares(points))
        return Made(extended(points, new), new, ~((shares > 0) & (shares < 1)))


@dataclass(frozen=True, eq=False, repr=False)
class Images(DerivationStep):
    """Copies of points on the opposite joined side."""

    sources: Indices
    shifts: Float[np.ndarray, "n 3"]

    def take(self, points: Points, level_sets: Sequence[LevelSet]) -> Made:
        return Made(extended(points, points[self.sources] + self.shifts))


@dataclass(frozen=True, eq=False, repr=False)
class Kept(DerivationStep):
    """Drops all other points."""

    points: Indices

    def take(self, points: Points, level_sets: Sequence[LevelSet]) -> Made:
        return Made(points[self.points])
