"""From a flow and a space to the arrays of the discrete equations."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxvem.element.face import Face, gradient_projection
from jaxvem.element.forms import Features, Material, features_of_flux, project
from jaxvem.element.scheme import Scheme
from jaxvem.flow.equations import Outlet, Outlets, System
from jaxvem.flow.faults import Faults, coefficient_fault
from jaxvem.flow.fields import Field, as_constant, as_field
from jaxvem.flow.problems import Flow, Outflow, Traction, Velocity
from jaxvem.flow.sampling import FaceData, boundary_values, boundary_velocities, cell_moments
from jaxvem.flow.symmetry import symmetry_nodes
from jaxvem.flow.walls import Patch, Walls, mark_walls, patches_of, unanchored_pieces
from jaxvem.mesh.checks import first
from jaxvem.space.batching import take
from jaxvem.space.layout import NOWHERE, Skin
from jaxvem.space.operator import Operator, read, to_mesh_order
from jaxvem.space.parts import Parts
from jaxvem.space.space import Space
from jaxvem.space.tables import Geometry

# A closed domain's net inflow is put down to interpolation below this share of the flow through.
_NET_FLUX = 1e-3


class Surface(NamedTuple):
    """The whole arrays of a problem."""

    walls: Walls
    skin: Skin
    loads: Float[Array, "faces nodes 3"]  # of the tractions and the outlet pressures


class _Samples(NamedTuple):
    """Split arrays from functions, or None."""

    viscosity: Any
    resistance: Any
    force: Any


class DiscreteProblem(NamedTuple):
    system: System
    surface: Surface
    faults: Faults
    walls: Walls  # on the host, where they are known even under a trace


def discretise(flow: Flow, space: Space) -> DiscreteProblem:
    if not isinstance(flow, Flow) or not isinstance(space, Space):
        raise TypeError(
            "Give a Stokes or NavierStokes problem and then a Space, not "
            f"{type(flow).__name__} and {type(space).__name__}."
        )
    scheme, boundary, layout = space.scheme, space.geometry.boundary, space.layout
    patches = patches_of(flow, space.mesh)
    walls, split_walls = mark_walls(patches, space.mesh, layout)
    loose = unanchored_pieces(walls, space.mesh, layout)

    def sample(field: Field, name: str, shape: tuple[int, ...], degree: int) -> Any:
        arrays = as_field(field, name, shape), space.cones, space.links.cells, space.geometry
        return cell_moments(*arrays, degree, not shape, 2 * scheme.degree + 1, space.parts)

    samples, constants = [], []
    for name, degree in ("viscosity", scheme.degree - 1), ("resistance", scheme.degree):
        field = getattr(flow, name)
        samples.append(sample(field, f"The {name}", (), degree) if callable(field) else None)
        constants.append(
            None if callable(field) or field is None else _per_cell(field, name, space)
        )
    force = None if flow.force is None else sample(flow.force, "The force", (3,), scheme.degree)

    outlet_tests = None
    if walls.outlets is not None and callable(flow.viscosity):
        viscosity = as_field(flow.viscosity, "The viscosity", ())
        outlet_tests = boundary_values(viscosity, boundary, walls.outlets, "viscosity", scheme)
    n_faces, _, n_moments = boundary.projection.shape
    values = FaceData(jnp.zeros((*walls.shares.shape, 3)), jnp.zeros((n_faces, n_moments)))
    for patch in patches:
        if (found := _patch_values(patch, boundary, scheme)) is not None:
            values = _place(values, patch.faces, found)

    split = _Samples._make([*samples, force]), space.parts.put(split_walls, split=True)
    whole = tuple(constants), walls, loose, values, outlet_tests, space.defects
    system, surface, faults = _prepare(
        (space.tables, space.links, *split),
        (space.geometry, space.skin, *whole),
        scheme,
        space.parts,
    )
    # Passing the tables through the kernel would copy them.
    system = system._replace(tables=space.tables, links=space.links)
    return DiscreteProblem(system, surface, faults, walls)


def _per_cell(field: Field, name: str, space: Space) -> Any:
    values, count = as_constant(field, f"The {name}"), space.mesh.n_cells
    if values.shape not in ((), (count,)):
        raise ValueError(
            f"The {name} must be one number or one for each of the {count} cells, but its shape "
            f"is {values.shape}."
        )
    return (np if isinstance(values, np.ndarray) else jnp).broadcast_to(values, (count,))


def _patch_values(patch: Patch, boundary: Face, scheme: Scheme) -> FaceData | None:
    name, condition, faces = patch
    if isinstance(condition, Velocity):
        field = as_field(condition.field, f"The velocity on {name!r}", (3,))
        return boundary_velocities(field, boundary, faces, scheme)
    if isinstance(condition, Outflow):
        field, kind = as_field(condition.pressure, f"The pressure on {name!r}", ()), "pressure"
    elif isinstance(condition, Traction):
        field, kind = as_field(condition.field, f"The traction on {name!r}", (3,)), "traction"
    else:
        return None
    no_flux: Any = np.zeros((len(faces), boundary.projection.shape[2]))
    return FaceData(boundary_values(field, boundary, faces, kind, scheme), no_flux)


@jax.jit
def _place(values: FaceData, faces: Int[Array, " faces"], found: FaceData) -> FaceData:
    return jax.tree.map(lambda a, b: a.at[faces].set(b, unique_indices=True), values, found)


def sum_at_nodes(skin: Skin, values: Float[Array, "faces nodes ..."]) -> Float[Array, "nodes ..."]:
    total = jnp.zeros((len(skin.node_ids), *values.shape[2:]))
    return total.at[skin.nodes].add(values, mode="drop")


@partial(jax.jit, static_argnames=("scheme", "parts"))
def _prepare(
    split: Any, whole: Any, scheme: Scheme, parts: Parts
) -> tuple[System, Surface, Faults]:
    def kernel(split: Any, whole: Any) -> Any:
        tables, links, samples, split_walls = split
        geometry, skin, constants, walls, loose, (values, remainder), outlet_tests, defects = whole
        operator, n_cells = Operator(tables, links, scheme, parts), len(walls.pieces)
        viscosity, resistance = (
            sampled if given is None else take(given, links.cells)
            for sampled, given in zip(samples[:2], constants, strict=True)
        )
        velocities, net, through = _balanced(values, geometry, skin, walls, scheme)
        loads = jnp.where(walls.holds[:, 1, None, None], 0, values)
        load, interior_load = _body_load(operator, samples.force)

        outlets = None
        if walls.outlets is not None:
            faces = take(geometry.boundary, walls.outlets)
            gradients = jax.vmap(partial(gradient_projection, degree=scheme.degree))(faces)
            if outlet_tests is None:
                factors = faces.area * constants[0][skin.cells[walls.outlets]]
                outlet_tests = factors[:, None, None] * faces.projection[..., : gradients.shape[3]]
            every = walls.outlets, Outlet(gradients, outlet_tests, faces.normal)
            numbers, own = take(every, split_walls.outlets)
            outlets = Outlets(numbers, split_walls.outlet_slots, own)

        pieces = read(
            jnp.where(walls.closed[walls.pieces], walls.pieces, NOWHERE), links.cells, NOWHERE
        )
        system = System(
            None,  # type: ignore[arg-type]
            None,  # type: ignore[arg-type]
            Material(tables.size, viscosity, resistance),
            read(velocities, links.node_boundary),
            _lifted_features(operator, remainder, geometry, skin),
            load + read(sum_at_nodes(skin, loads), links.node_boundary),
            interior_load,
            (links.nodes != NOWHERE) & ~read(walls.fixed, links.node_boundary, False),
            symmetry_nodes(geometry.boundary, skin, walls, split_walls, links.node_boundary),
            outlets,
            pieces,
        )

        def cells_with(flags: Bool[Array, " cells"]) -> Bool[Array, " all"]:
            return to_mesh_order(parts, flags.astype(jnp.int32), links.cells, n_cells) > 0

        bad = [jnp.zeros(len(links.cells), bool)] * 3
        bad[0] = coefficient_fault(viscosity, "viscosity")
        if resistance is not None:
            bad[1] = coefficient_fault(resistance, "resistance")
            dragged = cells_with(resistance.reshape(len(resistance), -1)[:, 0] > 0)
            loose &= jax.ops.segment_sum(dragged.astype(jnp.int32), walls.pieces, len(loose)) == 0
        if samples.force is not None:
            bad[2] = ~jnp.isfinite(samples.force).all(axis=(1, 2))
        leaky = jnp.abs(net) > through
        cells = [first(cells_with(flags)) for flags in bad]
        cells += [first(flags[walls.pieces]) for flags in (loose, leaky)]
        face = first(~jnp.isfinite(values).all(axis=(1, 2)))
        warped, invalid, moved = defects
        defects = jnp.stack([warped, jnp.where(invalid < 0, geometry.unusable, invalid), moved])
        faults = Faults(defects, jnp.stack(cells), face, jax.lax.stop_gradient(net[leaky.argmax()]))
        return system, (Surface(walls, skin, loads), faults)

    system, (surface, faults) = parts.run(kernel, split, whole)
    return system, surface, faults


def _balanced(
    values: Array, geometry: Geometry, skin: Skin, walls: Walls, scheme: Scheme
) -> tuple[Float[Array, "boundary_nodes 3"], Float[Array, " pieces"], Float[Array, " pieces"]]:
    """The given velocities without a closed piece's net flux; that flux; the most to excuse."""
    values = jnp.where(walls.moving[:, None, None], values, 0)
    faces, pieces = geometry.boundary, walls.pieces[skin.cells]
    means, areas = values[:, -scheme.n_face_moments], faces.area * walls.moving
    fluxes = areas * (means * faces.normal).sum(axis=1)
    excused = _NET_FLUX * (jnp.abs(fluxes) + _NET_FLUX * areas * jnp.abs(values).max(axis=(1, 2)))
    terms = jnp.stack([fluxes, areas, jax.lax.stop_gradient(excused)], axis=1)
    net, area, through = jax.ops.segment_sum(terms, pieces, len(walls.closed)).T
    net *= walls.closed
    excess = (net / jnp.where(area > 0, area, 1))[pieces, None] * faces.normal
    values = values.at[:, -scheme.n_face_moments].add(-excess)
    return sum_at_nodes(skin, walls.shares[..., None] * values), net, through


def _lifted_features(
    operator: Operator, remainder: Float[Array, "faces n"], geometry: Geometry, skin: Skin
) -> Features | None:
    """What the cells would miss of the given flow through their faces, from its DoFs alone.

    On a flat cell, a small error in the flow through its broad face would have to leave through
    its narrow sides, as a large velocity.
    """
    if not operator.scheme.follows_stretch:
        return None
    cells = take((geometry.basis, geometry.size), skin.cells)
    by_face = jax.vmap(partial(features_of_flux, scheme=operator.scheme))(
        remainder, geometry.boundary, *cells
    )
    return jax.tree.map(
        lambda a: read(
            jax.ops.segment_sum(a, skin.cells, len(geometry.size)), operator.links.cells
        ),
        by_face,
    )


def _body_load(operator: Operator, force: Float[Array, "cells 3 n"] | None) -> tuple[Array, Array]:
    """(f, Π⁰ₖv) for the nodes and for every interior moment."""
    tables, links = operator.tables, operator.links
    nodes = jnp.zeros((len(links.nodes), 3))
    interior = jnp.zeros((len(links.cells), 3 * operator.scheme.n_basis(-2)))
    if force is None:
        return nodes, interior

    def velocity(nodes: Array, interior: Array) -> Array:
        features = operator.features(operator.gather(nodes), interior, high=True)
        return operator.each_cell(project, tables.cell, tables.enhancement, features).velocity

    return jax.linear_transpose(velocity, nodes, interior)(force * tables.size[:, None, None] ** 3)
