"""The matrix-free operator on one part: gather, contract, work per cell, expand, scatter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Float32, Int

from jaxvem.element.cell import Cell, Enhancement
from jaxvem.element.forms import Features
from jaxvem.element.scheme import Scheme
from jaxvem.space.layout import Links
from jaxvem.space.parts import Parts

Nodes = Float[Array, "nodes 3"]
Slots = Float[Array, "rows width 3"]


class Tables(NamedTuple):
    """The split arrays of a space. A row of padding is zero throughout."""

    low: Float[Array, "rows width columns"]
    high: Float[Array, "rows 3*width high"]
    weights: Float[Array, "rows width"]  # the stabilisation's sᵢ
    blocks: Float32[Array, "rows width 3 3"]  # the diagonal of the ε:ε form, near enough
    interior_diagonal: Float[Array, "cells interior"]
    cell: Cell
    enhancement: Enhancement
    size: Float[Array, " cells"]

    @property
    def diagonal(self) -> Float32[Array, "rows width"]:
        return (self.blocks[..., 0, 0] + self.blocks[..., 1, 1] + self.blocks[..., 2, 2]) / 3


def read(values: Array, index: Int[Array, "..."], fill: Any = 0) -> Array:
    """``values[index]``, with ``fill`` for NOWHERE."""
    return values.at[index].get(mode="fill", fill_value=fill)


def sum_rows(links: Links, values: Float[Array, "rows ..."]) -> Float[Array, "cells ..."]:
    if links.row_cells is None:
        return values
    total = jnp.zeros((len(links.cells), *values.shape[1:]), values.dtype)
    return total.at[links.row_cells].add(values, mode="promise_in_bounds", indices_are_sorted=True)


def to_rows(links: Links, values: Float[Array, "cells ..."]) -> Float[Array, "rows ..."]:
    if links.row_cells is None:
        return values
    return values.at[links.row_cells].get(mode="promise_in_bounds", indices_are_sorted=True)


def to_mesh_order(parts: Parts, values: Array, ids: Int[Array, " local"], count: int) -> Array:
    """The whole array of split ``values``, whose entries have these numbers in the mesh."""
    whole = jnp.zeros((count, *values.shape[1:]), values.dtype)
    return parts.sum(whole.at[ids].add(values, mode="drop"))


@dataclass(frozen=True)
class Operator:
    tables: Tables
    links: Links
    scheme: Scheme
    parts: Parts

    def split(self, vector: Float[Array, " unknowns"]) -> tuple[Nodes, Array, Array]:
        """The nodes, interior moments and pressures of a vector. The last may be absent."""
        n_nodes, n_cells = 3 * len(self.links.nodes), len(self.links.cells)
        end = n_nodes + n_cells * self.scheme.n_interior
        return (
            vector[:n_nodes].reshape(-1, 3),
            vector[n_nodes:end].reshape(n_cells, self.scheme.n_interior),
            vector[end:].reshape(n_cells, (len(vector) - end) // n_cells),
        )

    @staticmethod
    def join(*pieces: Array) -> Float[Array, " unknowns"]:
        return jnp.concatenate([piece.ravel() for piece in pieces])

    def gather(self, nodes: Float[Array, "nodes m"]) -> Float[Array, "rows width m"]:
        if self.links.exports.size:
            borrowed = self.parts.swap(nodes.at[self.links.exports].get(mode="promise_in_bounds"))
            nodes = jnp.concatenate([nodes, borrowed.reshape(-1, nodes.shape[1])])
        return nodes.at[self.links.slot_nodes].get(mode="promise_in_bounds")

    def scatter(self, slots: Float[Array, "rows width m"]) -> Float[Array, "nodes m"]:
        nodes = jax.ShapeDtypeStruct((len(self.links.nodes), slots.shape[2]), slots.dtype)
        return jax.linear_transpose(self.gather, nodes)(slots)[0]

    def features(self, slots: Slots, interior: Float[Array, "cells m"], high: bool) -> Features:
        # Products are fastest with the three components as rows; the barrier keeps them so.
        components = jax.lax.optimization_barrier(slots.swapaxes(1, 2))
        low = sum_rows(self.links, components @ self.tables.low)
        moments = None
        if high:
            flat = slots.reshape(len(slots), -1)
            moments = sum_rows(self.links, jnp.einsum("rn,rnh->rh", flat, self.tables.high))
        missing = 3 * self.scheme.n_basis(-2) - interior.shape[1]
        return Features(low, moments, jnp.pad(interior, ((0, 0), (0, missing))))

    def expand(self, forces: Features, scale: Float[Array, " cells"], slots: Slots) -> Slots:
        """The transpose of ``features``, plus the diagonal of the stabilisation."""
        result = jnp.einsum("rnc,ric->rni", self.tables.low, to_rows(self.links, forces.low))
        if forces.high is not None:
            high = to_rows(self.links, forces.high)
            result += jnp.einsum("rnh,rh->rn", self.tables.high, high).reshape(slots.shape)
        return (
            result + (to_rows(self.links, scale)[:, None] * self.tables.weights)[..., None] * slots
        )

    def each_cell(self, kernel: Callable[..., Any], *arrays: Any, **shared: Any) -> Any:
        return jax.vmap(lambda *one: kernel(*one, **shared, scheme=self.scheme))(*arrays)
