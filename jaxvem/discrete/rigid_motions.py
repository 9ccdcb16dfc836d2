"""This module finds the rigid motions that the boundary conditions leave free.

Most are errors, but a periodic domain without a no-slip wall may translate uniformly. Its mean
velocity in those directions is constrained to zero, like the mean pressure of a closed domain. The
solver's unknowns have a mean of their own, which is subtracted from the velocity and serves as the
Lagrange multiplier: a uniform force that balances any net force.

A domain is *closed* if it has no open boundary, such as an outlet.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg import eigh

from jaxvem.arrays.ragged import Indices, row_indices
from jaxvem.arrays.types import AnyArray, Scalar, Vector
from jaxvem.discrete.global_terms import GlobalTerm
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.element.projections import project
from jaxvem.mesh.mesh import Mesh
from jaxvem.space.layout import BoundaryMap
from jaxvem.space.operator import Nodes, Operator
from jaxvem.space.surfaces import host_surfaces
from jaxvem.space.tile import Slots, Tile

# Symmetry walls restrain a rigid motion unless their normals are this close to allowing it.
RIGID_MOTION_TOLERANCE = 1e-5
# A curved slip wall's normals are fitted, so it allows a motion that crosses it at a smaller angle
# than this, in the mean square. A wall is curved if ``Surface.bending`` exceeds the second number.
CURVED_TOLERANCE, CURVED = 2e-3, 1e-6


class RigidMotions(NamedTuple):
    """This class says which rigid motions the boundary conditions allow."""

    # This flags the connected components with a free motion that ``MeanFlow`` does not constrain.
    unanchored: Bool[np.ndarray, " components"]
    translations: Float[np.ndarray, "directions 3"] | None  # the orthonormal axes of ``MeanFlow``


def rigid_motions(
    marks: BoundaryMarks, mesh: Mesh, boundary: BoundaryMap, has_drag: bool
) -> RigidMotions:
    """Find the rigid motions that the boundary conditions allow. This runs on the host, in NumPy.

    ``has_drag`` says whether some cell term resists rigid motions, which makes a constraint on the
    mean velocity unnecessary.
    """
    mesh, labels = mesh.concrete, marks.components[boundary.cells]
    anchors = marks.constrains_tangential | marks.has_friction
    loose, translations = np.bincount(labels, anchors, len(marks.closed)) == 0, None
    for label in np.flatnonzero(loose):
        walls = (labels == label) & marks.constrains_normal
        pairs = np.isin(mesh.topology.periodic_faces[:, 0], boundary.faces[labels == label])
        free = _free_motions(mesh, np.flatnonzero(walls), np.asarray(marks.smooth_wall), pairs)
        loose[label] = len(free) > 0
        translates = loose[label] and abs(free[:, 3:]).max() < CURVED_TOLERANCE
        # ``MeanFlow`` serves only a periodic mesh that is one closed component, and is free only to
        # translate.
        if translates and pairs.any() and marks.closed.tolist() == [True] and not has_drag:
            loose[label], translations = False, free[:, :3]
    return RigidMotions(loose, translations)


def _free_motions(
    mesh: Mesh,
    walls: Indices,
    is_slip: Bool[np.ndarray, " faces"],
    pairs: Bool[np.ndarray, " pairs"],
) -> Float[np.ndarray, "motions 6"]:
    """Return an orthonormal basis of the rigid motions that slip walls and periodicity allow.

    Each row is a translation followed by an angular velocity. Such a motion is tangential to the
    boundary faces ``walls``, and equal on the two faces of each periodic pair that ``pairs`` flags.
    The basis is the numerical null space of those conditions. Where ``is_slip`` flags a curved
    wall, it uses the normals of the true surface.
    """
    size, faces = np.ptp(mesh.points, axis=0).max(), mesh.topology.boundary_faces
    loops = mesh.topology.loops.take(faces[walls])
    corners, rows = mesh.points[loops.values], walls[row_indices(loops.offsets)]
    surfaces = jax.tree.map(lambda array: array[rows], host_surfaces(mesh))
    normals, is_curved = mesh.face_normals[faces[rows]], is_slip[rows] & (surfaces.bending > CURVED)
    normals = np.where(
        is_curved[:, None], surfaces.project(corners[:, None], normals)[0][:, 0], normals
    )
    points = (corners - mesh.points[0]) / size
    # Each row is the normal velocity at one vertex, under each of the six rigid motions.
    normal_velocities = np.concatenate([normals, np.cross(points, normals)], axis=1)
    shifts = np.diff(mesh.face_centroids[mesh.topology.periodic_faces[pairs]], axis=1)
    shifts /= np.linalg.norm(shifts, axis=2, keepdims=True)
    # A rotation ω jumps by ω × shift across a pair. Six rows of zeros keep the matrix tall.
    jumps = np.pad(np.cross(shifts, np.eye(3)).reshape(-1, 3), ((0, 6), (3, 0)))
    conditions = np.r_[normal_velocities, jumps]
    if is_curved.any():
        return _nearly_free(conditions, points)
    _, singular_values, motions = np.linalg.svd(conditions, full_matrices=False)
    return motions[singular_values <= RIGID_MOTION_TOLERANCE * singular_values[0]]


def _nearly_free(
    conditions: Float[np.ndarray, "rows 6"], points: Float[np.ndarray, "points 3"]
) -> Float[np.ndarray, "motions 6"]:
    """Return a basis of the motions that break the conditions by little of their speed there."""
    rotations = np.cross(points[:, None], np.eye(3)).reshape(-1, 3)
    velocities = np.hstack([np.tile(np.eye(3), (len(points), 1)), rotations])
    squares, motions = eigh(conditions.T @ conditions, velocities.T @ velocities)
    return np.linalg.qr(motions[:, squares < CURVED_TOLERANCE**2])[0].T


class MeanFlow(GlobalTerm):
    """This term constrains the mean velocity to zero in the directions of free translation.

    Its arrays have an axis for those directions, and cover all the interior moments, including
    those that the reduced scheme omits.
    """

    node_flows: Float[Array, "nodes directions 3"]  # the DoFs of each uniform flow
    interior_flows: Float[Array, "cells directions moments"]
    node_means: Float[Array, "nodes directions 3"]  # the weights of the DoFs in the mean velocity
    interior_means: Float[Array, "cells directions moments"]
    resistance: Float[Array, "1"]  # the uniform force per volume, for a unit of the multiplier
    volume: Float[Array, "1"]

    assembly_error = (
        "With no wall, the mean velocity is constrained to zero, which no sparse matrix can do. "
        "Give the flow a wall or a resistance."
    )

    def _mean(self, x: Vector, operator: Operator) -> Float[Array, " directions"]:
        """Return the mean of the unknown velocity along each free direction."""
        nodes, interior, _ = operator.split(x)
        inside = jnp.einsum("cdm,cm->d", self.interior_means[..., : interior.shape[1]], interior)
        return operator.partitions.sum(jnp.einsum("ndi,ni->d", self.node_means, nodes) + inside)

    def constrain(self, x: Vector, operator: Operator) -> Vector:
        """Subtract the mean flow from the unknowns."""
        (nodes, interior, pressure), mean = operator.split(x), self._mean(x, operator)
        flows = self.interior_flows[..., : interior.shape[1]]
        return operator.join(nodes - mean @ self.node_flows, interior - mean @ flows, pressure)

    def add_residual(
        self, nodes: Nodes, moments: Array, x: Vector, operator: Operator
    ) -> tuple[Nodes, Array]:
        """Add a uniform drag force in proportion to the unknowns' mean, which is the multiplier."""
        force = self.resistance * self.volume * self._mean(x, operator)
        return nodes + force @ self.node_means, moments + force @ self.interior_means

    def local_resistance(self) -> Scalar:
        """Return the uniform drag that stands in for this term in the preconditioner."""
        return self.resistance[0]


def build_mean_flow(
    operator: Operator, directions: Float[AnyArray, "directions 3"], resistance: Scalar
) -> MeanFlow:
    """Tabulate the uniform flows in these directions, and the weights that give a mean velocity.

    ``resistance`` is the uniform force per volume that a unit of the multiplier exerts.
    """
    volume = operator.partitions.sum((operator.tables.size**3).sum())
    fractions = operator.tables.size**3 / volume

    def uniform_flow(tile: Tile) -> tuple[tuple[Array, Array], Array]:
        """Return a uniform flow's DoFs at the slots, a 1 per used slot, and its moments."""
        at_slots, inside = tile.uniform_flow()
        return (at_slots, (tile.tables.weights > 0).astype(float)), inside

    def cell_means(tile: Tile, slots: Slots, interior: Array) -> tuple[None, Array]:
        """Return the mean velocity of each cell of a tile."""
        features = tile.features(slots, interior, high=False)
        return None, tile.map_cells(project, tile.tables.cell, None, features).low[..., 0]

    def mean(nodes: Nodes, interior: Float[Array, "cells moments"]) -> Float[Array, "3"]:
        """Return this partition's contribution to the mean velocity over the mesh."""
        return fractions @ operator.over_tiles(cell_means, operator.at_slots(nodes), interior)[1]

    # The mean is linear in the DoFs, so its transpose gives their weights.
    (totals, counts), inside = operator.over_tiles(uniform_flow)
    examples = jnp.zeros((len(totals), 3)), jnp.zeros(inside.shape[:2])
    transpose = jax.linear_transpose(mean, *examples)
    node_means, interior_means = jax.vmap(transpose, out_axes=1)(directions)
    values, flows = totals / jnp.maximum(counts, 1), jnp.einsum("cmi,di->cdm", inside, directions)
    scalars = resistance[None], jax.lax.stop_gradient(volume)[None]
    return MeanFlow(values[:, None, None] * directions, flows, node_means, interior_means, *scalars)
