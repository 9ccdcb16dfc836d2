"""This module defines the base class of the terms that users add to a flow."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxvem.arrays.types import AnyArray
from jaxvem.element.terms import CellTerm
from jaxvem.mesh.mesh import Mesh
from jaxvem.physics.fields import Field, show_field


class TermContext(NamedTuple):
    """This class holds what a term may need to know about the flow that it is part of."""

    mesh: Mesh
    density: Float[AnyArray, ""]
    convective: bool  # whether the flow has the convective term

    def indicator(self, region: str | None) -> Float[np.ndarray, " cells"]:
        """Return 1 for each cell of a region and 0 for the others. None means the whole mesh."""
        if region is None:
            return np.ones(self.mesh.n_cells)
        return np.bincount(self.mesh.cells_named(region), minlength=self.mesh.n_cells).astype(float)


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    """This is the base class of a flow's ``terms``. CONTRIBUTING.md shows how to write one."""

    def discretise(self, context: TermContext) -> CellTerm:
        """Return the term as the cells evaluate it.

        Args:
            context: The mesh, the density, and whether the flow has convection.

        Returns:
            The ``CellTerm``, with its ``cells`` in the mesh's order.
        """
        raise NotImplementedError

    def force_at_rest(
        self, context: TermContext
    ) -> tuple[Field, Float[np.ndarray, " cells"] | None] | None:
        """Return the force that the term exerts on the fluid at rest.

        It is added to the flow's ``force``, so that its gradient part drives no flow.

        Args:
            context: The mesh, the density, and whether the flow has convection.

        Returns:
            None if there is no such force. Otherwise the force, and a factor for it in each cell,
            which is None for 1 everywhere.
        """
        return None

    def ill_conditioned_cells(self, context: TermContext) -> Bool[np.ndarray, " cells"]:
        """Flag the cells where the force may be skew, or leave some direction almost free.

        Under ``jit`` or ``vmap``, the solver prepares a factorisation on these cells, and uses it
        if the term proves strong. By default they are all the cells of the term's ``region``.

        Args:
            context: The mesh, the density, and whether the flow has convection.

        Returns:
            A flag for each cell, which must allow for any value of a traced number.
        """
        return context.indicator(getattr(self, "region", None)) > 0

    def __repr__(self) -> str:
        """Show the term as a call of its constructor, without the arguments that are None."""

        def show(value: object) -> str:
            """Describe one argument: a region's name in quotes, or a field in brief."""
            return repr(value) if isinstance(value, str) else show_field(value)

        arguments = (show(value) for value in vars(self).values() if value is not None)
        return f"{type(self).__name__}({', '.join(arguments)})"
