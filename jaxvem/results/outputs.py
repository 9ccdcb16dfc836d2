"""This module turns the unknowns into the arrays of a solution: polynomials, fluxes and forces."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.indexing import take
from jaxvem.arrays.types import Vector
from jaxvem.compilation.caching import cached_jit
from jaxvem.compilation.routine import shape_of
from jaxvem.compilation.tiles import Gather, Scatter, resize_rows
from jaxvem.discrete.equations import CellResults, Equations
from jaxvem.discrete.system import BoundaryData, Formulation, System
from jaxvem.element.forms import CellState
from jaxvem.element.scheme import Scheme
from jaxvem.element.terms import total
from jaxvem.mesh import Topology
from jaxvem.polynomials.basis import Basis
from jaxvem.results.forces import Stresses, WallQuantities, wall_quantities
from jaxvem.solvers.jacobian import TRUE_PROBLEM
from jaxvem.space.nodes import count_nodes
from jaxvem.space.operator import to_mesh_order
from jaxvem.space.space import Space
from jaxvem.space.tables import Geometry
from jaxvem.tracing.tracers import has_tracers, namespace


class Polynomials(NamedTuple):
    """This class holds the polynomial projections of the flow, in one cell or in each.

    The coefficients are in the cell's orthonormal ``basis``. The field names are keys in saved
    files.
    """

    basis: Basis
    velocity: Float[Array, "*cells 3 n"]  # Π⁰ₖu
    gradient: Float[Array, "*cells 3 3 lower"]  # Π⁰ₖ₋₁∇u
    pressure: Float[Array, "*cells lower"]


class Outputs(NamedTuple):
    """This class holds the arrays of a solution. The field names are keys in saved files.

    The arrays are replicated, in the mesh's order, and padded with zeros to any length. Those over
    the boundary follow ``topology.boundary_faces``.
    """

    polynomials: Polynomials
    nodes: Float[Array, "nodes 3"]  # the velocity's DoFs
    interior: Float[Array, "cells moments"]
    points: Float[Array, "points 3"]
    face_centres: Float[Array, "all_faces 3"]  # as in ``Geometry``
    volumes: Float[Array, " cells"]
    areas: Float[Array, " faces"]
    fluxes: Float[Array, " faces"]  # the outward volume flux
    forces: Float[Array, "faces 3"]
    dissipation: Float[Array, ""]
    closed: Bool[Array, " components"]  # whether each connected component has no opening
    # See ``WallQuantities``. A solution that release 0.1 saved has none of these.
    torques: Float[Array, "faces 3"] | None = None
    pressures: Float[Array, " faces"] | None = None
    shears: Float[Array, "faces 3"] | None = None
    # This is not saved. It continues the time averages of a checkpoint of release 0.2.
    facet_shears: Float[Array, "faces 3"] | None = None

    @property
    def anchors(self) -> Float[Array, "points+faces 3"]:
        """Return the points followed by the face centres, which are the corners of the cones."""
        arrays = [self.points, self.face_centres]
        return namespace(*arrays).concatenate(arrays)

    def without_padding(self, topology: Topology, scheme: Scheme) -> "Outputs":
        """Return the arrays at the mesh's own lengths. Concrete ones become NumPy arrays."""

        def trim(count: int, arrays: Any) -> Any:
            """Keep the first ``count`` rows of each of these arrays."""
            if has_tracers(arrays):
                return jax.tree.map(partial(resize_rows, length=count), arrays)
            # The dissipation is a scalar, so any axes that it has are the batch axes of vmap.
            index = *[slice(None)] * np.ndim(self.dissipation), slice(count)
            return jax.tree.map(lambda array: np.asarray(array)[index], arrays)

        by_face = "areas", "fluxes", *WallQuantities._fields
        counts = {
            **dict.fromkeys(("polynomials", "interior", "volumes"), topology.n_cells),
            **dict.fromkeys(by_face, len(topology.boundary_faces)),
            "nodes": count_nodes(topology, scheme),
            "points": topology.n_points,
            "face_centres": topology.n_faces,
            "closed": int(topology.cell_components.max()) + 1,
        }
        return self._replace(**{name: trim(n, getattr(self, name)) for name, n in counts.items()})


def compute_outputs(
    system: System, x: Vector, boundary: BoundaryData, space: Space, formulation: Formulation
) -> Outputs:
    """Compute the arrays of a solution from the unknowns ``x``."""
    geometry = space.geometry
    outputs = _outputs(system, x, boundary, geometry, space.lengths.nodes, formulation)
    return outputs._replace(
        polynomials=outputs.polynomials._replace(basis=geometry.basis),
        points=geometry.points,
        face_centres=geometry.face_centres,
        areas=geometry.boundary.area,
        closed=boundary.marks.closed,  # type: ignore[arg-type]
    )


def output_shapes(space: Space, n_components: int) -> Outputs:
    """Return the shapes of ``compute_outputs``, without tracing it.

    ``evolve`` traces the user's observer on them, before any step has been taken.
    """
    lengths, scheme, geometry = space.lengths, space.scheme, jax.tree.map(shape_of, space.geometry)
    cells, faces, lower = lengths.cells, lengths.boundary_faces, scheme.n_basis(-1)

    def floats(*shape: int) -> Any:
        """Describe a float64 array of this shape."""
        return jax.ShapeDtypeStruct(shape, np.float64)

    fields = floats(cells, 3, scheme.n_basis()), floats(cells, 3, 3, lower), floats(cells, lower)
    return Outputs(
        Polynomials(geometry.basis, *fields),
        nodes=floats(lengths.nodes, 3),
        interior=floats(cells, 3 * scheme.n_basis(-2)),
        points=geometry.points,
        face_centres=geometry.face_centres,
        volumes=floats(cells),
        dissipation=floats(),
        closed=jax.ShapeDtypeStruct((n_components,), bool),  # type: ignore[arg-type]
        **dict.fromkeys(("areas", "fluxes", "pressures"), floats(faces)),
        **dict.fromkeys(("forces", "torques", "shears", "facet_shears"), floats(faces, 3)),
    )


@cached_jit("n_nodes", "formulation")
def _outputs(
    system: System,
    x: Vector,
    boundary: BoundaryData,
    geometry: Geometry,
    n_nodes: int,
    formulation: Formulation,
) -> Outputs:
    """Compute the outputs, except those that are already inputs, which ``jit`` would copy."""

    def kernel(sharded: tuple[System, Vector], replicated: tuple) -> tuple[None, Outputs]:
        """Compute the outputs on one partition, and return them as the replicated result."""
        (system, x), (boundary, geometry) = sharded, replicated
        return None, _on_partition(Equations(system, formulation), x, boundary, geometry, n_nodes)

    return formulation.partitions.run(kernel, (system, x), (boundary, geometry))[1]


def _on_partition(
    equations: Equations, x: Vector, boundary: BoundaryData, geometry: Geometry, n_nodes: int
) -> Outputs:
    """Compute the outputs on one partition, and gather them into the mesh's order."""
    partitions, dof_map, scheme = equations.partitions, equations.system.dof_map, equations.scheme
    nodes, interior, pressure = equations.fields(x)
    reactions, cells = equations.unconstrained_residual(x, probe=_cell_flow, as_reactions=True)
    if scheme.reduced:
        # The pressure's higher moments are those that balance the divergence moments' residual.
        sizes = equations.system.geometry.size[:, None]
        higher = cells.moments[:, scheme.n_cross_moments :] / sizes**2
        pressure = jnp.concatenate([pressure, higher], axis=1)
    interior = jnp.pad(interior, ((0, 0), (0, cells.moments.shape[1] - interior.shape[1])))
    flow, pressure, interior = jax.tree.map(
        lambda values: to_mesh_order(partitions, values, dof_map.cells, len(geometry.size)),
        (cells.probed, pressure + equations.system.hydrostatic, interior),
    )
    boundary = boundary._replace(loads=_boundary_loads(equations, x, cells, boundary, geometry))
    nodes = to_mesh_order(partitions, nodes, dof_map.nodes, n_nodes)
    n_boundary_nodes = len(boundary.map.node_ids)
    reactions = to_mesh_order(partitions, reactions, dof_map.node_boundary, n_boundary_nodes)
    faces, face_means = geometry.boundary, boundary.map.nodes[:, scheme.face_mean_index]
    velocities = take(nodes, take(boundary.map.node_ids, face_means))
    stresses = Stresses(flow.stress, pressure)
    walls = wall_quantities(boundary, geometry, stresses, reactions, velocities, scheme)
    return Outputs(
        polynomials=Polynomials(None, flow.velocity, flow.gradient, pressure),  # type: ignore[arg-type]
        nodes=nodes,
        interior=interior,
        volumes=geometry.size**3,
        fluxes=~boundary.marks.smooth_wall * faces.area * (velocities * faces.normal).sum(axis=1),
        dissipation=flow.power @ geometry.size**3,
        **dict.fromkeys(("points", "face_centres", "areas", "closed")),  # type: ignore[arg-type]
        **walls._asdict(),
    )


def _boundary_loads(
    equations: Equations, x: Vector, cells: CellResults, boundary: BoundaryData, geometry: Geometry
) -> Float[Array, "faces nodes 3"]:
    """Return the prescribed loads on the boundary faces, plus those that depend on the flow."""
    loads, partitions, faces = boundary.loads, equations.partitions, geometry.boundary
    nodes = equations.operator.with_ghosts(equations.cell_fields(x)[0])
    for term in equations.system.face_terms:
        velocity, into = Gather(nodes, term.indices.nodes), Scatter(len(loads), term.indices.faces)
        local = equations.face_loads(term, velocity, cells.features, TRUE_PROBLEM, into)
        loads += partitions.sum(local)
    for global_term in equations.system.global_terms:
        forces = global_term.face_pressures(x, boundary.marks, equations.operator) * faces.area
        loads = loads.at[:, equations.scheme.face_mean_index].add(-forces[:, None] * faces.normal)
    return loads


class _CellFlow(NamedTuple):
    """This class holds the results that are read from each cell as the residual is evaluated."""

    velocity: Float[Array, "*cells 3 n"]
    gradient: Float[Array, "*cells 3 3 lower"]
    stress: Float[Array, "*cells 3 3 lower"]  # without the pressure
    power: Float[Array, "*cells"]  # the dissipation per volume


def _cell_flow(cell: CellState) -> _CellFlow:
    """Return one cell's polynomials, and the power σ:∇u + g·u of its dissipative terms."""
    flow = cell.flow
    _, force, stress, *_ = total((t.evaluate(flow) for t in cell.terms if t.dissipates), float)
    power = (stress * flow.gradient).sum() + (0 if force is None else (force * flow.velocity).sum())
    return _CellFlow(flow.velocity, flow.gradient, stress, power)
