"""This module turns a flow and a space into the arrays of the discrete equations.

The user's fields are sampled here, each by a small program of its own. So the large program of
``building`` is compiled once, whatever the fields.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.indexing import pad_rows
from jaxvem.arrays.types import AnyArray
from jaxvem.discrete.boundary_terms import FaceTermData, boundary_terms, complete_lift
from jaxvem.discrete.building import ReplicatedData, ShardedData, build_system
from jaxvem.discrete.cell_terms import list_cell_terms
from jaxvem.discrete.faults import Faults
from jaxvem.discrete.head_warning import warn_of_hydrostatic_head
from jaxvem.discrete.hydrostatics import total_body_load
from jaxvem.discrete.marks import (
    BoundaryMarks,
    NamedFaces,
    faces_by_condition,
    mark_boundary,
    pad_marks,
    resistive_nodes,
    resistive_outlets,
)
from jaxvem.discrete.prescribed import face_coefficients, sample_conditions
from jaxvem.discrete.resistances import Capacitor
from jaxvem.discrete.rigid_motions import rigid_motions
from jaxvem.discrete.sampling import boundary_viscosities, face_list
from jaxvem.discrete.system import BoundaryData, Formulation, System
from jaxvem.discrete.wedges import azimuthal_directions
from jaxvem.physics.conditions import Velocity
from jaxvem.physics.fields import as_field
from jaxvem.physics.flows import Flow
from jaxvem.physics.fluids import Fluid
from jaxvem.space.size_classes import SHORT_LENGTH
from jaxvem.space.space import Space
from jaxvem.tracing.tracers import namespace


class StepInputs(NamedTuple):
    """This class holds what a time step adds to a steady problem, besides the earlier momentum."""

    rate: Float[AnyArray, ""]  # the BDF coefficient of the new level, 1/Δt for backward Euler
    speed: Float[AnyArray, ""]  # the greatest speed before the step
    histories: dict[str, Float[AnyArray, ""]]  # for each Windkessel, dPc/dt = rate Pc - history


class Discretisation(NamedTuple):
    """A discretisation holds a flow's discrete equations, and any faults found in its input."""

    system: System
    boundary: BoundaryData
    faults: Faults
    formulation: Formulation
    marks: BoundaryMarks  # on the host and without padding, and so concrete even under a trace
    damping_rates: Float[AnyArray, "cells 3 3"] | None  # the damping at rest, over the density


def discretise(flow: Flow, space: Space, step: StepInputs | None = None) -> Discretisation:
    """Discretise the steady problem, or with ``step`` a time step without its history's load."""
    layout, mesh, partitions = space.layout, space.mesh, space.partitions
    flow, charges = flow.with_outflows(*((step.rate, step.histories) if step else ()))
    groups = faces_by_condition(flow, mesh)
    marks = mark_boundary(groups, mesh, layout.boundary_map, flow.convective)
    n_components = layout.size_class.component_length(len(marks.closed))
    formulation = Formulation(space.scheme, partitions, n_components)
    terms, body = list_cell_terms(flow, space, step and step.rate), total_body_load(flow, space)
    anchored = any(term.anchors for term in (*terms.sharded, *terms.replicated))
    motions = rigid_motions(marks, mesh, layout.boundary_map, anchored)
    outlets = {group.name: group.condition.resistance for group in resistive_outlets(groups)}
    resistances = namespace(*outlets.values()).array([*outlets.values()], dtype=float)
    unanchored = pad_rows(motions.unanchored, n_components, 0)
    data = ReplicatedData(
        geometry=space.geometry,
        boundary_map=space.boundary_map,
        terms=terms.replicated,
        law=flow.viscosity.as_pytree() if isinstance(flow.viscosity, Fluid) else None,
        density=flow.density,
        speed=step and step.speed,
        marks=pad_marks(marks, layout),
        motions=motions._replace(unanchored=unanchored),
        prescribed=sample_conditions(groups, marks, space),
        coefficients=face_coefficients(groups, flow, layout.lengths.boundary_faces),
        # The length is rounded up to a multiple of ``SHORT_LENGTH``.
        resistances=pad_rows(resistances, SHORT_LENGTH * -(-len(outlets) // SHORT_LENGTH), 0),
        capacitors={n: Capacitor(np.array([*outlets].index(n)), *c) for n, c in charges.items()},
        defects=space.defects,
        azimuths=azimuthal_directions(marks, mesh, layout),
        hydrostatic=body and body.hydrostatic,
    )
    nodes = partitions.put(resistive_nodes(marks, layout), sharded=True)
    sharded = ShardedData(space.tables, space.dof_map, terms.sharded, body and body.cells, nodes)
    system, (loads, hydrostatic, faults, rates) = build_system(sharded, data, formulation)
    on_boundary = boundary_terms(marks, _face_term_data(flow, marks, data, space), space)
    system = system._replace(tables=space.tables, dof_map=space.dof_map, **on_boundary._asdict())
    if system.slivers is not None and (inlets := _velocity_inlets(groups, marks, space)).any():
        chosen = pad_rows(inlets, len(data.marks.open), False)
        arrays = space.tables, space.dof_map, system.slivers, system.lift
        system = system._replace(lift=complete_lift(arrays, chosen, space.scheme, partitions))
    if body is not None:
        warn_of_hydrostatic_head(groups, marks, data.prescribed, body, system, flow.density, space)
    friction = data.coefficients.friction
    boundary = BoundaryData(
        data.marks, space.boundary_map, loads, hydrostatic, friction, space.walls
    )
    return Discretisation(system, boundary, faults, formulation, marks, rates)


def _velocity_inlets(
    groups: Sequence[NamedFaces], marks: BoundaryMarks, space: Space
) -> np.ndarray:
    """Flag the faces whose velocity, and not their flow rate, holds on a slip wall's true section.

    The data of a closed component are left as they are, since their net flux must stay zero.
    """
    topology, flags = space.mesh.topology, np.zeros(len(marks.open), dtype=bool)
    for group in groups:
        flags[group.faces] = isinstance(group.condition, Velocity)
    components = topology.cell_components[topology.face_cells[topology.boundary_faces, 0]]
    return flags & np.asarray(marks.has_velocity) & ~np.asarray(marks.closed)[components]


def _face_term_data(
    flow: Flow, marks: BoundaryMarks, data: ReplicatedData, space: Space
) -> FaceTermData:
    """Collect what the face terms need, with any viscosity function sampled on the outlets."""
    viscosity = None
    if marks.do_nothing.any() and callable(flow.viscosity) and data.law is None:
        field = as_field(flow.viscosity, "The viscosity", ())
        faces = face_list(np.flatnonzero(marks.do_nothing), space)
        viscosity = boundary_viscosities(field, space.geometry.boundary, faces, space.scheme)
    surfaces = space.walls.surfaces
    return FaceTermData(
        data.geometry, surfaces, data.boundary_map, data.marks, data.coefficients, viscosity
    )
