"""This module computes the force, torque, pressure and shear stress on each boundary face."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxvem.arrays.linalg import safe_divisor
from jaxvem.compilation.tiles import BLOCKS, Gather, Scatter, over_tiles
from jaxvem.discrete.marks import BoundaryMarks
from jaxvem.discrete.pressure_level import total_force
from jaxvem.discrete.system import BoundaryData
from jaxvem.element.face import Face, edge_nodes
from jaxvem.element.scheme import Scheme
from jaxvem.element.surface import Surface
from jaxvem.polynomials.basis import Basis
from jaxvem.results.shear import tangential_traction, wall_shears
from jaxvem.space.tables import Geometry

# This shift makes a node's sum of projectors invertible in the unconstrained directions.
TINY_SHIFT = 1e-13
# The slivers of a curved slip wall leave small reactions along it too. Its faces take this share of
# the remainder in every direction, so that none is lost.
SLIVER_SHARE = 1e-6
FLOATS_PER_NODE = 50  # a rough count of scratch space, which only sets the size of a tile


class WallQuantities(NamedTuple):
    """This class holds what the fluid exerts on each boundary face, for ``Outputs``."""

    forces: Float[Array, "faces 3"]
    torques: Float[Array, "faces 3"]  # the torque about the face's own centre
    pressures: Float[Array, " faces"]  # the mean pressure
    shears: Float[Array, "faces 3"]  # the mean shear stress
    facet_shears: Float[Array, "faces 3"]  # that of the cell's stress on the flat face itself


class Stresses(NamedTuple):
    """This class holds the viscous stress and the pressure, as polynomials in each cell."""

    viscous: Float[Array, "cells 3 3 lower"]
    pressure: Float[Array, "cells lower"]


def wall_quantities(
    boundary: BoundaryData,
    geometry: Geometry,
    stresses: Stresses,
    reactions: Float[Array, "boundary_nodes 3"],
    velocities: Float[Array, "faces 3"],
    scheme: Scheme,
) -> WallQuantities:
    """Compute the quantities on each face, by dividing the nodal reactions among the faces.

    Each face first takes the load of its own cell's stress, so that a wall does not receive its
    neighbour's force at their common nodes. The small remainder at a node is divided equally among
    the faces that constrain each direction. The reactions exclude the hydrostatic pressure, so it
    is added at the end.

    ``reactions`` is the momentum residual at each boundary node, before the constraints are
    applied. A face's projector P selects the directions that its condition constrains.
    ``velocities`` is the mean on each face, which gives the shear stress of a wall that slips.
    """
    faces, indices, marks = geometry.boundary, boundary.map, boundary.marks
    tiles = indices.face_extent.tiles(FLOATS_PER_NODE * indices.nodes.shape[1])

    def remainder(reactions: Array, sums: Array) -> tuple[Array, Array]:
        """Solve (Σ P) r = reaction - Σ loads at a node. A face with the projector P takes P r.

        ``sums`` holds the three components of Σ loads, the nine entries of Σ P, and the faces'
        area. The second result is the whole remainder over that area, which tiny faces cannot
        inflate.
        """
        matrix = sums[3:12].reshape(3, 3) + TINY_SHIFT * np.eye(3)
        rest = reactions - sums[:3]
        return jnp.linalg.solve(matrix, rest), rest / safe_divisor(sums[12])

    def totals(face: Face, tractions: Array, known: Array, rests: tuple, projector: Array) -> tuple:
        """Return the force and the torque of the fluid on one face, and its remainder's traction.

        The face's nodal loads have three parts: those of the ``tractions``, which are in its basis;
        P r, for the remainder r at each node, which is in ``rests``; and the ``known`` loads that
        its condition applies. These act on the fluid, so the results have the opposite sign.
        """
        loads = face.projection @ tractions + rests[0] @ projector + known
        torque = jnp.cross(_lever_arms(face, scheme), loads).sum(axis=0)
        force, remainder = (total_force(one[None], scheme)[0] for one in (loads, rests[1]))
        return -force, -torque, -remainder

    projectors = _constraint_projectors(faces, marks)
    sharers = projectors + SLIVER_SHARE * marks.smooth_wall[:, None, None] * np.eye(3)
    cells = Gather((geometry.basis, stresses), indices.cells)
    inputs = (faces, boundary.walls.surfaces), cells, boundary.hydrostatic, (projectors, sharers)
    kernel = jax.vmap(partial(_stress_loads, degree=scheme.degree))
    into = Scatter(len(reactions), indices.nodes), BLOCKS
    sums, by_face = over_tiles(kernel, tiles, *inputs, into=into)
    tractions, pressures, stress, normals = by_face
    node_tiles = indices.node_extent.tiles(FLOATS_PER_NODE)
    rest = over_tiles(jax.vmap(remainder), node_tiles, reactions, sums)
    hydrostatic = faces.area[:, None] * boundary.hydrostatic * ~marks.periodic[:, None]
    tractions -= hydrostatic[..., None] * faces.normal[:, None]
    loads = tractions, boundary.loads, Gather(rest, indices.nodes)
    forces, torques, remainders = over_tiles(jax.vmap(totals), tiles, faces, *loads, sharers)
    shears = wall_shears(boundary, faces, stress, normals, velocities, remainders)
    facet_shears = tangential_traction(stress, faces.normal)
    return WallQuantities(forces, torques, pressures, shears, facet_shears)


def _stress_loads(
    wall: tuple[Face, Surface],
    cell: tuple[Basis, Stresses],
    hydrostatic: Float[Array, " n"],
    projectors: tuple[Float[Array, "3 3"], Float[Array, "3 3"]],
    degree: int,
) -> tuple[Float[Array, "nodes 13"], tuple[Array, ...]]:
    """Return a face's nodal loads, second projector and area, and then four results of its own.

    The first is P (σ n - (p - H) n) times the area, in the face's basis, for the first projector P.
    The viscous stress σ and the pressure p are the cell's, and H is the ``hydrostatic`` pressure.
    The others are the means of p and σ, and the true wall's normal.
    """
    (face, surface), (projector, share) = wall, projectors
    viscous, pressures = _face_moments(face, *cell, degree)
    tractions = viscous @ face.normal - (pressures - hydrostatic)[:, None] * face.normal
    tractions = face.area * tractions @ projector
    loads = face.projection @ tractions
    uniform = jnp.append(share.ravel(), face.area)
    at_nodes = jnp.hstack([loads, jnp.broadcast_to(uniform, (len(loads), len(uniform)))])
    (normal,), _ = surface.project((face.basis.centre + face.centroid)[None], face.normal)
    return at_nodes, (tractions, pressures[0], viscous[0], normal)


def _lever_arms(face: Face, scheme: Scheme) -> Float[Array, "nodes 3"]:
    """Return the DoFs of x - c on a face with the centre c, which are the nodes' lever arms."""
    moments = face.tests[:, : scheme.n_face_moments].T @ face.offsets
    return jnp.concatenate([edge_nodes(face.corners, scheme.degree), moments])


def _constraint_projectors(faces: Face, marks: BoundaryMarks) -> Float[Array, "faces 3 3"]:
    """Return the projector onto the directions that each face's condition constrains."""
    outer = faces.normal[:, :, None] * faces.normal[:, None]
    normal = marks.constrains_normal[:, None, None] * outer
    return jnp.where(marks.constrains_tangential[:, None, None], np.eye(3), normal)


def _face_moments(
    face: Face, basis: Basis, cell: Stresses, degree: int
) -> tuple[Float[Array, "n 3 3"], Float[Array, " n"]]:
    """Return a cell's viscous stress and its pressure, in the basis of one of its faces."""
    shift = face.basis.centre - basis.centre
    traces = face.tests.T @ basis.values(face.offsets + shift, degree - 1)
    return jnp.einsum("na,ija->nij", traces, cell.viscous), traces @ cell.pressure
