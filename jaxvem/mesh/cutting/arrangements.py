"""This module classifies cells and fragments for the surfaces that have sharp edges.

``shapes.arrangement`` explains the method. It runs on the host, in NumPy.
"""

from typing import cast

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from jaxvem.mesh.loops import Faces
from jaxvem.shapes.arrangement import Sheet
from jaxvem.shapes.level_set import ABSENT, UNDECIDED, LevelSet, Signs
from jaxvem.shapes.primitives import HalfSpace
from jaxvem.shapes.transformed import Transformed
from jaxvem.shapes.triangles import Points, unit

PROJECTION_ROUNDS = 8  # the passes over the parts in which a sample point finds its fragment


def classify_cells(
    level_set: LevelSet, signs: Signs, centres: Points, radii: Float[np.ndarray, " cells"]
) -> None:
    """Set the cells' signs for the members of each arrangement, given their bounding balls.

    A part is undecided in the cells that it may touch, and absent from the others. The whole
    surface is undecided wherever one of its parts is.
    """
    for first, last, arrangement in level_set.arrangements:
        for part, support in enumerate(arrangement.supports.parts, first):
            signs[part] = np.where(support.may_touch(centres, radii), UNDECIDED, ABSENT)
        untouched = (signs[first:last] == ABSENT).all(axis=0)
        signs[last] = UNDECIDED
        signs[last, untouched] = arrangement.signs(centres[untouched])


def classify_fragments(level_set: LevelSet, signs: Signs, points: Points, faces: Faces) -> None:
    """Set each undecided fragment's sign for each whole surface, from one sample point.

    The sample starts at the mean of the fragment's corners. A thin or curved fragment need not
    contain that, so it is projected in turn onto the fragment's own side of every part that
    has cut it. It must clear the part by the support's ``deviation``, since the true triangles may
    lie that far from the part's zero set.
    """
    if not level_set.arrangements:
        return
    means = _mean_corners(points, faces, signs.shape[1])
    for first, last, arrangement in level_set.arrangements:
        fragments = np.flatnonzero(signs[last] == UNDECIDED)
        x = means[fragments]
        moved = np.ones(len(x), dtype=bool)
        for _ in range(PROJECTION_ROUNDS):
            active, moved = moved, np.zeros_like(moved)
            for part, support in enumerate(arrangement.supports.parts, first):
                sides = signs[part, fragments]
                if not len(rows := np.flatnonzero(active & (abs(sides) == 1))):
                    continue
                origins, normals = _tangent_planes(level_set.parts[part], x[rows])
                depths = sides[rows] * ((x[rows] - origins) * normals).sum(axis=1)
                steps = np.where(depths < support.deviation, 2 * support.deviation - depths, 0)
                x[rows] += (sides[rows] * steps)[:, None] * normals
                moved[rows] |= steps > 0
            if not moved.any():
                break
        signs[last, fragments] = arrangement.signs(x)


def _tangent_planes(part: object, x: Points) -> tuple[np.ndarray, np.ndarray]:
    """Return a point and the unit normal of a plane, or of a sheet's tangent plane near each x."""
    if isinstance(part, HalfSpace):
        return np.asarray(part.point), np.asarray(part.normal)
    origins, gradients = cast(Sheet | Transformed, part).tangent_planes(x)
    return origins, unit(gradients)


def _mean_corners(points: Points, faces: Faces, n_cells: int) -> Points:
    """Return the mean of the corners of each cell's faces."""
    loops, (rows, columns) = faces.loops, np.nonzero(faces.cells >= 0)
    corners = csr_array(
        (np.ones(len(loops.values)), loops.values, loops.offsets), (loops.n_rows, len(points))
    )
    sides = csr_array(
        (np.ones(len(rows)), (faces.cells[rows, columns], rows)), (n_cells, loops.n_rows)
    )
    return sides @ (corners @ points) / (sides @ loops.counts)[:, None]
