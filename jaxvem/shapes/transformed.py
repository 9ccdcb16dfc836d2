"""This module moves, turns and stretches any shape, and keeps its sharp edges."""

from dataclasses import dataclass, replace
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxvem.arrays.types import AnyArray
from jaxvem.shapes.arrangement import Arrangement, Sheet, Supports
from jaxvem.shapes.functions import PointFunction
from jaxvem.shapes.primitives import HalfSpace, check_parameter
from jaxvem.shapes.shape import (
    Combination,
    Complement,
    Periods,
    Shape,
    SurfaceNames,
    as_shape,
)
from jaxvem.shapes.triangles import Points
from jaxvem.tracing.pytrees import register_fields, set_fields
from jaxvem.tracing.tracers import has_tracers, is_traced, namespace

Matrix = Float[AnyArray, "3 3"]


@register_fields()
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Transformed(Shape):
    """A transformed shape is the image of a shape under the map ``x ↦ matrix @ x + shift``.

    It keeps the shape's names and sharp edges. The matrix and the shift may be traced, so a mesh
    that was cut by a ``Surface`` can be differentiated with respect to its position and size.

    Args:
        shape: Any shape, or a function of one point.
        matrix: An invertible 3 × 3 matrix, such as a rotation, or one factor for all the axes.
        shift: The translation that follows.

    Example:
        >>> ellipsoid = Transformed(Sphere((0, 0, 0), 1), np.diag([2, 1, 1]), shift=(5, 0, 0))
    """

    shape: Shape
    matrix: Matrix
    shift: Float[AnyArray, "3"]

    def __init__(
        self, shape: Shape | PointFunction, matrix: ArrayLike = 1.0, shift: ArrayLike = (0, 0, 0)
    ) -> None:
        offset = check_parameter(shift, "shift", "Transformed")
        set_fields(self, shape=as_shape(shape), matrix=_check_matrix(matrix), shift=offset)

    @property
    def _inverse(self) -> Matrix:
        """Return the inverse of the matrix, from its cofactors."""
        rows = self.matrix[np.array([[1, 2, 0], [2, 0, 1]])]
        cofactors = namespace(self.matrix).cross(*rows)
        return cofactors.T / (cofactors[0] @ self.matrix[0])

    def _forward(self, points: AnyArray) -> AnyArray:
        """Map points of the original shape to those of this one."""
        return namespace(points, self.matrix).einsum("ij,...j", self.matrix, points) + self.shift

    def _back(self, points: AnyArray) -> AnyArray:
        """Map points of this shape to those of the original."""
        offsets = points - self.shift
        return namespace(offsets, self.matrix).einsum("ij,...j", self._inverse, offsets)

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        """Return the original's values, times the root mean square of the stretch."""
        return self.shape.values(self._back(points)) * ((self.matrix**2).sum() / 3) ** 0.5

    def signs(self, points: Points) -> Float[np.ndarray, " n"]:
        """Return the original's signs at the preimages of the points."""
        return self.shape.signs(np.asarray(self._back(points)))

    def decompose(self, periods: Periods) -> Shape:
        """Transform each part of the original shape. A plane stays a plane."""
        # The periods choose how an image is interpolated, which a traced matrix cannot do.
        own_periods = periods if is_traced(self.matrix) else periods @ np.asarray(self._inverse).T
        return self._map(self.shape.decompose(own_periods))

    def _map(self, shape: Shape) -> Shape:
        """Apply the map to the leaves of a decomposed shape."""
        if isinstance(shape, Complement):
            return ~self._map(shape.shape)
        if isinstance(shape, HalfSpace):
            normal = namespace(shape.normal, self.matrix).matmul(shape.normal, self._inverse)
            return HalfSpace(self._forward(shape.point), normal / (normal @ normal) ** 0.5)
        if not isinstance(shape, Combination):
            return Transformed(shape, self.matrix, self.shift)
        shape = replace(shape, members=tuple(map(self._map, shape.members)))
        # Only a cut uses the supports, and its shape is never traced.
        if isinstance(shape, Arrangement) and not is_traced(self.matrix, self.shift):
            matrix, shift = np.asarray(self.matrix), np.asarray(self.shift)
            supports = tuple(part.transformed(matrix, shift) for part in shape.supports.parts)
            return replace(shape, supports=Supports(supports))
        return shape

    def tangent_planes(self, points: Points) -> tuple[Points, Points]:
        """Return the images of the tangent planes of a ``Sheet``, if that is the original shape."""
        origins, normals = cast(Sheet, self.shape).tangent_planes(np.asarray(self._back(points)))
        return np.asarray(self._forward(origins)), normals @ np.asarray(self._inverse)

    def surface_points(self) -> Points | None:
        points = self.shape.surface_points()
        return None if points is None else np.asarray(self._forward(points))

    def surface_names(self, points: Points) -> SurfaceNames | None:
        return self.shape.surface_names(np.asarray(self._back(points)))

    def __repr__(self) -> str:
        return f"Transformed({self.shape!r})"


def _check_matrix(value: ArrayLike) -> Matrix:
    """Validate a matrix or a factor, and return it as a matrix of floats."""
    message = (
        "A Transformed's matrix must be an invertible 3 × 3 matrix or a number other than zero, "
        f"not {value!r:.80}."
    )
    try:
        matrix = (jnp if has_tracers(value) else np).array(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(message) from None
    if (matrix := matrix if matrix.ndim else matrix * np.eye(3)).shape != (3, 3):
        raise ValueError(message)
    if not (
        is_traced(matrix) or (np.isfinite(matrix).all() and np.linalg.matrix_rank(matrix) == 3)
    ):
        raise ValueError(message)
    return matrix
