"""This module describes what a cut would lose of a shape, if its cells were not refined."""

from typing import NamedTuple

from jaxvem.arrays.ragged import Indices
from jaxvem.errors import MeshError, format_point
from jaxvem.shapes.probing import Points

NEW_CELLS = 7  # those that refining one cell adds


class Loss(NamedTuple):
    """A loss is something of the shape that a cut of the current cells would not keep."""

    description: str
    cells: Indices  # the cells that are too coarse for it
    points: Points  # where it is

    def error(self, limit: int) -> MeshError:
        """Return the error for a loss that cannot be refined away within ``limit`` cells."""
        lower, upper = map(format_point, (self.points.min(axis=0), self.points.max(axis=0)))
        return MeshError(
            f"The cells are too coarse for the shape, which has {self.description} at "
            f"{format_point(self.points[0])}. A cut would lose it, and refining the mesh to "
            f"{limit:,} cells does not resolve it. Use finer cells between {lower} and {upper}, as "
            "mesh_shape does when it is given enough of them, or leave that feature out of the "
            "shape."
        )
