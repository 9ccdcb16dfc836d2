"""The directions in which a node on a symmetry wall may move.

Meshers leave a plane slightly uneven. If a node had to keep to every one of its faces, it could not
move at all, so faces that nearly agree count as one wall. Each face's own moments keep to its own
plane, so that no fluid passes through it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.arrays.linalg import cofactors
from jaxvem.compilation.tiles import At, Into, over_tiles
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.element.face import Face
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
FLOATS_PER_NODE = 100  # a rough count of scratch space, which only sets the size of a tile


class _Walls(NamedTuple):
    """Sums over the slipping faces at a node."""

    spread: Float[Array, "*nodes 3 3"]  # Σ n nᵀ
    weighted: Float[Array, "*nodes 3 3"]  # likewise, times the areas
    mean: Float[Array, "*nodes 3"]  # Σ n
    curved: Float[Array, "*nodes"]  # the number of those that are known to be curved


def held_directions(
    faces: Face, boundary: BoundaryMap, marks: BoundaryMarks
) -> Float[Array, "boundary_nodes 3 3"]:
    """Return each node's projector across its wall, across its edge, or onto all directions.

    It is zero for a node that touches no slipping face.
    """
    normals, width = faces.normal * marks.slipping[:, None], boundary.nodes.shape[1]
    by_face = boundary.face_extent.tiles(FLOATS_PER_NODE * width)
    at_nodes = Into(len(boundary.node_ids), boundary.nodes)

    def terms(normal: Array, area: Array, curved: Array) -> _Walls:
        outer = jnp.outer(normal, normal)
        own = _Walls(outer, area * outer, normal, curved.astype(float))
        return jax.tree.map(lambda term: jnp.broadcast_to(term, (width, *term.shape)), own)

    def directions(walls: _Walls) -> tuple[Array, Array, Array]:
        adjugate = cofactors(walls.spread)
        has_edge = jnp.trace(adjugate) > PARALLEL * jnp.trace(walls.spread) ** 2
        return _leading_projector(walls.weighted), _leading_projector(adjugate), has_edge

    def departures(normal: Array, of_nodes: tuple[_Walls, Array]) -> Float[Array, "nodes 2"]:
        """Flag the nodes where this face leaves the mean normal, and where it leaves the edge."""
        walls, edge = of_nodes
        angles = jnp.asarray(jnp.where(walls.curved > 0, CURVED_FEATURE_ANGLE, FEATURE_ANGLE))
        bent = walls.mean @ normal < jnp.cos(angles) * jnp.linalg.norm(walls.mean, axis=1)
        flags = jnp.stack([bent, edge @ normal @ normal > jnp.sin(angles) ** 2], axis=1)
        return flags * (normal != 0).any().astype(float)

    walls = over_tiles(jax.vmap(terms), by_face, normals, faces.area, marks.curved, into=at_nodes)
    by_node = boundary.node_extent.tiles(FLOATS_PER_NODE)
    across, edge, has_edge = over_tiles(jax.vmap(directions), by_node, walls)
    normals, *known = jax.lax.stop_gradient((normals, walls, edge))
    counts = over_tiles(
        jax.vmap(departures), by_face, normals, At(tuple(known), boundary.nodes), into=at_nodes
    )
    on_edge = (counts[:, 0] > 0) & has_edge
    along = jnp.where((counts[:, 1] > 0)[:, None, None], 0, edge)
    return jnp.where(on_edge[:, None, None], np.eye(3) - along, across)


def _leading_projector(matrix: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
    """Onto the leading eigenvector. Unlike ``eigh``, this is smooth where the others are equal."""

    def normalised(matrix: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
        return matrix / jnp.where(jnp.trace(matrix) > 1e-100, jnp.trace(matrix), 1)

    power = jax.lax.fori_loop(0, SQUARINGS, lambda _, m: normalised(m @ m), normalised(matrix))
    column = power[jnp.diagonal(power).argmax()]
    return normalised(jnp.outer(column, column))
