"""This module holds the term for a force that depends on the flow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.types import Scalar
from jaxvem.element.terms import CellFlow, CellTerm, Coefficients, Contribution, FlowScales
from jaxvem.physics.fields import Field
from jaxvem.physics.terms import Term, TermContext
from jaxvem.terms.conditioning import may_be_ill_conditioned
from jaxvem.terms.pointwise import (
    GRADIENT_PERTURBATION,
    TINY,
    VELOCITY_PERTURBATION,
    PointState,
    PointwiseData,
    PointwiseTerm,
    as_function,
    at_rest,
    trace_pointwise,
)
from jaxvem.tracing.pytrees import register_fields, set_fields


@register_fields(static=("region",))
@dataclass(frozen=True, eq=False, repr=False)
class BodyForce(Term):
    """Add a force per volume that depends on the flow to the flow's own ``force``.

    Args:
        function: ``function(at)`` returns the three components of the force at one point, from
            ``at.x``, ``at.u`` and ``at.grad_u``. Write it with ``jax.numpy``. Solutions can be
            differentiated with respect to all that it closes over.
        region: The name of the region of the mesh in which it acts. By default it acts everywhere.

    Example:
        Forchheimer's drag is ``BodyForce(lambda at: -beta * jnp.linalg.norm(at.u) * at.u)``.
    """

    function: Callable[[PointState], Any]
    region: str | None = None

    def __post_init__(self) -> None:
        set_fields(self, function=as_function(self.function, "BodyForce"))

    def discretise(self, context: TermContext) -> CellTerm:
        """Trace the function, and return the cell term for the part that the flow causes.

        Args:
            context: The mesh, the density, and whether the flow has convection.

        Returns:
            The ``CellTerm``, with its ``cells`` in the mesh's order.
        """
        traced, is_affine, reads_velocity = trace_pointwise(self.function, "BodyForce", (3,))
        cells = PointwiseData(context.indicator(self.region))
        return Drag(cells, traced, is_linear=is_affine, anchors=reads_velocity)

    def force_at_rest(
        self, context: TermContext
    ) -> tuple[Field, Float[np.ndarray, " cells"] | None]:
        """Return the force f(x, 0, 0), and the region's indicator if there is a region.

        Args:
            context: The mesh, the density, and whether the flow has convection.

        Returns:
            The force as a function of the point, and the indicator or None.
        """

        def force(x: Array) -> Any:
            """Evaluate the function just off rest, as ``PointwiseTerm.call`` does."""
            velocity = jnp.asarray(TINY * VELOCITY_PERTURBATION)
            gradient = jnp.asarray(TINY * GRADIENT_PERTURBATION)
            return self.function(PointState(x, velocity, gradient))

        return force, None if self.region is None else context.indicator(self.region)

    def ill_conditioned_cells(self, context: TermContext) -> Bool[np.ndarray, " cells"]:
        """Flag the cells where the drag matrix at rest is, or may be, far from isotropic.

        Args:
            context: The mesh, the density, and whether the flow has convection.

        Returns:
            A flag for each cell, which is false outside the region.
        """
        traced = trace_pointwise(self.function, "BodyForce", (3,)).traced
        return super().ill_conditioned_cells(context) & may_be_ill_conditioned(traced, context.mesh)


class Drag(PointwiseTerm):
    """This term is the part g = f(x, 0, 0) - f(x, u, ∇u) of a ``BodyForce`` that the flow causes.

    At the continuation parameter λ it is A u + λ (g - A u) + (1 - λ) d u. Here A u is its
    linearisation at rest, and d is an estimate of the rest, which a linear force does without.
    """

    error = "A BodyForce or its derivative is NaN or infinite for the fluid at rest in {}."

    def _drag(self, flow: CellFlow, perturbation: float = TINY) -> Float[Array, "3 n"]:
        """Return the projection of the drag g = f(x, 0, 0) - f(x, u, ∇u) to degree k."""
        force_at_rest = self.project(at_rest(flow), flow.degree)
        return force_at_rest - self.project(flow, flow.degree, perturbation)

    def tangent_coefficient(
        self, flow: CellFlow, perturbation: float = TINY
    ) -> Float[Array, "3 3"]:
        """Return the derivative of the cell's mean drag with respect to a uniform velocity."""

        def mean(shift: Float[Array, "3"]) -> Float[Array, "3"]:
            """Return the cell's mean drag after adding the uniform velocity ``shift``."""
            shifted = flow._replace(velocity=flow.velocity.at[:, 0].add(shift))
            return self._drag(shifted, perturbation)[:, 0]

        return jax.jacfwd(mean)(jnp.zeros(3))

    def precompute(self, rest: CellFlow, scales: FlowScales) -> CellTerm:
        """Store the drag matrix A at rest, and the drag d with which the continuation starts.

        That is the secant |g - A u| / |u| at the inflow's speed, plus a weak drag in case both
        vanish. The norm of the residual is weighted by it. Without it, a strong drag would outweigh
        the continuity equations there, and inexact steps would stop the flow through a porous zone.
        """
        term = super().precompute(rest, scales)
        direction = VELOCITY_PERTURBATION / np.linalg.norm(VELOCITY_PERTURBATION)
        velocity = rest.velocity.at[:, 0].set(scales.speed * direction)
        force = self._drag(rest._replace(velocity=velocity))
        remainder = jax.lax.stop_gradient(force - term.cells.rest_coefficient @ velocity)
        secant = jnp.linalg.norm(remainder) / scales.speed
        drag = scales.weak_drag + jnp.where(jnp.isfinite(secant), secant, 0)
        starting_drag = self.anchors * self.cells.indicator * drag
        return term.with_cells(term.cells._replace(starting_drag=starting_drag))

    def evaluate(self, flow: CellFlow) -> Contribution:
        """Return the drag, and its size |A| / √3 + λ |g - A u| / |u| + (1 - λ) d."""
        matrix, force = self.cells.rest_coefficient.astype(float), self._drag(flow)
        # The Frobenius norm over √3 is α for an isotropic drag A = α I.
        resistance = _norm(matrix) / np.sqrt(3)
        if not self.is_linear:
            velocity, parameter = flow.velocity.astype(float), flow.continuation.parameter
            remainder = force - matrix @ velocity
            starting_drag = (1 - parameter) * self.cells.starting_drag
            force = matrix @ velocity + parameter * remainder + starting_drag * velocity
            # Unlike a derivative, this ratio is continuous in the flow if the function has kinks.
            resistance += starting_drag + parameter * _norm(remainder / _norm(velocity))
        return Contribution(Coefficients(resistance=resistance), force=force)


def _norm(values: Array) -> Scalar:
    """Return the Euclidean norm, kept just above zero so that it has a derivative there."""
    return jnp.sqrt((values**2).sum() + TINY**2)
