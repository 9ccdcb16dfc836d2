"""The last states of a run, on the devices, and their exchange with a ``History``."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays import AnyArray, Scalar, Vector, take_or
from jaxvem.drivers.state import State, flow_of
from jaxvem.results.run import History
from jaxvem.space.layout import DofMap
from jaxvem.space.operator import Nodes, Operator, to_mesh_order
from jaxvem.space.space import Space

KEPT = 3  # two for the difference, and one more to extrapolate from


class Fields(NamedTuple):
    """Split arrays."""

    flow: Vector  # the unknowns, with the given velocities and the pressure's level in them
    node_momentum: Nodes
    interior_momentum: Float[Array, "cells moments"]


class Level(NamedTuple):
    fields: Fields
    length: Scalar  # of the step that led to it
    capacitors: Mapping[str, AnyArray]


class Levels(NamedTuple):
    levels: tuple[Level, ...]  # the latest first
    known: Int[Array, ""]

    def with_latest(self, level: Level) -> "Levels":
        return Levels((level, *self.levels[:-1]), self.known + 1)


def history_of(levels: Levels, space: Space) -> History:
    counts, lengths, scheme = space.layout.counts, space.layout.lengths, space.scheme

    def kernel(split: tuple, _: None) -> tuple[None, tuple[Array, ...]]:
        dof_map, fields = split
        nodes, interior, pressure = Operator(None, dof_map, scheme, space.parts).split(fields.flow)  # type: ignore[arg-type]
        by_node = partial(to_mesh_order, space.parts, ids=dof_map.nodes, count=lengths.nodes)

        def by_cell(values: Array, width: int) -> Array:
            values = jnp.pad(values, ((0, 0), (0, width - values.shape[1])))
            return to_mesh_order(space.parts, values, dof_map.cells, lengths.cells)[: counts.cells]

        n_moments = fields.interior_momentum.shape[1]
        return None, (
            by_node(nodes)[: counts.nodes],
            by_cell(interior, n_moments),
            by_cell(pressure, scheme.n_basis(-1)),
            by_node(fields.node_momentum)[: counts.nodes],
            by_cell(fields.interior_momentum, n_moments),
        )

    wholes = [
        (
            level.length,
            *space.parts.run(kernel, (space.dof_map, level.fields), None)[1],
            level.capacitors,
        )
        for level in levels.levels
    ]
    return History(levels.known, *jax.tree.map(lambda *arrays: jnp.stack(arrays), *wholes))


def levels_of(history: History, space: Space) -> Levels:
    def kernel(dof_map: DofMap, whole: History) -> tuple[Fields, None]:
        state = State(whole.nodes, whole.interior, whole.pressure)
        return Fields(
            flow_of(state, dof_map, space.scheme),
            take_or(whole.node_momentum, dof_map.nodes),
            take_or(whole.interior_momentum, dof_map.cells),
        ), None

    def level(number: int) -> Level:
        one = jax.tree.map(
            lambda array: jnp.asarray(array)[number], history._replace(known=np.zeros(KEPT))
        )
        return Level(space.parts.run(kernel, space.dof_map, one)[0], one.lengths, one.capacitors)

    return Levels(tuple(map(level, range(KEPT))), jnp.int32(history.known))
