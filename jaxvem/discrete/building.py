"""This module turns sampled data into the ``System`` of the discrete equations, in one program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.indexing import NOWHERE, replace_padding, scatter_add, scatter_sum, take, take_or
from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.compilation.caching import cached_jit
from jaxvem.discrete.cell_terms import TermLists, fill_padding, local_terms, prepare_terms
from jaxvem.discrete.faults import Faults, add_unusable_cell, boundary_faults, cell_faults
from jaxvem.discrete.global_terms import GlobalTerm
from jaxvem.discrete.hydrostatics import CellLoad, projected_load
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.discrete.prescribed import FaceCoefficients, balance_velocities, lifted_features
from jaxvem.discrete.pressure_level import Hydrostatic, match_level
from jaxvem.discrete.resistances import Capacitor, Resistances, base_flow
from jaxvem.discrete.rigid_motions import RigidMotions, build_mean_flow
from jaxvem.discrete.sampling import FaceData
from jaxvem.discrete.scales import compute_scales
from jaxvem.discrete.shear_rate import typical_rate
from jaxvem.discrete.system import Formulation, System
from jaxvem.discrete.wedges import has_swirl
from jaxvem.element.terms import CellGeometry, CellTerm, FlowScales
from jaxvem.mesh import checks
from jaxvem.space.layout import BoundaryMap, DofMap
from jaxvem.space.operator import Nodes, Operator, to_mesh_order
from jaxvem.space.tables import Geometry
from jaxvem.space.tile import Tables
from jaxvem.terms.linear import NewtonianStress
from jaxvem.terms.shear_dependent import Law, ShearDependentStress

# This small drag coefficient regularises problems that would be singular without walls. It is in
# units of ν / L² for the mesh's size L. In those units, the viscous damping of the slowest
# non-uniform periodic mode is about 40.
REGULARISING_DRAG = 1.0


class ShardedData(NamedTuple):
    """This class holds the inputs of ``build_system`` that are sharded across the devices."""

    tables: Tables
    dof_map: DofMap
    terms: tuple[CellTerm, ...]  # ``TermLists.sharded``
    body: CellLoad | None
    resistive_nodes: Int[AnyArray, " nodes"] | None  # the outlets' mean-velocity nodes


class ReplicatedData(NamedTuple):
    """This class holds the inputs of ``build_system`` that every device has in full."""

    geometry: Geometry
    boundary_map: BoundaryMap
    terms: tuple[CellTerm, ...]  # ``TermLists.replicated``
    law: Law | None  # the viscosity, if it depends on the shear rate
    density: Float[AnyArray, ""]
    speed: Float[AnyArray, ""] | None  # in a time step, the greatest speed before it
    marks: BoundaryMarks
    motions: RigidMotions
    prescribed: FaceData
    coefficients: FaceCoefficients
    resistances: Float[AnyArray, " outlets"]
    capacitors: dict[str, Capacitor]
    defects: Int[AnyArray, "3"]  # the first warped face, invalid cell and moved seed, or -1
    azimuths: Float[AnyArray, "cells 3"] | None  # the azimuthal directions, on a wedge
    hydrostatic: Float[Array, "faces n"] | None  # the hydrostatic pressure on the boundary


class ReplicatedResults(NamedTuple):
    """This class holds the results of ``build_system`` that every device has in full."""

    loads: Float[Array, "faces nodes 3"]  # the nodal loads of the prescribed tractions
    hydrostatic: Float[Array, "faces n"]  # the hydrostatic pressure on the boundary faces
    faults: Faults
    damping_rates: Float[Array, "cells 3 3"] | None  # ``TermsAtRest.damping`` over the density


@cached_jit("formulation")
def build_system(
    sharded: ShardedData, replicated: ReplicatedData, formulation: Formulation
) -> tuple[System, ReplicatedResults]:
    """Build the system, except for its tables, DoF map and face terms, which the caller adds."""
    return formulation.partitions.run(
        lambda *a: _Builder(formulation, *a).build(), sharded, replicated
    )


class _Builder:
    """A builder carries out the stages of ``build_system`` on one partition."""

    def __init__(
        self, formulation: Formulation, sharded: ShardedData, data: ReplicatedData
    ) -> None:
        """Balance the prescribed velocities, and fix the hydrostatic pressure's constant."""
        scheme, self.partitions, _ = formulation
        self.sharded, self.data = sharded, data
        self.marks, self.dof_map = data.marks, sharded.dof_map
        self.operator = Operator(sharded.tables, sharded.dof_map, scheme, self.partitions)
        self.faces = data.geometry.boundary
        boundary = self.faces, data.boundary_map, data.marks
        values = data.prescribed.values
        self.velocities, self.imbalance = balance_velocities(values, *boundary, scheme)
        in_cells = jnp.zeros((len(sharded.tables.size), scheme.n_basis(-1)))
        pressure = Hydrostatic(in_cells, jnp.zeros(self.faces.gram.shape[:2]))
        if sharded.body is not None and data.hydrostatic is not None:
            pressure = Hydrostatic(sharded.body.pressure, data.hydrostatic)
        self.pressure, self.face_loads = match_level(
            pressure, data.prescribed, self.operator, *boundary
        )

    def build(self) -> tuple[System, ReplicatedResults]:
        """Assemble the terms, loads and scales of this partition, and check the input."""
        data, marks, operator, dof_map = self.data, self.marks, self.operator, self.dof_map
        centres = take(data.geometry.basis.centre, replace_padding(dof_map.cells))
        geometry = CellGeometry(fill_padding(operator.tables.size, operator), centres)
        terms = local_terms(TermLists(self.sharded.terms, data.terms), operator)
        if data.law is not None:
            terms.append(ShearDependentStress.of(data.law, self._typical_rate(data.law), centres))
        viscosity, volume = self._mean_viscosity(terms)
        regularisation = REGULARISING_DRAG * viscosity / volume ** (2 / 3)
        flow_scales = FlowScales(regularisation, self._inflow_speed())
        cell_terms, at_rest = prepare_terms(terms, geometry, flow_scales, operator)
        global_terms: list[GlobalTerm] = []
        if (translations := data.motions.translations) is not None:
            global_terms.append(build_mean_flow(operator, translations, regularisation))
        # This sum serves only to detect a coefficient or pressure that is not finite.
        face_values = sum(data.coefficients, data.prescribed.pressures)
        if marks.resistive is not None:
            global_terms.append(self._add_resistances(viscosity))
            face_values += take_or(data.resistances, marks.resistive.outlets)
        components = take_or(marks.components, dof_map.cells, NOWHERE)
        components = jnp.where(take_or(marks.closed, components, False), components, NOWHERE)
        load, interior_load = self._loads()
        remainder = data.prescribed.flux_remainder
        system = System(
            **dict.fromkeys(("tables", "dof_map", "face_terms", "symmetry", "slivers")),  # type: ignore[arg-type]
            geometry=geometry,
            cell_terms=cell_terms,
            global_terms=tuple(global_terms),
            coefficients=at_rest.coefficients,
            lift=take_or(self.velocities, dof_map.node_boundary),
            lifted_features=lifted_features(operator, remainder, data.geometry, data.boundary_map),
            load=load,
            interior_load=interior_load,
            hydrostatic=self.pressure.cells,
            free=self._free_nodes(),
            components=components,
            scales=compute_scales(
                operator, at_rest.coefficients, geometry.size, components, len(marks.closed)
            ),
        )
        finite = self.sharded.body and self.sharded.body.finite
        faults = Faults(
            swirl=self._first_swirl(),
            mesh=add_unusable_cell(data.defects, data.geometry.unusable),
            density=jnp.where(data.density > 0, jnp.int32(-1), 0),  # a bad one is blamed on cell 0
            **cell_faults(operator, at_rest, finite, marks, data.motions.unanchored),
            **boundary_faults(data.prescribed.values, face_values, self.imbalance, marks),
        )
        rates, n_cells = at_rest.damping, len(data.geometry.size)
        if rates is not None:
            rates = to_mesh_order(self.partitions, rates / data.density, dof_map.cells, n_cells)
        return system, ReplicatedResults(self.face_loads, self.pressure.faces, faults, rates)

    def _mean_viscosity(self, terms: list[CellTerm]) -> tuple[Scalar, Scalar]:
        """Return the fluid's mean viscosity and its volume, without their derivatives."""
        (fluid,) = (t for t in terms if isinstance(t, NewtonianStress | ShearDependentStress))
        volumes = self.operator.tables.size**3
        # A viscosity that varies within cells is a matrix in each, whose first entry is its mean.
        means = fluid.cells.reshape(len(fluid.cells), -1)[:, 0]
        integral, volume = self.partitions.sum(jnp.stack([volumes * means, volumes]).sum(axis=1))
        return jax.lax.stop_gradient((integral / volume, volume))

    def _inflow_speed(self) -> Scalar:
        """Return the greatest prescribed mean speed through a face, without its derivative."""
        means = self.data.prescribed.values[:, self.operator.scheme.face_mean_index]
        speeds = abs((means * self.faces.normal).sum(axis=1))
        return jax.lax.stop_gradient(speeds.max(where=self.marks.has_velocity, initial=0))

    def _first_swirl(self) -> Int[Array, ""]:
        """Return the first cell of a wedge with an azimuthal velocity, traction or force, or -1."""
        data, marks, body = self.data, self.marks, self.sharded.body
        if data.azimuths is None:
            return jnp.int32(-1)
        count = len(data.azimuths)
        means = data.prescribed.values[:, self.operator.scheme.face_mean_index]
        vectors = [
            jax.ops.segment_sum(means * weights[:, None], data.boundary_map.cells, count)
            for weights in (self.faces.area * marks.has_velocity, marks.open)
        ]
        if body is not None:
            force = to_mesh_order(self.partitions, body.mean_force, self.dof_map.cells, count)
            vectors.append(force)
        swirling = jnp.stack([has_swirl(vector, data.azimuths) for vector in vectors])
        return checks.first_true(swirling.any(axis=0))

    def _typical_rate(self, law: Law) -> Scalar:
        """Estimate the shear rate from the speeds and the loads. It has no derivative."""
        arrays = law, self.data.geometry, self.velocities, self.data.speed, self._loads()[0]
        law, geometry, velocities, earlier_speed, loads = jax.lax.stop_gradient(arrays)
        speed = jnp.linalg.norm(velocities, axis=1).max()
        return typical_rate(
            lambda rate: law(rate, geometry.basis.centre[0]),
            geometry.boundary,
            self.marks,
            speed=speed if earlier_speed is None else jnp.maximum(speed, earlier_speed),
            volume=(geometry.size**3).sum(),
            load=self.partitions.sum((jnp.linalg.norm(loads, axis=1) * self._free_nodes()).sum()),
        )

    def _add_resistances(self, viscosity: Scalar) -> Resistances:
        """Build the outlets' resistances, and add their base flow to the boundary data.

        The base flow is an estimate of the outlets' fluxes, from which the unknowns are the
        difference.
        """
        data, dof_map, mean = self.data, self.dof_map, self.operator.scheme.face_mean_index
        marks, nodes = self.marks.resistive, self.sharded.resistive_nodes
        assert marks is not None and nodes is not None
        values, inflow = jnp.asarray(data.resistances), self.imbalance.inflow @ marks.enclosed
        base = base_flow(marks, values, self.faces, self.face_loads[:, mean], inflow, viscosity)
        means, levels = data.boundary_map.nodes[:, mean], base.level * marks.enclosed
        self.velocities = scatter_add(self.velocities, means, base.velocities)
        self.face_loads = self.face_loads.at[:, mean].add(base.loads)
        self.pressure = self.pressure.shift(levels, self.operator, data.boundary_map, self.marks)
        # Copy each face's outlet number to the boundary node that holds its mean velocity.
        outlets = jnp.full(len(self.velocities), NOWHERE).at[means].min(marks.outlets, mode="drop")
        faces = take_or(dof_map.node_faces, nodes, NOWHERE)
        enclosed = take_or(marks.enclosed, self.marks.components, False)
        return Resistances(
            nodes=nodes,
            outlets=take_or(outlets, take_or(dof_map.node_boundary, nodes, NOWHERE), NOWHERE),
            vectors=take_or(data.geometry.face_vectors, faces),
            values=values[None],
            enclosed=take_or(enclosed, dof_map.cells, False),
            capacitors=jax.tree.map(lambda value: jnp.asarray(value)[None], data.capacitors),
        )

    def _loads(self) -> tuple[Nodes, Float[Array, "cells moments"]]:
        """Return the loads on the nodes and on every interior moment."""
        body, boundary = self.sharded.body, self.data.boundary_map
        nodes, interior = projected_load(self.operator, None) if body is None else body[:2]
        on_boundary = scatter_sum(self.face_loads, boundary.nodes, len(boundary.node_ids))
        return nodes + take_or(on_boundary, self.dof_map.node_boundary), interior

    def _free_nodes(self) -> Bool[Array, " nodes"]:
        """Flag the nodes that are neither padding nor fully constrained."""
        fixed = take_or(self.marks.fixed, self.dof_map.node_boundary, False)
        return (self.dof_map.nodes != NOWHERE) & ~fixed
