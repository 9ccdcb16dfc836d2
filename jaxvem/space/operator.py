"""The matrix-free operator on one part: its vectors, its ghost nodes and its loop over tiles."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import NOWHERE, scatter_add, take_or
from jaxvem.arrays.types import AnyArray, Map
from jaxvem.compilation.tiles import BLOCKS, At, Into, Tiles, over_tiles
from jaxvem.element.scheme import Scheme
from jaxvem.space.layout import DofMap
from jaxvem.space.parts import Parts
from jaxvem.space.tile import Rows, Slots, Tables, Tile, by_component

Nodes = Float[Array, "nodes 3"]

FLOATS_PER_NODE = 20  # in a solver's vectors, which only sets the size of their tiles


def to_mesh_order(parts: Parts, values: Array, ids: Int[AnyArray, " local"], count: int) -> Array:
    """Return the whole array of split ``values``, whose entries have these numbers in the mesh."""
    whole = jnp.zeros((count, *values.shape[1:]), values.dtype)
    return parts.sum(scatter_add(whole, ids, values))


def rows_in_tile(row_cells: Int[Array, " rows"] | None, n_cells: int) -> Rows:
    """Number a tile's rows by its own cells. Each tile starts at a multiple of their count."""
    if row_cells is None:
        return Rows(None, n_cells)
    return Rows(
        jnp.where(row_cells == NOWHERE, NOWHERE, jax.lax.rem(row_cells, jnp.int32(n_cells))),
        n_cells,
    )


@dataclass(frozen=True)
class Operator:
    tables: Tables
    dof_map: DofMap
    scheme: Scheme
    parts: Parts

    @property
    def n_unknowns(self) -> int:
        per_cell = self.scheme.n_interior + self.scheme.n_pressure
        return 3 * len(self.dof_map.nodes) + per_cell * len(self.dof_map.cells)

    def split(self, vector: Float[Array, " unknowns"]) -> tuple[Nodes, Array, Array]:
        """Return the nodes, interior moments and pressures of a vector. The last may be absent."""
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

    @property
    def node_tiles(self) -> Tiles:
        return self.dof_map.node_extent.tiles(FLOATS_PER_NODE)

    def packing(self) -> tuple[Map, Map, Tiles | None]:
        """Return the maps to and from vectors whose padding is at their end, and their tiles."""
        nodes, n, n_nodal = self.node_tiles, self.n_unknowns, 3 * len(self.dof_map.nodes)
        if nodes.count is None:
            return (lambda x: x), (lambda x: x), None
        size, others = 3 * nodes.size, n - n_nodal
        return (
            lambda x: self.join(x[n_nodal:], x[:n_nodal], jnp.zeros(-n % size, x.dtype)),
            lambda x: self.join(x[others:n], x[:others]),
            Tiles(-(-n // size), size, others + 3 * nodes.count),
        )

    @property
    def n_local_nodes(self) -> int:
        """The part's own nodes and its ghost nodes."""
        return len(self.dof_map.nodes) + self.dof_map.exports.size

    def with_ghosts(self, nodes: Float[Array, "nodes ..."]) -> Float[Array, "local_nodes ..."]:
        if not self.dof_map.exports.size:
            return nodes
        ghosts = self.parts.swap(take_or(nodes, self.dof_map.exports))
        return jnp.concatenate([nodes, ghosts.reshape(-1, *nodes.shape[1:])])

    def to_owners(self, values: Float[Array, "local_nodes ..."]) -> Float[Array, "nodes ..."]:
        """Add the values at the ghost nodes to their owners: the transpose of ``with_ghosts``."""
        nodes = jax.ShapeDtypeStruct((len(self.dof_map.nodes), *values.shape[1:]), values.dtype)
        return jax.linear_transpose(self.with_ghosts, nodes)(values)[0]

    def at_slots(self, nodes: Nodes) -> At:
        """Return the input of ``over_tiles`` that gives each tile these values at its slots."""
        return At(self.with_ghosts(nodes), self.dof_map.slot_nodes)

    def over_tiles(
        self, kernel: Callable[..., tuple[Any, Any]], *inputs: Any, columns: int | None = None
    ) -> tuple[Any, Any]:
        """Apply ``kernel(tile, *inputs)`` to each tile. It returns arrays by slot, and others.

        The first are summed at the nodes, and the others are arrays over the cells or the rows.
        ``columns`` are those of the tables that it reads for each slot, and by default all.
        """
        tables, dof_map = self.tables, self.dof_map

        def on_tile(own: Tables, row_cells: Array | None, *values: Any) -> tuple[Any, Any]:
            pairs = zip(values, inputs, strict=True)
            values = tuple(by_component(v) if isinstance(at, At) else v for v, at in pairs)
            return kernel(self._tile(own, rows_in_tile(row_cells, len(own.size))), *values)

        columns = columns or tables.low.shape[2] + 3 * tables.high.shape[2]
        floats = columns * dof_map.slot_nodes.size // dof_map.tiles.length
        # A CPU copies each tile's tables, whereas a GPU can fuse the slice into the product.
        tiles = dof_map.tiles.tiles(floats if self.parts.tuned_for_gpu else 2 * floats)
        into = Into(self.n_local_nodes, dof_map.slot_nodes), BLOCKS
        at_nodes, others = over_tiles(on_tile, tiles, tables, dof_map.row_cells, *inputs, into=into)
        return jax.tree.map(self.to_owners, at_nodes), others

    def _tile(self, tables: Tables, rows: Rows) -> Tile:
        return Tile(tables, rows, self.scheme, self.parts.tuned_for_gpu)

    # The rest is for a subset of the cells, which has no spare tiles.

    @property
    def as_tile(self) -> Tile:
        return self._tile(self.tables, Rows(self.dof_map.row_cells, len(self.dof_map.cells)))

    def gather(self, nodes: Float[Array, "nodes m"]) -> Slots:
        return take_or(self.with_ghosts(nodes), self.dof_map.slot_nodes)

    def scatter(self, slots: Slots) -> Float[Array, "nodes m"]:
        """Sum over each node's slots: the transpose of ``gather``."""
        totals = jnp.zeros((self.n_local_nodes, slots.shape[2]), slots.dtype)
        return self.to_owners(scatter_add(totals, self.dof_map.slot_nodes, slots))
