"""From a flow and a space to the arrays of the discrete equations.

The user's functions are sampled first, each by a small kernel of its own. So the large kernel that
follows is compiled once, whatever the functions.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvem.arrays import NOWHERE, AnyArray, padded, take, take_or
from jaxvem.discrete.drift import RigidMotions, build_drift, rigid_motions
from jaxvem.discrete.faults import Faults, boundary_faults, cell_faults, with_unusable_cell
from jaxvem.discrete.given import (
    balanced_velocities,
    lifted_features,
    sample_conditions,
    sum_at_nodes,
)
from jaxvem.discrete.marks import (
    BoundaryMarks,
    SplitMarks,
    faces_by_condition,
    mark_boundary,
    padded_marks,
    split_marks,
)
from jaxvem.discrete.outlets import Outlets, build_outlets
from jaxvem.discrete.sampling import FaceData, boundary_values, cell_moments
from jaxvem.discrete.symmetry import symmetry_nodes
from jaxvem.discrete.system import BoundaryData, System
from jaxvem.element.forms import Material
from jaxvem.element.projections import project
from jaxvem.element.scheme import Scheme
from jaxvem.physics.fields import Field, as_constant, as_field
from jaxvem.physics.flows import Flow
from jaxvem.space.layout import BoundaryMap, DofMap, Layout
from jaxvem.space.operator import Nodes, Operator, Tables
from jaxvem.space.parts import Parts
from jaxvem.space.space import Space
from jaxvem.space.tables import Geometry


class DiscreteProblem(NamedTuple):
    system: System
    boundary: BoundaryData
    faults: Faults
    marks: BoundaryMarks  # on the host and without padding, known even under a trace


class _Coefficients(NamedTuple):
    viscosity: Float[AnyArray, "cells ..."] | None
    resistance: Float[AnyArray, "cells ..."] | None


class _Split(NamedTuple):
    tables: Tables
    dof_map: DofMap
    sampled: _Coefficients  # those that are functions
    force: Float[Array, "cells 3 n"] | None
    marks: SplitMarks


class _Whole(NamedTuple):
    geometry: Geometry
    boundary_map: BoundaryMap
    constants: _Coefficients  # those that are constant in each cell
    marks: BoundaryMarks
    motions: RigidMotions
    given: FaceData
    outlet_tests: Float[Array, "outlets nodes lower"] | None  # for a viscosity that is a function
    defects: Int[Array, "3"]


def discretise(flow: Flow, space: Space) -> DiscreteProblem:
    if not isinstance(flow, Flow) or not isinstance(space, Space):
        raise TypeError(
            "Give a Stokes or NavierStokes problem and then a Space, not "
            f"{type(flow).__name__} and {type(space).__name__}."
        )
    mesh, layout, k = space.mesh, space.layout, space.degree
    groups = faces_by_condition(flow, mesh)
    marks = mark_boundary(groups, mesh, layout.boundary_map)
    sampled = _Coefficients(
        viscosity=_sampled(flow.viscosity, "The viscosity", k - 1, space),
        resistance=_sampled(flow.resistance, "The resistance", k, space),
    )
    constants = _Coefficients(
        viscosity=_per_cell(flow.viscosity, "viscosity", layout),
        resistance=_per_cell(flow.resistance, "resistance", layout),
    )
    force = None if flow.force is None else _moments(flow.force, "The force", (3,), k, space)
    on_devices = space.parts.put(split_marks(marks, layout), split=True)
    whole_marks = padded_marks(marks, layout)
    whole = _Whole(
        geometry=space.geometry,
        boundary_map=space.boundary_map,
        constants=constants,
        marks=whole_marks,
        motions=rigid_motions(marks, mesh, layout.boundary_map, flow.resistance is not None),
        given=sample_conditions(groups, space),
        outlet_tests=_outlet_tests(flow.viscosity, whole_marks, space),
        defects=space.defects,
    )
    split = _Split(space.tables, space.dof_map, sampled, force, on_devices)
    system, (boundary, faults) = _prepare(split, whole, space.scheme, space.parts)
    system = system._replace(tables=space.tables, dof_map=space.dof_map)
    return DiscreteProblem(system, boundary, faults, marks)


def _moments(
    field: Field, name: str, shape: tuple[int, ...], degree: int, space: Space
) -> Float[Array, "cells m n"]:
    """A vector's against each basis function, and a coefficient's against each pair of them."""
    arrays = as_field(field, name, shape), space.cones, space.dof_map.cells, space.geometry
    return cell_moments(*arrays, degree, not shape, 2 * space.degree + 1, space.parts)


def _sampled(
    field: Field, name: str, degree: int, space: Space
) -> Float[Array, "cells n n"] | None:
    return _moments(field, name, (), degree, space) if callable(field) else None


def _per_cell(field: Field, name: str, layout: Layout) -> Float[AnyArray, " cells"] | None:
    if field is None or callable(field):
        return None
    values, n_cells = as_constant(field, f"The {name}"), layout.counts.cells
    if values.shape not in ((), (n_cells,)):
        raise ValueError(
            f"The {name} must be one number or one for each of the {n_cells} cells, but its shape "
            f"is {values.shape}."
        )
    return padded(values.reshape(-1), layout.lengths.cells)


def _outlet_tests(
    viscosity: Field, marks: BoundaryMarks, space: Space
) -> Float[Array, "outlets nodes lower"] | None:
    if marks.outlets is None or not callable(viscosity):
        return None
    field = as_field(viscosity, "The viscosity", ())
    return boundary_values(field, space.geometry.boundary, marks.outlets, "viscosity", space.scheme)


@partial(jax.jit, static_argnames=("scheme", "parts"))
def _prepare(
    split: _Split, whole: _Whole, scheme: Scheme, parts: Parts
) -> tuple[System, tuple[BoundaryData, Faults]]:
    def kernel(split: _Split, whole: _Whole) -> tuple[System, tuple[BoundaryData, Faults]]:
        operator, marks = Operator(split.tables, split.dof_map, scheme, parts), whole.marks
        values, faces = whole.given.values, whole.geometry.boundary
        velocities, imbalance = balanced_velocities(
            values, faces, whole.boundary_map, marks, scheme
        )
        loads = jnp.where(marks.holds_normal[:, None, None], 0, values)
        system = _system(operator, split, whole, velocities, loads)
        faults = Faults(
            mesh=with_unusable_cell(whole.defects, whole.geometry.unusable),
            **cell_faults(operator, system.material, split.force, marks, whole.motions.unanchored),
            **boundary_faults(values, imbalance, marks),
        )
        # Passing the tables out would copy them, so the caller puts them back.
        system = system._replace(tables=None, dof_map=None)  # type: ignore[arg-type]
        return system, (BoundaryData(marks, whole.boundary_map, loads), faults)

    return parts.run(kernel, split, whole)


def _system(
    operator: Operator,
    split: _Split,
    whole: _Whole,
    velocities: Float[Array, "boundary_nodes 3"],
    loads: Float[Array, "faces nodes 3"],
) -> System:
    dof_map, marks, boundary = split.dof_map, whole.marks, whole.boundary_map
    viscosity, resistance = (
        sampled if constant is None else take(constant, dof_map.cells)
        for sampled, constant in zip(split.sampled, whole.constants, strict=True)
    )
    load, interior_load = _body_load(operator, split.force)
    closed_pieces = jnp.where(marks.closed[marks.pieces], marks.pieces, NOWHERE)
    faces = whole.geometry.boundary
    return System(
        tables=split.tables,
        dof_map=dof_map,
        material=Material(split.tables.size, viscosity, resistance),  # type: ignore[arg-type]
        lift=take_or(velocities, dof_map.node_boundary),
        lifted_features=lifted_features(
            operator, whole.given.flux_remainder, whole.geometry, boundary
        ),
        load=load + take_or(sum_at_nodes(boundary, loads), dof_map.node_boundary),
        interior_load=interior_load,
        free=(dof_map.nodes != NOWHERE) & ~take_or(marks.fixed, dof_map.node_boundary, False),
        symmetry=symmetry_nodes(faces, boundary, marks, split.marks, dof_map.node_boundary),
        outlets=_outlets(split, whole, operator.scheme.degree),
        pieces=take_or(closed_pieces, dof_map.cells, NOWHERE),
        drift=None if whole.motions.drifts is None else build_drift(operator, whole.motions.drifts),
    )


def _outlets(split: _Split, whole: _Whole, degree: int) -> Outlets | None:
    if (faces := whole.marks.outlets) is None:
        return None
    viscosity = whole.outlet_tests
    if viscosity is None:
        viscosity = jnp.asarray(whole.constants.viscosity)[whole.boundary_map.cells[faces]]
    return build_outlets(whole.geometry.boundary, faces, viscosity, split.marks, degree)


def _body_load(
    operator: Operator, force: Float[Array, "cells 3 n"] | None
) -> tuple[Nodes, Float[Array, "cells moments"]]:
    """(f, Π⁰ₖv) for the nodes and for every interior moment."""
    tables, dof_map = operator.tables, operator.dof_map
    nodes = jnp.zeros((len(dof_map.nodes), 3))
    interior = jnp.zeros((len(dof_map.cells), 3 * operator.scheme.n_basis(-2)))
    if force is None:
        return nodes, interior

    def velocity(nodes: Nodes, interior: Float[Array, "cells moments"]) -> Array:
        features = operator.features(operator.gather(nodes), interior, high=True)
        return operator.each_cell(project, tables.cell, tables.enhancement, features).velocity

    return jax.linear_transpose(velocity, nodes, interior)(force * tables.size[:, None, None] ** 3)
