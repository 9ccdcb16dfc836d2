"""This module converts between solutions and the solver's vectors, for initial states."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.arrays.indexing import take_or
from jaxvem.arrays.types import AnyArray, Vector
from jaxvem.compilation.tiles import resize_rows
from jaxvem.discrete.equations import Equations
from jaxvem.element.scheme import Scheme
from jaxvem.results.solution import Solution
from jaxvem.space.layout import DofMap
from jaxvem.space.operator import Operator, to_mesh_order
from jaxvem.space.space import Space
from jaxvem.tracing.tracers import has_tracers


class FlowState(NamedTuple):
    """A state holds all the DoFs of the full scheme, as replicated arrays in the mesh's order."""

    nodes: Float[AnyArray, "nodes 3"]
    interior: Float[AnyArray, "cells moments"]
    pressure: Float[AnyArray, "cells lower"]


def check_state(solution: Solution, space: Space) -> None:
    """Raise an error unless the solution has the space's degree and topology."""
    if solution.degree != space.degree or solution.mesh.topology != space.mesh.topology:
        raise ValueError(
            f"{solution!r} cannot be a state of {space!r}: they need the same degree and the same "
            "cells. Points may differ."
        )


def to_state(solution: Solution | None, space: Space) -> FlowState:
    """Return the DoFs of a solution, padded for this space, or the fluid at rest for None.

    Both have the same shapes, which saves a compilation.
    """
    scheme, lengths = space.scheme, space.lengths
    if solution is None:
        rest = FlowState(
            nodes=np.zeros((lengths.nodes, 3)),
            interior=np.zeros((lengths.cells, 3 * scheme.n_basis(-2))),
            pressure=np.zeros((lengths.cells, scheme.n_basis(-1))),
        )
        return space.partitions.put(rest, sharded=False)
    if not isinstance(solution, Solution):
        raise TypeError(f"The starting point must be a Solution, not {type(solution).__name__}.")
    check_state(solution, space)
    outputs = solution.arrays
    state = FlowState(
        nodes=resize_rows(outputs.nodes, lengths.nodes),
        interior=resize_rows(outputs.interior, lengths.cells),
        pressure=resize_rows(outputs.polynomials.pressure, lengths.cells),
    )
    return state if has_tracers(state) else space.partitions.put(state, sharded=False)


def state_to_unknowns(state: FlowState, equations: Equations) -> Vector:
    """Return one partition's unknowns: the state less the lift and the hydrostatic pressure.

    The lift is the vector that holds the prescribed boundary velocities.
    """
    dof_map, scheme = equations.system.dof_map, equations.scheme
    nodes, interior, pressure = equations.operator.split(state_to_vector(state, dof_map, scheme))
    pressure -= equations.cell_mask * equations.system.hydrostatic[:, : scheme.n_pressure]
    return equations.without_lift(Operator.join(nodes, interior, pressure))


def state_to_vector(state: FlowState, dof_map: DofMap, scheme: Scheme) -> Vector:
    """Return one partition's entries of a state as a vector, with the prescribed velocities."""
    return Operator.join(
        take_or(state.nodes, dof_map.nodes),
        take_or(state.interior[:, : scheme.n_interior], dof_map.cells),
        take_or(state.pressure[:, : scheme.n_pressure], dof_map.cells),
    )


def vector_to_state(vector: Vector, dof_map: DofMap, space: Space) -> FlowState:
    """Gather the partitions' vectors into a state. Moments that the scheme omits become zero."""
    scheme, lengths = space.scheme, space.lengths
    nodes, interior, pressure = Operator(None, dof_map, scheme, space.partitions).split(vector)  # type: ignore[arg-type]

    def by_cell(values: Float[Array, "cells m"], width: int) -> Float[Array, "cells width"]:
        """Pad each cell's values with zeros to ``width``, and gather them in the mesh's order."""
        values = jnp.pad(values, ((0, 0), (0, width - values.shape[1])))
        return to_mesh_order(space.partitions, values, dof_map.cells, lengths.cells)

    return FlowState(
        to_mesh_order(space.partitions, nodes, dof_map.nodes, lengths.nodes),
        by_cell(interior, 3 * scheme.n_basis(-2)),
        by_cell(pressure, scheme.n_basis(-1)),
    )
