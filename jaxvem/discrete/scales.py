"""The sizes of the equations for a fluid at rest, by which they are weighted and completed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import NOWHERE, sum_by_label, take_or
from jaxvem.arrays.linalg import nonzero
from jaxvem.element.forms import Material, stabilisation_scale
from jaxvem.space.operator import Operator
from jaxvem.space.tile import Tile


class Scales(NamedTuple):
    """Split arrays."""

    typical: Float[Array, "1"]  # the geometric mean of ``cell_scales`` over the whole mesh
    nodes: Float[Array, " nodes"]  # the mean diagonal of each node's block; zero for padding
    # For each cell of a closed connected component, the inverse of that component's volume.
    piece_shares: Float[Array, " cells"]
    # Its mean viscosity, which gives the equation for its mean pressure the units of a flux.
    piece_viscosity: Float[Array, " cells"]


def cell_scales(material: Material) -> Float[Array, " cells"]:
    """Return the size of each cell's viscous matrix."""
    return jax.vmap(lambda one: stabilisation_scale(one, None))(jax.lax.stop_gradient(material))


def scales_of(
    operator: Operator, material: Material, pieces: Int[Array, " cells"], n_pieces: int
) -> Scales:
    """``pieces`` gives the closed component of each cell, or NOWHERE."""
    parts, real, scales = operator.parts, operator.dof_map.cells != NOWHERE, cell_scales(material)

    def diagonal(tile: Tile, scales: Array) -> tuple[Array, None]:
        return tile.rows.spread(scales)[:, None] * tile.tables.diagonal, None

    logarithms, count = parts.sum(
        (real * jnp.stack([jnp.log(scales), jnp.ones_like(scales)])).sum(axis=1)
    )
    terms = jnp.stack([material.size**3, scales * material.size**2], axis=1)
    volumes, viscosities = take_or(parts.sum(sum_by_label(terms, pieces, n_pieces)), pieces).T
    return Scales(
        typical=jnp.exp(logarithms / count)[None],
        nodes=jax.lax.stop_gradient(operator.over_tiles(diagonal, scales, columns=9)[0]),
        piece_shares=(volumes > 0) / nonzero(volumes),
        piece_viscosity=jax.lax.stop_gradient(nonzero(viscosities) / nonzero(volumes)),
    )
