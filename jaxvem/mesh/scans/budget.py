"""This module spends a number of cells on an image, where they reduce the flow's error the most.

A cell of width h misplaces the walls by about h² / r, in a pore of radius r. That changes the
dissipation, whose density is about r² |∇p|², by the fraction (h / r)². So the cell's error goes as
h² ∫ |∇p|², and the cells with the largest errors are refined until the number is reached.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxvem.arrays.ragged import Indices
from jaxvem.mesh.cutting.cut import SMALL_FRACTION
from jaxvem.mesh.locate import MeshLike
from jaxvem.mesh.scans.graph import Mask
from jaxvem.mesh.scans.overlay import Window, cell_boxes
from jaxvem.mesh.scans.seepage import Seepage

AnyMesh = TypeVar("AnyMesh", bound=MeshLike)
Boxes = Float[np.ndarray, "2 *boxes 3"]
Grid = Float[np.ndarray, "x y z"]

CORNERS = np.array(list(product((0, 1), repeat=3)))
# A cell's error is integrated this fraction of its width beyond it, which grades the mesh.
MARGIN = 0.5
# One round refines the cells whose errors are within this factor of the largest. Their children's
# errors are about 32 times smaller, so none of those would have come first.
ROUND_RANGE = 16


class Demand(NamedTuple):
    """This tuple holds the summed-area tables of an image's pores, and of their need for cells."""

    corner: Float[np.ndarray, "3"]  # the lower corner of the first voxel
    spacing: Float[np.ndarray, "3"]
    pores: Grid
    needs: Grid

    @classmethod
    def of(cls, window: Window, pores: Mask, axes: Sequence[int], thinness: float) -> "Demand":
        """Weigh the pores by |∇p|² in the flows along the axes, and by ``thinness`` times 1 / r².

        Each of these terms is scaled to a sum of 1. The last keeps the pores that carry no flow.
        """
        seepage = Seepage.of(pores, window.spacing)
        flows = [seepage.dissipation(axis) / seepage.mobility for axis in axes]
        flows = [flow / flow.sum() for flow in flows if flow.any()]
        needs, thin = np.zeros(pores.shape), 1 / seepage.mobility
        needs[pores] = sum(flows) / max(len(flows), 1) + thinness * thin / thin.sum()
        tables = (np.pad(a.cumsum(0, float).cumsum(1).cumsum(2), (1, 0)) for a in (pores, needs))
        return cls(window.origin - window.spacing / 2, window.spacing, *tables)

    def _integrate(self, table: Grid, boxes: Boxes) -> Float[np.ndarray, "*boxes"]:
        """Return the sum of a field over each box, counting the voxels by their overlap with it."""
        lower, upper = (boxes - self.corner) / self.spacing
        corners = (np.where(corner, upper, lower).T for corner in CORNERS)
        values = [ndimage.map_coordinates(table, x, order=1, mode="nearest").T for x in corners]
        return np.tensordot((2 * CORNERS - 1).prod(axis=1), values, 1)

    def survivors(self, boxes: Boxes) -> Float[np.ndarray, "*boxes"]:
        """Estimate how many cells the cut leaves of each box: one, unless it has little pore."""
        voxels = (np.ptp(boxes, axis=0) / self.spacing).prod(axis=-1)
        fractions = self._integrate(self.pores, boxes) / voxels
        return (fractions / SMALL_FRACTION - 0.5).clip(0, 1)

    def errors(self, boxes: Boxes) -> Float[np.ndarray, " boxes"]:
        """Estimate the error of each box, in arbitrary units."""
        widths = np.ptp(boxes, axis=0)
        wider = boxes + MARGIN * np.array([-widths, widths])
        return (widths**2).sum(axis=1) * self._integrate(self.needs, wider)


def spend_cells(
    mesh: AnyMesh,
    demand: Demand,
    cells: float,
    refine: Callable[[AnyMesh, Indices], AnyMesh],
) -> AnyMesh:
    """Refine a mesh of boxes until about this number of its cells would survive the cut."""
    while True:
        boxes = cell_boxes(mesh)
        errors, survivors = demand.errors(boxes), demand.survivors(boxes)
        order = np.argsort(-errors, kind="stable")[: (errors >= errors.max() / ROUND_RANGE).sum()]
        halves = np.ptp(boxes[:, order], axis=0)[:, None] / 2
        lower = boxes[0, order, None] + CORNERS * halves
        gains = demand.survivors(np.array([lower, lower + halves])).sum(axis=1) - survivors[order]
        chosen = order[np.maximum.accumulate(gains.cumsum()) <= cells - survivors.sum()]
        mesh = refine(mesh, chosen)
        if len(chosen) < len(order):
            return mesh
