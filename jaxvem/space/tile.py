"""This module multiplies by the tables of a tile, to go from slots to features and back.

A residual contracts the slots to each cell's features, evaluates the forms on those, and expands
the result to the slots again. Slots are indexed by row, position and component. The products are
faster with the component before the position, so the methods here work on transposes, which the
compiler cancels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Float32, Int

from jaxvem.arrays.indexing import materialise, scatter_sum, take_or
from jaxvem.arrays.linalg import mean_diagonal, safe_divisor
from jaxvem.arrays.types import AnyArray
from jaxvem.element.cell import Cell, Enhancement
from jaxvem.element.projections import Features, fit_dofs
from jaxvem.element.scheme import Scheme
from jaxvem.space.batching import map_cells

T = TypeVar("T")
Slots = Float[Array, "rows width 3"]  # each cell's own copy of the values at its nodes


class Tables(NamedTuple):
    """These are the sharded tables of a space. Padding holds zeros, or ones in the divisors."""

    low: Float[Array, "rows width columns"]  # see ``LowColumns``
    # ∫ φ nⱼ p by j and slot, for the monomials p of degree k and k + 1.
    high: Float[Array, "rows 3*width high"]
    weights: Float[Array, "rows width"]  # the stabilisation's sᵢ
    blocks: Float32[Array, "rows width 3 3"]  # the approximate diagonal blocks of the ε:ε form
    interior_diagonal: Float[Array, "cells interior"]  # that diagonal at the interior DoFs
    cell: Cell
    enhancement: Enhancement
    size: Float[Array, " cells"]  # the cube root of each cell's volume

    @property
    def diagonal(self) -> Float32[Array, "rows width"]:
        """Return the mean of the diagonal of each slot's block."""
        return mean_diagonal(self.blocks)


class Rows(NamedTuple):
    """This maps between arrays over the rows and arrays over the cells."""

    # Each row's cell, or NOWHERE; None if each cell is one row.
    cells: Int[AnyArray, " rows"] | None
    n_cells: int

    def sum_by_cell(self, values: Float[Array, "rows ..."]) -> Float[Array, "cells ..."]:
        """Sum the values over the rows of each cell."""
        return values if self.cells is None else scatter_sum(values, self.cells, self.n_cells)

    def spread(self, values: Float[Array, "cells ..."]) -> Float[Array, "rows ..."]:
        """Give each row its cell's values. This is the transpose of ``sum_by_cell``."""
        return values if self.cells is None else take_or(values, self.cells)


def by_component(slots: Slots) -> Slots:
    """Return the same slots, laid out in memory with the component before the position."""
    return materialise(jnp.stack([slots[..., i] for i in range(3)], axis=1)).mT


@dataclass(frozen=True)
class Tile:
    """A tile holds the tables of some complete cells, and multiplies by them."""

    tables: Tables
    rows: Rows
    scheme: Scheme
    # XLA would hand small matrix products to cuBLAS, so on a GPU they are written as sums instead.
    fuses_products: bool

    def features(self, slots: Slots, interior: Float[Array, "cells m"], high: bool) -> Features:
        """Contract the velocity at the slots to each cell's features.

        With vᵢ the velocity at slot i, the low features are Σᵢ vᵢ ⊗ ``tables.low[i]`` over the
        cell's slots, and the high ones are ∫ p v·n. ``interior`` holds each cell's interior DoFs.

        ``high`` says whether to include those that only Π⁰ₖ needs. The divergence moments are taken
        as zero if ``interior`` lacks them, as in the reduced scheme.
        """
        tables, moments = self.tables, None
        if high:
            flat = slots.mT.reshape(len(slots), 1, -1)
            moments = self.rows.sum_by_cell(self.product(flat, tables.high)[:, 0])
        missing = 3 * self.scheme.n_basis(-2) - interior.shape[1]
        low = self.rows.sum_by_cell(self.product(slots.mT, tables.low))
        return Features(low, moments, jnp.pad(interior, ((0, 0), (0, missing))))

    def expand(self, forces: Features, scale: Float[Array, " cells"], slots: Slots) -> Slots:
        """Apply the transpose of ``features`` to ``forces``, and add the stabilisation's diagonal.

        That diagonal term is the cell's ``scale`` times sᵢ times the velocity in ``slots``.
        """
        tables, spread = self.tables, self.rows.spread
        # Materialise the forces, or XLA would recompute each cell's for each of its rows.
        result = self._product_with_transpose(spread(materialise(forces.low)), tables.low)
        result += (spread(scale)[:, None] * tables.weights)[:, None] * slots.mT
        if forces.high is not None:
            high = spread(materialise(forces.high))[:, None]
            result += self._product_with_transpose(tables.high, high).reshape(result.shape)
        return result.mT

    def product(
        self, first: Float[Array, "rows a b"], second: Float[Array, "rows b c"]
    ) -> Float[Array, "rows a c"]:
        """Return the matrix product ``first @ second`` for each row."""
        if self.fuses_products:
            return (first[..., None] * second[:, None]).sum(axis=2)
        return first @ second

    def _product_with_transpose(
        self, first: Float[Array, "rows a b"], second: Float[Array, "rows c b"]
    ) -> Float[Array, "rows a c"]:
        """Return the matrix product ``first @ second.mT`` for each row."""
        if self.fuses_products:
            return (first[:, :, None] * second[:, None]).sum(axis=3)
        return lax.dot_general(first, second, (((2,), (2,)), ((0,), (0,))))

    def uniform_flow(self) -> tuple[Float[Array, "rows width"], Float[Array, "cells moments 3"]]:
        """Return the DoFs of uniform flows.

        The first array holds the DoF of the constant 1 at each slot. The second holds each cell's
        interior DoFs of the three unit vectors.
        """
        tables, n_moments = self.tables, 3 * self.scheme.n_basis(-2)
        # The fit's first basis function is constant, so its DoFs are a multiple of a constant's.
        unit = 1 / safe_divisor(tables.enhancement.fit_moments[:, 0, 0])
        constant = fit_dofs(tables.low, tables.weights, self.scheme)[..., 0]
        interior = tables.cell.interior_dofs[:, :n_moments, :, 0]
        return constant * self.rows.spread(unit)[:, None], interior * unit[:, None, None]

    def map_cells(self, kernel: Callable[..., T], *arrays: object, **shared: object) -> T:
        """Apply one of the element's kernels to every cell."""
        return map_cells(kernel, *arrays, **shared, scheme=self.scheme)
