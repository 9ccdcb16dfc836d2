"""This module defines the interface between one cell and the terms of the momentum equation.

The equation is the sum of its terms. Each term receives the flow in a cell as polynomials, and
returns polynomials: a force g, a stress σ or a mass flux m. With the pressure p, their sums give

    g + (m·∇)u - div σ + ∇p = f.

Polynomials are arrays of coefficients in the cell's orthonormal basis, whose first function is 1.
So a polynomial's first coefficient is its mean, and the mean of a product is a dot product.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.types import Scalar
from jaxvem.element.cell import Enhancement
from jaxvem.polynomials.monomials import exponents
from jaxvem.tracing.pytrees import register_fields

Summable = TypeVar("Summable", "Coefficients", "Contribution")


class Continuation(NamedTuple):
    """This class selects the equations of a continuation stage, and their linearisation."""

    parameter: Scalar | float = 1.0  # 0 gives a linear problem, and 1 gives the true one
    newton_fraction: Scalar | float = 1.0  # 0 gives Picard's linearisation, and 1 gives Newton's

    def lag(self, values: Array) -> Array:
        """Return the same values, with their derivative scaled by ``newton_fraction``."""
        fixed = jax.lax.stop_gradient(values)
        return fixed + self.newton_fraction * (values - fixed)


class FlowScales(NamedTuple):
    """This class holds the magnitudes that are known before a solve. They have no derivative."""

    # A small drag coefficient, ν / L² for the mean viscosity ν and the mesh's size L. It keeps a
    # problem without walls from being singular.
    weak_drag: Scalar
    speed: Scalar  # the greatest prescribed speed through the boundary, which may be zero


class CellGeometry(NamedTuple):
    """This class holds the size and the centre of one cell, or of each cell."""

    size: Float[Array, "*cells"]  # h, the cube root of the volume
    centre: Float[Array, "*cells 3"]


class CellFlow(NamedTuple):
    """This class holds the flow in one cell, as a term receives it."""

    velocity: Float[Array, "3 n"]  # Π⁰ₖu
    gradient: Float[Array, "3 3 lower"]  # Π⁰ₖ₋₁∇u, where entry [i, j] is ∂ⱼuᵢ
    geometry: CellGeometry
    tables: Enhancement
    continuation: Continuation
    degree: int

    @property
    def strain(self) -> Float[Array, "3 3 lower"]:
        """Return twice the rate of strain, ∇u + ∇uᵀ."""
        return self.gradient + self.gradient.swapaxes(0, 1)

    def gradient_at(self, offset: Float[Array, "3"]) -> Float[Array, "3 3"]:
        """Evaluate the velocity gradient at this offset from the cell's centre."""
        lower, local = self.gradient.shape[2], self.tables.whitening @ offset / self.geometry.size
        monomials = jnp.prod(local ** exponents(self.degree - 1), axis=1).astype(local.dtype)
        return self.gradient @ (self.tables.coefficients[:lower, :lower] @ monomials)


class Coefficients(NamedTuple):
    """These are the constant coefficients of an Oseen problem that approximates some terms.

    In one cell, that problem is (m·∇)u - div(2ν ε(u)) + (α + β + R) u. The stabilisation grows with
    all the coefficients except R, and the preconditioner is built from them. None stands for zero.
    """

    viscosity: Any = None  # ν
    resistance: Any = None  # α, the magnitude of a force that is proportional to the velocity
    inertia: Any = None  # β, the density times the leading coefficient of a time step's formula
    mass_flux: Any = None  # m, the density times the advecting velocity
    reaction: Any = None  # R, the 3 × 3 matrix by which that force differs from α u

    @property
    def drag(self) -> Any:
        """Return the sum α + β, or None if there is neither."""
        return _sum((self.resistance, self.inertia))


class Contribution(NamedTuple):
    """This is what some terms add to a cell's left-hand side, per volume. None means zero."""

    coefficients: Coefficients = Coefficients()
    force: Any = None  # Π⁰ₖg, of shape (3, n). A drag has the sign of the velocity.
    stress: Any = None  # Π⁰ₖ₋₁σ, of shape (3, 3, lower)
    mass_flux: Any = None  # Π⁰ₖm, of shape (3, n)
    mass_flux_gradient: Any = None  # Π⁰ₖ₋₁∇m, of shape (3, 3, lower), for the stabilisation


@dataclass(frozen=True, eq=False)
class CellTerm:
    """A term of the momentum equation, written for one cell. Every subclass is a pytree.

    A subclass implements ``evaluate``. JAX then supplies the Jacobian and the derivatives with
    respect to the term's arrays, and ``linearise`` informs the preconditioner.

    Attributes:
        cells: A pytree of arrays with one row for each cell. The methods see one cell's row.
        shared: A pytree of arrays that all cells share.
        is_linear: Whether the term is linear in the velocity.
        anchors: Whether it resists rigid motions wherever its ``drag`` coefficient is positive.
    """

    cells: Any = None
    shared: Any = None
    is_linear: bool = True
    anchors: bool = False

    dissipates: ClassVar[bool] = True  # whether its work counts towards the dissipation
    # The error for a cell that ``is_invalid`` flags. The braces receive the cell and its position.
    error: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        """Make each subclass a frozen dataclass and a pytree, with its two flags static."""
        register_fields(static=("is_linear", "anchors"))(dataclass(frozen=True, eq=False)(cls))

    @property
    def coefficients_vary(self) -> bool:
        """Return whether any coefficient except the mass flux changes between Newton steps."""
        return not self.is_linear

    def evaluate(self, flow: CellFlow) -> Contribution:
        """Return the term's contribution for this flow."""
        raise NotImplementedError

    def linearise(self, flow: CellFlow) -> Coefficients:
        """Return the coefficients that the preconditioner should use near this flow.

        By default they are those of ``evaluate``, with a reaction matrix that is the derivative of
        the mean force with respect to a uniform velocity, less ``drag`` × I. That part is
        subtracted because the scalar coefficients already account for it.

        The result at rest also decides anchoring: a term that sets ``anchors`` resists rigid
        motions in the cells where this ``drag`` is positive.
        """

        def mean_force(shift: Float[Array, "3"]) -> Array | None:
            """Return the cell's mean force after adding the uniform velocity ``shift``."""
            force = self.evaluate(flow._replace(velocity=flow.velocity.at[:, 0].add(shift))).force
            return None if force is None else force[:, 0]

        coefficients = self.evaluate(flow).coefficients
        if (jacobian := jax.jacfwd(mean_force)(jnp.zeros(3, flow.velocity.dtype))) is None:
            return coefficients
        isotropic = 0 if coefficients.drag is None else coefficients.drag
        return coefficients._replace(reaction=jacobian - isotropic * jnp.eye(3))

    def precompute(self, rest: CellFlow, scales: FlowScales) -> "CellTerm":
        """Return the term, with any part of ``cells`` that must be computed from the cell's tables.

        It runs once, when the flow is discretised, and ``rest`` is the cell with its fluid at rest.
        The ``scales`` may shape the term at continuation parameter 0, but not the true problem.
        """
        return self

    def viscosity_at(self, flow: CellFlow, offset: Float[Array, "3"]) -> Scalar | None:
        """Return the term's viscosity at an offset from the centre, for an outflow condition."""
        return self.evaluate(flow).coefficients.viscosity

    def mesh_velocity(self, flow: CellFlow, offsets: Float[Array, "points 3"]) -> Array | float:
        """Return the velocity that the term gives the mesh, at these offsets from the centre."""
        return 0.0

    def is_invalid(self, flow: CellFlow) -> Bool[Array, ""]:
        """Return whether the term's data are unusable in this cell, given the fluid at rest.

        Only a term that sets ``error`` needs to implement this.
        """
        raise NotImplementedError

    def with_cells(self, cells: Any) -> Self:
        """Return a copy of the term with other per-cell arrays."""
        return replace(self, cells=cells)


class CellTerms(NamedTuple):
    """This class separates some terms' per-cell arrays from the rest, for ``vmap`` over cells."""

    cells: tuple[Any, ...]  # each term's ``cells``
    # The terms without those arrays. Each shared array has a first axis of length 1 per partition.
    shared: tuple[CellTerm, ...]

    @classmethod
    def of(cls, terms: Iterable[CellTerm]) -> "CellTerms":
        """Separate each term's ``cells`` from the rest of it."""
        terms = tuple(terms)
        shared = tuple(term.with_cells(None) for term in terms)
        return cls(tuple(term.cells for term in terms), jax.tree.map(_with_first_axis, shared))

    def combine(self) -> tuple[CellTerm, ...]:
        """Return the terms with all their arrays. This is the inverse of ``of``."""
        shared = jax.tree.map(lambda array: array[0], self.shared)
        return tuple(map(CellTerm.with_cells, shared, self.cells))


def _with_first_axis(array: Array) -> Array:
    """Add the leading axis of length 1 that ``CellTerms.shared`` has on each partition."""
    return jnp.asarray(array)[None]


def _sum(values: Iterable[Any]) -> Any:
    """Add up the values that are not None, or return None if there are none."""
    present = [value for value in values if value is not None]
    return reduce(add, present) if present else None


def total(summands: Iterable[Summable], dtype: Any) -> Summable:
    """Add up contributions or coefficients field by field, in this precision."""
    summands = jax.tree.map(lambda array: jnp.asarray(array, dtype), list(summands))
    return jax.tree.map(lambda *each: _sum(each), *summands, is_leaf=lambda leaf: leaf is None)
