"""Values and integrals of a solution's polynomials."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import NOWHERE, padded, sum_by_label, take_or
from jaxvem.arrays.linalg import nonzero
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.kept import KeptKernel, kept_jit
from jaxvem.compilation.tiles import At, Extent, fixed_tiles, over_tiles, resized
from jaxvem.mesh import Topology
from jaxvem.physics.fields import Traced
from jaxvem.results.outputs import Outputs, Polynomials
from jaxvem.space.cones import Cones, cones_of, integrate_cells
from jaxvem.space.parts import Parts
from jaxvem.tracing.tracers import is_staging, to_host_if_concrete

T = TypeVar("T")

POINTS_PER_TILE = 1024
CONE_ROWS = 3  # the room for each cell, which is multiplied by four until the cones fit


class Values(NamedTuple):
    velocity: Float[Array, "*points 3"]
    gradient: Float[Array, "*points 3 3"]
    pressure: Float[Array, "*points"]


class Errors(NamedTuple):
    """Distances from an exact solution, in the paper's norms."""

    velocity_h1: Float[Array, ""]  # ‖∇u - Π⁰ₖ₋₁∇uₕ‖
    velocity_l2: Float[Array, ""]  # ‖u - Π⁰ₖuₕ‖
    pressure_l2: Float[Array, ""]  # ‖p - pₕ‖, up to a constant in a closed domain

    def __repr__(self) -> str:
        return f"Errors({', '.join(f'{name}={value}' for name, value in self._asdict().items())})"


def _values(cell: Polynomials, offsets: Float[Array, "*points 3"], degree: int) -> Values:
    basis = cell.basis.values(offsets, degree)
    lower = basis[..., : len(cell.pressure)]
    return Values(
        basis @ cell.velocity.T,
        jnp.einsum("...a,ija->...ij", lower, cell.gradient),
        lower @ cell.pressure,
    )


def values_at(
    polynomials: Polynomials,
    cells: Int[AnyArray, " points"],
    points: Float[AnyArray, "points 3"],
    degree: int,
) -> Values:
    """Evaluate each point in its cell. Outside ``jit``, one kernel serves all meshes and points."""
    count = len(points)
    tiles = fixed_tiles(
        count, max(1, min(count, POINTS_PER_TILE)) if is_staging() else POINTS_PER_TILE
    )
    cells, points = (
        padded(cells, tiles.total * tiles.size, NOWHERE),
        resized(points, tiles.total * tiles.size),
    )
    kernel = KeptKernel(_values_on_tile, degree=degree)
    values = over_tiles(kernel, tiles, At(polynomials, cells.astype(np.int32)), points)
    return jax.tree.map(lambda array: resized(array, count), values)


def _values_on_tile(cells: Polynomials, points: Float[Array, "points 3"], degree: int) -> Values:
    return jax.vmap(lambda cell, x: _values(cell, x - cell.basis.centre, degree))(cells, points)


def cones_for(topology: Topology, n_cells: int, n_points: int) -> Cones:
    """Return the cones of the whole mesh, for outputs of these lengths."""
    triangles, cells = cones_of(topology, np.arange(topology.n_cells), n_points)
    room = CONE_ROWS
    while len(cells) > room * topology.n_cells:
        room *= 4
    length = 256 * -(-room * n_cells // 256)
    count = None if Parts.of(None).tuned_for_gpu else np.array([len(cells)], np.int32)
    triangles, cells = (padded(a.astype(np.int32), length, NOWHERE) for a in (triangles, cells))
    return Cones(triangles, cells, Extent(count, length))


def _integrate(
    integrand: Callable[[T, Array, Array], Array],
    outputs: Outputs,
    cones: Cones,
    data: T,
    exactness: int,
) -> Float[Array, "cells ..."]:
    cones, centres = jax.lax.optimization_barrier(cones), outputs.polynomials.basis.centre
    return integrate_cells(integrand, cones, outputs.anchors, centres, data, exactness)


@kept_jit("degree")
def integral(function: Traced, outputs: Outputs, cones: Cones, degree: int) -> Array:
    def integrand(cell: Polynomials, offsets: Array, weights: Array) -> Array:
        values = jax.vmap(function)(cell.basis.centre + offsets, *_values(cell, offsets, degree))
        return jnp.tensordot(weights, values, 1)

    return _integrate(integrand, outputs, cones, outputs.polynomials, 2 * degree + 1).sum(axis=0)


@kept_jit("degree")
def error_norms(
    velocity: Traced,
    pressure: Traced,
    outputs: Outputs,
    cones: Cones,
    pieces: Int[Array, " cells"],
    degree: int,
) -> Errors:
    # Measuring from each cell's own offset keeps a large constant from swamping the error.
    polynomials = outputs.polynomials
    shifts = pressure.at(polynomials.basis.centre) - polynomials.pressure[:, 0]
    shifts = jax.lax.stop_gradient(jnp.where(pieces == NOWHERE, 0, shifts))

    def integrand(data: tuple[Polynomials, Array], offsets: Array, weights: Array) -> Array:
        cell, shift = data
        points, found = jax.lax.optimization_barrier(
            (cell.basis.centre + offsets, _values(cell, offsets, degree))
        )
        gap = pressure.at(points) - found.pressure - shift
        squares = [
            ((jax.vmap(jax.jacfwd(velocity))(points) - found.gradient) ** 2).sum(axis=(1, 2)),
            ((velocity.at(points) - found.velocity) ** 2).sum(axis=1),
        ]
        return jnp.stack([term @ weights for term in (*squares, gap**2, gap)])

    h1, l2, square, gap = _integrate(
        integrand, outputs, cones, (polynomials, shifts), 2 * degree + 2
    ).T
    # Now take each cell's offset back in, less the mean offset of its piece if that is closed.
    volumes = outputs.volumes
    offset, volume = sum_by_label(
        jnp.stack([gap + shifts * volumes, volumes], axis=1), pieces, len(outputs.closed)
    ).T
    shifts -= take_or(outputs.closed * offset / nonzero(volume), pieces)
    totals = h1, l2, square + 2 * shifts * gap + shifts**2 * volumes
    return Errors(*(safe_root(total.sum()) for total in totals))


@jax.jit
def safe_root(square: Float[Array, ""]) -> Float[Array, ""]:
    """The square root, with derivative zero at zero. It lets a NaN through."""
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def divergence_norm(outputs: Outputs) -> Float[Array, ""]:
    gradient, volumes = to_host_if_concrete((outputs.polynomials.gradient, outputs.volumes))
    return safe_root((gradient.trace(axis1=1, axis2=2) ** 2).sum(axis=1) @ volumes)
