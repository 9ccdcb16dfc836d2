"""This module gives the wall shear stress of the true wall, without the speckle of its facets."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.indexing import NOWHERE, scatter_sum, take_or
from jaxvem.arrays.linalg import safe_divisor
from jaxvem.arrays.types import AnyArray
from jaxvem.discrete.system import BoundaryData
from jaxvem.element.face import Face
from jaxvem.space.surfaces import SmoothWalls

Corners = Float[Array, "faces vertices"]

# The filter averages over the neighbouring faces this many times. It then filters what that removed
# and adds it back, for this many rounds in all, which restores the variation that is resolved.
PASSES, ROUNDS = 2, 3
# The reactions vary far more from node to node, so they are only averaged, over about one cell.
REMAINDER_PASSES = 6
# The filter has half its effect where ``Surface.bending`` has this value. Facets that are tilted by
# a hundredth of a radian disturb the shear by well under 1 %.
SLIGHT_BENDING = 1e-4


def tangential_traction(
    stress: Float[Array, "faces 3 3"], normals: Float[Array, "faces 3"]
) -> Float[Array, "faces 3"]:
    """Return the tangential part of the traction -σ n, which the fluid exerts on a wall."""
    return _tangential(-jnp.vecdot(stress, normals[:, None]), normals)


def _tangential(vectors: Float[Array, "faces 3"], normals: Float[Array, "faces 3"]) -> Array:
    """Remove the normal component of each vector."""
    return vectors - jnp.vecdot(vectors, normals)[:, None] * normals


def wall_shears(
    boundary: BoundaryData,
    faces: Face,
    stress: Float[Array, "faces 3 3"],
    normals: Float[Array, "faces 3"],
    velocities: Float[Array, "faces 3"],
    remainders: Float[Array, "faces 3"],
) -> Float[Array, "faces 3"]:
    """Return the shear on each face, given its mean stress and velocity and its true normal.

    On a wall that slips, the condition gives it. Where the velocity is prescribed on a curved wall,
    the facets disturb the flow itself on their own scale, so the shear is filtered. The cell's
    linear stress is also too small under a thin boundary layer. So it is completed by the
    ``remainders``, the tractions by which the nodal reactions exceed it.
    """
    marks, bending = boundary.marks, boundary.walls.surfaces.bending
    shears = tangential_traction(stress, normals)
    average = partial(_average, *_weights(faces, boundary.walls, marks.constrains_tangential))
    remainders = jax.lax.fori_loop(
        0, REMAINDER_PASSES, average, _tangential(remainders, faces.normal)
    )

    def restore(_: int, filtered: Array) -> Array:
        """Add the average of what the result still lacks, as van Cittert's iteration does."""
        return filtered + jax.lax.fori_loop(0, PASSES, average, shears - filtered)

    filtered = jax.lax.fori_loop(0, ROUNDS, restore, jnp.zeros_like(shears)) + remainders
    blend = marks.constrains_tangential * bending / (bending + SLIGHT_BENDING)
    shears += blend[:, None] * (_tangential(filtered, normals) - shears)
    return jnp.where(marks.slipping[:, None], boundary.friction[:, None] * velocities, shears)


def _weights(
    faces: Face, walls: SmoothWalls, chosen: Bool[AnyArray, " faces"]
) -> tuple[AnyArray, Corners, Corners]:
    """Return each corner's sector, and its weights in that sector's mean and in its face's.

    The mean at a sector is by area over the chosen faces. It therefore crosses no crease.
    """
    sectors = walls.sectors
    fractions = (sectors != NOWHERE) / safe_divisor(faces.n_corners.astype(float))[:, None]
    areas = (chosen * faces.area)[:, None] * fractions
    shares = areas / safe_divisor(take_or(scatter_sum(areas, sectors, sectors.size), sectors))
    return sectors, shares, fractions


def _average(
    sectors: AnyArray, shares: Corners, fractions: Corners, _: int, values: Float[Array, "faces 3"]
) -> Float[Array, "faces 3"]:
    """Replace each face's value by the mean of those at its vertices, which keeps the integral."""
    sums = scatter_sum(shares[..., None] * values[:, None], sectors, sectors.size)
    return (fractions[..., None] * take_or(sums, sectors)).sum(axis=1)
