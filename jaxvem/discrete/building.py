"""From sampled data to the ``System`` of the discrete equations, in one kernel."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvem.arrays import NOWHERE, AnyArray, Scalar, added_at, take, take_or
from jaxvem.discrete.damping import DampingCoefficients, build_damping
from jaxvem.discrete.drift import RigidMotions, build_drift
from jaxvem.discrete.faults import Faults, boundary_faults, cell_faults, with_unusable_cell
from jaxvem.discrete.given import Imbalance, balanced_velocities, lifted_features, sum_at_nodes
from jaxvem.discrete.marks import BoundaryMarks, SplitMarks
from jaxvem.discrete.outlets import Outlets, build_outlets
from jaxvem.discrete.resistances import Resistances, baseline
from jaxvem.discrete.sampling import FaceData
from jaxvem.discrete.shear_rate import LEAST_RATE, typical_rate
from jaxvem.discrete.symmetry import symmetry_nodes
from jaxvem.discrete.system import BoundaryData, System
from jaxvem.element.forms import Material, mean_of
from jaxvem.element.projections import project
from jaxvem.element.rheology import Rheology
from jaxvem.element.scheme import Scheme
from jaxvem.space.layout import BoundaryMap, DofMap
from jaxvem.space.operator import Nodes, Operator, Tables
from jaxvem.space.parts import Parts
from jaxvem.space.tables import Geometry
from jaxvem.trace_cache import kept_jit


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
    force: Float[Array, "cells 3 n"] | None
    marks: SplitMarks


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
    damping: DampingCoefficients
    resistances: Float[AnyArray, " outlets"]
    outlet_tests: Float[Array, "faces nodes lower"] | None  # for a viscosity that is a function
    defects: Int[Array, "3"]


class _Given(NamedTuple):
    velocities: Float[Array, "boundary_nodes 3"]
    loads: Float[Array, "faces nodes 3"]


@kept_jit("scheme", "parts")
def build_system(
    split: Split, whole: Whole, scheme: Scheme, parts: Parts
) -> tuple[System, tuple[BoundaryData, Faults]]:
    """Without its tables and its map. Passing those out would copy them."""

    def kernel(split: Split, whole: Whole) -> tuple[System, tuple[BoundaryData, Faults]]:
        operator, marks = Operator(split.tables, split.dof_map, scheme, parts), whole.marks
        values, faces = whole.given.values, whole.geometry.boundary
        velocities, imbalance = balanced_velocities(
            values, faces, whole.boundary_map, marks, scheme
        )
        given = _Given(velocities, jnp.where(marks.holds_normal[:, None, None], 0, values))
        material, rheology = _material(operator, split, whole, given)
        resistances, coefficients = None, jnp.add(*whole.damping)
        if marks.resistive is not None:
            resistances, given = _resistances(operator, split, whole, given, imbalance, material)
            coefficients += take_or(whole.resistances, marks.resistive.outlets)
        system = _system(operator, split, whole, given, material)._replace(
            resistances=resistances, rheology=jax.tree.map(lambda array: array[None], rheology)
        )
        faults = Faults(
            mesh=with_unusable_cell(whole.defects, whole.geometry.unusable),
            **cell_faults(operator, material, split.force, marks, whole.motions.unanchored),
            **boundary_faults(values, coefficients, imbalance, marks),
        )
        boundary = BoundaryData(marks, whole.boundary_map, given.loads, whole.damping.friction)
        return system, (boundary, faults)

    return parts.run(kernel, split, whole)


def _material(
    operator: Operator, split: Split, whole: Whole, given: _Given
) -> tuple[Material, Rheology | None]:
    cells, size, inertia = split.dof_map.cells, split.tables.size, whole.inertia
    viscosity, resistance = (
        sampled if constant is None else take(constant, cells)
        for sampled, constant in zip(split.sampled, whole.constants, strict=True)
    )
    density = jnp.full_like(size, whole.density)
    material = Material(size, viscosity, resistance, density, inertia and density * inertia.rate)  # type: ignore[arg-type]
    if whole.law is None:
        return material, None
    centres = take(whole.geometry.basis.centre, jnp.where(cells == NOWHERE, cells[0], cells))
    rate = _typical_rate(operator, *jax.lax.stop_gradient((split, whole, given)))
    viscosity = jax.lax.stop_gradient(jax.vmap(whole.law, (None, 0))(rate, centres))
    return material._replace(viscosity=viscosity, centre=centres), Rheology(
        whole.law, LEAST_RATE * rate
    )


def _typical_rate(operator: Operator, split: Split, whole: Whole, given: _Given) -> Scalar:
    geometry, law, force = whole.geometry, whole.law, jnp.zeros(())
    assert law is not None
    if split.force is not None:
        volumes = split.tables.size**3 * (split.dof_map.cells != NOWHERE)
        force = operator.parts.sum(volumes @ jnp.linalg.norm(split.force[..., 0], axis=1))
    speed = jnp.linalg.norm(given.velocities, axis=1).max()
    return typical_rate(
        lambda rate: law(rate, geometry.basis.centre[0]),
        geometry.boundary,
        whole.marks,
        loads=given.loads[:, operator.scheme.face_mean],
        speed=speed if whole.inertia is None else jnp.maximum(speed, whole.inertia.speed),
        volume=(geometry.size**3).sum(),
        body_force=force,
    )


def _resistances(
    operator: Operator,
    split: Split,
    whole: Whole,
    given: _Given,
    imbalance: Imbalance,
    material: Material,
) -> tuple[Resistances, _Given]:
    """And the given data, with the baseline among them."""
    marks, nodes, mean = (
        whole.marks.resistive,
        split.marks.resistive_nodes,
        operator.scheme.face_mean,
    )
    assert marks is not None and nodes is not None
    faces, dof_map, parts = whole.geometry.boundary, split.dof_map, operator.parts
    viscosity = parts.sum(jax.vmap(mean_of)(material.viscosity).mean()) / parts.count
    values, inflow = jnp.asarray(whole.resistances), imbalance.inflow @ marks.enclosed
    base = baseline(marks, values, faces, given.loads[:, mean], inflow, viscosity)
    means = whole.boundary_map.nodes[:, mean]
    outlet_of = jnp.full(len(given.velocities), NOWHERE).at[means].min(marks.outlets, mode="drop")
    enclosed = take_or(marks.enclosed[whole.marks.pieces], dof_map.cells, False)
    resistances = Resistances(
        nodes=nodes,
        outlets=take_or(outlet_of, take_or(dof_map.node_boundary, nodes, NOWHERE), NOWHERE),
        vectors=take_or(whole.geometry.face_vectors, take_or(dof_map.node_faces, nodes, NOWHERE)),
        values=values[None],
        enclosed=enclosed,
        level=enclosed * base.level,
    )
    velocities = added_at(given.velocities, means, base.velocities)
    return resistances, _Given(velocities, given.loads.at[:, mean].add(base.loads))


def _system(
    operator: Operator, split: Split, whole: Whole, given: _Given, material: Material
) -> System:
    dof_map, marks, boundary = split.dof_map, whole.marks, whole.boundary_map
    load, interior_load = body_load(operator, split.force)
    closed_pieces = jnp.where(marks.closed[marks.pieces], marks.pieces, NOWHERE)
    faces, damped, drifts = whole.geometry.boundary, split.marks.damped, whole.motions.drifts
    return System(
        tables=None,  # type: ignore[arg-type]
        dof_map=None,  # type: ignore[arg-type]
        material=material,
        lift=take_or(given.velocities, dof_map.node_boundary),
        lifted_features=lifted_features(
            operator, whole.given.flux_remainder, whole.geometry, boundary
        ),
        load=load + take_or(sum_at_nodes(boundary, given.loads), dof_map.node_boundary),
        interior_load=interior_load,
        free=(dof_map.nodes != NOWHERE) & ~take_or(marks.fixed, dof_map.node_boundary, False),
        symmetry=symmetry_nodes(faces, boundary, marks, split.marks, dof_map.node_boundary),
        outlets=_outlets(split, whole, operator.scheme.degree),
        pieces=take_or(closed_pieces, dof_map.cells, NOWHERE),
        drift=None if drifts is None else build_drift(operator, drifts),
        damping=damped and build_damping(faces, whole.damping, *damped, operator.scheme.degree),
        resistances=None,
        rheology=None,
    )


def _outlets(split: Split, whole: Whole, degree: int) -> Outlets | None:
    if split.marks.outlets is None:
        return None
    cells, viscosity = whole.boundary_map.cells, whole.outlet_tests
    if viscosity is None:
        constant = whole.constants.viscosity
        viscosity = jnp.ones(len(cells)) if constant is None else jnp.asarray(constant)[cells]
    centres = whole.geometry.basis.centre[cells]
    faces, square = whole.geometry.boundary, whole.marks.square
    return build_outlets(faces, centres, viscosity, square, split.marks.outlets, degree)


def body_load(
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
