"""The level of the hydrostatic pressure H, and the loads that H leaves on the openings."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvem.arrays.indexing import NOWHERE, sum_by_label, take, take_or
from jaxvem.arrays.linalg import nonzero
from jaxvem.arrays.types import AnyArray
from jaxvem.discrete.hydrostatics import HEAD_ERROR, zeroed
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.discrete.sampling import FaceData
from jaxvem.element.face import Face
from jaxvem.element.scheme import Scheme
from jaxvem.space.layout import BoundaryMap
from jaxvem.space.operator import Operator

PRESSURE_ERROR = 1e-15  # the relative round-off of a pressure that the user gives


class Hydrostatic(NamedTuple):
    """The hydrostatic pressure, in the bases of the cells and of the boundary faces."""

    cells: Float[Array, "cells lower"]  # a split array
    heads: Float[Array, "faces n"]  # a whole array

    def raised(
        self,
        levels: Float[Array, " pieces"],
        operator: Operator,
        boundary: BoundaryMap,
        marks: BoundaryMarks,
    ) -> "Hydrostatic":
        """Add a constant in each connected component."""
        by_cell = take(levels, marks.pieces)
        return Hydrostatic(
            self.cells.at[:, 0].add(take_or(by_cell, operator.dof_map.cells)),
            self.heads.at[:, 0].add(take(by_cell, boundary.cells)),
        )


def levelled(
    pressure: Hydrostatic,
    data: FaceData,
    operator: Operator,
    faces: Face,
    boundary: BoundaryMap,
    marks: BoundaryMarks,
) -> tuple[Hydrostatic, Float[Array, "faces nodes 3"]]:
    """Return H at its level, and the given loads on the openings less those of H."""
    heads, forces = pressure.heads, total_force(data.values, operator.scheme)
    pushes = -(forces * faces.normal).sum(axis=1) / nonzero(faces.area)
    excess = jnp.where(marks.open, data.pressures + pushes - heads[:, 0], 0)
    levels = _levels(operator, pressure.cells, excess, faces, boundary, marks)
    # The two large terms are subtracted first, which is exact where they are close.
    above = data.pressures - take(levels, take(marks.pieces, boundary.cells))
    loads = data.values + pressure_loads(faces, (-heads).at[:, 0].add(above))
    loads = jnp.where(marks.open[:, None, None], loads, 0)
    error = HEAD_ERROR * abs(heads).max() + PRESSURE_ERROR * jnp.abs(data.pressures).max()
    negligible = (abs(loads) <= error * faces.area[:, None, None]).all()
    return pressure.raised(levels, operator, boundary, marks), zeroed(loads, negligible)


def _levels(
    operator: Operator,
    pressure: Float[Array, "cells lower"],
    excess: Float[Array, " faces"],
    faces: Face,
    boundary: BoundaryMap,
    marks: BoundaryMarks,
) -> Float[Array, " pieces"]:
    """Return the constant to add to H in each connected component.

    It is the mean ``excess`` of the given pressure over H on the openings. Those with a resistance
    count only if there are no others. In a closed component, it gives H the mean zero.
    """
    count, pieces = len(marks.closed), take_or(marks.pieces, boundary.cells, NOWHERE)

    def means(values: Array, weights: Array, groups: AnyArray, split: bool) -> tuple[Array, Array]:
        terms = jnp.stack([values * weights, weights], axis=1)
        sums = sum_by_label(terms, groups, count)
        totals, measures = (operator.partitions.sum(sums) if split else sums).T
        return totals / jnp.where(measures > 0, measures, 1), measures > 0

    cell_pieces = take_or(marks.pieces, operator.dof_map.cells, NOWHERE)
    levels, _ = means(-pressure[:, 0], operator.tables.size**3, cell_pieces, split=True)
    choices = [marks.open]
    if marks.resistive is not None:
        choices.append(marks.open & (marks.resistive.outlets == NOWHERE))
    for openings in choices:
        level, exists = means(excess, faces.area * openings, pieces, split=False)
        levels = jnp.where(exists, level, levels)
    return levels


def pressure_loads(
    faces: Face, pressures: Float[Array, "faces n"]
) -> Float[Array, "faces nodes 3"]:
    """Return -∫ p v·n at each node of these faces, for a pressure in each face's own basis."""
    values = (faces.projection * pressures[:, None]).sum(axis=2) * faces.area[:, None]
    return -values[..., None] * faces.normal[:, None]


def total_force(loads: Float[Array, "faces nodes 3"], scheme: Scheme) -> Float[Array, "faces 3"]:
    """Return the work of each face's loads on a constant, which has no moments beyond the mean."""
    return loads[:, : loads.shape[1] + scheme.face_mean_index + 1].sum(axis=1)
