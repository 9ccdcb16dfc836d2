"""This module presents a shape to the cutter, as smooth parts and the logic that combines them."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import reduce

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.ragged import Indices, group_by_key
from jaxvem.arrays.types import AnyArray
from jaxvem.shapes.arrangement import Arrangement
from jaxvem.shapes.primitives import Primitive
from jaxvem.shapes.shape import (
    Combination,
    Complement,
    Periods,
    Shape,
    SurfaceNames,
    as_shape,
    iterate_parts,
)
from jaxvem.tracing.pytrees import register_fields
from jaxvem.tracing.tracers import has_tracers, namespace, stop_gradient, to_host_if_concrete

# The sign of a cell or a point, relative to one part or to the whole shape. Unions and
# intersections take the minimum and maximum of these, which is Kleene's three-valued logic.
INSIDE, UNDECIDED, OUTSIDE = -1, 0, 1
ABSENT = 2  # the sign of a cell for a part of an arrangement that does not touch it
Signs = Int[np.ndarray, "*parts cells"]


@register_fields(static=("is_stacked",))
@dataclass(frozen=True)
class StackedParts:
    """This class evaluates parts of one kind together, such as the spheres of a packing.

    Primitives of one type have their parameters stacked. Any other part is alone in its kind.
    """

    shape: Shape
    is_stacked: bool  # whether the shape's parameters have a leading axis over the parts

    def __call__(
        self, parts: Int[AnyArray, " n"], points: Float[AnyArray, "n 3"]
    ) -> Float[AnyArray, " n"]:
        """Return the value at ``points[i]`` of the part at the index ``parts[i]`` of the stack."""
        shape = jax.tree.map(lambda a: a[parts], self.shape) if self.is_stacked else self.shape
        return shape.values(points)


class LevelSet:
    """A level set is a shape that has been decomposed into smooth parts for cutting.

    Attributes:
        shape: The decomposed shape, a tree of unions and intersections.
        parts: The leaves of that tree. Elsewhere, a part is referred to by its index in this list.
        flat: Whether each part is a half-space.
        arrangements: Each ``Arrangement`` in the tree, after the indices of its first part and of
            its last, which is the whole surface.
        is_local: Whether each part is a plane or a sheet of an arrangement.
        is_whole: Whether each part is the whole surface of an arrangement, which cuts no cell.
    """

    def __init__(self, shape: object, periods: Periods, keeps_edges: bool = True) -> None:
        """Decompose a shape. Unless it ``keeps_edges``, each surface stays one part."""
        self.shape = as_shape(shape).decompose(periods)
        if not keeps_edges:
            self.shape = _without_arrangements(self.shape)
        self.parts = list(iterate_parts(self.shape))
        self.flat = np.array([part.flat for part in self.parts])
        self.arrangements = _find_arrangements(self.shape, 0)
        self.is_local, self.is_whole = np.zeros((2, len(self.parts)), dtype=bool)
        for first, last, _ in self.arrangements:
            self.is_local[first:last], self.is_whole[last] = True, True
        kinds: dict[object, int] = {}
        self._kinds = np.array([kinds.setdefault(_kind_key(p), len(kinds)) for p in self.parts])

    @property
    def is_traced(self) -> bool:
        """Return whether any of the shape's parameters is a JAX tracer."""
        return has_tracers(self.shape)

    def stop_gradient(self) -> "LevelSet":
        """Return a copy with ``stop_gradient`` applied to the shape's parameters.

        Under ``grad`` without ``jit``, the parameters then become NumPy arrays.
        """
        constant = copy(self)
        constant.shape = to_host_if_concrete(stop_gradient(self.shape))
        constant.parts = list(iterate_parts(constant.shape))
        return constant

    @property
    def form(self) -> str:
        """Return a description of how the parts are combined, such as "(plane & curved)"."""
        return _describe_structure(self.shape)

    def __call__(self, parts: Indices, points: Float[AnyArray, "n 3"]) -> Float[AnyArray, " n"]:
        """Return the value of the part ``parts[i]`` at ``points[i]``."""
        order = [np.zeros(0, dtype=np.int64)]
        values: list[AnyArray] = [np.zeros(0)]
        for rows, indices, shape in self.group_by_kind(parts):
            order.append(rows)
            values.append(shape(indices, points[rows]))
        return namespace(*values).concatenate(values)[np.argsort(np.concatenate(order))]

    def group_by_kind(self, parts: Indices) -> Iterator[tuple[Indices, Indices, StackedParts]]:
        """Group a list of part indices by kind, so that each group can be evaluated in one call.

        Yields:
            For each kind that occurs: the positions in ``parts`` that have it, the indices of those
            parts within the kind's stack, and the stack.
        """
        for kind, rows in group_by_key(self._kinds[parts]):
            members = np.flatnonzero(self._kinds == kind)
            shape = self.parts[members[0]]
            if is_stacked := len(members) > 1 and _is_primitive(shape):
                shapes = (self.parts[member] for member in members)
                shape = jax.tree.map(lambda *values: namespace(*values).stack(values), *shapes)
            yield rows, np.searchsorted(members, parts[rows]), StackedParts(shape, is_stacked)

    def surface_names(self, part: int, points: Float[np.ndarray, "n 3"]) -> SurfaceNames | None:
        """Name some points on a part. In an arrangement, the part's own triangles decide."""
        for first, last, arrangement in self.arrangements:
            if first <= part < last:
                return arrangement.supports.parts[part - first].surface_names(points)
        return self.parts[part].surface_names(points)

    def combine_signs(self, signs: Signs) -> Int[np.ndarray, " cells"]:
        """Return each cell's sign for the whole shape, given its sign for each part."""
        return _propagate_signs(self.shape, iter(signs))[0]

    def must_cut(self, signs: Signs) -> Bool[np.ndarray, "parts cells"]:
        """Return whether each part must cut each cell, given each cell's sign for each part.

        It must if the cell is undecided for that part, and for every combination above the part.
        """
        return np.array(_propagate_signs(self.shape, iter(signs))[1])


def _find_arrangements(shape: Shape, first: int) -> list[tuple[int, int, Arrangement]]:
    """List the arrangements in a subtree whose parts are numbered from ``first``."""
    if isinstance(shape, Arrangement):
        return [(first, first + len(shape.members) - 1, shape)]
    found = []
    for member in shape.members if isinstance(shape, Combination) else ():
        found += _find_arrangements(member, first)
        first += sum(1 for _ in iterate_parts(member))
    return found


def _without_arrangements(shape: Shape) -> Shape:
    """Replace each arrangement in a subtree by its whole surface."""
    if isinstance(shape, Arrangement):
        return shape.members[-1]
    if isinstance(shape, Combination):
        return shape.of(*map(_without_arrangements, shape.members))
    return shape


def _is_primitive(part: Shape) -> bool:
    """Return whether the part is a primitive or the complement of one."""
    return isinstance(part.shape if isinstance(part, Complement) else part, Primitive)


def _kind_key(part: Shape) -> object:
    """Return a key that is equal for two parts if their parameters can be stacked."""
    return jax.tree.structure(part) if _is_primitive(part) else id(part)


def _describe_structure(shape: Shape) -> str:
    """Write a tree of unions and intersections, with "plane" or "curved" for each part."""
    if isinstance(shape, Combination):
        return "(" + f" {shape.symbol} ".join(map(_describe_structure, shape.members)) + ")"
    return "plane" if shape.flat else "curved"


def _propagate_signs(shape: Shape, rows: Iterator[Signs]) -> tuple[Signs, list[np.ndarray]]:
    """Return the cells' signs for a subtree of the shape, and which cells each of its parts cuts.

    ``rows`` yields the signs for one part after another, and is advanced past this subtree's parts.
    """
    if not isinstance(shape, Combination):
        sign = next(rows)
        return sign, [sign == UNDECIDED]
    if isinstance(shape, Arrangement):
        *parts, sign = (next(rows) for _ in shape.members)
        return sign, [*(part == UNDECIDED for part in parts), np.zeros(len(sign), dtype=bool)]
    members = [_propagate_signs(member, rows) for member in shape.members]
    signs: list[AnyArray] = [sign for sign, _ in members]
    sign = np.asarray(reduce(shape.combine, signs))
    return sign, [must_cut & (sign == UNDECIDED) for _, parts in members for must_cut in parts]
