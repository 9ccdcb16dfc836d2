"""The operator as the smoother applies it, many times in each iteration."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvem.arrays import stored, take_unchecked
from jaxvem.space.node_slots import sums_at_nodes
from jaxvem.space.operator import Nodes, Operator, Slots


@dataclass(frozen=True)
class QuickOperator(Operator):
    """For velocities alone. Its steps are quicker than the usual, but their transposes are not."""

    # ``tables.low`` the other way round. A product is twice as quick along the rows as across them.
    low_by_column: Float[Array, "rows columns width"] | None

    @classmethod
    def of(cls, operator: Operator) -> "QuickOperator":
        saves_memory = operator.dof_map.by_face  # as only a large mesh's tables are
        by_column = None if saves_memory else stored(operator.tables.low.mT)
        return cls(operator.tables, operator.dof_map, operator.scheme, operator.parts, by_column)

    def gather(self, nodes: Nodes) -> Slots:
        nodes, index = self._with_borrowed(nodes), self.dof_map.slot_nodes
        components = [take_unchecked(nodes[:, i], index) for i in range(3)]
        return stored(jnp.stack(components, axis=1)).mT

    def scatter(self, slots: Slots) -> Nodes:
        # The barrier keeps each slot from being worked out anew as its node fetches it.
        sums = sums_at_nodes(jax.lax.optimization_barrier(slots.mT), self.dof_map.node_slots)
        own = jax.ShapeDtypeStruct((len(self.dof_map.nodes), 3), slots.dtype)
        return jax.linear_transpose(self._with_borrowed, own)(sums)[0]

    def _low_to_slots(self, low: Float[Array, "rows 3 columns"]) -> Float[Array, "rows 3 width"]:
        if self.low_by_column is None:
            return super()._low_to_slots(low)
        return low @ self.low_by_column
