"""This module measures a shape's surface by evaluating its level set: normals, gaps and curvature.

The level set need not be a signed distance. Everything here runs on the host, in NumPy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxvem.arrays.ragged import Indices, concat_indices
from jaxvem.shapes.shape import Shape
from jaxvem.shapes.triangles import unit

Points = Float[np.ndarray, "n 3"]
Lengths = Float[np.ndarray, " n"]
Flags = Bool[np.ndarray, " n"]

DIFFERENCE_STEP = 1e-4  # the step of finite differences, as a fraction of the local length
# Newton's projection onto a surface has converged once its step is this fraction of its reach.
NEWTON_TOLERANCE, MAX_NEWTON_STEPS = 1e-5, 20
# It starts this far off its point, which may lie on an axis of symmetry and so have no gradient.
NUDGE = np.array([0.0072, -0.0055, 0.0041])
# A gap is sought down to this fraction of its upper bound, by bisecting its logarithm this often.
MIN_GAP, GAP_BISECTIONS = 2.0**-12, 9
# Two walls face each other if their normals are within this angle of being opposite.
FACING_ANGLE = np.radians(25)
MIN_TAPER = 1e-3  # walls at a smaller angle than this are parallel
# Relative to its width at a sample, a gap has closed, narrowed or opened where it has these widths.
CLOSED, NARROWED, OPENED = 1 / 4, 3 / 4, 2


class SurfaceSamples(NamedTuple):
    """This tuple holds points on a surface, each with a unit normal along which it is probed."""

    points: Points
    normals: Points

    def take(self, rows: Indices | Flags) -> "SurfaceSamples":
        """Return the samples with these indices, or those that are flagged."""
        return SurfaceSamples(self.points[rows], self.normals[rows])

    def ahead(self, distances: Lengths) -> Points:
        """Return the point at each distance along its normal."""
        return self.points + distances[:, None] * self.normals

    def tangents(self) -> Float[np.ndarray, "2 n 3"]:
        """Return two orthogonal unit tangents at each point."""
        first = unit(np.cross(self.normals, np.eye(3)[abs(self.normals).argmin(axis=1)]))
        return np.stack([first, np.cross(self.normals, first)])


def linearise(shape: Shape, x: Points, lengths: Lengths) -> tuple[Lengths, Points]:
    """Return the level set and its gradient at x, by steps far below the local ``lengths``."""
    steps = DIFFERENCE_STEP * lengths[:, None]
    stencil = x[:, None] + steps[:, None] * np.r_[np.zeros((1, 3)), np.eye(3)]
    values = shape.on_host(stencil.reshape(-1, 3)).reshape(-1, 4)
    return values[:, 0], (values[:, 1:] - values[:, :1]) / steps


def with_normals(shape: Shape, x: Points, lengths: Lengths) -> SurfaceSamples:
    """Return the points with the outward unit normals of the level set there."""
    return SurfaceSamples(x, unit(linearise(shape, x, lengths)[1]))


def project_onto_surface(shape: Shape, starts: Points, reaches: Lengths) -> tuple[Indices, Points]:
    """Project points onto the surface φ = 0 by Newton's iteration x ← x − φ ∇φ / |∇φ|².

    Return the indices of those that converge within their reach, and their projections.
    """
    rows, found, projections = np.arange(len(starts)), [], [np.zeros((0, 3))]
    x = starts + reaches[:, None] * NUDGE
    for _ in range(MAX_NEWTON_STEPS):
        if not len(rows):
            break
        values, gradients = linearise(shape, x, reaches[rows])
        with np.errstate(all="ignore"):  # a step is NaN where the level set is constant
            steps = (values / (gradients**2).sum(axis=1))[:, None] * gradients
        x = x - steps
        is_near = np.linalg.norm(x - starts[rows], axis=1) < reaches[rows]
        has_converged = np.linalg.norm(steps, axis=1) < NEWTON_TOLERANCE * reaches[rows]
        found.append(rows[is_near & has_converged])
        projections.append(x[is_near & has_converged])
        rows, x = rows[is_near & ~has_converged], x[is_near & ~has_converged]
    return concat_indices(found), np.concatenate(projections)


def measure_gaps(
    shape: Shape, samples: SurfaceSamples, limits: Lengths, fractions: tuple[float, ...]
) -> Lengths:
    """Return how far each normal runs outside the shape before it meets the surface again.

    The normal is probed at these ascending ``fractions`` of its limit, and the result is infinite
    if none of them is inside. For the thickness of the shape, pass its complement and inward
    normals.
    """
    gaps, lower = np.full(len(limits), np.inf), MIN_GAP * limits
    for fraction in fractions:
        rows = np.flatnonzero(np.isinf(gaps))
        distances = fraction * limits[rows]
        is_inside = shape.signs(samples.take(rows).ahead(distances)) < 0
        gaps[rows[is_inside]], lower[rows[~is_inside]] = distances[is_inside], distances[~is_inside]
    rows = np.flatnonzero(np.isfinite(gaps))
    for _ in range(GAP_BISECTIONS if len(rows) else 0):
        middles = np.sqrt(lower[rows] * gaps[rows])
        is_inside = shape.signs(samples.take(rows).ahead(middles)) < 0
        gaps[rows[is_inside]], lower[rows[~is_inside]] = middles[is_inside], middles[~is_inside]
    return gaps


def classify_gaps(
    walls: Shape, samples: SurfaceSamples, gaps: Lengths, reaches: Lengths | None
) -> tuple[Flags, Flags]:
    """Flag the gaps, as ``measure_gaps`` gives them, that are bottlenecks and that are crevices.

    The two walls of a bottleneck face each other, and those of a crevice meet nearby. If
    ``reaches`` are given, a narrow spot that opens all around within its reach counts as a crevice
    too.
    """
    # The sum of the two normals points to where the gap widens, and its length is about their
    # angle.
    tapers = samples.normals + with_normals(walls, samples.ahead(gaps), gaps).normals
    middles = SurfaceSamples(samples.ahead(gaps / 2), unit(samples.normals - tapers / 2))
    is_crevice = _closes(walls, middles, gaps, tapers)
    if reaches is not None:
        is_crevice |= _opens_all_around(walls, middles, gaps, reaches)
    faces_wall = np.linalg.norm(tapers, axis=1) < 2 * np.sin(FACING_ANGLE / 2)
    return faces_wall & ~is_crevice, is_crevice


def _is_open(walls: Shape, middles: SurfaceSamples, shifts: Points, widths: Lengths) -> Flags:
    """Flag the gaps that are at least these ``widths`` across, after a shift from their middles."""
    moved = middles._replace(points=middles.points + shifts)
    return np.all([walls.signs(moved.ahead(t * widths)) > 0 for t in (-0.5, 0, 0.5)], axis=0)


def _closes(walls: Shape, middles: SurfaceSamples, gaps: Lengths, tapers: Points) -> Flags:
    """Flag the gaps that narrow steadily until their walls meet.

    Flat walls at the angle θ meet at the distance gap / θ, and walls that touch tangentially at
    twice that. So at half that distance the gap must be open, with both walls nearer to its middle,
    and shortly before either meeting point, or at the second, it must be closed.
    """
    angles = np.linalg.norm(tapers, axis=1)
    to_apex = -(gaps / np.maximum(angles, MIN_TAPER))[:, None] * unit(tapers)
    halfway = middles._replace(points=middles.points + to_apex / 2)
    sides = [walls.signs(halfway.ahead(sign * NARROWED / 2 * gaps)) < 0 for sign in (1, -1)]
    narrows = _is_open(walls, middles, to_apex / 2, CLOSED * gaps) & sides[0] & sides[1]
    stays_open = [_is_open(walls, middles, t * to_apex, CLOSED * gaps) for t in (0.9, 1.5, 2)]
    return narrows & (angles > MIN_TAPER) & ~np.all(stays_open, axis=0)


def _opens_all_around(
    walls: Shape, middles: SurfaceSamples, gaps: Lengths, reaches: Lengths
) -> Flags:
    """Flag the gaps that are much wider at their reach in each of four directions."""
    shifts = (sign * reaches[:, None] * way for way in middles.tangents() for sign in (1, -1))
    return np.all([_is_open(walls, middles, shift, OPENED * gaps) for shift in shifts], axis=0)


def curvature_radii(shape: Shape, samples: SurfaceSamples, lengths: Lengths) -> Lengths:
    """Estimate the least radius of curvature at each sample, over its entry of ``lengths``.

    At the distance d along a tangent to a circle of radius r, the normal has turned by atan(d / r).
    A flat end is taken to have at least the radius to which it extends. The larger radius of the
    two directions counts, so that a sharp edge on one side has no effect.
    """
    x = samples.points + np.multiply.outer([1, -1], lengths[:, None] * samples.tangents())
    values, gradients = linearise(shape, x.reshape(-1, 3), np.tile(lengths, 4))
    sines = np.linalg.norm(np.cross(unit(gradients).reshape(x.shape), samples.normals), axis=-1)
    with np.errstate(all="ignore"):  # where the level set is constant, the radius is infinite
        distances = (abs(values) / np.linalg.norm(gradients, axis=1)).reshape(sines.shape)
        radii = np.fmax(lengths * np.sqrt((1 - sines**2).clip(0)) / sines, lengths - distances)
    return radii.max(axis=0).min(axis=0)
