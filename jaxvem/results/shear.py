"""This module gives the wall shear stress of the true wall, without the speckle of its facets."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.indexing import NOWHERE, scatter_sum, take_or
from jaxvem.arrays.linalg import safe_divisor
from jaxvem.discrete.system import BoundaryData
from jaxvem.element.face import Face
from jaxvem.space.surfaces import SmoothWalls

# The filter averages over the neighbouring faces this many times. It then filters what that removed
# and adds it back, for this many rounds in all, which restores the variation that is resolved.
PASSES, ROUNDS = 2, 3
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
) -> Float[Array, "faces 3"]:
    """Return the shear on each face, given its mean stress and velocity and its true normal.

    On a wall that slips, the condition gives it. Where the velocity is prescribed on a curved wall,
    the facets disturb the flow itself on their own scale, so the shear is filtered.
    """
    marks, bending = boundary.marks, boundary.walls.surfaces.bending
    shears = tangential_traction(stress, normals)
    filtered = _filter(shears, faces, boundary.walls, jnp.asarray(marks.constrains_tangential))
    blend = marks.constrains_tangential * bending / (bending + SLIGHT_BENDING)
    shears += blend[:, None] * (_tangential(filtered, normals) - shears)
    return jnp.where(marks.slipping[:, None], boundary.friction[:, None] * velocities, shears)


def _filter(
    values: Float[Array, "faces 3"], faces: Face, walls: SmoothWalls, chosen: Bool[Array, " faces"]
) -> Float[Array, "faces 3"]:
    """Remove the variation from one chosen face to the next, by van Cittert's iteration.

    Each average is by area, at the vertices and then over each face. It crosses no crease, and
    conserves the integral.
    """
    sectors = walls.sectors
    fractions = (sectors != NOWHERE) / safe_divisor(faces.n_corners.astype(float))[:, None]
    areas = (chosen * faces.area)[:, None] * fractions
    shares = areas / safe_divisor(take_or(scatter_sum(areas, sectors, sectors.size), sectors))

    def average(_: int, values: Array) -> Array:
        """Replace each face's value by the mean of those at its vertices."""
        sums = scatter_sum(shares[..., None] * values[:, None], sectors, sectors.size)
        return (fractions[..., None] * take_or(sums, sectors)).sum(axis=1)

    def restore(_: int, filtered: Array) -> Array:
        """Add the average of what the result still lacks."""
        return filtered + jax.lax.fori_loop(0, PASSES, average, values - filtered)

    return jax.lax.fori_loop(0, ROUNDS, restore, jnp.zeros_like(values))
