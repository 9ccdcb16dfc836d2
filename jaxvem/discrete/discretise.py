"""From a flow and a space to the arrays of the discrete equations.

The user's functions are sampled here, each by a small kernel of its own. So the large kernel of
``building`` is compiled once, whatever the functions.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxvem.arrays.indexing import padded
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import resized
from jaxvem.discrete.boundary_terms import BoundaryTerms, TermData, boundary_terms
from jaxvem.discrete.building import Coefficients, Inertia, Split, Whole, build_system
from jaxvem.discrete.drift import rigid_motions
from jaxvem.discrete.faults import Faults
from jaxvem.discrete.given import face_coefficients, sample_conditions
from jaxvem.discrete.hydrostatics import body_load
from jaxvem.discrete.marks import (
    BoundaryMarks,
    NamedFaces,
    faces_by_condition,
    mark_boundary,
    padded_marks,
    resistive_nodes,
    split_marks,
    with_resistance,
)
from jaxvem.discrete.open_heads import warn_of_heads
from jaxvem.discrete.sampling import boundary_viscosities, face_list, field_moments
from jaxvem.discrete.system import BoundaryData, System
from jaxvem.discrete.wedges import azimuthal_directions
from jaxvem.physics.fields import Field, as_constant, as_field
from jaxvem.physics.flows import Flow
from jaxvem.physics.fluids import Fluid
from jaxvem.space.layout import Layout
from jaxvem.space.size_classes import FEW
from jaxvem.space.space import Space
from jaxvem.tracing.tracers import namespace


class DiscreteProblem(NamedTuple):
    system: System
    boundary: BoundaryData
    faults: Faults
    marks: BoundaryMarks  # on the host and without padding, known even under a trace
    resistive: tuple[str, ...]  # the names of the outlets with a resistance


def check_problem(flow: Flow, space: Space) -> None:
    if not isinstance(flow, Flow) or not isinstance(space, Space):
        raise TypeError(
            "Give a Stokes or NavierStokes problem and then a Space, not "
            f"{type(flow).__name__} and {type(space).__name__}."
        )


def discretise(flow: Flow, space: Space, inertia: Inertia | None = None) -> DiscreteProblem:
    """The steady problem, or with ``inertia`` that of a time step without its history."""
    check_problem(flow, space)
    flow, layout, k = flow.with_outflows({}), space.layout, space.degree
    groups = faces_by_condition(flow, space.mesh)
    marks = mark_boundary(groups, space.mesh, layout.boundary_map, flow.convective)
    viscosity = None if isinstance(flow.viscosity, Fluid) else flow.viscosity
    body = None if flow.force is None else body_load(flow.force, space)
    split = Split(
        tables=space.tables,
        dof_map=space.dof_map,
        sampled=Coefficients(
            viscosity=_sampled(viscosity, "The viscosity", k - 1, space),
            resistance=_sampled(flow.resistance, "The resistance", k, space),
        ),
        body=body and body.cells,
        resistive_nodes=space.parts.put(resistive_nodes(marks, layout), split=True),
    )
    whole = _whole(flow, viscosity, groups, marks, space, inertia)._replace(
        heads=body and body.heads
    )
    system, (loads, heads, faults) = build_system(split, whole, space.scheme, space.parts)
    terms = _terms(viscosity, marks, whole, space)
    system = system._replace(tables=space.tables, dof_map=space.dof_map, terms=terms)
    boundary = BoundaryData(
        whole.marks, space.boundary_map, loads, heads, whole.coefficients.friction
    )
    if body is not None:
        warn_of_heads(groups, marks, whole.given, body, system, space)
    names = tuple(group.name for group in with_resistance(groups))
    return DiscreteProblem(system, boundary, faults, marks, names)


def _whole(
    flow: Flow,
    viscosity: Field,
    groups: list[NamedFaces],
    marks: BoundaryMarks,
    space: Space,
    inertia: Inertia | None,
) -> Whole:
    layout, resisted = space.layout, flow.resistance is not None or inertia is not None
    resistances = [group.condition.resistance for group in with_resistance(groups)]
    n_outlets = FEW * -(-len(resistances) // FEW)
    motions = rigid_motions(marks, space.mesh, layout.boundary_map, resisted)
    n_pieces = layout.size_class.pieces(len(marks.closed))
    return Whole(
        geometry=space.geometry,
        boundary_map=space.boundary_map,
        constants=Coefficients(
            viscosity=_per_cell(viscosity, "viscosity", layout),
            resistance=_per_cell(flow.resistance, "resistance", layout),
        ),
        law=flow.viscosity.as_pytree() if viscosity is None else None,
        density=flow.density,
        inertia=inertia,
        marks=padded_marks(marks, layout),
        motions=motions._replace(unanchored=padded(motions.unanchored, n_pieces, 0)),
        given=sample_conditions(groups, marks, space),
        coefficients=face_coefficients(groups, flow, layout.lengths.boundary_faces),
        resistances=padded(namespace(*resistances).array(resistances, dtype=float), n_outlets, 0),
        defects=space.defects,
        azimuths=azimuthal_directions(marks, space.mesh, layout),
        heads=None,
    )


def _sampled(
    field: Field, name: str, degree: int, space: Space
) -> Float[Array, "cells n n"] | None:
    return field_moments(field, name, (), degree, space) if callable(field) else None


def _per_cell(field: Field, name: str, layout: Layout) -> Float[AnyArray, " cells"] | None:
    if field is None or callable(field):
        return None
    values, n_cells = as_constant(field, f"The {name}"), layout.counts.cells
    if values.shape not in ((), (n_cells,)):
        raise ValueError(
            f"The {name} must be one number or one for each of the {n_cells} cells, but its shape "
            f"is {values.shape}."
        )
    if values.ndim:
        return resized(values, layout.lengths.cells)
    return namespace(values).full(layout.lengths.cells, values)


def _terms(viscosity: Field, marks: BoundaryMarks, whole: Whole, space: Space) -> BoundaryTerms:
    places, slips = split_marks(marks, space.layout), bool(marks.slipping.any())
    if not slips and not any(places):
        return BoundaryTerms()
    on_outlets = None if places.outlets is None else whole.constants.viscosity
    if places.outlets is not None and callable(viscosity):
        field = as_field(viscosity, "The viscosity", ())
        faces = face_list(np.flatnonzero(marks.do_nothing), space)
        on_outlets = boundary_viscosities(field, space.geometry.boundary, faces, space.scheme)
    data = TermData(space.geometry, space.boundary_map, whole.marks, whole.coefficients, on_outlets)
    split = space.tables, space.dof_map, space.parts.put(places, split=True)
    return boundary_terms(split, data, slips, space.scheme, space.parts)
