"""The last states of a run, on the devices, and their exchange with a ``History``."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import take_or
from jaxvem.arrays.types import AnyArray, Scalar, Vector
from jaxvem.drivers.state import FlowState, flow_of, whole_state
from jaxvem.results.run import History
from jaxvem.results.saved_run import KEPT_FLOWS, KEPT_STORES
from jaxvem.space.layout import DofMap
from jaxvem.space.operator import Nodes, to_mesh_order
from jaxvem.space.space import Space


class Momentum(NamedTuple):
    """The velocity times the mass matrix, as split arrays."""

    nodes: Nodes
    interior: Float[Array, "cells moments"]


class Store(NamedTuple):
    """All that has a time derivative."""

    momentum: Momentum
    capacitors: Mapping[str, AnyArray]  # the pressure in each Windkessel


class Levels(NamedTuple):
    """The latest first."""

    flows: tuple[Vector, ...]  # the unknowns, with the given velocities
    stores: tuple[Store, ...]
    lengths: Float[Array, " flows"]  # of the steps that led to each
    known: Int[Array, ""]

    @classmethod
    def first(cls, flow: Vector, store: Store) -> "Levels":
        return cls((flow,) * KEPT_FLOWS, (store,) * KEPT_STORES, jnp.ones(KEPT_FLOWS), jnp.int32(0))

    def with_latest(self, flow: Vector, store: Store, length: Scalar) -> "Levels":
        # Earlier flows only tell Newton where to start, which has no say in a derivative.
        flows = flow, *lax.stop_gradient(self.flows[:-1])
        lengths = jnp.append(length, self.lengths[:-1])
        return Levels(flows, (store, *self.stores[:-1]), lengths, self.known + 1)

    def without_latest(self) -> "Levels":
        return Levels(self.flows[1:], self.stores[1:], self.lengths[1:], self.known - 1)


def history_of(levels: Levels, space: Space) -> History:
    lengths = space.lengths

    def kernel(split: tuple[DofMap, Vector, Momentum], _: None) -> tuple[None, tuple]:
        dof_map, flows, momenta = split
        by_node = partial(to_mesh_order, space.parts, ids=dof_map.nodes, count=lengths.nodes)
        by_cell = partial(to_mesh_order, space.parts, ids=dof_map.cells, count=lengths.cells)
        states = jax.vmap(lambda flow: whole_state(flow, dof_map, space), 1)(flows)
        nodes, interior = (
            jax.vmap(by_node, 1)(momenta.nodes),
            jax.vmap(by_cell, 1)(momenta.interior),
        )
        return None, (*states, nodes, interior)

    # Split arrays are stacked along their second axis, since the first runs through the parts.
    stores = jax.tree.map(lambda *all: jnp.stack(all, min(1, jnp.ndim(all[0]))), *levels.stores)
    split = space.dof_map, jnp.stack(levels.flows, axis=1), stores.momentum
    nodes, interior, pressure, at_nodes, inside = space.parts.run(kernel, split, None)[1]
    return History(
        levels.known, levels.lengths, nodes, interior, pressure, at_nodes, inside, stores.capacitors
    )


def levels_of(history: History, space: Space) -> Levels:
    def kernel(dof_map: DofMap, whole: History) -> tuple[tuple[list[Vector], list[Momentum]], None]:
        states = FlowState(whole.nodes, whole.interior, whole.pressure)
        flows = jax.vmap(lambda state: flow_of(state, dof_map, space.scheme))(states)
        nodes = jax.vmap(take_or, (0, None))(whole.node_momentum, dof_map.nodes)
        interior = jax.vmap(take_or, (0, None))(whole.interior_momentum, dof_map.cells)
        return (list(flows), list(map(Momentum, nodes, interior))), None

    (flows, momenta), _ = space.parts.run(kernel, space.dof_map, history)
    stores = tuple(
        Store(momentum, {name: values[i] for name, values in history.capacitors.items()})
        for i, momentum in enumerate(momenta)
    )
    return Levels(tuple(flows), stores, jnp.asarray(history.lengths), jnp.int32(history.known))
