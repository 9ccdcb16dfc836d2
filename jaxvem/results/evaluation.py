"""Values and integrals of a solution's polynomials."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays import AnyArray, padded, take
from jaxvem.physics.fields import Traced
from jaxvem.results.outputs import Outputs, Polynomials
from jaxvem.space.batching import Contributions, accumulate
from jaxvem.space.cones import Cones, integrate_cells
from jaxvem.tracing import has_tracers, on_host_if_known

T = TypeVar("T")

LEAST_LENGTH = 64  # of a padded list of points. Fewer would be no quicker.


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
    """Known values are padded on the host, so that one kernel serves many meshes and points."""
    if has_tracers((polynomials, cells, points)) or not len(points):
        return _values_at(polynomials, cells, points, degree)
    used, places = np.unique(np.asarray(cells), return_inverse=True)
    chosen, length = padded(used, _round_length(len(used))), _round_length(len(points))
    needed = jax.tree.map(lambda array: np.asarray(array)[chosen], polynomials)
    values = _values_at(needed, padded(places, length), padded(points, length), degree)
    return Values(*jax.device_put([np.asarray(value)[: len(points)] for value in values]))


def _round_length(count: int) -> int:
    return max(LEAST_LENGTH, 2 ** (count - 1).bit_length())


@partial(jax.jit, static_argnames="degree")
def _values_at(
    polynomials: Polynomials,
    cells: Int[Array, " points"],
    points: Float[Array, "points 3"],
    degree: int,
) -> Values:
    def kernel(item: tuple[Array, Array, Array]) -> Contributions:
        index, number, point = item
        cell = take(polynomials, number)
        return tuple((index, value) for value in _values(cell, point - cell.basis.centre, degree))

    count = len(points)
    totals = jnp.zeros((count, 3)), jnp.zeros((count, 3, 3)), jnp.zeros(count)
    floats = 2 * polynomials.velocity.shape[2] ** 2
    return Values(*accumulate(kernel, (jnp.arange(count), cells, points), totals, floats))


def _integrate(
    integrand: Callable[[T, Array, Array], Array],
    outputs: Outputs,
    cones: Cones,
    data: T,
    exactness: int,
) -> Float[Array, "cells ..."]:
    cones, centres = jax.lax.optimization_barrier(cones), outputs.polynomials.basis.centre
    return integrate_cells(integrand, cones, outputs.anchors, centres, data, exactness)


@partial(jax.jit, static_argnames="degree")
def integral(function: Traced, outputs: Outputs, cones: Cones, degree: int) -> Array:
    def integrand(cell: Polynomials, offsets: Array, weights: Array) -> Array:
        values = jax.vmap(function)(cell.basis.centre + offsets, *_values(cell, offsets, degree))
        return jnp.tensordot(weights, values, 1)

    return _integrate(integrand, outputs, cones, outputs.polynomials, 2 * degree + 1).sum(axis=0)


@partial(jax.jit, static_argnames="degree")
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
    shifts = jax.lax.stop_gradient(
        pressure.at(polynomials.basis.centre) - polynomials.pressure[:, 0]
    )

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
    offset, volume = jax.ops.segment_sum(
        jnp.stack([gap + shifts * volumes, volumes], axis=1), pieces, len(outputs.closed)
    ).T
    shifts -= (outputs.closed * offset / volume)[pieces]
    totals = h1, l2, square + 2 * shifts * gap + shifts**2 * volumes
    return Errors(*(safe_root(total.sum()) for total in totals))


@jax.jit
def safe_root(square: Float[Array, ""]) -> Float[Array, ""]:
    """The square root, with derivative zero at zero. It lets a NaN through."""
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def divergence_norm(outputs: Outputs) -> Float[Array, ""]:
    gradient, volumes = on_host_if_known((outputs.polynomials.gradient, outputs.volumes))
    return safe_root((gradient.trace(axis1=1, axis2=2) ** 2).sum(axis=1) @ volumes)
