"""From sampled data to the ``System`` of the discrete equations, in one kernel."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.indexing import NOWHERE, scatter_add, take, take_or, without_padding
from jaxvem.arrays.types import AnyArray, Scalar
from jaxvem.compilation.kept import kept_jit
from jaxvem.discrete.boundary_terms import BoundaryTerms
from jaxvem.discrete.drift import RigidMotions, build_drift
from jaxvem.discrete.faults import Faults, Place, boundary_faults, cell_faults, with_unusable_cell
from jaxvem.discrete.given import (
    FaceCoefficients,
    Imbalance,
    balanced_velocities,
    lifted_features,
    sum_at_nodes,
)
from jaxvem.discrete.hydrostatics import CellLoad, projected_load
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.discrete.pressure_level import Hydrostatic, levelled
from jaxvem.discrete.resistances import Resistances, baseline
from jaxvem.discrete.sampling import FaceData
from jaxvem.discrete.scales import scales_of
from jaxvem.discrete.shear_rate import LEAST_RATE, typical_rate
from jaxvem.discrete.system import System
from jaxvem.discrete.wedges import swirls
from jaxvem.element.forms import Material, mean_of
from jaxvem.element.rheology import Rheology
from jaxvem.element.scheme import Scheme
from jaxvem.mesh import checks
from jaxvem.space.layout import BoundaryMap, DofMap
from jaxvem.space.operator import Nodes, Operator, to_mesh_order
from jaxvem.space.parts import Parts
from jaxvem.space.tables import Geometry
from jaxvem.space.tile import Tables


class Coefficients(NamedTuple):
    viscosity: Float[AnyArray, "cells ..."] | None
    resistance: Float[AnyArray, "cells ..."] | None


class Inertia(NamedTuple):
    """What a time step adds to a steady problem, besides its history."""

    rate: Float[AnyArray, ""]  # the factor of the new velocity in the time derivative
    speed: Float[AnyArray, ""]  # the greatest before the step


class Split(NamedTuple):
    tables: Tables
    dof_map: DofMap
    sampled: Coefficients  # those that are functions
    body: CellLoad | None
    resistive_nodes: Int[AnyArray, " nodes"] | None  # the means of those outlets' faces


class Whole(NamedTuple):
    geometry: Geometry
    boundary_map: BoundaryMap
    constants: Coefficients  # those that are constant in each cell
    law: Callable[[Scalar, Float[Array, "3"]], Scalar] | None  # of a shear-dependent viscosity
    density: Float[AnyArray, ""]
    inertia: Inertia | None
    marks: BoundaryMarks
    motions: RigidMotions
    given: FaceData
    coefficients: FaceCoefficients
    resistances: Float[AnyArray, " outlets"]
    defects: Int[AnyArray, "3"]
    azimuths: Float[AnyArray, "cells 3"] | None  # on an axisymmetric wedge
    heads: Float[Array, "faces n"] | None  # as in ``BodyLoad``


class Built(NamedTuple):
    """The whole results of ``build_system``."""

    loads: Float[Array, "faces nodes 3"]  # as in ``BoundaryData``
    heads: Float[Array, "faces n"]
    faults: Faults


class _Given(NamedTuple):
    velocities: Float[Array, "boundary_nodes 3"]
    loads: Float[Array, "faces nodes 3"]  # on the openings, less that of the hydrostatic pressure
    pressure: Hydrostatic


@kept_jit("scheme", "parts")
def build_system(split: Split, whole: Whole, scheme: Scheme, parts: Parts) -> tuple[System, Built]:
    """Return the system without its tables, its map and its boundary terms."""

    def kernel(split: Split, whole: Whole) -> tuple[System, Built]:
        operator, marks = Operator(split.tables, split.dof_map, scheme, parts), whole.marks
        values, faces = whole.given.values, whole.geometry.boundary
        velocities, imbalance = balanced_velocities(
            values, faces, whole.boundary_map, marks, scheme
        )
        given = _given(operator, split, whole, velocities)
        material, rheology = _material(operator, split, whole, given)
        resistances, coefficients = None, sum(whole.coefficients, whole.given.pressures)
        if marks.resistive is not None:
            resistances, given = _resistances(operator, split, whole, given, imbalance, material)
            coefficients += take_or(whole.resistances, marks.resistive.outlets)
        system = _system(operator, split, whole, given, material)._replace(
            resistances=resistances, rheology=jax.tree.map(lambda array: array[None], rheology)
        )
        finite = split.body and split.body.finite
        faults = Faults(
            swirl=_first_swirl(operator, split, whole),
            mesh=with_unusable_cell(whole.defects, whole.geometry.unusable),
            **cell_faults(operator, material, finite, marks, whole.motions.unanchored),
            **boundary_faults(values, coefficients, imbalance, marks),
        )
        return system, Built(given.loads, given.pressure.heads, faults)

    return parts.run(kernel, split, whole)


def _given(
    operator: Operator, split: Split, whole: Whole, velocities: Float[Array, "boundary_nodes 3"]
) -> _Given:
    """Set the level of the hydrostatic pressure, and take that pressure off the openings."""
    faces, lower = whole.geometry.boundary, operator.scheme.n_basis(-1)
    pressure = Hydrostatic(
        jnp.zeros((len(split.tables.size), lower)), jnp.zeros(faces.gram.shape[:2])
    )
    if split.body is not None and whole.heads is not None:
        pressure = Hydrostatic(split.body.pressure, whole.heads)
    pressure, loads = levelled(
        pressure, whole.given, operator, faces, whole.boundary_map, whole.marks
    )
    return _Given(velocities, loads, pressure)


def _first_swirl(operator: Operator, split: Split, whole: Whole) -> Place:
    """Return the first cell of a wedge whose velocity, traction or force is azimuthal, or -1."""
    if whole.azimuths is None:
        return jnp.int32(-1)
    marks, count = whole.marks, len(whole.azimuths)
    means = whole.given.values[:, operator.scheme.face_mean]
    vectors = [
        jax.ops.segment_sum(means * weights[:, None], whole.boundary_map.cells, count)
        for weights in (whole.geometry.boundary.area * marks.moving, marks.open)
    ]
    if split.body is not None:
        cells = split.dof_map.cells
        vectors.append(to_mesh_order(operator.parts, split.body.mean_force, cells, count))
    return checks.first(jnp.stack([swirls(one, whole.azimuths) for one in vectors]).any(axis=0))


def _material(
    operator: Operator, split: Split, whole: Whole, given: _Given
) -> tuple[Material, Rheology | None]:
    """Return each cell's material. A spare cell takes that of the first."""
    real, inertia = split.dof_map.cells != NOWHERE, whole.inertia
    cells, places = (
        without_padding(split.dof_map.cells),
        real * jnp.arange(len(real), dtype=np.int32),
    )
    size = take(split.tables.size, places)
    viscosity, resistance = (
        take(sampled, places) if constant is None else take(constant, cells)
        for sampled, constant in zip(split.sampled, whole.constants, strict=True)
    )
    density = jnp.full_like(size, whole.density)
    material = Material(size, viscosity, resistance, density, inertia and density * inertia.rate)  # type: ignore[arg-type]
    if whole.law is None:
        return material, None
    centres = take(whole.geometry.basis.centre, cells)
    rate = _typical_rate(operator, *jax.lax.stop_gradient((split, whole, given)))
    viscosity = jax.lax.stop_gradient(jax.vmap(whole.law, (None, 0))(rate, centres))
    return material._replace(viscosity=viscosity, centre=centres), Rheology(
        whole.law, LEAST_RATE * rate
    )


def _typical_rate(operator: Operator, split: Split, whole: Whole, given: _Given) -> Scalar:
    geometry, law = whole.geometry, whole.law
    assert law is not None
    loads = jnp.linalg.norm(_loads(operator, split, whole, given)[0], axis=1)
    speed = jnp.linalg.norm(given.velocities, axis=1).max()
    return typical_rate(
        lambda rate: law(rate, geometry.basis.centre[0]),
        geometry.boundary,
        whole.marks,
        speed=speed if whole.inertia is None else jnp.maximum(speed, whole.inertia.speed),
        volume=(geometry.size**3).sum(),
        load=operator.parts.sum((loads * _free_nodes(split, whole)).sum()),
    )


def _resistances(
    operator: Operator,
    split: Split,
    whole: Whole,
    given: _Given,
    imbalance: Imbalance,
    material: Material,
) -> tuple[Resistances, _Given]:
    """Build the outlets' resistances, and add their base flow to the given data."""
    marks, nodes, mean = (
        whole.marks.resistive,
        split.resistive_nodes,
        operator.scheme.face_mean,
    )
    assert marks is not None and nodes is not None
    faces, dof_map, parts = whole.geometry.boundary, split.dof_map, operator.parts
    viscosity = parts.sum(jax.vmap(mean_of)(material.viscosity).mean()) / parts.count
    values, inflow = jnp.asarray(whole.resistances), imbalance.inflow @ marks.enclosed
    base = baseline(marks, values, faces, given.loads[:, mean], inflow, viscosity)
    means = whole.boundary_map.nodes[:, mean]
    outlet_of = jnp.full(len(given.velocities), NOWHERE).at[means].min(marks.outlets, mode="drop")
    enclosed = take_or(take_or(marks.enclosed, whole.marks.pieces, False), dof_map.cells, False)
    resistances = Resistances(
        nodes=nodes,
        outlets=take_or(outlet_of, take_or(dof_map.node_boundary, nodes, NOWHERE), NOWHERE),
        vectors=take_or(whole.geometry.face_vectors, take_or(dof_map.node_faces, nodes, NOWHERE)),
        values=values[None],
        enclosed=enclosed,
    )
    return resistances, _Given(
        velocities=scatter_add(given.velocities, means, base.velocities),
        loads=given.loads.at[:, mean].add(base.loads),
        pressure=given.pressure.raised(
            base.level * marks.enclosed, operator, whole.boundary_map, whole.marks
        ),
    )


def _loads(
    operator: Operator, split: Split, whole: Whole, given: _Given
) -> tuple[Nodes, Float[Array, "cells moments"]]:
    """Return the loads on the nodes and on every interior moment."""
    nodes, interior = projected_load(operator, None) if split.body is None else split.body[:2]
    on_boundary = sum_at_nodes(whole.boundary_map, given.loads)
    return nodes + take_or(on_boundary, split.dof_map.node_boundary), interior


def _free_nodes(split: Split, whole: Whole) -> Bool[Array, " nodes"]:
    fixed = take_or(whole.marks.fixed, split.dof_map.node_boundary, False)
    return (split.dof_map.nodes != NOWHERE) & ~fixed


def _system(
    operator: Operator, split: Split, whole: Whole, given: _Given, material: Material
) -> System:
    dof_map, marks, boundary = split.dof_map, whole.marks, whole.boundary_map
    load, interior_load = _loads(operator, split, whole, given)
    pieces = take_or(marks.pieces, dof_map.cells, NOWHERE)
    pieces, drifts = (
        jnp.where(take_or(marks.closed, pieces, False), pieces, NOWHERE),
        whole.motions.drifts,
    )
    return System(
        tables=None,  # type: ignore[arg-type]
        dof_map=None,  # type: ignore[arg-type]
        material=material,
        lift=take_or(given.velocities, dof_map.node_boundary),
        lifted_features=lifted_features(
            operator, whole.given.flux_remainder, whole.geometry, boundary
        ),
        load=load,
        interior_load=interior_load,
        hydrostatic=given.pressure.cells,
        free=_free_nodes(split, whole),
        terms=BoundaryTerms(),
        pieces=pieces,
        scales=scales_of(operator, material, pieces, len(marks.closed)),
        drift=None if drifts is None else build_drift(operator, drifts),
        resistances=None,
        rheology=None,
    )
