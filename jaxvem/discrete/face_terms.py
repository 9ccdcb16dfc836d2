"""Loads on boundary faces that depend on the flow in the faces' own cells."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import without_padding
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import At, Extent, Into, Tiles, over_tiles
from jaxvem.element.cell import Cell, Enhancement
from jaxvem.element.forms import Convection, Material
from jaxvem.element.projections import Features
from jaxvem.element.rheology import Rheology
from jaxvem.element.scheme import Scheme

FLOATS_PER_NODE = 60  # a rough count of scratch space, which only sets the size of a tile


class FacePlaces(NamedTuple):
    """Where some boundary faces lie on each device, as split arrays."""

    faces: Int[AnyArray, " faces"]  # among the boundary's
    cells: Int[AnyArray, " faces"]
    slots: Int[AnyArray, "faces nodes"]
    nodes: Int[AnyArray, "faces nodes"]
    extent: Extent

    @property
    def tiles(self) -> Tiles:
        return self.extent.tiles(FLOATS_PER_NODE * self.slots.shape[1])

    def tabulated(self, kernel: Callable[..., Any], by_face: Any, *others: At) -> "FaceTerm":
        """Make a term from ``kernel(*by_face, *others)``, given arrays over the whole boundary."""
        inputs = *(At(arrays, without_padding(self.faces)) for arrays in by_face), *others
        return FaceTerm(self, over_tiles(jax.vmap(kernel), self.tiles, *inputs))


class CellState(NamedTuple):
    """What a face may need of its cell."""

    cell: Cell
    enhancement: Enhancement
    material: Material
    features: Features


class Physics(NamedTuple):
    """What all faces share."""

    convection: Convection
    rheology: Rheology | None
    scheme: Scheme


class FaceTables(Protocol):
    def load(
        self, velocity: Float[Array, "nodes 3"], cell: CellState, physics: Physics
    ) -> Float[Array, "nodes 3"]:
        """Return ∫ t·v at the nodes of one face, given the velocity's DoFs there."""


class FaceTerm(NamedTuple):
    places: FacePlaces
    tables: Any  # ``FaceTables``, for each face

    def loads(
        self, velocity: At, cells: CellState | None, physics: Physics | None, into: Into
    ) -> Array:
        """Sum the faces' loads. ``velocity`` gathers the DoFs of each face."""

        def kernel(tables: FaceTables, dofs: Array, cell: CellState) -> Array:
            return tables.load(dofs, cell, physics)  # type: ignore[arg-type]

        own = At(cells, without_padding(self.places.cells))
        return over_tiles(
            jax.vmap(kernel), self.places.tiles, self.tables, velocity, own, into=into
        )
