"""From the unknowns to what users ask about: polynomials in each cell, fluxes and forces."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvem.element.face import Face
from jaxvem.element.forms import project, weigh
from jaxvem.flow.discretise import Surface, sum_at_nodes
from jaxvem.flow.equations import Equations, Form, System
from jaxvem.polynomials.basis import Basis
from jaxvem.solvers.krylov import Vector
from jaxvem.space.batching import take
from jaxvem.space.operator import read, to_mesh_order
from jaxvem.space.tables import Geometry


class Polynomials(NamedTuple):
    """The flow in one cell, or in each."""

    basis: Basis
    velocity: Float[Array, "*cells 3 n"]  # Π⁰ₖu
    gradient: Float[Array, "*cells 3 3 lower"]  # Π⁰ₖ₋₁∇u
    pressure: Float[Array, "*cells lower"]


class Outputs(NamedTuple):
    """Whole arrays in the mesh's order. Those over faces follow ``topology.boundary_faces``."""

    polynomials: Polynomials
    nodes: Float[Array, "nodes 3"]
    interior: Float[Array, "cells moments"]
    anchors: Float[Array, "points+faces 3"]
    volumes: Float[Array, " cells"]
    fluxes: Float[Array, " faces"]
    forces: Float[Array, "faces 3"]
    dissipation: Float[Array, ""]
    closed: Bool[Array, " pieces"]


def compute_outputs(
    system: System, x: Vector, surface: Surface, geometry: Geometry, n_nodes: int, form: Form
) -> Outputs:
    def kernel(
        split: tuple[System, Vector], whole: tuple[Surface, Geometry]
    ) -> tuple[None, Outputs]:
        (system, x), (surface, geometry) = split, whole
        equations = Equations(system, form, len(surface.walls.closed))
        operator, tables, links, skin = (
            equations.operator,
            system.tables,
            system.links,
            surface.skin,
        )
        nodes, interior, pressure = equations.fields(x)
        features = equations.features(operator.gather(nodes), interior)
        u = operator.each_cell(project, tables.cell, tables.enhancement, features)
        reactions, moments, _ = equations.unconstrained(x, 1.0)
        size, material = tables.size, system.material
        if form.scheme.reduced:
            # The rest of the pressure is what would balance the divergence moments.
            rest = moments[:, form.scheme.n_cross_moments :] / size[:, None] ** 2
            pressure = jnp.concatenate([pressure, rest], axis=1)

        gradient = u.gradient / size[:, None, None, None]
        shear = jax.vmap(weigh)(material.viscosity, gradient + gradient.swapaxes(1, 2))
        power = (shear * gradient).sum(axis=(1, 2, 3))
        if material.resistance is not None:
            power += (jax.vmap(weigh)(material.resistance, u.velocity) * u.velocity).sum(
                axis=(1, 2)
            )
        stress = shear - np.eye(3)[:, :, None] * pressure[:, None, None]

        velocity, gradient, pressure, interior, stress = (
            to_mesh_order(form.parts, values, links.cells, len(geometry.size))
            for values in (u.velocity, gradient, pressure, features.interior, stress)
        )
        nodes = to_mesh_order(form.parts, nodes, links.nodes, n_nodes)
        reactions = to_mesh_order(form.parts, reactions, links.node_boundary, len(skin.node_ids))
        on_faces, faces = read(take(nodes, skin.node_ids), skin.nodes), geometry.boundary
        if (outlets := system.outlets) is not None:
            loads = equations.outlet_loads(outlets, features)
            loads = to_mesh_order(form.parts, loads, outlets.faces, len(surface.loads))
            surface = surface._replace(loads=surface.loads + loads)
        return None, Outputs(
            Polynomials(geometry.basis, velocity, gradient, pressure),
            nodes,
            interior,
            geometry.anchors,
            geometry.size**3,
            faces.area * (on_faces[:, -form.scheme.n_face_moments] * faces.normal).sum(axis=1),
            _forces(surface, geometry, stress, reactions, form),
            form.parts.sum(power @ equations.volumes),
            surface.walls.closed,
        )

    return form.parts.run(kernel, (system, x), (surface, geometry))[1]


def _forces(
    surface: Surface,
    geometry: Geometry,
    stress: Float[Array, "cells 3 3 lower"],
    reactions: Float[Array, "boundary_nodes 3"],
    form: Form,
) -> Float[Array, "faces 3"]:
    """The weak residual at the boundary nodes, shared out among the faces.

    Each face first takes what its own stress explains, so that a wall is not charged for its
    neighbour at their common nodes. The small rest is divided equally.
    """
    skin, holds, k = surface.skin, surface.walls.holds, form.scheme.degree

    def explained(face: Face, basis: Basis, stress: Array) -> Array:
        traction, shift = jnp.tensordot(face.normal, stress, 1), face.basis.centre - basis.centre
        moments = face.tests.T @ basis.values(face.offsets + shift, k - 1) @ traction.T
        return face.area * face.projection @ moments

    faces = geometry.boundary
    own = jax.vmap(explained)(faces, *take((geometry.basis, stress), skin.cells))
    held: Any = jnp.where(
        holds[:, :1, None],
        np.eye(3),
        holds[:, 1:, None] * faces.normal[:, :, None] * faces.normal[:, None],
    )
    own = own @ held
    spans = sum_at_nodes(skin, jnp.broadcast_to(held[:, None], (*skin.nodes.shape, 3, 3)))
    # A tiny shift makes the spans invertible in the directions that no face holds.
    rest = (reactions - sum_at_nodes(skin, own))[..., None]
    rest = jnp.linalg.solve(spans + 1e-13 * np.eye(3), rest)[..., 0]
    loads = own + read(rest, skin.nodes) @ held + surface.loads
    # A constant has no face moments beyond the mean.
    return -loads[:, : loads.shape[1] - form.scheme.n_face_moments + 1].sum(axis=1)
