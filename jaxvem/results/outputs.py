"""From the unknowns to what users ask about: polynomials in each cell, fluxes and forces."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.indexing import take
from jaxvem.arrays.types import Vector
from jaxvem.compilation.kept import kept_jit
from jaxvem.compilation.routine import shape_of
from jaxvem.compilation.tiles import At, Into, resized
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
    """The flow in one cell, or in each."""

    basis: Basis
    velocity: Float[Array, "*cells 3 n"]  # Π⁰ₖu
    gradient: Float[Array, "*cells 3 3 lower"]  # Π⁰ₖ₋₁∇u
    pressure: Float[Array, "*cells lower"]


class Outputs(NamedTuple):
    """Whole arrays in the mesh's order, padded with zeros to any length.

    Those over the boundary follow ``topology.boundary_faces``.
    """

    polynomials: Polynomials
    nodes: Float[Array, "nodes 3"]  # the velocity's DoFs
    interior: Float[Array, "cells moments"]
    points: Float[Array, "points 3"]
    face_centres: Float[Array, "all_faces 3"]  # as in ``Geometry``
    volumes: Float[Array, " cells"]
    areas: Float[Array, " faces"]
    fluxes: Float[Array, " faces"]
    forces: Float[Array, "faces 3"]
    dissipation: Float[Array, ""]
    closed: Bool[Array, " pieces"]
    # See ``WallQuantities``. A solution that release 0.1 saved has none of these.
    torques: Float[Array, "faces 3"] | None = None
    pressures: Float[Array, " faces"] | None = None
    shears: Float[Array, "faces 3"] | None = None

    @property
    def anchors(self) -> Float[Array, "points+faces 3"]:
        """The corners of the cones."""
        return namespace(self.points, self.face_centres).concatenate(
            [self.points, self.face_centres]
        )

    def without_padding(self, topology: Topology, scheme: Scheme) -> "Outputs":
        """Return the arrays at the mesh's own lengths. Those that are known are NumPy's."""

        def first(count: int, arrays: Any) -> Any:
            if has_tracers(arrays):
                return jax.tree.map(partial(resized, length=count), arrays)
            index = *[slice(None)] * np.ndim(self.dissipation), slice(count)  # past a batch's axes
            return jax.tree.map(lambda array: np.asarray(array)[index], arrays)

        counts = {
            **dict.fromkeys(("polynomials", "interior", "volumes"), topology.n_cells),
            **dict.fromkeys(
                ("areas", "fluxes", *WallQuantities._fields), len(topology.boundary_faces)
            ),
            "nodes": count_nodes(topology, scheme),
            "points": topology.n_points,
            "face_centres": topology.n_faces,
            "closed": int(topology.cell_components.max()) + 1,
        }
        return self._replace(**{name: first(n, getattr(self, name)) for name, n in counts.items()})


def compute_outputs(
    system: System, x: Vector, boundary: BoundaryData, space: Space, formulation: Formulation
) -> Outputs:
    geometry = space.geometry
    outputs = _outputs(system, x, boundary, geometry, space.lengths.nodes, formulation)
    return outputs._replace(
        polynomials=outputs.polynomials._replace(basis=geometry.basis),
        points=geometry.points,
        face_centres=geometry.face_centres,
        areas=geometry.boundary.area,
        closed=boundary.marks.closed,  # type: ignore[arg-type]
    )


def output_shapes(space: Space, n_pieces: int) -> Outputs:
    """Return the shapes of ``compute_outputs``, without tracing it."""
    lengths, scheme, geometry = space.lengths, space.scheme, jax.tree.map(shape_of, space.geometry)
    cells, faces, lower = lengths.cells, lengths.boundary_faces, scheme.n_basis(-1)

    def floats(*shape: int) -> Any:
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
        closed=jax.ShapeDtypeStruct((n_pieces,), bool),  # type: ignore[arg-type]
        **dict.fromkeys(("areas", "fluxes", "pressures"), floats(faces)),
        **dict.fromkeys(("forces", "torques", "shears"), floats(faces, 3)),
    )


@kept_jit("n_nodes", "formulation")
def _outputs(
    system: System,
    x: Vector,
    boundary: BoundaryData,
    geometry: Geometry,
    n_nodes: int,
    formulation: Formulation,
) -> Outputs:
    """Return the outputs, but for those that are arguments. Passing those out would copy them."""

    def kernel(
        split: tuple[System, Vector], whole: tuple[BoundaryData, Geometry]
    ) -> tuple[None, Outputs]:
        (system, x), (boundary, geometry) = split, whole
        equations = Equations(system, formulation)
        return None, _on_part(equations, x, boundary, geometry, n_nodes)

    return formulation.partitions.run(kernel, (system, x), (boundary, geometry))[1]


def _on_part(
    equations: Equations, x: Vector, boundary: BoundaryData, geometry: Geometry, n_nodes: int
) -> Outputs:
    partitions, dof_map, scheme = equations.partitions, equations.system.dof_map, equations.scheme
    nodes, interior, pressure = equations.fields(x)
    reactions, cells = equations.unconstrained_residual(x, probe=_cell_flow)
    if scheme.reduced:
        # The rest of the pressure is what would balance the divergence moments.
        rest = (
            cells.moments[:, scheme.n_cross_moments :]
            / equations.system.geometry.size[:, None] ** 2
        )
        pressure = jnp.concatenate([pressure, rest], axis=1)
    interior = jnp.pad(interior, ((0, 0), (0, cells.moments.shape[1] - interior.shape[1])))
    flow, pressure, interior = jax.tree.map(
        lambda values: to_mesh_order(partitions, values, dof_map.cells, len(geometry.size)),
        (cells.probed, pressure + equations.system.hydrostatic, interior),
    )
    boundary = boundary._replace(loads=_all_loads(equations, x, cells, boundary, geometry))
    nodes = to_mesh_order(partitions, nodes, dof_map.nodes, n_nodes)
    reactions = to_mesh_order(
        partitions, reactions, dof_map.node_boundary, len(boundary.map.node_ids)
    )
    faces, face_means = geometry.boundary, boundary.map.nodes[:, scheme.face_mean_index]
    velocities = take(nodes, take(boundary.map.node_ids, face_means))
    walls = wall_quantities(boundary, geometry, Stresses(flow.stress, pressure), reactions, scheme)
    return Outputs(
        polynomials=Polynomials(None, flow.velocity, flow.gradient, pressure),  # type: ignore[arg-type]
        nodes=nodes,
        interior=interior,
        volumes=geometry.size**3,
        fluxes=faces.area * (velocities * faces.normal).sum(axis=1),
        dissipation=flow.power @ geometry.size**3,
        **dict.fromkeys(("points", "face_centres", "areas", "closed")),  # type: ignore[arg-type]
        **walls._asdict(),
    )


def _all_loads(
    equations: Equations, x: Vector, cells: CellResults, boundary: BoundaryData, geometry: Geometry
) -> Float[Array, "faces nodes 3"]:
    """Return the given loads, plus those that depend on the flow."""
    loads, partitions, faces = boundary.loads, equations.partitions, geometry.boundary
    nodes = equations.operator.with_ghosts(equations.fields(x)[0])
    for term in equations.system.face_terms:
        velocity, into = At(nodes, term.places.nodes), Into(len(loads), term.places.faces)
        loads += partitions.sum(
            equations.face_loads(term, velocity, cells.features, TRUE_PROBLEM, into)
        )
    for global_term in equations.system.global_terms:
        forces = global_term.face_pressures(x, boundary.marks, equations.operator) * faces.area
        loads = loads.at[:, equations.scheme.face_mean_index].add(-forces[:, None] * faces.normal)
    return loads


class _CellFlow(NamedTuple):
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
