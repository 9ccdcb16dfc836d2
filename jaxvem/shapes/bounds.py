"""This module finds a box around a shape, for a mesh to fill before it is cut."""

import numpy as np
from jaxtyping import Float

from jaxvem.shapes.primitives import Box, Cylinder, HalfSpace, Sphere
from jaxvem.shapes.shape import Combination, Complement, Shape, Union
from jaxvem.shapes.surface import Surface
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
        return _OUTWARD * (boxes.max(axis=0) if isinstance(shape, Union) else boxes.min(axis=0))
    if isinstance(shape, Complement) and isinstance(plane := shape.shape, HalfSpace):
        return enclosing_box(HalfSpace(plane.point, -plane.normal))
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
    if isinstance(shape, HalfSpace) and np.count_nonzero(shape.normal) == 1:
        return np.where(_OUTWARD * shape.normal > 0, shape.point, box)
    return box
