"""The moments ∫ v·n m of degree k and k + 1 over each cell's boundary, kept face by face.

By slot they are the largest table. But they see only each face's polynomial Π⁰ₖ(v·n), which has
fewer coefficients than the face has DoFs, and which serves the cells on both its sides. So two
small tables for each face take half the memory. They take more kernels, and so suit large meshes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxvem.arrays import NOWHERE, AnyArray, added_at, take_or
from jaxvem.space.batching import Contributions, accumulate
from jaxvem.space.layout import DofMap, FaceSides


class FaceFluxes(NamedTuple):
    """For the faces of one bucket, or for one face."""

    normal: Float[Array, "*faces 3"]
    projection: Float[Array, "*faces nodes n"]  # as in ``Face``
    traces: Float[Array, "*faces n 2*high"]  # of the monomials, for the cell on each side

    @classmethod
    def zeros(cls, faces: int, nodes: int, n: int, high: int) -> "FaceFluxes":
        return cls(*(jnp.zeros((faces, *shape)) for shape in ((3,), (nodes, n), (n, 2 * high))))

    def by_node(self) -> Float[Array, "2 nodes 3 high"]:
        """For one face, ∫ φ nⱼ m on each side."""
        moments = (self.projection @ self.traces).reshape(len(self.projection), 2, 1, -1)
        return moments.swapaxes(0, 1) * self.normal[:, None]


ByFace = tuple[FaceFluxes, ...]


def _one_side(sides: FaceSides) -> Int[Array, "faces nodes"]:
    """A slot of each node. Either side's will do, since they are copies."""
    return jnp.minimum(sides.slots[:, 0], sides.slots[:, 1])


def flux_moments(
    tables: ByFace, dof_map: DofMap, slots: Float[Array, "slots 3"]
) -> Float[Array, "cells high"]:
    """Of a velocity whose copies of each node agree."""
    moments = jnp.zeros((len(dof_map.cells), tables[0].traces.shape[2] // 2), slots.dtype)
    for faces, sides in zip(tables, dof_map.faces or (), strict=True):
        values = take_or(slots, _one_side(sides))
        normal_parts = sum(values[..., j] * faces.normal[:, j, None] for j in range(3))
        flux = jnp.einsum("fn,fna->fa", normal_parts, faces.projection)
        by_side = jnp.einsum("fa,fah->fh", flux, faces.traces).reshape(len(flux), 2, -1)
        moments = added_at(moments, sides.cells, by_side)
    return moments


def with_flux_forces(
    tables: ByFace,
    dof_map: DofMap,
    forces: Float[Array, "cells high"],
    slots: Float[Array, "slots 3"],
) -> Float[Array, "slots 3"]:
    """Plus the transpose of ``flux_moments``. Only the sum over a node's slots has a meaning."""
    for faces, sides in zip(tables, dof_map.faces or (), strict=True):
        by_side = take_or(forces, sides.cells).reshape(len(sides.cells), -1)
        flux = jnp.einsum("fah,fh->fa", faces.traces, by_side)
        normal_parts = jnp.einsum("fna,fa->fn", faces.projection, flux)
        values = normal_parts[..., None] * faces.normal[:, None]
        slots = added_at(slots, _one_side(sides), values)
    return slots


def by_component(slots: Int[AnyArray, "*slots"], width: int) -> Int[Array, "*slots 3"]:
    """The places in an array that is ordered by row, then component, then place in the row."""
    rows, places = jnp.divmod(slots[..., None], width)
    found = (3 * rows + np.arange(3, dtype=np.int32)) * width + places
    return jnp.where(slots[..., None] == NOWHERE, NOWHERE, found)


def table_by_slot(
    tables: ByFace, slots: list[Int[AnyArray, "faces 2 nodes"]], rows: int, width: int
) -> Float[Array, "rows 3*width high"]:
    """The one table that these stand for, in which each cell has its own share."""

    def kernel(item: tuple[FaceFluxes, Int[AnyArray, "2 nodes"]]) -> Contributions:
        face, slots = item
        return ((by_component(slots, width), face.by_node()),)

    high = tables[0].traces.shape[2] // 2
    totals: tuple[Array, ...] = (jnp.zeros((3 * rows * width, high)),)
    for bucket in zip(tables, slots, strict=True):
        totals = accumulate(kernel, bucket, totals, 3 * high * bucket[1][0].size)
    return totals[0].reshape(rows, 3 * width, high)
