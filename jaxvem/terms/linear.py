"""This module holds the terms that are linear in the velocity: viscosity, resistance and inertia.

A coefficient is stored for each cell as its mean, or if it varies within cells, as the matrix of
the means of its products with two basis functions.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxvem.arrays.types import Scalar
from jaxvem.element.terms import CellFlow, CellTerm, Coefficients, Contribution

# A resistance that just reaches zero may dip below it in its samples by this fraction of its mean.
RESISTANCE_MARGIN = 1e-6


class LinearTerm(CellTerm):
    """A linear term has one isotropic coefficient, which is stored in ``cells``."""

    @property
    def mean(self) -> Scalar:
        """Return the coefficient's mean over the cell, which is the first entry of its matrix."""
        return self.cells if self.cells.ndim == 0 else self.cells[0, 0]

    def times(self, values: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """Return the projection of the coefficient times these polynomials."""
        n = values.shape[-1]
        return self.cells * values if self.cells.ndim == 0 else values @ self.cells[:n, :n]

    def linearise(self, flow: CellFlow) -> Coefficients:
        """Return the term's own coefficient, which describes it without a reaction matrix."""
        return self.evaluate(flow).coefficients

    def is_positive(self, margin: Scalar | float = 0) -> Bool[Array, ""]:
        """Test whether the coefficient plus a margin is finite and positive in the cell.

        A coefficient that varies is tested only through its matrix, which must be positive
        definite. A function that changes sign inside a cell can have a positive mean there, but it
        seldom passes that test.
        """
        if self.cells.ndim == 0:
            return jnp.isfinite(self.cells) & (self.cells + margin > 0)
        matrix = lax.stop_gradient(self.cells + margin * jnp.eye(len(self.cells)))
        return jnp.isfinite(jnp.linalg.cholesky(matrix)).all()


class NewtonianStress(LinearTerm):
    """This term is the viscous stress 2ν ε(u)."""

    error = "The viscosity must be finite and positive, but is not in {}."

    def evaluate(self, flow: CellFlow) -> Contribution:
        """Return the viscous stress, which is the coefficient times the strain rate."""
        return Contribution(Coefficients(viscosity=self.mean), stress=self.times(flow.strain))

    def viscosity_at(self, flow: CellFlow, offset: Float[Array, "3"]) -> Scalar | None:
        """Return the viscosity, or None if it varies within cells: the outlets then sample it."""
        return None if self.cells.ndim else self.cells

    def is_invalid(self, flow: CellFlow) -> Bool[Array, ""]:
        return ~self.is_positive()


class Resistance(LinearTerm):
    """This term is the Brinkman drag α u of a porous medium."""

    anchors: bool = True
    error = "The resistance must be finite and zero or positive, but is not in {}."

    def evaluate(self, flow: CellFlow) -> Contribution:
        """Return the drag force, which is the resistance times the velocity."""
        return Contribution(Coefficients(resistance=self.mean), force=self.times(flow.velocity))

    def is_invalid(self, flow: CellFlow) -> Bool[Array, ""]:
        """Return whether the resistance is negative or not finite in this cell.

        Unlike a viscosity it may be zero, so a cell whose mean is zero gets a margin of 1.
        """
        return ~self.is_positive(RESISTANCE_MARGIN * self.mean + (self.mean == 0))


class Inertia(LinearTerm):
    """This term is the implicit part β u of ρ ∂u/∂t. The earlier time levels give a load."""

    anchors: bool = True
    dissipates = False

    def evaluate(self, flow: CellFlow) -> Contribution:
        """Return the inertial force, which is the coefficient times the velocity."""
        return Contribution(Coefficients(inertia=self.mean), force=self.times(flow.velocity))
