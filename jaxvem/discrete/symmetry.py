"""The directions in which a node on a symmetry wall may move.

Meshers leave a plane slightly uneven. If a node had to keep to every one of its faces, it could not
move at all, so faces that nearly agree count as one wall. Each face's own moments keep to its own
plane, so that no fluid passes through it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays import AnyArray, take
from jaxvem.discrete.marks import BoundaryMarks, SplitMarks
from jaxvem.element.face import Face
from jaxvem.linalg import cofactors
from jaxvem.space.layout import BoundaryMap

# A node is on an edge if a face's normal is this far from their mean, and in a corner if it is this
# far from being normal to the edge. The walls of a hexagonal prism are 30° from their mean.
FEATURE_ANGLE = np.radians(20)
# The same on a wall that is known to be curved. The walls of a box are 45° from their mean.
CURVED_FEATURE_ANGLE = np.radians(40)
# Below this share of its square, the second invariant of Σ n nᵀ is round-off: the faces are
# parallel, as on the two sides of a baffle.
PARALLEL = 1e-8
# Squaring a matrix this often leaves its leading eigenvector.
SQUARINGS = 4


class SymmetryNodes(NamedTuple):
    """Split arrays."""

    nodes: Int[AnyArray, " nodes"]
    projectors: Float[Array, "nodes 3 3"]  # onto the directions that are free


def symmetry_nodes(
    faces: Face,
    boundary_map: BoundaryMap,
    marks: BoundaryMarks,
    split: SplitMarks,
    node_boundary: Int[AnyArray, " nodes"],
) -> SymmetryNodes | None:
    if split.symmetry_nodes is None:
        return None
    wanted = take(node_boundary, split.symmetry_nodes)
    return SymmetryNodes(
        split.symmetry_nodes, take(_free_directions(faces, boundary_map, marks), wanted)
    )


def _free_directions(
    faces: Face, boundary_map: BoundaryMap, marks: BoundaryMarks
) -> Float[Array, "boundary_nodes 3 3"]:
    """For each boundary node, the projector onto its wall's plane, onto its edge, or zero."""
    slipping = marks.slipping
    count, normals = len(boundary_map.node_ids), faces.normal * slipping[:, None]
    nodes = jnp.where(slipping[:, None], boundary_map.nodes, count)

    def summed(by_face: Array) -> Array:
        return jnp.zeros((count, *by_face.shape[1:])).at[nodes].add(by_face[:, None], mode="drop")

    def at_any_face(flags: Bool[Array, "faces nodes"]) -> Bool[Array, " boundary_nodes"]:
        return jnp.zeros(count, bool).at[nodes].max(flags, mode="drop")

    outer = normals[:, :, None] * normals[:, None]
    spread, mean = summed(outer), summed(normals)
    adjugate = cofactors(spread)
    normal = jax.vmap(_leading_projector)(summed(faces.area[:, None, None] * outer))
    edge = jax.vmap(_leading_projector)(adjugate)

    is_curved = take(at_any_face(jnp.broadcast_to(marks.curved[:, None], nodes.shape)), nodes)
    angles = FEATURE_ANGLE + is_curved * (CURVED_FEATURE_ANGLE - FEATURE_ANGLE)
    cosines = (take(mean, nodes) * normals[:, None]).sum(axis=2)
    lengths = take(jnp.linalg.norm(jax.lax.stop_gradient(mean), axis=1), nodes)
    bent = at_any_face(cosines < jnp.cos(angles) * lengths)
    on_edge = bent & (jax.vmap(jnp.trace)(adjugate) > PARALLEL * jax.vmap(jnp.trace)(spread) ** 2)
    squared_sines = (take(edge, nodes) * outer[:, None]).sum(axis=(2, 3))
    in_corner = on_edge & at_any_face(squared_sines > jnp.sin(angles) ** 2)
    projectors = jnp.where(on_edge[:, None, None], edge, np.eye(3) - normal)
    return jnp.where(in_corner[:, None, None], 0, projectors)


def _leading_projector(matrix: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
    """Onto the leading eigenvector. Unlike ``eigh``, this is smooth where the others are equal."""

    def normalised(matrix: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
        return matrix / jnp.where(jnp.trace(matrix) > 1e-100, jnp.trace(matrix), 1)

    power = jax.lax.fori_loop(0, SQUARINGS, lambda _, m: normalised(m @ m), normalised(matrix))
    column = power[jnp.diagonal(power).argmax()]
    return normalised(jnp.outer(column, column))
