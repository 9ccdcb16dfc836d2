"""The force of the fluid on each boundary face, from the weak residual."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.arrays import take, take_or
from jaxvem.discrete.given import sum_at_nodes
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.discrete.system import BoundaryData
from jaxvem.element.face import Face
from jaxvem.element.scheme import Scheme
from jaxvem.polynomials.basis import Basis
from jaxvem.space.tables import Geometry

# Added to a node's sum of projectors, to make it invertible in the directions that no face holds.
TINY_SHIFT = 1e-13


def face_forces(
    boundary: BoundaryData,
    geometry: Geometry,
    stress: Float[Array, "cells 3 3 lower"],
    reactions: Float[Array, "boundary_nodes 3"],
    scheme: Scheme,
) -> Float[Array, "faces 3"]:
    """The reactions at the boundary nodes, shared out among the faces.

    Each face first takes what its own stress explains, so that a wall is not charged for its
    neighbour at their common nodes. The small rest is divided equally.
    """
    faces, nodes = geometry.boundary, boundary.map.nodes
    cells = take((geometry.basis, stress), boundary.map.cells)
    held = _held_directions(faces, boundary.marks)
    own = jax.vmap(partial(_load_of_stress, degree=scheme.degree))(faces, *cells) @ held
    holders = sum_at_nodes(boundary.map, jnp.broadcast_to(held[:, None], (*nodes.shape, 3, 3)))
    rest = (reactions - sum_at_nodes(boundary.map, own))[..., None]
    rest = jnp.linalg.solve(holders + TINY_SHIFT * np.eye(3), rest)[..., 0]
    loads = own + take_or(rest, nodes) @ held + boundary.loads
    # The force is the work on a constant, which has no face moments beyond the mean.
    return -loads[:, : loads.shape[1] + scheme.face_mean + 1].sum(axis=1)


def _held_directions(faces: Face, marks: BoundaryMarks) -> Float[Array, "faces 3 3"]:
    """The projector onto the components that each face's condition holds."""
    normal = marks.holds_normal[:, None, None] * faces.normal[:, :, None] * faces.normal[:, None]
    return jnp.where(marks.holds_tangential[:, None, None], np.eye(3), normal)


def _load_of_stress(
    face: Face, basis: Basis, stress: Float[Array, "3 3 lower"], degree: int
) -> Float[Array, "nodes 3"]:
    """∫ (σ n) φ for each node of a face, with the stress of its cell."""
    traction, shift = jnp.tensordot(face.normal, stress, 1), face.basis.centre - basis.centre
    moments = face.tests.T @ basis.values(face.offsets + shift, degree - 1) @ traction.T
    return face.area * face.projection @ moments
