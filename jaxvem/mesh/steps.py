"""This module records the steps by which cuts, refinements and periodic joins made their points.

Each step computes new points from the existing ones, in NumPy or under a trace, so it can be
replayed after the seeds or the shapes have moved. The names of the steps' fields are keys in saved
solutions, and must not change.

A level set consists of smooth *parts*, such as the six planes of a box. A *cap* is a piece of the
cutting surface that closes a cut cell, and its *rim* is the loop of edges around it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, row_indices, successors
from jaxvem.arrays.types import AnyArray
from jaxvem.mesh.geometry import Points, dot, row_sums
from jaxvem.mesh.roots import Numbers, find_roots
from jaxvem.mesh.topology import Static
from jaxvem.shapes.level_set import LevelSet, StackedParts
from jaxvem.shapes.primitives import norm
from jaxvem.tracing.tracers import is_traced, namespace, stop_gradient

# A moved surface may pass a vertex by this fraction of the local cell width. The crossings next to
# that vertex then stay on their edges, and the fan centres compensate for the volume.
SLACK = 0.1
# Such a crossing keeps this fraction of its original distance from either end of its edge.
CLEARANCE = 0.25
# A cap's volume is a third of its area times the height of its fan centre, hence the factor of 3.
FAN_CENTRE_SLACK = 3 * SLACK
# A bend moves at most this fraction of the way across a half of its face, which so keeps an area.
MAX_BEND = 0.9
GAUSS_POINTS = 0.5 + np.array([-1, 1]) / 12**0.5  # the two-point rule on the unit interval
TINY = 1e-150  # the smallest divisor, for a twisted rim that encloses no area


class StepResult(NamedTuple):
    """This tuple holds the points after a step, and where the move broke the topology."""

    points: Points  # all the points of the mesh after the step
    checked: Points | None = None  # the positions at which the step checked the move
    too_far: Bool[AnyArray, " checked"] | None = None  # whether it went too far at each of them


class DerivationStep(Static):
    """This is the base class of the steps that can be replayed."""

    def apply(self, points: Points, level_sets: Sequence[LevelSet]) -> StepResult:
        """Apply the step to the points. ``level_sets`` has one entry for each cut of the mesh."""
        raise NotImplementedError


def _append_points(points: Points, more: Points) -> Points:
    """Concatenate two sets of points, in JAX if either is traced."""
    return namespace(points, more).concatenate([points, more])


def axis_probes(points: Points, distances: Float[np.ndarray, " n"]) -> Float[AnyArray, "n 6 3"]:
    """Return six points around each point, at its distance along each axis in both directions.

    A point is taken to lie on a cutting surface if the level set changes sign at one of them.
    """
    return points[:, None] + distances[:, None, None] * np.r_[np.eye(3), -np.eye(3)]


@dataclass(frozen=True, eq=False, repr=False)
class SideCheck(DerivationStep):
    """This step checks that each point is still on its original side of the cutting surface.

    A point that has changed sides passes if a probe at ``SLACK`` cell widths from it has not.
    """

    cut: int  # the index of the cut among those of the mesh
    inside: Bool[np.ndarray, " points"]  # whether each point was inside when the cut was made
    widths: Float[np.ndarray, " points"]  # the width of the cells at each point

    def apply(self, points: Points, level_sets: Sequence[LevelSet]) -> StepResult:
        """Return the points unchanged, and flag those that have crossed the surface."""
        shape, signs = level_sets[self.cut].shape, np.where(self.inside, -1, 1)
        values = signs * stop_gradient(shape.values(fixed := stop_gradient(points)))
        # Probe only the points that changed sides, or all if a trace hides which those are.
        rows = np.arange(len(signs)) if is_traced(values) else np.flatnonzero(~(values >= 0))
        around = shape.values(axis_probes(fixed[rows], SLACK * self.widths[rows]).reshape(-1, 3))
        near = (signs[rows, None] * stop_gradient(around).reshape(-1, 6) >= 0).any(axis=1)
        return StepResult(points, fixed[rows], ~(near | (values[rows] >= 0)))


@dataclass(frozen=True, eq=False, repr=False)
class Crossings(DerivationStep):
    """This step adds the points at which edges cross the cutting surface."""

    cut: int  # the index of the cut among those of the mesh
    parts: Indices  # the part of the level set that each edge crosses
    edges: Int[np.ndarray, "n 2"]
    shares: Float[np.ndarray, " n"]  # each crossing's fraction of its edge, when the cut was made

    def bounds(self, level_set: LevelSet) -> tuple[Numbers, Numbers]:
        """Return the lower and upper bounds on each crossing's fraction of its edge."""
        # A cap on a plane has no fan centre to compensate for a crossing that stays behind.
        clearance = np.where(level_set.flat[self.parts], 0, CLEARANCE)
        return clearance * self.shares, 1 - clearance * (1 - self.shares)

    def apply(self, points: Points, level_sets: Sequence[LevelSet]) -> StepResult:
        """Append the crossings, and flag those of a plane that have left their edges."""
        level_set = level_sets[self.cut]
        # A plane has moved too far as soon as its crossing reaches an end of its edge.
        flat, bounds = level_set.flat[self.parts], self.bounds(level_set)
        t = find_crossings(points, self.edges, self.parts, level_set, *bounds, self.shares)
        new = edge_points(points, self.edges, t)
        return StepResult(_append_points(points, new), new, flat & ~((t > 0) & (t < 1)))


def edge_points(points: Points, edges: Int[np.ndarray, "n 2"], t: Numbers) -> Points:
    """Return the point a + t (b - a) on each edge (a, b)."""
    return points[edges[:, 0]] + t[:, None] * (points[edges[:, 1]] - points[edges[:, 0]])


def find_crossings(
    points: Points,
    edges: Int[np.ndarray, "n 2"],
    parts: Indices,
    level_set: LevelSet | StackedParts,
    lower: Numbers,
    upper: Numbers,
    previous: Numbers | None = None,
) -> Numbers:
    """Return the fraction of each edge at which its part of the level set is zero.

    The fractions lie between ``lower`` and ``upper``. Among several zeros, one near the
    ``previous`` fraction is preferred.
    """

    def values(t: Numbers, rows: Indices) -> Numbers:
        """Return the level set at the fractions t of the edges with the indices ``rows``."""
        return level_set(parts[rows], edge_points(points, edges[rows], t))

    return find_roots(values, lower, upper, previous)


@dataclass(frozen=True, eq=False, repr=False)
class Bends(DerivationStep):
    """This step adds a vertex to each of some chords, so that their faces have the right areas."""

    cut: int  # the index of the cut among those of the mesh
    parts: Indices  # the part of the level set that each chord lies on
    edges: Int[np.ndarray, "n 2"]  # the chords
    others: Int[np.ndarray, "n 2"]  # two vertices of its face, towards whose midpoint each bends
    shares: Float[np.ndarray, " n"]  # each bend's fraction of the way there, when the cut was made

    def apply(self, points: Points, level_sets: Sequence[LevelSet]) -> StepResult:
        """Append the bends. They stay within their faces, and so cannot move too far."""
        level_set = level_sets[self.cut]
        new, _ = place_bends(points, self.edges, self.others, self.parts, level_set, self.shares)
        return StepResult(_append_points(points, new))


def mean_along_bends(
    first: Points, bends: Points, second: Points, parts: Indices, level_set: LevelSet | StackedParts
) -> Numbers:
    """Return the mean of the level set along each path from ``first`` by its bend to ``second``."""
    legs = namespace(first, bends, second).stack([first, second]) - bends
    x = bends + GAUSS_POINTS[:, None, None, None] * legs
    values = level_set(namespace(parts).tile(parts, 4), x.reshape(-1, 3)).reshape(2, 2, -1)
    lengths = norm(legs.reshape(-1, 3)).reshape(2, -1)
    return (lengths * values.mean(axis=0)).sum(axis=0) / namespace(lengths).maximum(
        lengths.sum(axis=0), TINY
    )


def place_bends(
    points: Points,
    chords: Int[np.ndarray, "n 2"],
    others: Int[np.ndarray, "n 2"],
    parts: Indices,
    level_set: LevelSet | StackedParts,
    previous: Numbers | None = None,
) -> tuple[Points, Numbers]:
    """Bend each chord so that the level set has zero mean along it.

    The faces on both sides then have the areas that the true outline would give them. The bend is
    m + t (p - m), where m is the chord's midpoint, p is that of the two ``others``, and t lies in
    [0, ``MAX_BEND``].

    Returns:
        The bends, and their fractions t. Among several solutions, one near the ``previous``
        fractions is preferred.
    """
    first, second = points[chords[:, 0]], points[chords[:, 1]]
    middles = (first + second) / 2
    ways = points[others].mean(axis=1) - middles

    def means(t: Numbers, rows: Indices) -> Numbers:
        """Return the level set's mean along the chords ``rows``, when bent by the fractions t."""
        bends = middles[rows] + t[:, None] * ways[rows]
        return mean_along_bends(first[rows], bends, second[rows], parts[rows], level_set)

    zero = np.zeros(len(chords))
    t = find_roots(means, zero, zero + MAX_BEND, previous)
    return middles + t[:, None] * ways, t


@dataclass(frozen=True, eq=False, repr=False)
class FanCentres(DerivationStep):
    """This step adds the centres of the triangle fans that cap the cut cells."""

    cut: int  # the index of the cut among those of the mesh
    parts: Indices  # the part of the level set that each cap lies on
    rim_offsets: Indices  # the start of each cap's rim in ``rim_points``
    rim_points: Indices  # the vertices of the rims, anticlockwise as seen from outside the part
    reaches: Float[np.ndarray, " n"]  # how far each fan centre may rise or sink
    widths: Float[np.ndarray, " n"]  # the width of the cells at each cap
    shares: Float[np.ndarray, " n"]  # each height as a fraction of its reach, when the cut was made

    def apply(self, points: Points, level_sets: Sequence[LevelSet]) -> StepResult:
        """Append the fan centres, and flag those whose height has changed too much."""
        rims = Ragged(self.rim_offsets, self.rim_points)
        level_set, previous = level_sets[self.cut], self.shares
        new, heights = place_centres(points, rims, self.parts, level_set, self.reaches, previous)
        too_far = ~(abs(heights - previous) * self.reaches <= FAN_CENTRE_SLACK * self.widths)
        return StepResult(_append_points(points, new), new, too_far)


def place_centres(
    points: Points,
    rims: Ragged,
    parts: Indices,
    level_set: LevelSet | StackedParts,
    reaches: Numbers,
    previous: Numbers | None = None,
) -> tuple[Points, Numbers]:
    """Place the centre of each cap's fan so that the level set has zero mean over the fan.

    The cell then has the volume that the true surface would give it, which removes the leading
    error of a faceted wall. The fan centre is c + h r n, where c is the centroid of the rim as a
    curve, n is its unit normal, r is its entry of ``reaches``, and h lies in [-1, 1]. The mean is
    computed by the edge-midpoint rule on each triangle.

    Returns:
        The fan centres, and their relative heights h. Among several solutions, one near the
        ``previous`` heights is preferred.
    """
    cap, following, corners = (
        row_indices(rims.offsets),
        successors(rims.offsets),
        points[rims.values],
    )
    lengths = norm(corners[following] - corners)[:, None]
    midpoints = (corners + corners[following]) / 2
    centres = row_sums(lengths * midpoints, rims.offsets) / row_sums(lengths, rims.offsets)
    xp, spokes = namespace(points), corners - centres[cap]
    vectors = xp.cross(spokes, spokes[following])
    normals = row_sums(vectors, rims.offsets)
    normals = normals / xp.maximum(norm(normals), TINY)[:, None]
    areas = dot(vectors, normals[cap])
    on_rim = row_sums(areas * level_set(parts[cap], midpoints), rims.offsets)
    weights = areas + areas[np.argsort(following)]  # each spoke belongs to two triangles
    entries = Ragged(rims.offsets, np.arange(len(cap)))

    def integrals(heights: Numbers, rows: Indices) -> Numbers:
        """Return a multiple of the level set's integral over each fan in ``rows``."""
        offsets, corner = entries.take(rows)
        apexes = centres[rows] + (heights * reaches[rows])[:, None] * normals[rows]
        values = level_set(parts[cap[corner]], (corners[corner] + apexes[row_indices(offsets)]) / 2)
        return on_rim[rows] + row_sums(weights[corner] * values, offsets)

    # Seek h in [-1, 0] if the fan with h = 0 lies outside on average, and otherwise in [0, 1].
    zero = np.zeros(rims.n_rows)
    is_outside = integrals(zero, np.arange(rims.n_rows)) > 0
    heights = find_roots(integrals, zero, 1.0 - 2.0 * is_outside, previous)
    return centres + (heights * reaches)[:, None] * normals, heights


@dataclass(frozen=True, eq=False, repr=False)
class PlaneCrossings(DerivationStep):
    """This step adds the points at which edges cross the fixed planes that refine their cells."""

    edges: Int[np.ndarray, "n 2"]
    normals: Float[np.ndarray, "n 3"]
    levels: Float[np.ndarray, " n"]  # each plane holds the points x with normal · x = level

    def fractions(self, points: Points) -> Numbers:
        """Return the fraction of each edge at which it meets its plane."""
        start, end = points[self.edges.T]
        return (self.levels - dot(start, self.normals)) / dot(end - start, self.normals)

    def apply(self, points: Points, level_sets: Sequence[LevelSet]) -> StepResult:
        """Append a point on each edge, and flag those that are not strictly between its ends."""
        return _append_on_edges(points, self.edges, self.fractions(points))


def _append_on_edges(points: Points, edges: Int[np.ndarray, "n 2"], t: Numbers) -> StepResult:
    """Append the point at the fraction t of each edge, and flag those that are beyond its ends."""
    new = edge_points(points, edges, t)
    return StepResult(_append_points(points, new), new, ~((t > 0) & (t < 1)))


@dataclass(frozen=True, eq=False, repr=False)
class Intersections(DerivationStep):
    """This step adds the points where edges of two periodic sides intersect, after translation."""

    edges: Int[np.ndarray, "n 2"]  # the edges on the first side
    others: Int[np.ndarray, "n 2"]  # the edges on the second side
    shift: Float[np.ndarray, "3"]  # the translation from the first side to the second

    def fractions(self, points: Points) -> Numbers:
        """Return the fraction t of each edge at which it meets the other, translated edge.

        For the lines a + t d and b + s e, with n = d × e, it is t = ((b - a) × e) · n / (n · n).
        """
        (start, end), (other_start, other_end) = points[self.edges.T], points[self.others.T]
        xp, other = namespace(points), other_end - other_start
        normal = xp.cross(end - start, other)
        return dot(xp.cross(other_start - self.shift - start, other), normal) / dot(normal, normal)

    def apply(self, points: Points, level_sets: Sequence[LevelSet]) -> StepResult:
        """Append a point on each edge, and flag those that are not strictly between its ends."""
        return _append_on_edges(points, self.edges, self.fractions(points))


@dataclass(frozen=True, eq=False, repr=False)
class PeriodicImages(DerivationStep):
    """This step adds translated copies of points, on the opposite periodic side."""

    sources: Indices  # the points to copy
    shifts: Float[np.ndarray, "n 3"]  # the translation of each copy

    def apply(self, points: Points, level_sets: Sequence[LevelSet]) -> StepResult:
        """Append shifted copies of the source points."""
        return StepResult(_append_points(points, points[self.sources] + self.shifts))


@dataclass(frozen=True, eq=False, repr=False)
class Selection(DerivationStep):
    """This step selects the points that remain in use, and drops the others."""

    points: Indices  # the points that remain

    def apply(self, points: Points, level_sets: Sequence[LevelSet]) -> StepResult:
        return StepResult(points[self.points])
