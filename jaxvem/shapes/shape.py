"""This module defines the base class of shapes, and their Boolean combinations.

A shape decomposes into smooth *parts*, such as the six planes of a box. A mesh is cut by one part
at a time, which keeps the edges between the parts sharp.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxvem.arrays.types import AnyArray
from jaxvem.shapes.functions import BatchedFunction, PointFunction, trace_point_function
from jaxvem.tracing.pytrees import register_fields, set_fields
from jaxvem.tracing.tracers import has_tracers, namespace

Points = Float[AnyArray, "*points 3"]
Values = Float[AnyArray, "*points"]
Periods = Float[np.ndarray, "joins 3"]  # the translations between a mesh's periodic sides
SurfaceNames = tuple[tuple[str, ...], Int[np.ndarray, " n"]]  # names, and an index for each point


class Shape:
    """A shape is a region of space, given by a level set function that is negative inside it.

    Shapes combine by union ``a | b``, intersection ``a & b``, difference ``a - b`` and complement
    ``~a``. One operand of a binary operator may be a plain function of one point.

    Example:
        >>> shell = Sphere((0, 0, 0), 2) - Sphere((0, 0, 0), 1)
        >>> float(shell((1.5, 0, 0)))
        -0.5
    """

    flat: ClassVar[bool] = False  # whether the shape's surface is a single plane

    def __call__(self, x: ArrayLike) -> Values:
        """Evaluate the level set function.

        Args:
            x: One point, or an array of points with a last axis of length 3.

        Returns:
            The value at each point, in an array of shape ``x.shape[:-1]``.
        """
        points = (jnp if has_tracers(x) else np).asarray(x, dtype=float)
        if points.shape[-1:] != (3,):
            raise ValueError(f"Give one point or an (n, 3) array, not the shape {points.shape}.")
        return self.values(points.reshape(-1, 3)).reshape(points.shape[:-1])

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        """Evaluate the level set function at a list of points. Every subclass implements this.

        Args:
            points: An array of shape (n, 3).

        Returns:
            An array of shape (n,). It is a NumPy array, unless the points or the shape's
            parameters are traced, or the shape involves an ``Implicit``.
        """
        raise NotImplementedError

    def on_host(self, points: Float[AnyArray, "n 3"]) -> Float[np.ndarray, " n"]:
        """Evaluate the level set function as a NumPy array. Nothing may be traced.

        Args:
            points: An array of shape (n, 3).

        Returns:
            An array of shape (n,).
        """
        return np.asarray(self.values(points))

    def signs(self, points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
        """Return the sign of ``on_host``, which some shapes find much faster than the value.

        Args:
            points: An array of shape (n, 3).

        Returns:
            -1 inside the shape and 1 outside. On its surface the result may be either of these, or
            0. It is not finite where the level set is not.
        """
        return np.where(np.isfinite(values := self.on_host(points)), np.sign(values), values)

    def decompose(self, periods: Periods) -> "Shape":
        """Rewrite the shape as unions and intersections of smooth parts, ready for cutting.

        Args:
            periods: The translations between the periodic sides of the mesh, of shape (n, 3).

        Returns:
            A shape that describes the same region. A smooth shape returns itself.
        """
        return self

    def surface_points(self) -> Float[np.ndarray, "n 3"] | None:
        """Sample the shape's surface, so that a cut can check for features that it has missed.

        Returns:
            An (n, 3) array of points spread over the surface, or None if the shape stores none.
        """
        return None

    def surface_names(self, points: Float[np.ndarray, "n 3"]) -> SurfaceNames | None:
        """Name the surface near each point, as the solids of an STL file do.

        Args:
            points: An array of shape (n, 3).

        Returns:
            The names and each point's index into them, or None if the shape has no names.
        """
        return None

    def __or__(self, other: "Shape | PointFunction") -> "Shape":
        return Union.of(self, as_shape(other))

    def __and__(self, other: "Shape | PointFunction") -> "Shape":
        return Intersection.of(self, as_shape(other))

    def __sub__(self, other: "Shape | PointFunction") -> "Shape":
        return self & ~as_shape(other)

    def __invert__(self) -> "Shape":
        return Complement(self)

    def __ror__(self, other: PointFunction) -> "Shape":
        return as_shape(other) | self

    def __rand__(self, other: PointFunction) -> "Shape":
        return as_shape(other) & self

    def __rsub__(self, other: PointFunction) -> "Shape":
        return as_shape(other) - self


def as_shape(shape: object) -> Shape:
    """Return a shape unchanged, and wrap a function of one point in ``Implicit``."""
    if isinstance(shape, Shape):
        return shape
    if not callable(shape):
        raise TypeError(f"A shape must be a function of one point, not {shape!r:.80}.")
    return Implicit(shape)


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Implicit(Shape):
    """An implicit shape is the region where a function is negative.

    Args:
        function: A scalar function of one point of shape (3,), written with ``jax.numpy``. It need
            not be a signed distance.

    Example:
        >>> ellipsoid = Implicit(lambda x: x[0] ** 2 / 4 + x[1] ** 2 + x[2] ** 2 - 1)
    """

    function: PointFunction

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"Implicit needs a function of one point, not {self.function!r:.80}.")
        if jax.tree_util.all_leaves([self.function]):  # a plain function is no valid leaf under jit
            set_fields(self, function=jax.tree_util.Partial(self.function))

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        return jnp.asarray(jax.vmap(self.function)(jnp.asarray(points)))

    def decompose(self, periods: Periods) -> Shape:
        return _TracedImplicit(trace_point_function(self.function, "The shape"))

    def __repr__(self) -> str:
        name = getattr(getattr(self.function, "func", self.function), "__name__", "function")
        return f"Implicit(<{name}>)"


@register_fields()
@dataclass(frozen=True, eq=False)
class _TracedImplicit(Shape):
    """This is an ``Implicit`` shape whose function has been traced, for one cut or one move."""

    function: BatchedFunction

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        return self.function(points)


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Complement(Shape):
    """The complement ``~shape`` is the region outside a shape. Its level set is the negative."""

    shape: Shape

    @property
    def flat(self) -> bool:  # type: ignore[override]
        return self.shape.flat

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        return -self.shape.values(points)

    def signs(self, points: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, " n"]:
        return -self.shape.signs(points)

    def decompose(self, periods: Periods) -> Shape:
        return ~self.shape.decompose(periods)

    def surface_points(self) -> Float[np.ndarray, "n 3"] | None:
        return self.shape.surface_points()

    def surface_names(self, points: Float[np.ndarray, "n 3"]) -> SurfaceNames | None:
        return self.shape.surface_names(points)

    def __invert__(self) -> Shape:
        return self.shape

    def __repr__(self) -> str:
        return f"~{self.shape!r}"


@dataclass(frozen=True, eq=False, repr=False)
class Combination(Shape):
    """A combination is the union or the intersection of its members.

    It is never wrapped in a ``Complement``: De Morgan's laws push that down to the members.
    """

    members: tuple[Shape, ...]
    symbol: ClassVar[str]

    @classmethod
    def of(cls, *shapes: Shape) -> Shape:
        """Combine the shapes, flattening nested combinations of the same kind.

        A packing of a thousand spheres is then not a thousand levels deep.
        """
        lists = (shape.members if isinstance(shape, cls) else (shape,) for shape in shapes)
        return cls(tuple(member for members in lists for member in members))

    def combine(self, first: Values, second: Values) -> Values:
        """Return the pointwise minimum for a union, or the maximum for an intersection."""
        xp = namespace(first, second)
        return (xp.minimum if isinstance(self, Union) else xp.maximum)(first, second)

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        return reduce(self.combine, (member.values(points) for member in self.members))

    def decompose(self, periods: Periods) -> Shape:
        return self.of(*(member.decompose(periods) for member in self.members))

    def __invert__(self) -> Shape:
        dual = Intersection if isinstance(self, Union) else Union
        return dual.of(*(~member for member in self.members))

    def __repr__(self) -> str:
        if len(self.members) > 4:
            return f"({self.members[0]!r} {self.symbol} {len(self.members) - 1} more)"
        return "(" + f" {self.symbol} ".join(map(repr, self.members)) + ")"


@register_fields()
class Union(Combination):
    """The union ``a | b`` is the region inside any of its members."""

    symbol = "|"


@register_fields()
class Intersection(Combination):
    """The intersection ``a & b`` is the region inside all of its members."""

    symbol = "&"


def iterate_parts(shape: Shape) -> Iterator[Shape]:
    """Yield the leaves of a tree of unions and intersections, from left to right."""
    if isinstance(shape, Combination):
        for member in shape.members:
            yield from iterate_parts(member)
    else:
        yield shape
