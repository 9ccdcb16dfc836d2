"""This module defines the base class of the terms that users add to a flow."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.types import AnyArray
from jaxvem.element.terms import CellTerm
from jaxvem.mesh.mesh import Mesh
from jaxvem.physics.fields import Field, show_field


class TermContext(NamedTuple):
    """What a term may need to know about the problem that it joins."""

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
    """A term that can be listed in a flow's ``terms``. CONTRIBUTING.md shows how to write one."""

    def discretise(self, context: TermContext) -> CellTerm:
        """Return the term as the cells evaluate it, with its ``cells`` in the mesh's order."""
        raise NotImplementedError

    def force_at_rest(
        self, context: TermContext
    ) -> tuple[Field, Float[np.ndarray, " cells"] | None] | None:
        """Return the force that the term exerts at rest, and its factor in each cell, if any.

        That force joins the flow's own, so that its gradient part drives no flow.
        """
        return None

    def __repr__(self) -> str:
        def show(value: object) -> str:
            return repr(value) if isinstance(value, str) else show_field(value)

        arguments = (show(value) for value in vars(self).values() if value is not None)
        return f"{type(self).__name__}({', '.join(arguments)})"
