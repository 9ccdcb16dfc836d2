"""A shape as a cut sees it: smooth parts, and the logic that combines them."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import reduce

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.ragged import Indices, grouped
from jaxvem.arrays.types import AnyArray
from jaxvem.shapes.primitives import Primitive
from jaxvem.shapes.shape import Combination, Complement, Periods, Shape, as_shape, parts_of
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import has_tracers, namespace, stop_gradient, to_host_if_concrete

# Where a cell or a point is, for a part or for the whole shape. Unions and intersections combine
# these as they do values, which is Kleene's logic of three truth values.
INSIDE, UNDECIDED, OUTSIDE = -1, 0, 1
Sides = Int[np.ndarray, "*parts cells"]


@register_fields(static=("is_stacked",))
@dataclass(frozen=True)
class StackedParts:
    """Primitives of one kind as one shape, so that a pack of spheres is a single formula."""

    shape: Shape
    is_stacked: bool  # whether its numbers have a first axis over the parts

    def __call__(
        self, parts: Int[AnyArray, " n"], points: Float[AnyArray, "n 3"]
    ) -> Float[AnyArray, " n"]:
        """Return the value of each point's own part."""
        own = jax.tree.map(lambda a: a[parts], self.shape) if self.is_stacked else self.shape
        return own.values(points)


class LevelSet:
    def __init__(self, shape: object, periods: Periods) -> None:
        self.shape = as_shape(shape).in_parts(periods)
        self.parts = list(parts_of(self.shape))
        self.flat = np.array([part.flat for part in self.parts])
        kinds: dict[object, int] = {}
        self._kinds = np.array([kinds.setdefault(_kind(part), len(kinds)) for part in self.parts])

    @property
    def is_traced(self) -> bool:
        return has_tracers(self.shape)

    def frozen(self) -> "LevelSet":
        """Return it without derivatives. Under ``grad`` alone, its numbers are then NumPy's."""
        fixed = copy(self)
        fixed.shape = to_host_if_concrete(stop_gradient(self.shape))
        fixed.parts = list(parts_of(fixed.shape))
        return fixed

    @property
    def form(self) -> str:
        """How its parts are combined, such as "(plane & curved)"."""
        return _form(self.shape)

    def __call__(self, parts: Indices, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        """At each point, the value of its own part."""
        order = [np.zeros(0, dtype=np.int64)]
        values: list[AnyArray] = [np.zeros(0)]
        for rows, places, shape in self.by_kind(parts):
            order.append(rows)
            values.append(shape(places, points[rows]))
        return namespace(*values).concatenate(values)[np.argsort(np.concatenate(order))]

    def by_kind(self, parts: Indices) -> Iterator[tuple[Indices, Indices, StackedParts]]:
        """For each kind among these parts, yield its rows, their places in it, and its shape."""
        for kind, rows in grouped(self._kinds[parts]):
            members = np.flatnonzero(self._kinds == kind)
            shape = self.parts[members[0]]
            if is_stacked := len(members) > 1 and _is_primitive(shape):
                shapes = (self.parts[member] for member in members)
                shape = jax.tree.map(lambda *values: namespace(*values).stack(values), *shapes)
            yield rows, np.searchsorted(members, parts[rows]), StackedParts(shape, is_stacked)

    def combined(self, sides: Sides) -> Int[np.ndarray, " cells"]:
        """The side of the whole shape that each cell is on, from those of the parts."""
        return _combined(self.shape, iter(sides))[0]

    def relevant(self, sides: Sides) -> Bool[np.ndarray, "parts cells"]:
        """Where a part is undecided, and the whole shape could depend on it."""
        return np.array(_combined(self.shape, iter(sides))[1])


def _is_primitive(part: Shape) -> bool:
    return isinstance(part.shape if isinstance(part, Complement) else part, Primitive)


def _kind(part: Shape) -> object:
    return jax.tree.structure(part) if _is_primitive(part) else id(part)


def _form(shape: Shape) -> str:
    if isinstance(shape, Combination):
        return "(" + f" {shape.symbol} ".join(map(_form, shape.members)) + ")"
    return "plane" if shape.flat else "curved"


def _combined(shape: Shape, rows: Iterator[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Its side, and where each of its parts is relevant to that."""
    if not isinstance(shape, Combination):
        side = next(rows)
        return side, [side == UNDECIDED]
    members = [_combined(member, rows) for member in shape.members]
    sides: list[AnyArray] = [side for side, _ in members]
    side = np.asarray(reduce(shape.combine, sides))
    return side, [relevant & (side == UNDECIDED) for _, parts in members for relevant in parts]
