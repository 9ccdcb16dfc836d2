"""This module integrates a force along the rays from a cell's centre, by adaptive quadrature.

A gradient force drives no flow only if these integrals are exact. So a ray is bisected into panels
until they are, which also resolves a thin layer, a kink or a jump in the force. A panel's error is
estimated by null rules, which give zero for all polynomials up to some degree.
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
from jaxvem.physics.fields import TracedField
from jaxvem.polynomials.quadrature import simplex_rule
from jaxvem.tracing.tracers import any_in_batch

GAUSS_POINTS = 7
# This is the error that a panel may have, relative to the force's size times the ray's length.
TOLERANCE = 1e-12
# The null rules have half the degree of the Gauss rule. If they give less than this fraction of the
# force's variation along the ray, the force is smooth, and the true error is about its square.
SMOOTH_TOLERANCE = 1e-5
# A ray is not bisected if its error is below this fraction of the curl's contribution.
ROTATIONAL_TOLERANCE = 1e-3
# The odd null rule has a lower degree, so it gets this small weight. It only has to detect two
# jumps that cancel in the even rule.
ODD_WEIGHT = 1e-2
# A ray's end is sampled this far inside its cell, so that a jump along a face needs no bisection.
INSET = 1e-13
# Positions along a ray are integers up to this one.
END = 2**48
# A jump takes about 80 bisection steps. There are at most this many blocks of this many steps.
BLOCKS, STEPS = 16, 16
# A panel that is accepted only for being short contains a kink or a jump, if its error per unit
# length exceeds SINGULAR tolerances. On a ray with more than MAX_SINGULARITIES such panels, the
# force is noisy, and bisection is abandoned.
SINGULAR, MAX_SINGULARITIES = 1e3, 3
# A panel that is shorter than this fraction of the ray contains a jump.
JUMP_WIDTH = 1e-8
# A jump is probed at these fractions of the ray's length, along and across its presumed surface.
PROBE_ALONG, PROBE_ACROSS = 1e-4, 1e-7
# A layer is too thin to sample if it needs panels shorter than the fraction THIN of the ray. It is
# a shear layer if the force's curl there exceeds the fraction SHEAR of its gradient.
THIN, SHEAR = 0.2, 0.01

ByRay = Float[Array, " rays"]


class Rays(NamedTuple):
    """Rays are line segments that start at one point."""

    origin: Float[Array, "3"]
    vectors: Float[Array, "3 rays"]

    @property
    def lengths(self) -> ByRay:
        """Return the length of each ray, without a derivative."""
        return jnp.sqrt(sum_of_products(*[lax.stop_gradient(self.vectors)] * 2))

    def at(self, positions: Float[AnyArray, "points rays"]) -> Float[Array, "3 points rays"]:
        """Return the points at these fractions of each ray."""
        return self.origin[:, None, None] + positions * self.vectors[:, None]


class _Panel(NamedTuple):
    """A panel holds the result of the quadrature on one subinterval of each ray."""

    integral: ByRay
    error: ByRay  # the estimated error, divided by the panel's width
    variation: ByRay  # the integrand's change over the Gauss points
    change: Float[Array, "3 rays"]  # the force's change from one end to the other


class _SteepestPanel(NamedTuple):
    """This class locates the panel of each ray over which the force changes fastest.

    ``middle`` and ``width`` are fractions of the ray.
    """

    change: Float[Array, "3 rays"]
    middle: ByRay
    width: ByRay


class _Bisection(NamedTuple):
    """This class holds the state of a depth-first traversal of each ray's bisection tree."""

    start: Int[Array, " rays"]  # the start of the next panel, from 0 to END
    width: Int[Array, " rays"]
    integral: ByRay  # the integral up to ``start``
    singularities: Int[Array, " rays"]
    steepest: _SteepestPanel


def ray_integrals(
    force: TracedField, rays: Rays, size: ByRay, rotational: ByRay
) -> tuple[ByRay, Bool[Array, " rays"]]:
    """Return ∫ f·dx along each ray, and whether curl f is too concentrated on it to sample.

    Args:
        force: The force f.
        rays: The segments to integrate along.
        size: A typical magnitude of f.
        rotational: The least magnitude of (curl f) × r along each ray r.
    """
    lengths = rays.lengths
    tolerance = TOLERANCE * size * lengths
    unrefined = _integrate_panel(force, rays, jnp.zeros_like(lengths), jnp.ones_like(lengths))
    smooth = jnp.fmax(tolerance, SMOOTH_TOLERANCE * unrefined.variation)
    inexact = unrefined.error > jnp.fmax(smooth, ROTATIONAL_TOLERANCE * rotational * lengths)

    @jax.checkpoint
    def refine() -> tuple[Array, Array]:
        """Integrate the inexact rays adaptively, and flag those that are too irregular."""
        end = _bisect(force, rays, inexact, tolerance, smooth)
        irregular = end.singularities > MAX_SINGULARITIES
        irregular |= inexact & _is_shear_layer(*lax.stop_gradient((force, rays, end.steepest)))
        return jnp.where(inexact, end.integral, unrefined.integral), irregular

    return lax.cond(any_in_batch(inexact), refine, lambda: (unrefined.integral, inexact))


@cache
def _gauss_and_null_rules() -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, "3 nodes"]]:
    """Return the Gauss points with both ends added, and three rows of weights.

    The rows are the Gauss rule, the even null rule and the odd null rule. The even one is the
    highest divided difference on the points.
    """
    points, weights = simplex_rule(1, 2 * GAUSS_POINTS - 1)
    nodes = np.r_[0, points[:, 0], 1]
    even = 1 / (nodes[:, None] - nodes + np.eye(len(nodes))).prod(axis=1)
    nulls = [rule / abs(rule.cumsum()).max() for rule in (even, even * (nodes - 0.5))]
    return nodes, np.stack([np.pad(weights, 1), nulls[0], ODD_WEIGHT * nulls[1]])


def _integrate_panel(force: TracedField, rays: Rays, start: ByRay, width: ByRay) -> _Panel:
    """Integrate f·dx over one panel of each ray. ``start`` and ``width`` are fractions of it."""
    nodes, weights = _gauss_and_null_rules()
    positions = jnp.minimum(start + nodes[:, None] * width, 1 - INSET)
    values = force.by_component(rays.at(positions))
    along = lax.optimization_barrier(sum_of_products(values, rays.vectors))
    # The ends serve only the estimate, so a force may be singular there.
    integral = width * sum_of_products(along[1:-1], weights[0, 1:-1])
    values, along = lax.stop_gradient((values, along))
    even, odd = (abs(sum_of_products(along, rule)) for rule in weights[1:])
    error = jnp.where(jnp.isfinite(even + odd), even + odd, 0)
    return _Panel(integral, error, abs(along[-2] - along[1]), values[:, -1] - values[:, 0])


def _bisect(
    force: TracedField, rays: Rays, active: Bool[Array, " rays"], tolerance: ByRay, smooth: ByRay
) -> _Bisection:
    """Integrate adaptively along the rays that are ``active``.

    ``tolerance`` is the error that any panel may have, and ``smooth`` bounds the null rules on a
    smooth ray. The loops have fixed lengths, so that reverse mode can differentiate them.
    """

    def step(state: _Bisection, number: Int[Array, ""]) -> _Bisection:
        """Integrate each ray's next panel, and either accept it or halve its width."""
        # The last step abandons the bisection, and takes the rest of the ray as one panel.
        singularities = state.singularities + (number == BLOCKS * STEPS - 1) * END
        abandoned = singularities > MAX_SINGULARITIES
        width = jnp.where(abandoned | (state.start == END), END - state.start, state.width)
        panel = _integrate_panel(force, rays, state.start / END, width / END)
        rough = panel.error > jnp.maximum(tolerance, smooth * width / END)
        accepted = abandoned | ~rough | (panel.error * width / END <= tolerance) | (width == 1)
        singular = accepted & rough & (panel.error > SINGULAR * tolerance)
        new = _SteepestPanel(panel.change, (state.start + width / 2) / END, width / END)
        old = state.steepest
        steeper = sum(abs(new.change)) * old.width > sum(abs(old.change)) * new.width
        steeper &= accepted & (width > 0)
        start = state.start + accepted * width
        return _Bisection(
            start=start,
            # The lowest set bit of ``start`` is the width of the largest panel that begins there.
            width=jnp.where(accepted, start & -start, width // 2),
            integral=state.integral + jnp.where(accepted, panel.integral, 0),
            singularities=jnp.where(width > 0, singularities + singular, state.singularities),
            steepest=jax.tree.map(partial(jnp.where, steeper), new, old),
        )

    def loop(state: _Bisection, numbers: Int[AnyArray, "..."]) -> tuple[_Bisection, None]:
        """Take the steps in ``numbers``, skipping them once every ray is finished."""

        def advance() -> _Bisection:
            """Scan over a block of steps, or take a single one."""
            if numbers.ndim:
                return lax.scan(loop, state, numbers)[0]
            return jax.checkpoint(step)(state, numbers)

        return lax.cond(any_in_batch(state.start < END), advance, lambda: state), None

    zero, zero_count = jnp.zeros(len(active)), jnp.zeros(len(active), int)
    flat = _SteepestPanel(jnp.stack([zero] * 3), zero + 0.5, zero + 1)
    first = _Bisection(END * ~active, zero_count + END // 2, zero, zero_count, flat)
    return lax.scan(loop, first, np.arange(BLOCKS * STEPS).reshape(BLOCKS, STEPS))[0]


def _is_shear_layer(force: TracedField, rays: Rays, panel: _SteepestPanel) -> Bool[Array, " rays"]:
    """Return whether the force's steepest change on each ray has a curl, unlike any gradient.

    Autodiff finds no curl at a jump. But a gradient can only jump along the normal of the surface
    of discontinuity. So the force is probed a short way off, at right angles to the jump, where a
    gradient must jump again.
    """
    sizes, middles = jnp.linalg.norm(panel.change, axis=0), rays.at(panel.middle[None])
    curls = jnp.linalg.norm(force.with_curl(middles)[1][:, 0], axis=0)
    normals = jnp.where(sizes > 0, panel.change / sizes, np.eye(3, 1))
    first = jnp.cross(normals, jax.nn.one_hot(abs(normals).argmin(axis=0), 3, axis=0), axis=0)
    tangents = jnp.stack([first, jnp.cross(normals, first, axis=0)], axis=1)
    along = middles + PROBE_ALONG * rays.lengths * tangents
    across = PROBE_ACROSS * rays.lengths * normals[:, None]
    values = force.by_component(jnp.stack([along + across, along - across], axis=1))
    missed = (jnp.linalg.norm(values[:, 0] - values[:, 1], axis=0) < sizes / 2).any(axis=0)
    sheared = (panel.width < THIN) & (curls * panel.width * rays.lengths > SHEAR * sizes)
    return jnp.where(panel.width < JUMP_WIDTH, missed, sheared)
