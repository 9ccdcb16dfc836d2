"""This module holds what the terms that users give as a function of one point have in common.

The function is sampled at (k + 1)³ Gauss points of the box that has the cell's inertia tensor, and
a polynomial is fitted to the samples. So a function that is linear in the flow, with constant
coefficients, is integrated exactly.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxvem.element.terms import CellFlow, CellTerm, FlowScales
from jaxvem.physics.fields import TracedField, as_pytree, trace
from jaxvem.terms.box_rule import box_rule

# A function never receives a flow that is exactly at rest, where the derivative of |u| is NaN.
# These perturbations are added, times TINY. None of their components or invariants is zero.
TINY = 1e-30
VELOCITY_PERTURBATION = np.array([0.8, 0.5, 0.3])
GRADIENT_PERTURBATION = np.array([[0.3, 0.9, 0.2], [0.4, 0.5, 0.7], [0.6, 0.1, -0.8]])
# A derivative at rest counts as singular if it changes by more than this fraction when the
# perturbations grow by this factor, as that of a power law does.
SINGULAR_CHANGE, PERTURBATION_GROWTH = 1e-3, 1e6


class PointState(NamedTuple):
    """This is the flow at one point, which a user's function receives as ``at``."""

    x: Float[Array, "3"]
    u: Float[Array, "3"]
    grad_u: Float[Array, "3 3"]  # entry [i, j] is ∂uᵢ/∂xⱼ


class PointwiseData(NamedTuple):
    """This class holds the arrays of a ``PointwiseTerm``, for one cell or for all."""

    indicator: Any  # 1 inside the term's region, and 0 outside it
    rest_coefficient: Any = None  # the tangent drag matrix or viscosity at rest
    starting_drag: Any = None  # a force's isotropic drag, which continuation takes away again


def as_function(function: object, name: str) -> Callable[[PointState], Any]:
    """Check that a user's function is callable, and wrap it so that it can pass through ``jit``.

    A plain function is put in a ``Partial``, which has no leaves. A callable that is a pytree
    already is returned as it is. Nothing is called or traced here: ``trace_pointwise`` does that
    later, and only then do the function's numbers become leaves. ``name`` is the term's, for the
    error message.
    """
    if not callable(function):
        raise TypeError(
            f"A {name} needs a function of at, such as lambda at: -at.u, not {function!r}. A force "
            "that does not depend on the flow is the flow's force=."
        )
    return as_pytree(function, name, None)


class TracedFunction(NamedTuple):
    """This class holds a user's traced function, and says how it depends on the flow."""

    traced: TracedField  # a function of x, ∇u and u, in that order
    is_affine: bool  # whether it is affine in ∇u and u
    reads_velocity: bool


def trace_pointwise(function: Callable, name: str, shape: tuple[int, ...]) -> TracedFunction:
    """Trace a user's function, and find from its program how it depends on the flow."""
    name, shapes = f"A {name}'s function", ((3,), (3, 3), (3,))
    traced, found = trace(lambda x, grad_u, u: function(PointState(x, u, grad_u)), name, *shapes)
    if found != shape:
        raise ValueError(f"{name} must return an array of shape {shape}, not {found}.")

    def derivatives(*arguments: Array) -> Array:
        """Return the derivatives with respect to ∇u and u, which are constant if it is affine."""
        return jnp.concatenate([d.ravel() for d in jax.jacfwd(traced, (1, 2))(*arguments)])

    # In both programs, the arguments from index 1 are ∇u and u, and that at index 2 is u.
    is_affine = not trace(derivatives, name, *shapes)[0].reads_arguments(1)
    return TracedFunction(traced, is_affine, traced.reads_arguments(2))


class PointwiseTerm(CellTerm):
    """This term samples a traced function, ``shared``. Its ``cells`` are ``PointwiseData``."""

    def call(self, x: Array, gradient: Array, velocity: Array, perturbation: float = TINY) -> Array:
        """Call the function at one point, in double precision. It is zero outside the region.

        ``perturbation`` is the size of the shift that keeps the flow off rest. See ``TINY``.
        """
        gradient = gradient.astype(float) + perturbation * GRADIENT_PERTURBATION
        velocity = velocity.astype(float) + perturbation * VELOCITY_PERTURBATION
        values = self.shared(x.astype(float), gradient, velocity)
        return jnp.where(self.cells.indicator > 0, values, 0)

    def project(
        self, flow: CellFlow, degree: int, perturbation: float = TINY
    ) -> Float[Array, "... n"]:
        """Return the polynomial of this degree that fits the function's samples in the cell."""
        tables, lower = flow.tables, flow.gradient.shape[2]
        points, monomials, _ = box_rule(flow.degree + 1, flow.degree)
        basis = monomials @ tables.coefficients.T
        x = flow.geometry.centre + flow.geometry.size * points @ tables.unwhitening.T
        samples = flow.gradient @ basis[:, :lower].T, flow.velocity @ basis.T
        values = jax.vmap(partial(self.call, perturbation=perturbation), -1, -1)(x.T, *samples)
        least_squares = box_rule(flow.degree + 1, degree).least_squares
        n = len(least_squares)
        # The fit is in monomials, and their moments convert it to the cell's orthonormal basis.
        return values @ least_squares.T @ tables.product_moments[:n, :n]

    def tangent_coefficient(self, flow: CellFlow, perturbation: float = TINY) -> Array:
        """Return the coefficient of the linear term that best matches this one near a flow."""
        raise NotImplementedError

    def precompute(self, rest: CellFlow, scales: FlowScales) -> CellTerm:
        """Store the tangent coefficient of the fluid at rest, or zero if it is singular there.

        The continuation starts from the linear term with this coefficient.
        """
        near, far = (
            self.tangent_coefficient(rest, size) for size in (TINY, PERTURBATION_GROWTH * TINY)
        )
        is_regular = abs(near - far).max() <= SINGULAR_CHANGE * abs(near).max()
        return self.with_cells(self.cells._replace(rest_coefficient=jnp.where(is_regular, near, 0)))

    def is_invalid(self, flow: CellFlow) -> Bool[Array, ""]:
        """Return whether the function or its derivative is not finite in this cell."""
        mean = self.project(flow, degree=0)
        return ~jnp.isfinite(mean.sum() + self.tangent_coefficient(flow).sum())


def at_rest(flow: CellFlow) -> CellFlow:
    """Return the same cell with its fluid at rest."""
    return flow._replace(
        velocity=jnp.zeros_like(flow.velocity), gradient=jnp.zeros_like(flow.gradient)
    )
