"""This module holds the term for a stress that the user gives as a function of the flow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg import null_space

from jaxvem.arrays.types import Scalar
from jaxvem.element.terms import CellFlow, CellTerm, Coefficients, Contribution
from jaxvem.physics.terms import Term, TermContext
from jaxvem.terms.pointwise import (
    TINY,
    PointState,
    PointwiseData,
    PointwiseTerm,
    as_function,
    at_rest,
    trace_pointwise,
)
from jaxvem.tracing.pytrees import register_fields, set_fields

# An orthonormal basis of the five rates of strain that an incompressible flow can have. They are
# the matrices that are orthogonal to the identity and to the three antisymmetric ones.
_NOT_SHEARS = np.r_[np.eye(3)[None], np.cross(np.eye(3)[:, None], np.eye(3))]
_SHEARS = null_space(_NOT_SHEARS.reshape(4, 9)).T.reshape(5, 3, 3)
# A rate of strain below this fraction of the velocity gradient is too small to define a viscosity.
MIN_STRAIN = 1e-6


@register_fields(static=("region",))
@dataclass(frozen=True, eq=False, repr=False)
class Stress(Term):
    """Add a stress that depends on the flow to the viscous stress of the fluid.

    Args:
        function: ``function(at)`` returns the 3 × 3 stress at one point, from ``at.x``, ``at.u``
            and ``at.grad_u``. Write it with ``jax.numpy``. Solutions can be differentiated with
            respect to all that it closes over, such as the weights of a network.
        region: The name of the region of the mesh in which it acts. By default it acts everywhere.

    Example:
        An eddy viscosity is ``Stress(lambda at: eddy(at) * (at.grad_u + at.grad_u.T))``.
    """

    function: Callable[[PointState], Any]
    region: str | None = None

    def __post_init__(self) -> None:
        set_fields(self, function=as_function(self.function, "Stress"))

    def discretise(self, context: TermContext) -> CellTerm:
        """Trace the function, and return the cell term that samples it.

        Args:
            context: The mesh, the density, and whether the flow has convection.

        Returns:
            The ``CellTerm``, with its ``cells`` in the mesh's order.
        """
        traced, is_affine, _ = trace_pointwise(self.function, "Stress", (3, 3))
        return ExtraStress(PointwiseData(context.indicator(self.region)), traced, is_affine)

    def ill_conditioned_cells(self, context: TermContext) -> Bool[np.ndarray, " cells"]:
        """Flag no cell, since a stress does not resist a uniform flow.

        Args:
            context: The mesh, the density, and whether the flow has convection.

        Returns:
            False for each cell.
        """
        return np.zeros(context.mesh.n_cells, dtype=bool)


class ExtraStress(PointwiseTerm):
    """This term evaluates a user's stress σ, whose tangent viscosity at rest is ν₀.

    At the continuation parameter λ it is σ₀ + λ (σ - σ₀), where σ₀ = σ(x, 0, 0) + 2ν₀ ε. The
    stabilisation and the outflow condition use its secant viscosity, σ:ε / (2 ε:ε).
    """

    error = "A Stress or its derivative is NaN or infinite for the fluid at rest in {}."

    def tangent_coefficient(self, flow: CellFlow, perturbation: float = TINY) -> Scalar:
        """Return the tangent viscosity, averaged over the cell and over all kinds of shear."""

        def viscosity_along(shear: Float[Array, "3 3"]) -> Scalar:
            """Return d(σ:S)/dt / 2, where t S is added to ∇u and S is ``shear``."""

            def work(amount: Scalar) -> Scalar:
                """Return the cell's mean of σ:S, after adding ``amount`` times S to ∇u."""
                sheared = flow._replace(gradient=flow.gradient.at[:, :, 0].add(amount * shear))
                return (self.project(sheared, flow.degree - 1, perturbation)[:, :, 0] * shear).sum()

            return jax.jacfwd(work)(0.0) / 2

        return jax.vmap(viscosity_along)(_SHEARS).mean()

    def _secant(self, flow: CellFlow, change: Array, gradient: Array) -> tuple[Scalar, Array]:
        """Return the secant viscosity and (1 - λ)(σ - σ₀), given the ``change`` σ - σ(x, 0, 0).

        ``gradient`` is ∇u, as a matrix at one point or as a polynomial in the cell, and ``change``
        has the same form. With the remainder r = σ - σ₀, the viscosity is ν₀ + λ r:ε / (2 ε:ε). For
        polynomials, the two products are means over the cell.
        """
        if self.is_linear:
            return self.cells.rest_coefficient, jnp.zeros_like(change)
        gradient, parameter = gradient.astype(float), flow.continuation.parameter
        strain = gradient + gradient.swapaxes(0, 1)
        remainder = change - self.cells.rest_coefficient * strain
        square = (strain**2).sum() + MIN_STRAIN**2 * (gradient**2).sum() + TINY**2
        secant = self.cells.rest_coefficient + parameter * (remainder * strain).sum() / square
        return secant, (1 - parameter) * remainder

    def evaluate(self, flow: CellFlow) -> Contribution:
        """Return the stress σ₀ + λ (σ - σ₀), and its secant viscosity over the cell."""
        stress, rest = (self.project(state, flow.degree - 1) for state in (flow, at_rest(flow)))
        viscosity, omitted = self._secant(flow, stress - rest, flow.gradient)
        return Contribution(Coefficients(viscosity=viscosity), stress=stress - omitted)

    def viscosity_at(self, flow: CellFlow, offset: Float[Array, "3"]) -> Scalar:
        """Return the secant viscosity at an offset from the centre, for the mean velocity."""
        x, gradient = flow.geometry.centre + offset, flow.gradient_at(offset)
        stress, rest = (self.call(x, g, flow.velocity[:, 0]) for g in (gradient, 0 * gradient))
        return self._secant(flow, stress - rest, gradient)[0]
