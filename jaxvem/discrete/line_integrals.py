"""Adaptive quadrature of a force along the rays from a cell's centre.

A gradient force drives no flow only if these integrals are exact. So a ray is bisected until they
are, which also resolves a thin layer, a kink or a jump in the force.
"""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.linalg import sum_of_products
from jaxvem.arrays.types import AnyArray
from jaxvem.physics.fields import Traced
from jaxvem.polynomials.quadrature import simplex_rule
from jaxvem.tracing.tracers import any_in_batch

GAUSS_POINTS = 7
# The error that a panel may have, relative to the size of the force times the ray's length.
TOLERANCE = 1e-12
# The null rules have half the degree of Gauss's. Where they give less than this share of the
# force's variation along the ray, the force is smooth, and the error is about its square.
SMOOTH_TOLERANCE = 1e-5
# A ray is not bisected if its error is below this share of what the force's curl adds to it.
ROTATIONAL_TOLERANCE = 1e-3
# The odd null rule has a lower degree. It only has to see two jumps that cancel in the even one.
ODD_WEIGHT = 1e-2
# A ray's end is sampled this far inside its cell, so that a jump along a face needs no bisection.
INSET = 1e-13
# Positions along a ray are integers up to this one.
END = 2**48
# A jump takes about 80 bisection steps. There are at most this many blocks of this many steps.
BLOCKS, STEPS = 16, 16
# A panel that is accepted only for being short holds a kink or a jump, if its error density is this
# many tolerances. A ray with more of those panels than this is noisy, and bisection is abandoned.
SINGULAR, MOST_SINGULARITIES = 1e3, 3
# A panel that is shorter than this share of the ray holds a jump.
JUMP_WIDTH = 1e-8
# A jump is probed at these shares of the ray's length, along its presumed surface and across it.
PROBE_ALONG, PROBE_ACROSS = 1e-4, 1e-7
# A layer is too thin to sample if it needs panels shorter than this share of the ray. It is a shear
# layer if the force's curl there exceeds this share of its slope.
THIN, SHEAR = 0.2, 0.01


class Rays(NamedTuple):
    """Segments that start at one point."""

    origin: Float[Array, "3"]
    vectors: Float[Array, "3 rays"]

    @property
    def lengths(self) -> Float[Array, " rays"]:
        return jnp.sqrt(sum_of_products(*[lax.stop_gradient(self.vectors)] * 2))

    def at(self, positions: Float[AnyArray, "points rays"]) -> Float[Array, "3 points rays"]:
        """Return the points at these shares of each ray."""
        return self.origin[:, None, None] + positions * self.vectors[:, None]


class _Panel(NamedTuple):
    integral: Float[Array, " rays"]
    error: Float[Array, " rays"]  # an estimate, per unit of the panel's share of the ray
    variation: Float[Array, " rays"]  # of the integrand
    change: Float[Array, "3 rays"]  # of the force, from one end to the other


class _Slope(NamedTuple):
    """The panel of each ray over which the force changes fastest. Lengths are shares of the ray."""

    change: Float[Array, "3 rays"]
    middle: Float[Array, " rays"]
    width: Float[Array, " rays"]


class _Bisection(NamedTuple):
    """A depth-first walk through the bisections of each ray."""

    start: Int[Array, " rays"]  # of the next panel
    width: Int[Array, " rays"]
    integral: Float[Array, " rays"]  # up to ``start``
    singularities: Int[Array, " rays"]
    steepest: _Slope


def ray_integrals(
    force: Traced, rays: Rays, size: Float[Array, " rays"], rotational: Float[Array, " rays"]
) -> tuple[Float[Array, " rays"], Bool[Array, " rays"]]:
    """Return ∫ f·dx along each ray, and whether curl f is too concentrated on it to sample.

    Args:
        force: The force f.
        rays: The segments to integrate along.
        size: A typical magnitude of f.
        rotational: The least magnitude of (curl f) × r along each ray r.
    """
    lengths = rays.lengths
    tolerance = TOLERANCE * size * lengths
    whole = _panel(force, rays, jnp.zeros_like(lengths), jnp.ones_like(lengths))
    smooth = jnp.fmax(tolerance, SMOOTH_TOLERANCE * whole.variation)
    inexact = whole.error > jnp.fmax(smooth, ROTATIONAL_TOLERANCE * rotational * lengths)

    @jax.checkpoint
    def refined() -> tuple[Array, Array]:
        end = _bisected(force, rays, inexact, tolerance, smooth)
        irregular = end.singularities > MOST_SINGULARITIES
        irregular |= inexact & _is_shear_layer(*lax.stop_gradient((force, rays, end.steepest)))
        return jnp.where(inexact, end.integral, whole.integral), irregular

    return lax.cond(any_in_batch(inexact), refined, lambda: (whole.integral, inexact))


@cache
def _rule() -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, "3 nodes"]]:
    """Return Gauss's nodes with both ends, and the weights of his rule and of two null rules."""
    points, weights = simplex_rule(1, 2 * GAUSS_POINTS - 1)
    nodes = np.r_[0, points[:, 0], 1]
    even = 1 / (nodes[:, None] - nodes + np.eye(len(nodes))).prod(axis=1)
    nulls = [rule / abs(rule.cumsum()).max() for rule in (even, even * (nodes - 0.5))]
    return nodes, np.stack([np.pad(weights, 1), nulls[0], ODD_WEIGHT * nulls[1]])


def _panel(
    force: Traced, rays: Rays, start: Float[Array, " rays"], width: Float[Array, " rays"]
) -> _Panel:
    nodes, weights = _rule()
    positions = jnp.minimum(start + nodes[:, None] * width, 1 - INSET)
    values = force.by_component(rays.at(positions))
    along = lax.optimization_barrier(sum_of_products(values, rays.vectors))
    # The ends serve only the estimate, so a force may be singular there.
    integral = width * sum_of_products(along[1:-1], weights[0, 1:-1])
    values, along = lax.stop_gradient((values, along))
    even, odd = (abs(sum_of_products(along, rule)) for rule in weights[1:])
    error = jnp.where(jnp.isfinite(even + odd), even + odd, 0)
    return _Panel(integral, error, abs(along[-2] - along[1]), values[:, -1] - values[:, 0])


def _bisected(
    force: Traced,
    rays: Rays,
    wanted: Bool[Array, " rays"],
    tolerance: Float[Array, " rays"],
    smooth: Float[Array, " rays"],
) -> _Bisection:
    """Integrate the wanted rays in panels. The loops have fixed lengths, for reverse mode."""

    def step(state: _Bisection, number: Int[Array, ""]) -> _Bisection:
        singularities = state.singularities + (number == BLOCKS * STEPS - 1) * END
        abandoned = singularities > MOST_SINGULARITIES
        width = jnp.where(abandoned | (state.start == END), END - state.start, state.width)
        panel = _panel(force, rays, state.start / END, width / END)
        rough = panel.error > jnp.maximum(tolerance, smooth * width / END)
        accepted = abandoned | ~rough | (panel.error * width / END <= tolerance) | (width == 1)
        singular = accepted & rough & (panel.error > SINGULAR * tolerance)
        slope = _Slope(panel.change, (state.start + width / 2) / END, width / END)
        known = state.steepest
        steeper = sum(abs(slope.change)) * known.width > sum(abs(known.change)) * slope.width
        start = state.start + accepted * width
        return _Bisection(
            start=start,
            width=jnp.where(accepted, start & -start, width // 2),  # its lowest set bit
            integral=state.integral + jnp.where(accepted, panel.integral, 0),
            singularities=jnp.where(width > 0, singularities + singular, state.singularities),
            steepest=jax.tree.map(
                partial(jnp.where, accepted & (width > 0) & steeper), slope, known
            ),
        )

    def loop(state: _Bisection, numbers: Int[AnyArray, "..."]) -> tuple[_Bisection, None]:
        def go_on() -> _Bisection:
            if numbers.ndim:
                return lax.scan(loop, state, numbers)[0]
            return jax.checkpoint(step)(state, numbers)

        return lax.cond(any_in_batch(state.start < END), go_on, lambda: state), None

    zero, none = jnp.zeros(len(wanted)), jnp.zeros(len(wanted), int)
    flat = _Slope(jnp.stack([zero] * 3), zero + 0.5, zero + 1)
    first = _Bisection(END * ~wanted, none + END // 2, zero, none, flat)
    return lax.scan(loop, first, np.arange(BLOCKS * STEPS).reshape(BLOCKS, STEPS))[0]


def _is_shear_layer(force: Traced, rays: Rays, slope: _Slope) -> Bool[Array, " rays"]:
    """Tell whether the force's steepest change has a curl, which a gradient's never has.

    Autodiff shows none at a jump. But a gradient jumps along the normal of the jump's surface, so
    that surface must be met again a short way off, at right angles to the jump.
    """
    sizes, middles = jnp.linalg.norm(slope.change, axis=0), rays.at(slope.middle[None])
    curls = jnp.linalg.norm(force.with_curl(middles)[1][:, 0], axis=0)
    normals = jnp.where(sizes > 0, slope.change / sizes, np.eye(3, 1))
    first = jnp.cross(normals, jax.nn.one_hot(abs(normals).argmin(axis=0), 3, axis=0), axis=0)
    tangents = jnp.stack([first, jnp.cross(normals, first, axis=0)], axis=1)
    along = middles + PROBE_ALONG * rays.lengths * tangents
    across = PROBE_ACROSS * rays.lengths * normals[:, None]
    values = force.by_component(jnp.stack([along + across, along - across], axis=1))
    missed = (jnp.linalg.norm(values[:, 0] - values[:, 1], axis=0) < sizes / 2).any(axis=0)
    sheared = (slope.width < THIN) & (curls * slope.width * rays.lengths > SHEAR * sizes)
    return jnp.where(slope.width < JUMP_WIDTH, missed, sheared)
