"""This module defines the loads on boundary faces that depend on the flow in the faces' cells."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import replace_padding
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import Extent, Gather, Scatter, Tiles, over_tiles

FLOATS_PER_NODE = 60  # a rough count of scratch space, which only sets the size of a tile


class FaceIndices(NamedTuple):
    """This sharded class holds the indices of some boundary faces in each partition's arrays."""

    faces: Int[AnyArray, " faces"]  # indices among all the boundary faces
    cells: Int[AnyArray, " faces"]
    slots: Int[AnyArray, "faces nodes"]
    nodes: Int[AnyArray, "faces nodes"]
    extent: Extent

    @property
    def tiles(self) -> Tiles:
        """Return the division of the faces into tiles, sized by the scratch space of a face."""
        return self.extent.tiles(FLOATS_PER_NODE * self.slots.shape[1])

    def tabulate(self, kernel: Callable[..., Any], by_face: Any, *others: Gather) -> "FaceTerm":
        """Build a term whose tables on each face are ``kernel(*by_face, *others)``.

        The arrays in ``by_face`` cover the whole boundary, and these faces' rows are gathered here.
        """
        inputs = *(Gather(arrays, replace_padding(self.faces)) for arrays in by_face), *others
        return FaceTerm(self, over_tiles(jax.vmap(kernel), self.tiles, *inputs))


class FaceTables(Protocol):
    """This protocol describes the tables of one term on one face.

    A term that is stiff and linear should also have ``diagonal`` and ``divided_by``, as
    ``Friction`` does. The smoother then includes it, and passes None for the cell.
    """

    def load(self, velocity: Float[Array, "nodes 3"], cell: Any) -> Float[Array, "nodes 3"]:
        """Return ∫ t·v at the face's nodes, given the DoFs there and the ``CellState``."""


class FaceTerm(NamedTuple):
    """A face term is a load on some boundary faces, with the tables that evaluate it."""

    indices: FaceIndices
    tables: Any  # ``FaceTables``, with a row for each face

    def loads(
        self, velocity: Gather, into: Scatter, cells: Any = None, state: Callable = lambda _: None
    ) -> Array:
        """Sum the loads of the faces.

        ``velocity`` gathers each face's DoFs, and ``state`` makes a ``CellState`` from one row of
        ``cells``.
        """

        def kernel(tables: FaceTables, dofs: Array, cell: Any) -> Array:
            """Return the load on one face, given its tables, its DoFs and its cell's arrays."""
            return tables.load(dofs, state(cell))

        inputs = self.tables, velocity, Gather(cells, replace_padding(self.indices.cells))
        return over_tiles(jax.vmap(kernel), self.indices.tiles, *inputs, into=into)
