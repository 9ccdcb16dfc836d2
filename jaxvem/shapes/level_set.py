"""A shape as a cut sees it: smooth parts, and the logic that combines them."""

from collections.abc import Iterator
from functools import reduce

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays import AnyArray
from jaxvem.ragged import Indices, grouped
from jaxvem.shapes.primitives import Primitive
from jaxvem.shapes.shape import Combination, Complement, Periods, Shape, as_shape, parts_of
from jaxvem.tracing import is_traced, namespace

# Where a cell or a point is, for a part or for the whole shape. Unions and intersections combine
# these as they do values, which is Kleene's logic of three truth values.
INSIDE, UNDECIDED, OUTSIDE = -1, 0, 1
Sides = Int[np.ndarray, "*parts cells"]


class LevelSet:
    def __init__(self, shape: object, periods: Periods) -> None:
        self.shape = as_shape(shape).in_parts(periods)
        self.parts = list(parts_of(self.shape))
        self.flat = np.array([part.flat for part in self.parts])
        kinds: dict[object, int] = {}
        self._kinds = np.array([kinds.setdefault(_kind(part), len(kinds)) for part in self.parts])

    @property
    def is_traced(self) -> bool:
        return is_traced(self.shape.values(np.zeros((1, 3))))

    @property
    def form(self) -> str:
        """How its parts are combined, such as "(plane & curved)"."""
        return _form(self.shape)

    def __call__(self, parts: Indices, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        """At each point, the value of its own part."""
        order = [np.zeros(0, dtype=np.int64)]
        values: list[AnyArray] = [np.zeros(0)]
        for _, rows in grouped(self._kinds[parts]):
            order.append(rows)
            values.append(self._stacked(parts[rows]).values(points[rows]))
        return namespace(*values).concatenate(values)[np.argsort(np.concatenate(order))]

    def _stacked(self, parts: Indices) -> Shape:
        """Primitives of one kind as one shape, so that a pack of spheres is a single formula."""
        numbers, places = np.unique(parts, return_inverse=True)
        if len(numbers) == 1:
            return self.parts[numbers[0]]
        shapes = (self.parts[number] for number in numbers)
        return jax.tree.map(lambda *values: namespace(*values).stack(values)[places], *shapes)

    def combined(self, sides: Sides) -> Int[np.ndarray, " cells"]:
        """The side of the whole shape that each cell is on, from those of the parts."""
        return _combined(self.shape, iter(sides))[0]

    def relevant(self, sides: Sides) -> Bool[np.ndarray, "parts cells"]:
        """Where a part is undecided, and the whole shape could depend on it."""
        return np.array(_combined(self.shape, iter(sides))[1])


def _kind(part: Shape) -> object:
    is_primitive = isinstance(part.shape if isinstance(part, Complement) else part, Primitive)
    return jax.tree.structure(part) if is_primitive else id(part)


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
