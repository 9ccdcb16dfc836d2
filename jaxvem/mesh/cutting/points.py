"""This module adds the new points of a cut: edge crossings, and the fan centres of caps."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import Indices
from jaxvem.arrays.types import AnyArray
from jaxvem.errors import MeshError, format_point
from jaxvem.mesh.geometry import face_geometry, row_maxima
from jaxvem.mesh.loops import Faces, triangle_fans
from jaxvem.mesh.steps import (
    Crossings,
    DerivationStep,
    FanCentres,
    edge_points,
    find_crossings,
    place_centres,
)
from jaxvem.shapes.level_set import LevelSet

# A fan centre may rise or sink by this fraction of its cap's size, and at most by the cells' width.
MAX_FAN_HEIGHT = 0.5
# A crossing of a curved surface stays at least this fraction of its edge away from both ends.
END_MARGIN = 1e-5
# A vertex this close to a surface, relative to the width of its cells, counts as lying on it. The
# fan centres of curved caps make up for that error, but a plane should still give a flat wall.
CURVED_TOLERANCE, PLANAR_TOLERANCE = 1e-3, 1e-6


def cap_origins(parts: Indices) -> Indices:
    """Convert between the part of the shape that a cap lies on and its entry of ``Faces.origins``.

    Caps have negative origins, to tell them from the other faces, whose origin is their face in
    the background mesh. The map is its own inverse.
    """
    return -1 - parts


def require_finite(values: AnyArray, x: Float[AnyArray, "n 3"]) -> np.ndarray:
    """Return the values in NumPy, or raise a ``MeshError`` that says where one is not finite."""
    if len(bad := np.flatnonzero(~np.isfinite(values := np.asarray(values)))):
        raise MeshError(
            f"The shape is {values[bad[0]]} at {format_point(x[bad[0]])}. It must be finite "
            "throughout the mesh."
        )
    return values


@dataclass
class CutPoints:
    """This class accumulates the points of a cut, and the steps that can recompute them.

    It is mutable, and lives only for the duration of one cut.
    """

    level_set: LevelSet
    cut: int  # the index of this cut among the mesh's cuts
    points: Float[np.ndarray, "points 3"]
    widths: Float[np.ndarray, " points"]  # the width of the thinnest cell at each point
    steps: list[DerivationStep] = field(default_factory=list)

    def evaluate(self, parts: Indices, x: Float[AnyArray, "n 3"]) -> Float[np.ndarray, " n"]:
        """Return the value of part ``parts[i]`` at ``x[i]``, which must be finite."""
        return require_finite(self.level_set(parts, x), x)

    def append(self, step: DerivationStep, points: AnyArray, widths: np.ndarray) -> Indices:
        """Record a step and the points that it made, and return their indices."""
        self.steps.append(step)
        self.points, self.widths = np.vstack([self.points, points]), np.r_[self.widths, widths]
        return np.arange(len(self.points) - len(points), len(self.points))

    def add_crossings(self, edges: Int[np.ndarray, "n 2"], parts: Indices) -> Indices:
        """Add the point where each edge crosses its part's surface, and return the new indices."""
        if not len(edges):
            return parts
        margins = np.where(self.level_set.flat[parts], 0, END_MARGIN)
        fractions = find_crossings(self.points, edges, parts, self.level_set, margins, 1 - margins)
        fractions = require_finite(fractions, self.points[edges[:, 0]])
        step = Crossings(self.cut, parts, edges, fractions)
        return self.append(
            step, edge_points(self.points, edges, fractions), self.widths[edges].min(1)
        )

    def triangulate_caps(self, caps: Faces) -> Faces:
        """Replace each cap by a fan of triangles around a new point, its fan centre."""
        rims, parts = caps.loops, cap_origins(caps.origins)
        if not rims.n_rows:
            return caps
        widths = -row_maxima(-self.widths[rims.values], rims.offsets)
        sizes = np.sqrt(face_geometry(self.points, rims).areas)
        max_heights = MAX_FAN_HEIGHT * np.minimum(sizes, 2 * widths)
        centres, fractions = place_centres(self.points, rims, parts, self.level_set, max_heights)
        step = FanCentres(
            self.cut, parts, *rims, max_heights, widths, require_finite(fractions, centres)
        )
        return caps.with_loops(*triangle_fans(rims, self.append(step, centres, widths)))
