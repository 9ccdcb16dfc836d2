"""The products with the tables of some whole cells: contract, work per cell, expand.

Slots are indexed by row, place and component. Products with the tables are faster with the
components before the places, so the methods here work on transposes, which the compiler cancels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Float32, Int

from jaxvem.arrays.indexing import materialise, scatter_add, take_or
from jaxvem.arrays.linalg import mean_diagonal, nonzero
from jaxvem.arrays.types import AnyArray
from jaxvem.element.cell import Cell, Enhancement
from jaxvem.element.projections import Features, fit_dofs
from jaxvem.element.scheme import Scheme
from jaxvem.space.batching import each_cell

T = TypeVar("T")
Slots = Float[Array, "rows width 3"]  # each cell's own copy of the values at its nodes


class Tables(NamedTuple):
    """The split arrays of a space. Those of padding are zero, or one where they are divisors."""

    low: Float[Array, "rows width columns"]  # see ``LowColumns``
    high: Float[Array, "rows 3*width high"]  # ∫ φ nⱼ m by j and slot, for degrees k and k + 1
    weights: Float[Array, "rows width"]  # the stabilisation's sᵢ
    blocks: Float32[Array, "rows width 3 3"]  # the diagonal of the ε:ε form, near enough
    interior_diagonal: Float[Array, "cells interior"]
    cell: Cell
    enhancement: Enhancement
    size: Float[Array, " cells"]

    @property
    def diagonal(self) -> Float32[Array, "rows width"]:
        return mean_diagonal(self.blocks)


class Rows(NamedTuple):
    """The cell of each row, or NOWHERE. It is None where each cell is one row."""

    cells: Int[AnyArray, " rows"] | None
    n_cells: int

    def summed(self, values: Float[Array, "rows ..."]) -> Float[Array, "cells ..."]:
        if self.cells is None:
            return values
        return scatter_add(
            jnp.zeros((self.n_cells, *values.shape[1:]), values.dtype), self.cells, values
        )

    def spread(self, values: Float[Array, "cells ..."]) -> Float[Array, "rows ..."]:
        """Give each row its cell's values. This is the transpose of ``summed``."""
        return values if self.cells is None else take_or(values, self.cells)


def by_component(slots: Slots) -> Slots:
    """Return the same slots, stored with the components before the places."""
    return materialise(jnp.stack([slots[..., i] for i in range(3)], axis=1)).mT


@dataclass(frozen=True)
class Tile:
    tables: Tables
    rows: Rows
    scheme: Scheme
    # A GPU would hand such small products to cuBLAS, so there they are multiplied and summed.
    fuses_products: bool

    def features(self, slots: Slots, interior: Float[Array, "cells m"], high: bool) -> Features:
        tables, moments = self.tables, None
        if high:
            flat = slots.mT.reshape(len(slots), 1, -1)
            moments = self.rows.summed(self.product(flat, tables.high)[:, 0])
        missing = 3 * self.scheme.n_basis(-2) - interior.shape[1]
        low = self.rows.summed(self.product(slots.mT, tables.low))
        return Features(low, moments, jnp.pad(interior, ((0, 0), (0, missing))))

    def expand(self, forces: Features, scale: Float[Array, " cells"], slots: Slots) -> Slots:
        """Apply the transpose of ``features``, and add the diagonal of the stabilisation."""
        tables, spread = self.tables, self.rows.spread
        # Stored, or XLA would work each cell's forces out again for each of its rows.
        result = self._product_with_transpose(spread(materialise(forces.low)), tables.low)
        result += (spread(scale)[:, None] * tables.weights)[:, None] * slots.mT
        if forces.high is not None:
            high = spread(materialise(forces.high))[:, None]
            result += self._product_with_transpose(tables.high, high).reshape(result.shape)
        return result.mT

    def product(
        self, first: Float[Array, "rows a b"], second: Float[Array, "rows b c"]
    ) -> Float[Array, "rows a c"]:
        if self.fuses_products:
            return (first[..., None] * second[:, None]).sum(axis=2)
        return first @ second

    def _product_with_transpose(
        self, first: Float[Array, "rows a b"], second: Float[Array, "rows c b"]
    ) -> Float[Array, "rows a c"]:
        if self.fuses_products:
            return (first[:, :, None] * second[:, None]).sum(axis=3)
        return lax.dot_general(first, second, (((2,), (2,)), ((0,), (0,))))

    def uniform_flow(self) -> tuple[Float[Array, "rows width"], Float[Array, "cells moments 3"]]:
        """Return the DoFs of the constant 1 at each slot, and the interior ones of unit vectors."""
        tables, n_moments = self.tables, 3 * self.scheme.n_basis(-2)
        # The fit's first basis function is constant, so its DoFs are a multiple of a constant's.
        unit = 1 / nonzero(tables.enhancement.fit_moments[:, 0, 0])
        constant = fit_dofs(tables.low, tables.weights, self.scheme)[..., 0]
        inside = tables.cell.interior_dofs[:, :n_moments, :, 0]
        return constant * self.rows.spread(unit)[:, None], inside * unit[:, None, None]

    def each_cell(self, kernel: Callable[..., T], *arrays: object, **shared: object) -> T:
        """Apply one of the element's kernels to every cell."""
        return each_cell(kernel, *arrays, **shared, scheme=self.scheme)
