"""Shapes whose values are signed distances. Their numbers may be traced."""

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

LENGTHS, DIRECTIONS = ("radius",), ("axis", "normal")


def norm(vectors: Vector) -> Length:
    """With the derivative zero at zero, and not NaN."""
    xp, squares = namespace(vectors), (vectors * vectors).sum(axis=-1)
    if xp is np:
        return np.sqrt(squares)
    return xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1)), 0)


def _checked(value: ArrayLike, name: str, owner: str) -> Float[AnyArray, "..."]:
    shape, wanted = ((), "a positive number") if name in LENGTHS else ((3,), "three finite numbers")
    wanted += ", not all zero" if name in DIRECTIONS else ""
    problem = f"A {owner}'s {name} must be {wanted}, not {value!r:.80}."
    try:
        array = (jnp if has_tracers(value) else np).array(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(problem) from None
    valid = array.shape == shape
    if valid and not is_traced(array):
        degenerate = array <= 0 if name in LENGTHS else name in DIRECTIONS and not array.any()
        valid = bool(np.isfinite(array).all()) and not degenerate
    if not valid:
        raise ValueError(problem)
    return array


@dataclass(frozen=True, eq=False, repr=False)
class Primitive(Shape):
    """Its formula broadcasts: with stacked numbers, each point is measured against its own."""

    def __post_init__(self) -> None:
        owner, given = type(self).__name__, vars(self)
        set_fields(self, **{name: _checked(given[name], name, owner) for name in given})

    def __repr__(self) -> str:
        values = (getattr(self, field.name) for field in fields(self))
        texts = ("<traced>" if is_traced(v) else str(np.asarray(v).tolist()) for v in values)
        return f"{type(self).__name__}({', '.join(texts)})"


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Sphere(Primitive):
    centre: Vector
    radius: Length

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        return norm(points - self.centre) - self.radius


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Cylinder(Primitive):
    """Without ends, round the line through ``point`` along ``axis``."""

    point: Vector
    axis: Vector
    radius: Length

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        offsets, unit = points - self.point, self.axis / norm(self.axis)[..., None]
        return norm(offsets - (offsets * unit).sum(axis=-1)[..., None] * unit) - self.radius


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class HalfSpace(Primitive):
    """Behind the plane through ``point``. The ``normal`` points out."""

    point: Vector
    normal: Vector
    flat = True

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        return ((points - self.point) * self.normal).sum(axis=-1) / norm(self.normal)


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Box(Primitive):
    """With its sides along the axes."""

    lower: Vector
    upper: Vector

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_traced(self.lower, self.upper) and (self.lower >= self.upper).any():
            raise ValueError(f"A Box needs lower < upper along each axis, but is {self!r}.")

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        xp = namespace(points, self.lower, self.upper)
        beyond = xp.maximum(self.lower - points, points - self.upper)
        largest = beyond.max(axis=-1)
        return xp.where(largest > 0, norm(xp.maximum(beyond, 0)), largest)

    def in_parts(self, periods: Periods) -> Shape:
        corners = (self.lower, -1), (self.upper, 1)
        sides = (HalfSpace(point, sign * axis) for axis in np.eye(3) for point, sign in corners)
        return Intersection.of(*sides)
