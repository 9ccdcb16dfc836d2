"""This module evaluates and integrates the piecewise polynomials of a solution."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import NOWHERE, pad_rows, sum_by_label, take_or
from jaxvem.arrays.linalg import safe_divisor
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.caching import CachedKernel, cached_jit
from jaxvem.compilation.tiles import Extent, Gather, fixed_tiles, over_tiles, resize_rows
from jaxvem.mesh import Topology
from jaxvem.physics.fields import TracedField
from jaxvem.results.outputs import Outputs, Polynomials
from jaxvem.space.cones import Cones, build_cones, integrate_cells
from jaxvem.space.partitions import Partitions
from jaxvem.tracing.tracers import is_staging, namespace, to_host_if_concrete

T = TypeVar("T")

POINTS_PER_TILE = 1024
# A cell is integrated as a union of tetrahedra, called cones, which are stored in rows of a fixed
# width. The padded array has this many rows for each cell, quadrupled until the cones fit.
CONE_ROWS = 3


class Values(NamedTuple):
    """These are the velocity, its gradient and the pressure at some points."""

    velocity: Float[Array, "*points 3"]
    gradient: Float[Array, "*points 3 3"]
    pressure: Float[Array, "*points"]


class Errors(NamedTuple):
    """These are the errors against an exact solution (u, p), in the paper's norms.

    Attributes:
        velocity_h1: ‖∇u - Π⁰ₖ₋₁∇uₕ‖, in the L2 norm over the domain.
        velocity_l2: ‖u - Π⁰ₖuₕ‖.
        pressure_l2: ‖p - pₕ‖. In a connected component with no opening, the pressure is defined
            only up to a constant, so the mean error there is removed first.
    """

    velocity_h1: Float[Array, ""]
    velocity_l2: Float[Array, ""]
    pressure_l2: Float[Array, ""]

    def __repr__(self) -> str:
        return f"Errors({', '.join(f'{name}={value}' for name, value in self._asdict().items())})"


def _evaluate(cell: Polynomials, offsets: Float[Array, "*points 3"], degree: int) -> Values:
    """Evaluate one cell's polynomials at offsets from its centre."""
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
    """Evaluate each point's cell at that point.

    Outside ``jit`` the points are padded to tiles of a fixed size, so that one compiled kernel
    serves all meshes and all numbers of points.
    """
    count = len(points)
    size = max(1, min(count, POINTS_PER_TILE)) if is_staging() else POINTS_PER_TILE
    tiles = fixed_tiles(count, size)
    cells, points = (
        pad_rows(cells, tiles.total * size, NOWHERE),
        resize_rows(points, tiles.total * size),
    )
    kernel = CachedKernel(_values_on_tile, degree=degree)
    values = over_tiles(kernel, tiles, Gather(polynomials, cells.astype(np.int32)), points)
    return jax.tree.map(lambda array: resize_rows(array, count), values)


def values_or_nan(
    polynomials: Polynomials,
    cells: Int[AnyArray, " points"],
    points: Float[AnyArray, "points 3"],
    degree: int,
) -> Values:
    """Evaluate as ``values_at`` does, but give NaN at the points whose cell is negative.

    Those points are replaced before the evaluation, so that no derivative becomes NaN through them.
    """
    is_outside = cells < 0
    cells = namespace(cells).where(is_outside, NOWHERE, cells)
    points = namespace(is_outside, points).where(is_outside[:, None], 0, points)
    values = values_at(polynomials, cells, points, degree)
    return Values(*(namespace(is_outside, v).where(is_outside, np.nan, v.T).T for v in values))


def _values_on_tile(cells: Polynomials, points: Float[Array, "points 3"], degree: int) -> Values:
    """Evaluate the polynomials in each row of ``cells`` at the point in the same row."""
    return jax.vmap(lambda cell, x: _evaluate(cell, x - cell.basis.centre, degree))(cells, points)


def mesh_cones(topology: Topology, n_cells: int, n_points: int) -> Cones:
    """Split the cells into tetrahedra, called cones, for quadrature.

    Each joins a cell's centroid to a triangle of one of its faces. ``n_cells`` and ``n_points`` are
    the padded lengths of the solution's arrays. The result is padded too, so that similar meshes
    share a compiled kernel.
    """
    triangles, cells = build_cones(topology, np.arange(topology.n_cells), n_points)
    rows_per_cell = CONE_ROWS
    while len(cells) > rows_per_cell * topology.n_cells:
        rows_per_cell *= 4
    # A tile's size must divide the length, so that is rounded up to a multiple of 256.
    length = 256 * -(-rows_per_cell * n_cells // 256)
    # A GPU visits the padding too, since a loop of run-time length would wait for the host.
    count = None if Partitions.for_devices(None).tuned_for_gpu else np.array([len(cells)], np.int32)
    triangles, cells = (pad_rows(a.astype(np.int32), length, NOWHERE) for a in (triangles, cells))
    return Cones(triangles, cells, Extent(count, length))


def _integrate(
    integrand: Callable[[T, Array, Array], Array],
    outputs: Outputs,
    cones: Cones,
    data: T,
    exactness: int,
) -> Float[Array, "cells ..."]:
    """Call ``integrate_cells`` on the solution's geometry, by a rule exact up to ``exactness``."""
    cones, centres = jax.lax.optimization_barrier(cones), outputs.polynomials.basis.centre
    return integrate_cells(integrand, cones, outputs.anchors, centres, data, exactness)


@cached_jit("degree")
def integral(function: TracedField, outputs: Outputs, cones: Cones, degree: int) -> Array:
    """Return ∫ function(x, u, ∇u, p) over the mesh, by a rule that is exact to degree 2k + 1."""

    def integrand(cell: Polynomials, offsets: Array, weights: Array) -> Array:
        """Return the quadrature sum of the function, at these offsets from a cell's centre."""
        values = jax.vmap(function)(cell.basis.centre + offsets, *_evaluate(cell, offsets, degree))
        return jnp.tensordot(weights, values, 1)

    return _integrate(integrand, outputs, cones, outputs.polynomials, 2 * degree + 1).sum(axis=0)


@cached_jit("degree")
def error_norms(
    velocity: TracedField,
    pressure: TracedField,
    outputs: Outputs,
    cones: Cones,
    components: Int[Array, " cells"],
    degree: int,
) -> Errors:
    """Return the errors against exact fields. ``components`` is each cell's connected component."""
    # Subtract the pressure error at each cell's centre first, so that a large constant offset
    # does not swamp the error in round-off.
    polynomials = outputs.polynomials
    shifts = pressure.at(polynomials.basis.centre) - polynomials.pressure[:, 0]
    shifts = jax.lax.stop_gradient(jnp.where(components == NOWHERE, 0, shifts))

    def integrand(data: tuple[Polynomials, Array], offsets: Array, weights: Array) -> Array:
        """Return the quadrature sums of the squared errors in ∇u, u and p, then of that in p."""
        cell, shift = data
        samples = cell.basis.centre + offsets, _evaluate(cell, offsets, degree)
        points, computed = jax.lax.optimization_barrier(samples)
        error = pressure.at(points) - computed.pressure - shift
        squares = [
            ((jax.vmap(jax.jacfwd(velocity))(points) - computed.gradient) ** 2).sum(axis=(1, 2)),
            ((velocity.at(points) - computed.velocity) ** 2).sum(axis=1),
        ]
        return jnp.stack([term @ weights for term in (*squares, error**2, error)])

    data = polynomials, shifts
    h1, l2, square, error = _integrate(integrand, outputs, cones, data, 2 * degree + 2).T
    # Add each cell's shift s back, by ∫ (e + s)² = ∫ e² + 2 s ∫ e + s² |P|. In a closed component,
    # first remove the component's mean error from s.
    volumes = outputs.volumes
    by_cell = jnp.stack([error + shifts * volumes, volumes], axis=1)
    offset, volume = sum_by_label(by_cell, components, len(outputs.closed)).T
    shifts -= take_or(outputs.closed * offset / safe_divisor(volume), components)
    totals = h1, l2, square + 2 * shifts * error + shifts**2 * volumes
    return Errors(*(safe_sqrt(total.sum()) for total in totals))


@jax.jit
def safe_sqrt(square: Float[Array, ""]) -> Float[Array, ""]:
    """Return the square root, but zero with a zero derivative where the argument is not positive.

    A NaN is passed through.
    """
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def divergence_norm(outputs: Outputs) -> Float[Array, ""]:
    """Return ‖div uₕ‖. The basis is orthonormal, so each cell's mean square is a sum of squares."""
    gradient, volumes = to_host_if_concrete((outputs.polynomials.gradient, outputs.volumes))
    return safe_sqrt((gradient.trace(axis1=1, axis2=2) ** 2).sum(axis=1) @ volumes)
