"""This module provides the matrix-free operator's vectors, ghost exchange and loop over tiles."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import NOWHERE, scatter_sum, take_or
from jaxvem.arrays.types import AnyArray, Map
from jaxvem.compilation.tiles import BLOCKS, Gather, Scatter, Tiles, over_tiles
from jaxvem.element.scheme import Scheme
from jaxvem.space.layout import DofMap
from jaxvem.space.partitions import Partitions
from jaxvem.space.tile import Rows, Slots, Tables, Tile, by_component

Nodes = Float[Array, "nodes 3"]

FLOATS_PER_NODE = 20  # a rough count over a solver's vectors, which only sets their tiles' size


def to_mesh_order(
    partitions: Partitions, values: Array, ids: Int[AnyArray, " local"], count: int
) -> Array:
    """Collect sharded ``values`` into a replicated array of ``count`` rows, at the rows ``ids``."""
    return partitions.sum(scatter_sum(values, ids, count))


def rows_in_tile(row_cells: Int[Array, " rows"] | None, n_cells: int) -> Rows:
    """Renumber the cells of a tile's rows from zero. Each tile starts at a multiple of n_cells."""
    if row_cells is None:
        return Rows(None, n_cells)
    in_tile = jax.lax.rem(row_cells, jnp.int32(n_cells))
    return Rows(jnp.where(row_cells == NOWHERE, NOWHERE, in_tile), n_cells)


@dataclass(frozen=True)
class Operator:
    """An operator applies the element's kernels to the cells of one partition.

    Its vectors hold the three components at each owned node, then every cell's interior moments,
    and then every cell's pressures.
    """

    tables: Tables
    dof_map: DofMap
    scheme: Scheme
    partitions: Partitions

    @property
    def n_unknowns(self) -> int:
        """Return the length of a vector on this partition, including its padding."""
        per_cell = self.scheme.n_interior + self.scheme.n_pressure
        return 3 * len(self.dof_map.nodes) + per_cell * len(self.dof_map.cells)

    def split(self, vector: Float[Array, " unknowns"]) -> tuple[Nodes, Array, Array]:
        """Split a vector into its nodes, interior moments and pressures. The last may be empty."""
        n_nodes, n_cells = 3 * len(self.dof_map.nodes), len(self.dof_map.cells)
        end = n_nodes + n_cells * self.scheme.n_interior
        return (
            vector[:n_nodes].reshape(-1, 3),
            vector[n_nodes:end].reshape(n_cells, self.scheme.n_interior),
            vector[end:].reshape(n_cells, (len(vector) - end) // n_cells),
        )

    @staticmethod
    def join(*arrays: Array) -> Float[Array, " unknowns"]:
        """Flatten and concatenate the arrays. This is the inverse of ``split``."""
        return jnp.concatenate([array.ravel() for array in arrays])

    @property
    def node_tiles(self) -> Tiles:
        """Return the tiles for a loop over the owned nodes."""
        return self.dof_map.node_extent.tiles(FLOATS_PER_NODE)

    def packing_maps(self) -> tuple[Map, Map, Tiles | None]:
        """Return two maps that move a vector's padded nodes to its end and back, and its tiles.

        A Krylov method can then skip the unused tiles. Where loops visit all the tiles anyway, as
        on a GPU, both maps are the identity and the tiles are None.
        """
        nodes, n, n_nodal = self.node_tiles, self.n_unknowns, 3 * len(self.dof_map.nodes)
        if nodes.count is None:
            return (lambda x: x), (lambda x: x), None
        size, n_others = 3 * nodes.size, n - n_nodal
        return (
            lambda x: self.join(x[n_nodal:], x[:n_nodal], jnp.zeros(-n % size, x.dtype)),
            lambda x: self.join(x[n_others:n], x[:n_others]),
            Tiles(-(-n // size), size, n_others + 3 * nodes.count),
        )

    @property
    def n_local_nodes(self) -> int:
        """Return the number of owned and ghost nodes, including their padding."""
        return len(self.dof_map.nodes) + self.dof_map.exports.size

    def with_ghosts(self, nodes: Float[Array, "nodes ..."]) -> Float[Array, "local_nodes ..."]:
        """Append the values at the ghost nodes, fetched from the partitions that own them."""
        if not self.dof_map.exports.size:
            return nodes
        ghosts = self.partitions.all_to_all(take_or(nodes, self.dof_map.exports))
        return jnp.concatenate([nodes, ghosts.reshape(-1, *nodes.shape[1:])])

    def to_owners(self, values: Float[Array, "local_nodes ..."]) -> Float[Array, "nodes ..."]:
        """Add the values at ghost nodes to their owners, by transposing ``with_ghosts``."""
        nodes = jax.ShapeDtypeStruct((len(self.dof_map.nodes), *values.shape[1:]), values.dtype)
        return jax.linear_transpose(self.with_ghosts, nodes)(values)[0]

    def at_slots(self, nodes: Nodes) -> Gather:
        """Return the input of ``over_tiles`` that gives each tile these values at its slots."""
        return Gather(self.with_ghosts(nodes), self.dof_map.slot_nodes)

    def over_tiles(
        self, kernel: Callable[..., tuple[Any, Any]], *inputs: Any, columns: int | None = None
    ) -> tuple[Any, Any]:
        """Apply ``kernel(tile, *inputs)`` to each tile, and assemble its results.

        The kernel returns two pytrees. The first holds arrays over the slots, which are summed at
        the nodes. The second holds arrays over the cells or rows, which are concatenated.
        ``columns`` is the number of table entries that the kernel reads for each slot, by default
        all. It only sets how many tiles are processed at once.
        """
        tables, dof_map = self.tables, self.dof_map

        def on_tile(block: Tables, row_cells: Array | None, *values: Any) -> tuple[Any, Any]:
            """Call the kernel on one tile, with the gathered inputs laid out by component."""
            pairs = zip(values, inputs, strict=True)
            values = tuple(by_component(v) if isinstance(at, Gather) else v for v, at in pairs)
            return kernel(self._tile(block, rows_in_tile(row_cells, len(block.size))), *values)

        columns = columns or tables.low.shape[2] + 3 * tables.high.shape[2]
        floats = columns * dof_map.slot_nodes.size // dof_map.tiles.length
        # A CPU copies each tile's tables, whereas a GPU can fuse the slice into the product.
        tiles = dof_map.tiles.tiles(floats if self.partitions.tuned_for_gpu else 2 * floats)
        into = Scatter(self.n_local_nodes, dof_map.slot_nodes), BLOCKS
        at_nodes, others = over_tiles(on_tile, tiles, tables, dof_map.row_cells, *inputs, into=into)
        return jax.tree.map(self.to_owners, at_nodes), others

    def _tile(self, tables: Tables, rows: Rows) -> Tile:
        """Return a tile with these tables, whose products take the form that suits the device."""
        return Tile(tables, rows, self.scheme, self.partitions.tuned_for_gpu)

    # The remaining methods are for a subset of the cells, which has no unused tiles.

    @property
    def as_tile(self) -> Tile:
        """Return all the cells as a single tile."""
        return self._tile(self.tables, Rows(self.dof_map.row_cells, len(self.dof_map.cells)))

    def gather(self, nodes: Float[Array, "nodes m"]) -> Slots:
        """Copy the values at the nodes to their slots."""
        return take_or(self.with_ghosts(nodes), self.dof_map.slot_nodes)

    def scatter(self, slots: Slots) -> Float[Array, "nodes m"]:
        """Sum the values at each node's slots. This is the transpose of ``gather``."""
        return self.to_owners(scatter_sum(slots, self.dof_map.slot_nodes, self.n_local_nodes))
