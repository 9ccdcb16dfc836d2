"""This module computes the DoFs of smooth fields, by rules exact for fields of degree k + 7."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.calculus.operators import edge_vectors
from jaxvem.discrete.sampling import cell_moments, face_moments
from jaxvem.element.face import build_face
from jaxvem.element.scheme import Scheme
from jaxvem.mesh import Mesh
from jaxvem.physics.fields import TracedField, trace
from jaxvem.polynomials.quadrature import lobatto_rule, simplex_rule
from jaxvem.space.nodes import padded_loops
from jaxvem.space.space import Space

_EXTRA_DEGREE = 7  # how far the degree of the fields that are integrated exactly exceeds k
FACE_BATCH = 256  # the number of faces whose tables are in memory at once


def curl_field(field: TracedField) -> TracedField:
    """Return the curl of a vector field, by automatic differentiation.

    Most DoFs of a vector potential are velocity DoFs of its curl, so interpolating one needs this.
    """

    def curl(x: Array) -> Array:
        """Return (∂₁v₂ - ∂₂v₁, ∂₂v₀ - ∂₀v₂, ∂₀v₁ - ∂₁v₀) at one point."""
        gradient = jax.jacfwd(field)(x)
        return (gradient - gradient.T)[np.array([2, 0, 1]), np.array([1, 2, 0])]

    return trace(curl, "The potential", (3,))[0]


_values = jax.jit(TracedField.at)


def _edge_points(mesh: Mesh, fractions: Float[np.ndarray, " n"]) -> Float[np.ndarray, "edges n 3"]:
    """Return the points at these fractions of each edge's length, from its first vertex."""
    starts = np.asarray(mesh.points)[mesh.topology.edges[:, :1]]
    return starts + fractions[:, None] * edge_vectors(mesh)[:, None]


def vertex_values(field: TracedField, mesh: Mesh) -> Float[np.ndarray, "points ..."]:
    """Evaluate a field at the vertices of the mesh."""
    return np.asarray(_values(field, mesh.points))


def tangential_means(field: TracedField, mesh: Mesh, degree: int) -> Float[np.ndarray, " edges"]:
    """Return the mean of field·t on each edge, where t is its unit tangent.

    These are the edge DoFs of a vector potential in Σ_h.
    """
    (points, weights), vectors = simplex_rule(1, degree + _EXTRA_DEGREE + 1), edge_vectors(mesh)
    means = weights @ np.asarray(_values(field, _edge_points(mesh, points[:, 1])))
    return (means * vectors).sum(axis=1) / np.linalg.norm(vectors, axis=1)


def cell_means(field: Callable[[Array], Array], space: Space) -> Float[np.ndarray, "cells m lower"]:
    """Return the mean of each component of a field times each basis function up to degree k - 1.

    The cells are in the space's sharded order, and not in the mesh's.
    """
    traced = trace(lambda x: jnp.atleast_1d(field(x)), "The field", (3,))[0]
    arrays, k = (traced, space.cones, space.dof_map.cells, space.geometry), space.degree
    return np.asarray(
        cell_moments(*arrays, k - 1, False, 2 * k + _EXTRA_DEGREE - 1, space.partitions)
    )


def velocity_dofs(field: TracedField, space: Space) -> Float[np.ndarray, " dofs"]:
    """Return a field's DoFs in V_h: those on the vertices, edges and faces, then in the cells."""
    mesh, scheme, lowest = space.mesh, space.scheme, space.scheme.n_basis(-2)
    on_edges = _values(field, _edge_points(mesh, lobatto_rule(scheme.degree)[0][1:-1]))
    loops, counts = padded_loops(mesh.topology, slice(None))
    on_faces = _face_dofs(field, mesh.points[loops], counts, scheme)
    means = cell_means(lambda x: jnp.append(field(x), jnp.trace(jax.jacfwd(field)(x))), space)
    order = space.layout.cell_indices
    means, low_projection = means[order], np.asarray(space.tables.cell.low_projection)[order]
    low = means[:, :3, :lowest].reshape(len(means), -1, 1)
    # Π⁰ₖ₋₂v is ``low_projection`` times a vector that begins with the interior DoFs against
    # x ∧ Pₖ₋₃, so solve for those.
    cross = np.linalg.solve(low_projection, low)[:, : scheme.n_cross_moments, 0]
    interior = np.hstack([cross, means[:, 3, 1:] * np.asarray(space.tables.size)[order, None]])
    interior = interior[:, : scheme.n_interior]
    blocks = vertex_values(field, mesh), on_edges, on_faces, interior
    return np.concatenate([np.ravel(np.asarray(block)) for block in blocks])


@partial(jax.jit, static_argnames="scheme")
def _face_dofs(
    field: TracedField, loops: Float[Array, "faces width 3"], counts: Array, scheme: Scheme
) -> Float[Array, "faces moments 3"]:
    """Return a field's moments up to degree k - 2 on each face."""
    k, exactness = scheme.degree, 2 * scheme.degree + _EXTRA_DEGREE - 2

    def kernel(item: tuple[Array, Array]) -> Float[Array, "moments 3"]:
        """Return the moments on one face, given its padded vertices and their number."""
        face = build_face(*item, scheme)
        return face_moments(lambda x: field.at(face.basis.centre + x), face, k - 2, exactness)

    return jax.lax.map(kernel, (loops, counts), batch_size=FACE_BATCH)
