"""This module derives a size function from a shape: small where the shape is thin or curved.

The *feature size* at a point of the surface is the shape's thickness along the inward normal, or
else a multiple of the radius of curvature, if that is less. Away from the surface, the size grows
with the distance.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import group_by_key
from jaxvem.mesh.generators.octree import MAX_DEPTH, Level
from jaxvem.mesh.seeds import Box
from jaxvem.shapes import probing
from jaxvem.shapes.level_set import LevelSet
from jaxvem.shapes.probing import Flags, Lengths, Points
from jaxvem.shapes.shape import Shape

FIRST_BOXES = 8000  # the boxes in which the surface is first sought
SAMPLES_ACROSS = 2  # the surface is sampled at least this often within its feature size
# The feature size is at most this many radii of curvature, so that thickness decides in a pipe.
CURVATURE_RADII = 3
# The size grows by this times the distance, as the diameter of a ball around a small body does.
GRADING = 2
# The least feature size, as a fraction of the median thickness: at a bottleneck or a bend, and in a
# corner or a crevice, which has no thickness but carries little flow.
MIN_SIZE, MIN_CORNER_SIZE = 1 / 64, 1 / 2


class FeatureSizes(NamedTuple):
    """This tuple holds the feature size at samples of a surface."""

    points: Points
    sizes: Lengths
    spacings: Lengths  # each sample stands for the surface within this distance


class SizeField:
    """A size field is the largest function with bounded slope that is under the feature sizes.

    Attributes:
        samples: The feature sizes on the shape's surface.
        largest: The size far from the surface, which is the middle one of the box's three sides.
    """

    def __init__(self, level_set: LevelSet, box: Box, max_samples: int) -> None:
        self.largest = float(np.median(box[1] - box[0]))
        self.samples = _sample_features(level_set, box, self.largest, max_samples)
        # Among samples of about the same size, the nearest one decides.
        octaves = np.floor(np.log2(self.samples.sizes / self.largest)).astype(np.int64)
        self._trees = [(KDTree(self.samples.points[r]), r) for _, r in group_by_key(octaves)]

    def __call__(self, x: Points) -> tuple[Lengths, Lengths]:
        """Return the size at each point, and a lower bound on its distance from the surface."""
        sizes, clearances = np.full(len(x), self.largest), np.full(len(x), np.inf)
        for tree, rows in self._trees:
            distances, nearest = tree.query(x)
            sizes = np.minimum(sizes, self.samples.sizes[rows[nearest]] + GRADING * distances)
            clearances = np.minimum(clearances, distances - self.samples.spacings[rows[nearest]])
        return sizes, clearances


def _sample_features(
    level_set: LevelSet, box: Box, largest: float, max_samples: int
) -> FeatureSizes:
    """Sample the surface in an octree, whose boxes are subdivided where the features are small."""
    shape, level = (
        level_set.shape,
        Level.covering(box, np.cbrt(np.ptp(box, axis=0).prod() / FIRST_BOXES)),
    )
    stored = _stored_samples(level_set, level)
    found, median = [FeatureSizes(np.zeros((0, 3)), np.zeros(0), np.zeros(0))], None
    for depth in range(MAX_DEPTH):
        level, x = _find_surface(shape, level, stored)
        if not len(x):
            break
        sizes, median = _measure_features(shape, x, level.radius, largest, median)
        divides = sizes < SAMPLES_ACROSS * level.spacing.max()
        # A box on a surface has about four children on it.
        divides &= 4 * divides.sum() <= max_samples and depth + 1 < MAX_DEPTH
        found.append(
            FeatureSizes(x[~divides], sizes[~divides], np.full((~divides).sum(), level.radius))
        )
        level = level.where(divides).children()
    return FeatureSizes(*map(np.concatenate, zip(*found, strict=True)))


def _stored_samples(level_set: LevelSet, level: Level) -> Points:
    """Return those samples that the parts store which lie on the whole shape's surface."""
    parts = (
        part for part, hidden in zip(level_set.parts, level_set.is_local, strict=True) if not hidden
    )
    stored = [(part, x) for part in parts if (x := part.surface_points()) is not None]
    if len(level_set.parts) - level_set.is_local.sum() > 1:
        tolerance = probing.DIFFERENCE_STEP * level.radius
        stored = [
            (part, x[abs(level_set.shape.on_host(x)) <= abs(part.on_host(x)) + tolerance])
            for part, x in stored
        ]
    return np.concatenate([np.zeros((0, 3)), *(x for _, x in stored)])


def _find_surface(shape: Shape, level: Level, stored: Points) -> tuple[Level, Points]:
    """Return the boxes that the surface may pass through, and a point of it near each.

    A surface that lies in a side of the whole box makes no wall, and is left out.
    """
    boxes = level.find(np.floor((stored - level.box[0]) / level.spacing).astype(np.int64))
    held, first = np.unique(boxes[boxes >= 0], return_index=True)
    others = np.setdiff1d(np.arange(len(level.positions)), held)
    reaches = np.full(len(others), level.radius)
    rows, projections = probing.project_onto_surface(shape, level.centres[others], reaches)
    boxes, x = np.r_[held, others[rows]], np.r_[stored[boxes >= 0][first], projections]
    margin = probing.DIFFERENCE_STEP * level.radius
    is_within = ((x > level.box[0] + margin) & (x < level.box[1] - margin)).all(axis=1)
    return level.where(boxes[is_within]), x[is_within]


def _measure_features(
    shape: Shape, x: Points, radius: float, largest: float, median: float | None
) -> tuple[Lengths, float]:
    """Return the feature size at the points x of the surface, which are about ``radius`` apart.

    Also return the ``median`` thickness, which is measured here if it is None.
    """
    inward = probing.with_normals(solid := ~shape, x, np.full(len(x), radius))
    # The normal is probed from a quarter of the radius, in steps that double.
    fractions = tuple(2.0 ** np.arange(min(np.floor(np.log2(radius / largest / 4)), 0), 1))
    gaps = probing.measure_gaps(solid, inward, np.full(len(x), largest), fractions)
    thicknesses = np.where(inward.normals.any(axis=1), gaps.clip(max=largest), largest)
    median = median or float(np.median(thicknesses))
    rows = np.flatnonzero(thicknesses < MIN_CORNER_SIZE * median)
    reaches = np.full(len(rows), MIN_CORNER_SIZE * median)
    is_bottleneck: Flags = probing.classify_gaps(solid, inward.take(rows), gaps[rows], reaches)[0]
    thicknesses[rows[~is_bottleneck]] = MIN_CORNER_SIZE * median
    radii = probing.curvature_radii(solid, inward, thicknesses / 4)
    return np.minimum(thicknesses, CURVATURE_RADII * radii).clip(MIN_SIZE * median), median
