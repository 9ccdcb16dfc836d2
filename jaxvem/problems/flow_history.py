"""This module converts between a flow's time levels on the devices and a run's ``History``."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxvem.arrays.indexing import take_or
from jaxvem.arrays.types import Vector
from jaxvem.problems.flow_state import FlowState, state_to_vector, vector_to_state
from jaxvem.problems.protocol import Levels
from jaxvem.results.run import History
from jaxvem.space.layout import DofMap
from jaxvem.space.operator import to_mesh_order
from jaxvem.space.space import Space


def history_of(levels: Levels, space: Space) -> History:
    """Gather the levels from all partitions into arrays in the mesh's order."""

    def kernel(sharded: tuple[DofMap, Vector, Any], _: None) -> tuple[None, tuple]:
        """Convert the states and momenta of all levels to the mesh's order."""
        dof_map, vectors, (at_nodes, inside) = sharded
        states = jax.vmap(lambda vector: vector_to_state(vector, dof_map, space), 1)(vectors)
        collect = jax.vmap(partial(to_mesh_order, space.partitions), (1, None, None))
        at_nodes = collect(at_nodes, dof_map.nodes, space.lengths.nodes)
        return None, (*states, at_nodes, collect(inside, dof_map.cells, space.lengths.cells))

    # Sharded arrays are stacked along their second axis, since the first runs through partitions.
    masses = jax.tree.map(lambda *each: jnp.stack(each, min(1, jnp.ndim(each[0]))), *levels.masses)
    sharded = space.dof_map, jnp.stack(levels.states, axis=1), masses[0]
    nodes, interior, pressure, at_nodes, inside = space.partitions.run(kernel, sharded, None)[1]
    return History(
        levels.known, levels.lengths, nodes, interior, pressure, at_nodes, inside, masses[1]
    )


def levels_of(history: History, space: Space) -> Levels:
    """Give each partition its rows of a history. This is the inverse of ``history_of``."""

    def kernel(dof_map: DofMap, history: History) -> tuple[tuple[list, list], None]:
        """Return this partition's state vector and momentum for each level."""
        states = FlowState(history.nodes, history.interior, history.pressure)
        vectors = jax.vmap(lambda state: state_to_vector(state, dof_map, space.scheme))(states)
        at_nodes = jax.vmap(take_or, (0, None))(history.node_momentum, dof_map.nodes)
        inside = jax.vmap(take_or, (0, None))(history.interior_momentum, dof_map.cells)
        return (list(vectors), list(zip(at_nodes, inside, strict=True))), None

    (states, momenta), _ = space.partitions.run(kernel, space.dof_map, history)
    masses = tuple(
        (momentum, {name: values[i] for name, values in history.capacitors.items()})
        for i, momentum in enumerate(momenta)
    )
    return Levels(tuple(states), masses, jnp.asarray(history.lengths), jnp.int32(history.known))
