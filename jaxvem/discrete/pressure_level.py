"""This module sets the level of the hydrostatic pressure H, and finds its load on the openings.

The force determines H only up to an additive constant in each connected component of the mesh.
That constant is called its level.

An *opening* is a part of the boundary on which no velocity is constrained, and a component without
one is *closed*.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvem.arrays.indexing import NOWHERE, sum_by_label, take, take_or
from jaxvem.arrays.linalg import safe_divisor
from jaxvem.arrays.types import AnyArray
from jaxvem.discrete.hydrostatics import HYDROSTATIC_ERROR, zero_if
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.discrete.sampling import AtFaceNodes, FaceData
from jaxvem.element.face import Face
from jaxvem.element.scheme import Scheme
from jaxvem.space.layout import BoundaryMap
from jaxvem.space.operator import Operator

PRESSURE_ERROR = 1e-15  # the relative round-off of a pressure that the user prescribes


class Hydrostatic(NamedTuple):
    """This class holds the hydrostatic pressure in the bases of the cells and boundary faces."""

    cells: Float[Array, "cells lower"]  # sharded
    faces: Float[Array, "faces n"]  # replicated

    def shift(
        self, levels: Array, operator: Operator, boundary: BoundaryMap, marks: BoundaryMarks
    ) -> "Hydrostatic":
        """Return the pressure plus ``levels``, which has one constant per connected component."""
        by_cell = take(levels, marks.components)
        return Hydrostatic(
            self.cells.at[:, 0].add(take_or(by_cell, operator.dof_map.cells)),
            self.faces.at[:, 0].add(take(by_cell, boundary.cells)),
        )


def match_level(
    pressure: Hydrostatic,
    data: FaceData,
    operator: Operator,
    faces: Face,
    boundary: BoundaryMap,
    marks: BoundaryMarks,
) -> tuple[Hydrostatic, AtFaceNodes]:
    """Shift H to match the pressure on the openings.

    Return the shifted H, and the prescribed loads on the openings less the load of H. Those loads
    are set to zero if they are all within round-off.
    """
    on_faces, forces = pressure.faces, total_force(data.values, operator.scheme)
    normal_loads = -(forces * faces.normal).sum(axis=1) / safe_divisor(faces.area)
    excess = jnp.where(marks.open, data.pressures + normal_loads - on_faces[:, 0], 0)
    levels = _levels(operator, pressure.cells, excess, faces, boundary, marks)
    # The two large terms are subtracted first, which is exact where they are close.
    relative = data.pressures - take(levels, take(marks.components, boundary.cells))
    loads = data.values + pressure_loads(faces, (-on_faces).at[:, 0].add(relative))
    loads = jnp.where(marks.open[:, None, None], loads, 0)
    error = HYDROSTATIC_ERROR * abs(on_faces).max() + PRESSURE_ERROR * jnp.abs(data.pressures).max()
    negligible = (abs(loads) <= error * faces.area[:, None, None]).all()
    return pressure.shift(levels, operator, boundary, marks), zero_if(loads, negligible)


def _levels(
    operator: Operator,
    pressure: Float[Array, "cells lower"],
    excess: Float[Array, " faces"],
    faces: Face,
    boundary: BoundaryMap,
    marks: BoundaryMarks,
) -> Float[Array, " components"]:
    """Return the constant to add to H in each connected component.

    It is the mean ``excess`` of the prescribed pressure over H on the openings. Those with a
    resistance count only if there are no others. In a closed component, it makes H's mean zero.
    ``pressure`` is H in each cell's basis, whose first coefficient is its mean.
    """
    count, face_labels = len(marks.closed), take_or(marks.components, boundary.cells, NOWHERE)

    def means(values: Array, weights: Array, groups: AnyArray, sharded: bool) -> tuple[Array, ...]:
        """Return each group's weighted mean, and whether the group has any weight."""
        terms = jnp.stack([values * weights, weights], axis=1)
        sums = sum_by_label(terms, groups, count)
        totals, measures = (operator.partitions.sum(sums) if sharded else sums).T
        return totals / jnp.where(measures > 0, measures, 1), measures > 0

    cell_labels = take_or(marks.components, operator.dof_map.cells, NOWHERE)
    levels, _ = means(-pressure[:, 0], operator.tables.size**3, cell_labels, sharded=True)
    choices = [marks.open]
    if marks.resistive is not None:
        choices.append(marks.open & (marks.resistive.outlets == NOWHERE))
    for openings in choices:
        level, exists = means(excess, faces.area * openings, face_labels, sharded=False)
        levels = jnp.where(exists, level, levels)
    return levels


def pressure_loads(faces: Face, pressures: Float[Array, "faces n"]) -> AtFaceNodes:
    """Return -∫ p v·n at each node of these faces, for a pressure in each face's own basis."""
    values = (faces.projection * pressures[:, None]).sum(axis=2) * faces.area[:, None]
    return -values[..., None] * faces.normal[:, None]


def total_force(loads: AtFaceNodes, scheme: Scheme) -> Float[Array, "faces 3"]:
    """Return the resultant of the nodal loads on each face.

    It is their work on a constant velocity, whose DoFs are 1 up to the face's mean and 0 for the
    higher moments that follow.
    """
    return loads[:, : loads.shape[1] + scheme.face_mean_index + 1].sum(axis=1)
