"""This module defines the primitive shapes, whose level sets are signed distances.

Their parameters may be traced, so a cut mesh can be differentiated with respect to them.
"""

from dataclasses import dataclass, fields

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxvem.arrays.types import AnyArray
from jaxvem.shapes.shape import Intersection, Periods, Shape
from jaxvem.tracing.pytrees import register_fields, set_fields
from jaxvem.tracing.tracers import has_tracers, is_traced, namespace

Vector = Float[AnyArray, "*points 3"]
Length = Float[AnyArray, "*points"]

# The fields that must be positive scalars, and those that must be non-zero vectors.
LENGTHS, DIRECTIONS = ("radius",), ("axis", "normal")


def norm(vectors: Vector) -> Length:
    """Return the Euclidean norm along the last axis. Its derivative at zero is zero, not NaN."""
    xp, squares = namespace(vectors), (vectors * vectors).sum(axis=-1)
    if xp is np:
        return np.sqrt(squares)
    return xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1)), 0)


def check_parameter(value: ArrayLike, name: str, owner: str) -> Float[AnyArray, "..."]:
    """Validate the field ``name`` of the class ``owner``, and return it as an array of floats."""
    shape, wanted = ((), "a positive number") if name in LENGTHS else ((3,), "three finite numbers")
    wanted += ", not all zero" if name in DIRECTIONS else ""
    message = f"A {owner}'s {name} must be {wanted}, not {value!r:.80}."
    try:
        array = (jnp if has_tracers(value) else np).array(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(message) from None
    valid = array.shape == shape
    if valid and not is_traced(array):
        degenerate = array <= 0 if name in LENGTHS else name in DIRECTIONS and not array.any()
        valid = bool(np.isfinite(array).all()) and not degenerate
    if not valid:
        raise ValueError(message)
    return array


@dataclass(frozen=True, eq=False, repr=False)
class Primitive(Shape):
    """A primitive is a shape with a closed formula for its signed distance.

    The formula broadcasts: if the parameters have a leading axis of length n, point i is measured
    against the primitive with the parameters in row i.
    """

    def __post_init__(self) -> None:
        for name, value in dict(vars(self)).items():
            set_fields(self, **{name: check_parameter(value, name, type(self).__name__)})

    def __repr__(self) -> str:
        values = (getattr(self, field.name) for field in fields(self))
        texts = ("<traced>" if is_traced(v) else str(np.asarray(v).tolist()) for v in values)
        return f"{type(self).__name__}({', '.join(texts)})"


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Sphere(Primitive):
    """A sphere is the solid ball with the signed distance ``|x - centre| - radius``.

    Args:
        centre: The three coordinates of the centre.
        radius: The radius, which must be positive.

    Example:
        >>> float(Sphere((0, 0, 0), 1)((3, 0, 0)))
        2.0
    """

    centre: Vector
    radius: Length

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        return norm(points - self.centre) - self.radius


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Cylinder(Primitive):
    """A cylinder is the infinitely long solid within ``radius`` of a line.

    To give it ends, intersect it with a ``Box`` or with two ``HalfSpace`` shapes.

    Args:
        point: Any point on the axis.
        axis: The direction of the axis, of any non-zero length.
        radius: The radius, which must be positive.
    """

    point: Vector
    axis: Vector
    radius: Length

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        """Return the distance from the axis, less the radius."""
        offsets, unit = points - self.point, self.axis / norm(self.axis)[..., None]
        return norm(offsets - (offsets * unit).sum(axis=-1)[..., None] * unit) - self.radius


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class HalfSpace(Primitive):
    """A half-space is the region behind a plane, where ``(x - point) · normal < 0``.

    Args:
        point: Any point on the plane.
        normal: The outward normal of the plane, of any non-zero length.
    """

    point: Vector
    normal: Vector
    flat = True

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        return ((points - self.point) * self.normal).sum(axis=-1) / norm(self.normal)


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Box(Primitive):
    """A box is a cuboid whose sides are aligned with the axes. A cut keeps its edges sharp.

    Args:
        lower: The corner with the smallest coordinates.
        upper: The opposite corner, which must exceed ``lower`` along every axis.
    """

    lower: Vector
    upper: Vector

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_traced(self.lower, self.upper) and (self.lower >= self.upper).any():
            raise ValueError(f"A Box needs lower < upper along each axis, but is {self!r}.")

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        """Return the signed distance, which inside the box is that from the nearest face."""
        xp = namespace(points, self.lower, self.upper)
        beyond = xp.maximum(self.lower - points, points - self.upper)
        largest = beyond.max(axis=-1)
        return xp.where(largest > 0, norm(xp.maximum(beyond, 0)), largest)

    def decompose(self, periods: Periods) -> Shape:
        """Rewrite the box as the intersection of six half-spaces.

        Args:
            periods: The translations between the mesh's periodic sides, which a box ignores.

        Returns:
            The intersection.
        """
        corners = (self.lower, -1), (self.upper, 1)
        sides = (HalfSpace(point, sign * axis) for axis in np.eye(3) for point, sign in corners)
        return Intersection.of(*sides)
