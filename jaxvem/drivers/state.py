"""A solution as the starting point of another solve."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvem.arrays import AnyArray, Vector, padded, take_or
from jaxvem.discrete.equations import Equations
from jaxvem.results.solution import Solution
from jaxvem.space.operator import Operator
from jaxvem.space.space import Space
from jaxvem.tracing import frozen, has_tracers


class State(NamedTuple):
    """All the DoFs of the full scheme, as whole arrays in the mesh's order."""

    nodes: Float[AnyArray, "nodes 3"]
    interior: Float[AnyArray, "cells moments"]
    pressure: Float[AnyArray, "cells lower"]


def state_of(solution: Solution | None, space: Space) -> State:
    """For None, that of the fluid at rest. One shape for both saves a compilation."""
    scheme, topology, lengths = space.scheme, space.mesh.topology, space.layout.lengths
    if solution is None:
        rest = State(
            nodes=np.zeros((lengths.nodes, 3)),
            interior=np.zeros((lengths.cells, 3 * scheme.n_basis(-2))),
            pressure=np.zeros((lengths.cells, scheme.n_basis(-1))),
        )
        return space.parts.put(rest, split=False)
    if not isinstance(solution, Solution):
        raise TypeError(f"The starting point must be a Solution, not {type(solution).__name__}.")
    if solution.degree != space.degree or solution.mesh.topology != topology:
        raise ValueError(
            f"{solution!r} cannot be a state of {space!r}: they need the same degree and the same "
            "cells. Points may differ."
        )
    outputs = frozen(solution.outputs)
    state = State(
        nodes=padded(outputs.nodes, lengths.nodes),
        interior=padded(outputs.interior, lengths.cells),
        pressure=padded(outputs.polynomials.pressure, lengths.cells),
    )
    return state if has_tracers(state) else space.parts.put(state, split=False)


def unknowns_of(state: State, equations: Equations) -> Vector:
    """On one part of the mesh."""
    dof_map, scheme = equations.system.dof_map, equations.scheme
    return Operator.join(
        equations.free_nodes(take_or(state.nodes, dof_map.nodes)),
        take_or(state.interior[:, : scheme.n_interior], dof_map.cells),
        take_or(state.pressure[:, : scheme.n_pressure], dof_map.cells),
    )
