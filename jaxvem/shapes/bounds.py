"""This module finds a box around a shape, for a mesh to fill before it is cut."""

from itertools import product

import numpy as np
from jaxtyping import Float
from scipy.linalg import null_space
from scipy.optimize import linprog

from jaxvem.shapes.primitives import Box, Cylinder, HalfSpace, Sphere
from jaxvem.shapes.shape import Combination, Complement, Shape, Union
from jaxvem.shapes.surface import Surface
from jaxvem.shapes.transformed import Transformed
from jaxvem.shapes.voxels import Voxels

Corners = Float[np.ndarray, "2 3"]

# A box extends beyond a surface or a round shape by this fraction of the shape's least width.
MARGIN = 0.02
_OUTWARD = np.array([[-1.0], [1.0]])


def enclosing_box(shape: Shape) -> Corners:
    """Return the lower and upper corners of a box around the shape, infinite where none is known.

    The box ends exactly at the sides of a ``Box`` or an image, and at a plane across an axis.
    """
    box = np.inf * np.tile(_OUTWARD, 3)
    if isinstance(shape, Combination):
        boxes = _OUTWARD * np.array([enclosing_box(member) for member in shape.members])
        if isinstance(shape, Union):
            return _OUTWARD * boxes.max(axis=0)
        return _clip_obliquely(_OUTWARD * boxes.min(axis=0), shape.members)
    if isinstance(shape, Transformed):
        matrix, own = np.asarray(shape.matrix), enclosing_box(shape.shape)
        terms = matrix * np.where(matrix != 0, own[:, None], 0)  # avoids zero times infinity
        return np.sort(terms, axis=0).sum(axis=2) + np.asarray(shape.shift)
    if isinstance(shape, Surface):
        return shape.box + MARGIN * np.ptp(shape.box, axis=0).min() * _OUTWARD
    if isinstance(shape, Voxels):
        return np.asarray(shape.box)
    if isinstance(shape, Box):
        return np.array([shape.lower, shape.upper])
    if isinstance(shape, Sphere):
        return np.asarray(shape.centre + (1 + 2 * MARGIN) * shape.radius * _OUTWARD)
    if isinstance(shape, Cylinder):
        return np.where(shape.axis == 0, enclosing_box(Sphere(shape.point, shape.radius)), box)
    if len(planes := _planes_around(shape)) == 1 and np.count_nonzero(planes[0].normal) == 1:
        return np.where(_OUTWARD * planes[0].normal > 0, planes[0].point, box)
    return box


def _planes_around(shape: Shape) -> list[HalfSpace]:
    """Return half-spaces that contain a cylinder or a half-space, and none for any other shape."""
    if isinstance(shape, Cylinder):
        across = null_space(np.asarray(shape.axis)[None]).T
        return [HalfSpace(shape.point + shape.radius * n, n) for n in (*across, *-across)]
    if isinstance(shape, Complement) and isinstance(plane := shape.shape, HalfSpace):
        return [HalfSpace(plane.point, -plane.normal)]
    return [shape] if isinstance(shape, HalfSpace) else []


def _clip_obliquely(box: Corners, members: tuple[Shape, ...]) -> Corners:
    """Shrink the box of an intersection to its planes and cylinders, by linear programming."""
    planes = [plane for member in members for plane in _planes_around(member)]
    if all(np.count_nonzero(plane.normal) == 1 for plane in planes):
        return box
    normals = np.array([plane.normal / np.linalg.norm(plane.normal) for plane in planes])
    levels, tight = (normals * [plane.point for plane in planes]).sum(axis=1), box.copy()
    # The solver's tolerances are absolute, so lengths are given in units of the largest level.
    unit = abs(levels).max() or 1.0
    for side, axis in product(range(2), range(3)):
        inward = -_OUTWARD[side] * np.eye(3)[axis]
        if (best := linprog(inward, normals, levels / unit, bounds=box.T / unit)).success:
            tight[side, axis] = unit * best.x[axis]
    margin = MARGIN * np.ptp(tight, axis=0).min() if np.isfinite(tight).all() else 0
    return np.clip(tight + margin * _OUTWARD, *box)
