"""The cells of a mesh while they are being cut, on both sides of the surface."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import Indices
from jaxvem.arrays.types import AnyArray
from jaxvem.mesh.geometry import face_geometry, row_maxima
from jaxvem.mesh.loops import Faces, fans
from jaxvem.mesh.steps import Crossings, DerivationStep, Hubs, along, crossing_shares, place_hubs
from jaxvem.runtime.errors import MeshError, format_point
from jaxvem.shapes.level_set import LevelSet

# A hub may rise or sink by this share of its cap's size, and at most by the cells' width.
HUB_REACH = 0.5
# A crossing keeps this share of its edge from the ends, even of a surface that only grazes them.
END_MARGIN = 1e-5


def cap_origins(parts: Indices) -> Indices:
    """A face's origin is its face of the background, or this for a cap. It is its own inverse."""
    return -1 - parts


@dataclass
class CutPoints:
    """The points so far, with the steps that made them. Only one cut ever sees it change."""

    level_set: LevelSet
    cut: int  # its number among the mesh's cuts
    points: Float[np.ndarray, "points 3"]
    widths: Float[np.ndarray, " points"]  # of the thinnest cell at each
    steps: list[DerivationStep] = field(default_factory=list)

    def values(self, parts: Indices, x: Float[AnyArray, "n 3"]) -> Float[np.ndarray, " n"]:
        return self.checked(np.asarray(self.level_set(parts, x)), x)

    @staticmethod
    def checked(values: np.ndarray, x: Float[AnyArray, "n 3"]) -> np.ndarray:
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise MeshError(
                f"The shape is {values[bad[0]]} at {format_point(x[bad[0]])}. It must be finite all over "
                "the mesh."
            )
        return values

    def _add(
        self, step: DerivationStep, points: Float[np.ndarray, "n 3"], widths: np.ndarray
    ) -> Indices:
        self.steps.append(step)
        self.points, self.widths = np.r_[self.points, points], np.r_[self.widths, widths]
        return np.arange(len(self.points) - len(points), len(self.points))

    def add_crossings(self, edges: Int[np.ndarray, "n 2"], parts: Indices) -> Indices:
        if not len(edges):
            return parts
        margins = np.where(self.level_set.flat[parts], 0, END_MARGIN)
        bounds = margins, 1 - margins
        shares = np.asarray(crossing_shares(self.points, edges, parts, self.level_set, *bounds))
        self.checked(shares, self.points[edges[:, 0]])
        points = np.asarray(along(self.points, edges, shares))
        return self._add(
            Crossings(self.cut, parts, edges, shares), points, self.widths[edges].min(1)
        )

    def as_fans(self, caps: Faces) -> Faces:
        """Each cap as triangles round a new hub."""
        rims, parts = caps.loops, cap_origins(caps.origins)
        if not rims.n_rows:
            return caps
        widths = -row_maxima(-self.widths[rims.values], rims.offsets)
        sizes = np.sqrt(face_geometry(self.points, rims).areas)
        reaches = HUB_REACH * np.minimum(sizes, 2 * widths)
        hubs, shares = map(
            np.asarray, place_hubs(self.points, rims, parts, self.level_set, reaches)
        )
        step = Hubs(self.cut, parts, *rims, reaches, widths, self.checked(shares, hubs))
        return caps.divided(*fans(rims, self._add(step, hubs, widths)))
