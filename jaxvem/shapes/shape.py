"""What all shapes share, and their combinations.

A mesh is cut by one smooth *part* of a shape at a time, which keeps the edges between them sharp.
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
from jaxvem.shapes.functions import Batched, PointFunction, batched
from jaxvem.tracing.pytrees import register_fields, set_fields
from jaxvem.tracing.tracers import has_tracers, namespace

Points = Float[AnyArray, "*points 3"]
Values = Float[AnyArray, "*points"]
Periods = Float[np.ndarray, "joins 3"]  # the translations between a mesh's joined sides


class Shape:
    """Negative inside. Shapes combine by ``a | b``, ``a & b``, ``a - b`` and ``~a``."""

    flat: ClassVar[bool] = False  # whether its surface is one plane

    def __call__(self, x: ArrayLike) -> Values:
        """At one point, or at an array of them."""
        points = (jnp if has_tracers(x) else np).asarray(x, dtype=float)
        if points.shape[-1:] != (3,):
            raise ValueError(f"Give one point or an (n, 3) array, not the shape {points.shape}.")
        return self.values(points.reshape(-1, 3)).reshape(points.shape[:-1])

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        """In NumPy, unless the points or the shape's own numbers are traced."""
        raise NotImplementedError

    def on_host(self, points: Float[AnyArray, "n 3"]) -> Float[np.ndarray, " n"]:
        """``values``, where nothing is traced."""
        return np.asarray(self.values(points))

    def in_parts(self, periods: Periods) -> "Shape":
        """The same region as unions and intersections of smooth parts."""
        return self

    def surface_points(self) -> Float[np.ndarray, "n 3"] | None:
        """Points all over its surface, if it knows any."""
        return None

    def surface_names(self, points: Float[np.ndarray, "n 3"]) -> "SurfaceNames | None":
        """Its own names for the surface near these points, if it has any."""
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


SurfaceNames = tuple[tuple[str, ...], Int[np.ndarray, " n"]]  # and each point's index into them


def as_shape(shape: object) -> Shape:
    if isinstance(shape, Shape):
        return shape
    if not callable(shape):
        raise TypeError(f"A shape must be a function of one point, not {shape!r:.80}.")
    return Implicit(shape)


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Implicit(Shape):
    """Where ``function(x)``, written with ``jax.numpy``, is negative. It need be no distance."""

    function: PointFunction

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"Implicit needs a function of one point, not {self.function!r:.80}.")
        if jax.tree_util.all_leaves([self.function]):  # a plain function is no valid leaf under jit
            set_fields(self, function=jax.tree_util.Partial(self.function))

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        return jnp.asarray(jax.vmap(self.function)(jnp.asarray(points)))

    def in_parts(self, periods: Periods) -> Shape:
        return _Batched(batched(self.function, "The shape"))

    def __repr__(self) -> str:
        name = getattr(getattr(self.function, "func", self.function), "__name__", "function")
        return f"Implicit(<{name}>)"


@register_fields()
@dataclass(frozen=True, eq=False)
class _Batched(Shape):
    """A user's function, traced for one cut or one move."""

    function: Batched

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        return self.function(points)


@register_fields()
@dataclass(frozen=True, eq=False, repr=False)
class Complement(Shape):
    shape: Shape

    @property
    def flat(self) -> bool:  # type: ignore[override]
        return self.shape.flat

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        return -self.shape.values(points)

    def in_parts(self, periods: Periods) -> Shape:
        return ~self.shape.in_parts(periods)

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
    """A complement never stands above one, since De Morgan's laws take it down to the parts."""

    members: tuple[Shape, ...]
    symbol: ClassVar[str]

    @classmethod
    def of(cls, *shapes: Shape) -> Shape:
        """Flattened, so that a pack of a thousand spheres is not a thousand levels deep."""
        lists = (shape.members if isinstance(shape, cls) else (shape,) for shape in shapes)
        return cls(tuple(member for members in lists for member in members))

    def combine(self, first: Values, second: Values) -> Values:
        xp = namespace(first, second)
        return (xp.minimum if isinstance(self, Union) else xp.maximum)(first, second)

    def values(self, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        return reduce(self.combine, (member.values(points) for member in self.members))

    def in_parts(self, periods: Periods) -> Shape:
        return self.of(*(member.in_parts(periods) for member in self.members))

    def __invert__(self) -> Shape:
        dual = Intersection if isinstance(self, Union) else Union
        return dual.of(*(~member for member in self.members))

    def __repr__(self) -> str:
        if len(self.members) > 4:
            return f"({self.members[0]!r} {self.symbol} {len(self.members) - 1} more)"
        return "(" + f" {self.symbol} ".join(map(repr, self.members)) + ")"


@register_fields()
class Union(Combination):
    symbol = "|"


@register_fields()
class Intersection(Combination):
    symbol = "&"


def parts_of(shape: Shape) -> Iterator[Shape]:
    if isinstance(shape, Combination):
        for member in shape.members:
            yield from parts_of(member)
    else:
        yield shape
