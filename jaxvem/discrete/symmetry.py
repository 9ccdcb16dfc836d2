"""This module finds the directions in which a node on a slip or symmetry wall is constrained.

Meshers leave a plane slightly uneven. If a node's velocity had to be tangential to every one of its
faces, it would be zero, so faces that nearly agree count as one wall. On a plane of symmetry, each
face's moments are still tangential to that face itself, so that no fluid passes through it. A
``Slip`` wall has the normals of the true surface, and ``slivers`` keeps it tight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.arrays.linalg import cofactors, matvec_3x3
from jaxvem.compilation.tiles import Gather, Scatter, over_tiles
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.space.layout import BoundaryMap

# A node is on a feature edge if a face's normal is this far from the mean normal. It is in a corner
# if a face's normal is this far from perpendicular to the edge. The walls of a hexagonal prism are
# 30° from their mean.
FEATURE_ANGLE = np.radians(20)
# This angle replaces it on a ``Slip`` wall. The walls of a box are 45° from their mean.
CURVED_FEATURE_ANGLE = np.radians(40)
# The second invariant of Σ n nᵀ is round-off below this fraction of the squared trace. The faces
# are then parallel, as on the two sides of a baffle.
PARALLEL = 1e-8
# Squaring a matrix this often isolates its leading eigenvector.
SQUARINGS = 4
FLOATS_PER_NODE = 100  # a rough count of scratch space, which only sets the size of a tile


class _Walls(NamedTuple):
    """This class holds sums over the slip faces at each node, of their unit normals n."""

    outer_sum: Float[Array, "*nodes 3 3"]  # Σ n nᵀ
    weighted: Float[Array, "*nodes 3 3"]  # Σ area n nᵀ
    mean: Float[Array, "*nodes 3"]  # Σ n
    curved: Float[Array, "*nodes"]  # the number of faces that belong to a curved wall


def constraint_projectors(
    normals: Float[Array, "faces nodes 3"],
    areas: Float[Array, " faces"],
    boundary: BoundaryMap,
    marks: BoundaryMarks,
) -> Float[Array, "boundary_nodes 3 3"]:
    """Return the projector onto each node's constrained directions.

    Those are the normal on a smooth wall, the two directions across a feature edge, and all three
    in a corner. The projector is zero for a node that touches no slip face. ``normals`` is given at
    the nodes of each face.
    """
    normals, width = normals * marks.slipping[:, None, None], boundary.nodes.shape[1]
    by_face = boundary.face_extent.tiles(FLOATS_PER_NODE * width)
    at_nodes = Scatter(len(boundary.node_ids), boundary.nodes)

    def terms(normal: Array, area: Array, curved: Array) -> _Walls:
        """Return what one face adds to the sums at each of its nodes."""
        outer = normal[:, :, None] * normal[:, None]
        return _Walls(outer, area * outer, normal, jnp.full(width, curved, float))

    def directions(walls: _Walls) -> tuple[Array, Array, Array]:
        """Return the projectors onto a node's normal and its edge, and whether it can have one.

        The edge is the weakest eigenvector of Σ n nᵀ, and so the leading one of its adjugate.
        """
        adjugate = cofactors(walls.outer_sum)
        has_edge = jnp.trace(adjugate) > PARALLEL * jnp.trace(walls.outer_sum) ** 2
        return _leading_projector(walls.weighted), _leading_projector(adjugate), has_edge

    def departures(normal: Array, node_data: tuple[_Walls, Array]) -> Float[Array, "nodes 2"]:
        """Flag the nodes where this face is tilted from the mean normal, and from the edge."""
        walls, edge = node_data
        angles = jnp.asarray(jnp.where(walls.curved > 0, CURVED_FEATURE_ANGLE, FEATURE_ANGLE))
        bent = jnp.vecdot(walls.mean, normal) < jnp.cos(angles) * jnp.linalg.norm(
            walls.mean, axis=1
        )
        along = jnp.vecdot(matvec_3x3(edge, normal), normal)
        flags = jnp.stack([bent, along > jnp.sin(angles) ** 2], axis=1)
        return flags * (normal != 0).any().astype(float)

    inputs = normals, areas, marks.smooth_wall
    walls = over_tiles(jax.vmap(terms), by_face, *inputs, into=at_nodes)
    by_node = boundary.node_extent.tiles(FLOATS_PER_NODE)
    across, edge, has_edge = over_tiles(jax.vmap(directions), by_node, walls)
    normals, node_data = jax.lax.stop_gradient((normals, (walls, edge)))
    gathered = Gather(node_data, boundary.nodes)
    counts = over_tiles(jax.vmap(departures), by_face, normals, gathered, into=at_nodes)
    on_edge = (counts[:, 0] > 0) & has_edge
    along = jnp.where((counts[:, 1] > 0)[:, None, None], 0, edge)
    return jnp.where(on_edge[:, None, None], np.eye(3) - along, across)


def _leading_projector(matrix: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
    """Return the projector onto the leading eigenvector of a positive semidefinite matrix.

    It uses repeated squaring. Unlike ``eigh``, that is smooth where the other eigenvalues are
    equal.
    """

    def normalise(matrix: Float[Array, "3 3"]) -> Float[Array, "3 3"]:
        """Scale a matrix to a trace of 1, unless it is all but zero."""
        return matrix / jnp.where(jnp.trace(matrix) > 1e-100, jnp.trace(matrix), 1)

    power = jax.lax.fori_loop(0, SQUARINGS, lambda _, m: normalise(m @ m), normalise(matrix))
    # The power is nearly v vᵀ for the eigenvector v, so its largest column is parallel to v.
    column = power[jnp.diagonal(power).argmax()]
    return normalise(jnp.outer(column, column))
