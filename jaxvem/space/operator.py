"""The matrix-free operator on one part: gather, contract, work per cell, expand, scatter.

Slots are indexed by row, place and component. Products with the tables are faster with the
components before the places, so the methods here work on transposes. Between one method and the
next, the compiler cancels them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Float32, Int

from jaxvem.arrays import AnyArray, added_at, stored, take_unchecked
from jaxvem.element.cell import Cell, Enhancement
from jaxvem.element.projections import Features, fit_dofs
from jaxvem.element.scheme import Scheme
from jaxvem.linalg import mean_diagonal
from jaxvem.space.batching import each_cell
from jaxvem.space.face_fluxes import ByFace, flux_moments, with_flux_forces
from jaxvem.space.layout import DofMap
from jaxvem.space.parts import Parts

T = TypeVar("T")
Nodes = Float[Array, "nodes 3"]
Slots = Float[Array, "rows width 3"]  # each cell's own copy of the values at its nodes


class Tables(NamedTuple):
    """The split arrays of a space. A row of padding is zero throughout."""

    low: Float[Array, "rows width columns"]  # see ``LowColumns``
    # ∫ φ nⱼ m by j and slot, for m of degree k and k + 1. By face where ``DofMap`` has faces.
    high: Float[Array, "rows 3*width high"] | ByFace
    weights: Float[Array, "rows width"]  # the stabilisation's sᵢ
    blocks: Float32[Array, "rows width 3 3"]  # the diagonal of the ε:ε form, near enough
    interior_diagonal: Float[Array, "cells interior"]
    cell: Cell
    enhancement: Enhancement
    size: Float[Array, " cells"]

    @property
    def diagonal(self) -> Float32[Array, "rows width"]:
        return mean_diagonal(self.blocks)


def sum_rows(dof_map: DofMap, values: Float[Array, "rows ..."]) -> Float[Array, "cells ..."]:
    if dof_map.row_cells is None:
        return values
    return jax.ops.segment_sum(
        values, dof_map.row_cells, len(dof_map.cells), indices_are_sorted=True
    )


def to_rows(dof_map: DofMap, values: Float[Array, "cells ..."]) -> Float[Array, "rows ..."]:
    if dof_map.row_cells is None:
        return values
    return take_unchecked(values, dof_map.row_cells)


def at_slots(slots: Slots, index: Int[AnyArray, "*places"]) -> Float[Array, "*places 3"]:
    """By their numbers through all rows, and zero for NOWHERE."""
    rows, places = jnp.divmod(index, slots.shape[1])
    return slots.mT.at[rows, :, places].get(mode="fill", fill_value=0)


def added_at_slots(
    slots: Slots, index: Int[AnyArray, "*places"], values: Float[Array, "*places 3"]
) -> Slots:
    rows, places = jnp.divmod(index, slots.shape[1])
    return slots.mT.at[rows, :, places].add(values, mode="drop").mT


def to_mesh_order(parts: Parts, values: Array, ids: Int[AnyArray, " local"], count: int) -> Array:
    """The whole array of split ``values``, whose entries have these numbers in the mesh."""
    whole = jnp.zeros((count, *values.shape[1:]), values.dtype)
    return parts.sum(added_at(whole, ids, values))


@dataclass(frozen=True)
class Operator:
    tables: Tables
    dof_map: DofMap
    scheme: Scheme
    parts: Parts

    @property
    def width(self) -> int:
        """Slots in a row."""
        return self.dof_map.slot_nodes.shape[1]

    @property
    def n_unknowns(self) -> int:
        per_cell = self.scheme.n_interior + self.scheme.n_pressure
        return 3 * len(self.dof_map.nodes) + per_cell * len(self.dof_map.cells)

    def split(self, vector: Float[Array, " unknowns"]) -> tuple[Nodes, Array, Array]:
        """The nodes, interior moments and pressures of a vector. The last may be absent."""
        n_nodes, n_cells = 3 * len(self.dof_map.nodes), len(self.dof_map.cells)
        end = n_nodes + n_cells * self.scheme.n_interior
        return (
            vector[:n_nodes].reshape(-1, 3),
            vector[n_nodes:end].reshape(n_cells, self.scheme.n_interior),
            vector[end:].reshape(n_cells, (len(vector) - end) // n_cells),
        )

    @staticmethod
    def join(*pieces: Array) -> Float[Array, " unknowns"]:
        return jnp.concatenate([piece.ravel() for piece in pieces])

    def _with_borrowed(self, nodes: Float[Array, "nodes m"]) -> Float[Array, "more_nodes m"]:
        if not self.dof_map.exports.size:
            return nodes
        borrowed = self.parts.swap(take_unchecked(nodes, self.dof_map.exports))
        return jnp.concatenate([nodes, borrowed.reshape(-1, nodes.shape[1])])

    def _to_slots(self, nodes: Float[Array, "nodes m"]) -> Float[Array, "rows width m"]:
        return take_unchecked(self._with_borrowed(nodes), self.dof_map.slot_nodes)

    def gather(self, nodes: Float[Array, "nodes m"]) -> Float[Array, "rows width m"]:
        """From the part's own nodes, and those that it borrows from other parts, to the slots."""
        return stored(self._to_slots(nodes).mT).mT

    def scatter(self, slots: Float[Array, "rows width m"]) -> Float[Array, "nodes m"]:
        """The transpose of ``gather``: the sum over each node's slots."""
        nodes = jax.ShapeDtypeStruct((len(self.dof_map.nodes), slots.shape[2]), slots.dtype)
        return jax.linear_transpose(self._to_slots, nodes)(slots)[0]

    def features(self, slots: Slots, interior: Float[Array, "cells m"], high: bool) -> Features:
        low = sum_rows(self.dof_map, slots.mT @ self.tables.low)
        missing = 3 * self.scheme.n_basis(-2) - interior.shape[1]
        interior = jnp.pad(interior, ((0, 0), (0, missing)))
        return Features(low, self._high_features(slots) if high else None, interior)

    def _high_features(self, slots: Slots) -> Float[Array, "cells high"]:
        high, dof_map = self.tables.high, self.dof_map
        if isinstance(high, tuple):
            return flux_moments(high, dof_map, slots.reshape(-1, 3))
        return sum_rows(dof_map, jnp.einsum("rn,rnh->rh", slots.mT.reshape(len(slots), -1), high))

    def _low_to_slots(self, low: Float[Array, "rows 3 columns"]) -> Float[Array, "rows 3 width"]:
        return lax.dot_general(low, self.tables.low, (((2,), (2,)), ((0,), (0,))))

    def expand(self, forces: Features, scale: Float[Array, " cells"], slots: Slots) -> Slots:
        """The transpose of ``features``, plus the diagonal of the stabilisation."""
        result = self._low_to_slots(to_rows(self.dof_map, forces.low))
        result += (to_rows(self.dof_map, scale)[:, None] * self.tables.weights)[:, None] * slots.mT
        if forces.high is None:
            return result.mT
        if isinstance(high := self.tables.high, tuple):
            flat = with_flux_forces(high, self.dof_map, forces.high, result.mT.reshape(-1, 3))
            return flat.reshape(slots.shape)
        of_high = jnp.einsum("rnh,rh->rn", high, to_rows(self.dof_map, forces.high))
        return (result + of_high.reshape(result.shape)).mT

    def uniform_flow(self) -> tuple[Float[Array, "rows width"], Float[Array, "cells moments 3"]]:
        """The DoFs of the constant 1 at each slot, and the interior ones of each unit vector."""
        tables, n_moments = self.tables, 3 * self.scheme.n_basis(-2)
        # The fit's first basis function is constant, so its DoFs are a multiple of a constant's.
        unit = 1 / tables.enhancement.fit_moments[:, 0, 0]
        constant = fit_dofs(tables.low, tables.weights, self.scheme)[..., 0]
        inside = tables.cell.interior_dofs[:, :n_moments, :, 0]
        return constant * to_rows(self.dof_map, unit)[:, None], inside * unit[:, None, None]

    def each_cell(self, kernel: Callable[..., T], *arrays: object, **shared: object) -> T:
        """Apply one of the element's kernels to every cell."""
        return each_cell(kernel, *arrays, **shared, scheme=self.scheme)
