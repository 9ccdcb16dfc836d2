"""The DoFs of smooth fields. The rules are exact for fields of degree k + 7."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays.ragged import Indices
from jaxvem.calculus.operators import edge_vectors
from jaxvem.discrete.sampling import cell_moments, face_moments
from jaxvem.element.face import build_face
from jaxvem.element.scheme import Scheme
from jaxvem.mesh import Mesh
from jaxvem.physics.fields import Traced, trace
from jaxvem.polynomials.quadrature import lobatto_rule, simplex_rule
from jaxvem.space.nodes import padded_loops
from jaxvem.space.space import Space

_EXCESS = 7  # of the rules' degree over the element's
FACE_BATCH = 256  # faces whose tables are in memory at once


def curl_of(field: Traced) -> Traced:
    def curl(x: Array) -> Array:
        slopes = jax.jacfwd(field)(x)
        return (slopes - slopes.T)[np.array([2, 0, 1]), np.array([1, 2, 0])]

    return trace(curl, "The potential", (3,))[0]


def every_loop(mesh: Mesh) -> tuple[Int[np.ndarray, "faces width"], Indices]:
    topology = mesh.topology
    return padded_loops(topology, np.arange(topology.n_faces), topology.loops.counts.max())


_values = jax.jit(Traced.at)


def _along_edges(mesh: Mesh, fractions: Float[np.ndarray, " n"]) -> Float[np.ndarray, "edges n 3"]:
    starts = np.asarray(mesh.points)[mesh.topology.edges[:, :1]]
    return starts + fractions[:, None] * edge_vectors(mesh)[:, None]


def vertex_values(field: Traced, mesh: Mesh) -> Float[np.ndarray, "points ..."]:
    return np.asarray(_values(field, mesh.points))


def tangential_means(field: Traced, mesh: Mesh, degree: int) -> Float[np.ndarray, " edges"]:
    (points, weights), vectors = simplex_rule(1, degree + _EXCESS + 1), edge_vectors(mesh)
    means = weights @ np.asarray(_values(field, _along_edges(mesh, points[:, 1])))
    return (means * vectors).sum(axis=1) / np.linalg.norm(vectors, axis=1)


def cell_means(field: Callable[[Array], Array], space: Space) -> Float[np.ndarray, "cells m lower"]:
    """Of each component times each basis function up to degree k - 1, in the space's order."""
    traced = trace(lambda x: jnp.atleast_1d(field(x)), "The field", (3,))[0]
    arrays, k = (traced, space.cones, space.dof_map.cells, space.geometry), space.degree
    return np.asarray(cell_moments(*arrays, k - 1, False, 2 * k + _EXCESS - 1, space.parts))


def velocity_dofs(field: Traced, space: Space) -> Float[np.ndarray, " dofs"]:
    mesh, scheme, lowest = space.mesh, space.scheme, space.scheme.n_basis(-2)
    on_edges = _values(field, _along_edges(mesh, lobatto_rule(scheme.degree)[0][1:-1]))
    loops, counts = every_loop(mesh)
    on_faces = _face_dofs(field, mesh.points[loops], counts, scheme)
    means = cell_means(lambda x: jnp.append(field(x), jnp.trace(jax.jacfwd(field)(x))), space)
    places = space.layout.cell_places
    means, low_projection = means[places], np.asarray(space.tables.cell.low_projection)[places]
    low = means[:, :3, :lowest].reshape(len(means), -1, 1)
    # Π⁰ₖ₋₂v is ``low_projection`` times a vector that begins with D⁴.
    cross = np.linalg.solve(low_projection, low)[:, : scheme.n_cross_moments, 0]
    interior = np.hstack([cross, means[:, 3, 1:] * np.asarray(space.tables.size)[places, None]])
    interior = interior[:, : scheme.n_interior]
    pieces = vertex_values(field, mesh), on_edges, on_faces, interior
    return np.concatenate([np.ravel(np.asarray(piece)) for piece in pieces])


@partial(jax.jit, static_argnames="scheme")
def _face_dofs(
    field: Traced, loops: Float[Array, "faces width 3"], counts: Array, scheme: Scheme
) -> Float[Array, "faces moments 3"]:
    k = scheme.degree

    def kernel(item: tuple[Array, Array]) -> Float[Array, "moments 3"]:
        face = build_face(*item, scheme)
        return face_moments(
            lambda x: field.at(face.basis.centre + x), face, k - 2, 2 * k + _EXCESS - 2
        )

    return jax.lax.map(kernel, (loops, counts), batch_size=FACE_BATCH)
