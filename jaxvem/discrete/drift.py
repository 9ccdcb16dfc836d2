"""The uniform flows that periodic sides leave free where there is no wall to hold the fluid.

The mean velocity along them is held at zero, as the mean pressure of a closed piece is. The
solver's unknowns have a mean of their own, which is taken out of the velocity and serves as the
Lagrange multiplier: a uniform force that balances any net force.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.ragged import Indices
from jaxvem.arrays.types import AnyArray, Scalar, Vector
from jaxvem.discrete.global_terms import GlobalTerm
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.element.projections import project
from jaxvem.mesh.mesh import Mesh
from jaxvem.space.layout import BoundaryMap
from jaxvem.space.operator import Nodes, Operator
from jaxvem.space.tile import Slots, Tile

# Symmetry walls restrain a rigid motion unless their normals are this close to allowing it.
RIGID_MOTION_TOLERANCE = 1e-5


class RigidMotions(NamedTuple):
    unanchored: Bool[np.ndarray, " pieces"]  # free to move in a way that nothing here holds
    drifts: Float[np.ndarray, "directions 3"] | None  # orthonormal


def rigid_motions(
    marks: BoundaryMarks, mesh: Mesh, boundary: BoundaryMap, resisted: bool
) -> RigidMotions:
    """Those that the boundary conditions allow. Host work."""
    mesh, pieces = mesh.concrete, marks.pieces[boundary.cells]
    loose, drifts = (
        np.bincount(pieces, marks.holds_tangential | marks.rubbing, len(marks.closed)) == 0,
        None,
    )
    for piece in np.flatnonzero(loose):
        walls = (pieces == piece) & marks.holds_normal
        joins = np.isin(mesh.topology.periodic_faces[:, 0], boundary.faces[pieces == piece])
        free = _free_motions(mesh, np.asarray(boundary.faces)[walls], joins)
        loose[piece] = len(free) > 0
        only_translates = loose[piece] and abs(free[:, 3:]).max() < RIGID_MOTION_TOLERANCE
        if only_translates and joins.any() and marks.closed.tolist() == [True] and not resisted:
            loose[piece], drifts = False, free[:, :3]
    return RigidMotions(loose, drifts)


def _free_motions(
    mesh: Mesh, walls: Indices, joins: Bool[np.ndarray, " pairs"]
) -> Float[np.ndarray, "motions 6"]:
    """Each a translation and a rotation, which keeps to the walls and is the same at twins."""
    size = np.ptp(mesh.points, axis=0).max()
    loops = mesh.topology.loops.take(walls)
    points = (mesh.points[loops.values] - mesh.points[0]) / size
    normals = np.repeat(mesh.face_normals[walls], loops.counts, axis=0)
    # The normal velocity at each corner, under each of the six rigid motions.
    through = np.concatenate([normals, np.cross(points, normals)], axis=1)
    shifts = np.diff(mesh.face_centroids[mesh.topology.periodic_faces[joins]], axis=1)
    shifts /= np.linalg.norm(shifts, axis=2, keepdims=True)
    jumps = np.pad(np.cross(shifts, np.eye(3)).reshape(-1, 3), ((0, 6), (3, 0)))
    _, values, motions = np.linalg.svd(np.r_[through, jumps], full_matrices=False)
    return motions[values <= RIGID_MOTION_TOLERANCE * values[0]]


class MeanFlow(GlobalTerm):
    """The constraint that the mean velocity is zero in the free directions.

    Its arrays are over those directions, and over all the interior moments.
    """

    node_flows: Float[Array, "nodes directions 3"]  # the DoFs of each uniform flow
    interior_flows: Float[Array, "cells directions moments"]
    node_means: Float[Array, "nodes directions 3"]  # the weights of the DoFs in the mean velocity
    interior_means: Float[Array, "cells directions moments"]
    resistance: Float[Array, "1"]  # the uniform force per volume, for a unit of the multiplier
    volume: Float[Array, "1"]

    assembly_error = (
        "With no wall, the mean velocity is held at zero, which no sparse matrix can do. Give the "
        "flow a wall or a resistance."
    )

    def _mean(self, x: Vector, operator: Operator) -> Float[Array, " directions"]:
        nodes, interior, _ = operator.split(x)
        inside = jnp.einsum("cdm,cm->d", self.interior_means[..., : interior.shape[1]], interior)
        return operator.partitions.sum(jnp.einsum("ndi,ni->d", self.node_means, nodes) + inside)

    def constrain(self, x: Vector, operator: Operator) -> Vector:
        (nodes, interior, pressure), mean = operator.split(x), self._mean(x, operator)
        flows = self.interior_flows[..., : interior.shape[1]]
        return operator.join(nodes - mean @ self.node_flows, interior - mean @ flows, pressure)

    def add_residual(
        self, nodes: Nodes, moments: Array, x: Vector, operator: Operator
    ) -> tuple[Nodes, Array]:
        force = self.resistance * self.volume * self._mean(x, operator)
        return nodes + force @ self.node_means, moments + force @ self.interior_means

    def local_resistance(self) -> Scalar:
        return self.resistance[0]


def build_mean_flow(
    operator: Operator, directions: Float[AnyArray, "directions 3"], resistance: Scalar
) -> MeanFlow:
    """Tabulate the uniform flows in these directions, and the weights that give a mean velocity."""
    volume = operator.partitions.sum((operator.tables.size**3).sum())
    volumes = operator.tables.size**3 / volume

    def constants(tile: Tile) -> tuple[tuple[Array, Array], Array]:
        at_slots, inside = tile.uniform_flow()
        return (at_slots, (tile.tables.weights > 0).astype(float)), inside

    def cell_means(tile: Tile, slots: Slots, interior: Array) -> tuple[None, Array]:
        features = tile.features(slots, interior, high=False)
        return None, tile.map_cells(project, tile.tables.cell, None, features).low[..., 0]

    def mean(nodes: Nodes, interior: Float[Array, "cells moments"]) -> Float[Array, "3"]:
        return volumes @ operator.over_tiles(cell_means, operator.at_slots(nodes), interior)[1]

    (totals, counts), inside = operator.over_tiles(constants)
    like = jnp.zeros((len(totals), 3)), jnp.zeros(inside.shape[:2])
    node_means, interior_means = jax.vmap(jax.linear_transpose(mean, *like), out_axes=1)(directions)
    values, flows = totals / jnp.maximum(counts, 1), jnp.einsum("cmi,di->cdm", inside, directions)
    scalars = resistance[None], jax.lax.stop_gradient(volume)[None]
    return MeanFlow(values[:, None, None] * directions, flows, node_means, interior_means, *scalars)
