"""This module defines the interface of terms of low rank, which couple distant cells."""

from dataclasses import dataclass
from typing import Any, ClassVar, dataclass_transform

from jaxtyping import Array, Float

from jaxvem.arrays.types import Map, Scalar, Vector
from jaxvem.space.operator import Nodes, Operator
from jaxvem.tracing.pytrees import register_fields

ByFace = Float[Array, " boundary_faces"]


@dataclass_transform(frozen_default=True)
@dataclass(frozen=True, eq=False)
class GlobalTerm:
    """A global term is linear and dense. Every subclass is a pytree of sharded arrays.

    The preconditioner is built without it, so it supplies its own corrections. Each method other
    than ``add_residual`` does nothing by default. An argument ``marks`` is a ``BoundaryMarks``.
    """

    assembly_error: ClassVar[str]  # why ``assemble`` cannot take the term, and what to do instead
    needs_double: ClassVar[bool] = False  # whether Krylov directions must be in double precision

    def __init_subclass__(cls) -> None:
        register_fields()(dataclass(frozen=True, eq=False)(cls))

    def add_residual(
        self, nodes: Nodes, moments: Array, x: Vector, operator: Operator
    ) -> tuple[Nodes, Array]:
        """Add the term at the unknowns ``x`` to the residual at the nodes and interior moments."""
        raise NotImplementedError

    def constrain(self, x: Vector, operator: Operator) -> Vector:
        """Return the unknowns without any part that serves as a Lagrange multiplier."""
        return x

    def local_resistance(self) -> Scalar | None:
        """Return a uniform resistance that can stand in for the term in the preconditioner."""
        return None

    def correct(self, inverse: Map, operator: Operator) -> Map:
        """Turn an approximate inverse of the Jacobian without the term into one with it."""
        return inverse

    def rescale(self, weighted: Vector, weights: Vector, operator: Operator, power: int) -> Vector:
        """Adapt a weighted residual to the term's stiffness. A ``power`` of -1 undoes that of 1.

        ``weighted`` is the residual times ``weights``, the row weights of its norm.
        """
        return weighted

    def in_series(self, conductances: ByFace, marks: Any, unit: Scalar) -> ByFace:
        """Combine the boundary faces' hydraulic conductances in series with the term's own.

        The conductances are in multiples of ``unit``.
        """
        return conductances

    def pressure_level(self, nodes: Nodes, operator: Operator) -> Float[Array, " cells"] | float:
        """Return the constant that a change of velocity adds to the pressure, in each cell."""
        return 0.0

    def face_pressures(self, x: Vector, marks: Any, operator: Operator) -> ByFace | float:
        """Return the pressure that the term exerts on each boundary face."""
        return 0.0

    def state_variables(self, nodes: Nodes, operator: Operator) -> dict[str, Scalar]:
        """Return the term's own variables that have a time derivative, by name."""
        return {}
