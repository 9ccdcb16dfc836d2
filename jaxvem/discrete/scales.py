"""This module measures the magnitude of the equations for a fluid at rest.

These scales weight the residual, and size the equations that fix the constrained unknowns and the
mean pressure.

A connected component of the mesh is *closed* if it has no open boundary, such as an outlet.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxvem.arrays.indexing import NOWHERE, sum_by_label, take_or
from jaxvem.arrays.linalg import safe_divisor
from jaxvem.element.forms import stabilisation_scale
from jaxvem.element.terms import Coefficients
from jaxvem.space.operator import Operator
from jaxvem.space.tile import Tile


class Scales(NamedTuple):
    """This class holds the magnitudes of the equations, as sharded arrays."""

    typical: Float[Array, "1"]  # the geometric mean of ``cell_scales`` over the whole mesh
    nodes: Float[Array, " nodes"]  # the mean diagonal of each node's block; zero for padding
    # This is the inverse volume of each cell's connected component if that is closed, or else zero.
    inverse_volumes: Float[Array, " cells"]
    # The component's mean viscosity gives the equation for its mean pressure the units of a flux.
    component_viscosity: Float[Array, " cells"]


def cell_scales(
    coefficients: Coefficients, sizes: Float[Array, " cells"]
) -> Float[Array, " cells"]:
    """Return the size of each cell's matrix without convection. It has no derivative."""
    return jax.lax.stop_gradient(stabilisation_scale(coefficients._replace(mass_flux=None), sizes))


def compute_scales(
    operator: Operator,
    coefficients: Coefficients,
    sizes: Float[Array, " cells"],
    components: Int[Array, " cells"],
    count: int,
) -> Scales:
    """Compute the scales on one partition.

    ``components`` gives the closed connected component of each cell, or NOWHERE, and ``count`` is
    the padded number of components.
    """
    partitions, valid = operator.partitions, operator.dof_map.cells != NOWHERE
    scales = cell_scales(coefficients, sizes)

    def diagonal(tile: Tile, scales: Array) -> tuple[Array, None]:
        """Return each slot's diagonal entry times its cell's scale, to be summed at the nodes."""
        return tile.rows.spread(scales)[:, None] * tile.tables.diagonal, None

    logarithms, n_cells = partitions.sum(jnp.stack([valid * jnp.log(scales), valid]).sum(axis=1))
    # A Stokes cell's scale is 2ν h, so these sum to a component's volume and its ∫ 2ν.
    terms = jnp.stack([sizes**3, scales * sizes**2], axis=1)
    totals = partitions.sum(sum_by_label(terms, components, count))
    volumes, viscosities = take_or(totals, components).T
    mean_viscosities = safe_divisor(viscosities) / safe_divisor(volumes)
    return Scales(
        typical=jnp.exp(logarithms / n_cells)[None],
        nodes=jax.lax.stop_gradient(operator.over_tiles(diagonal, scales, columns=9)[0]),
        inverse_volumes=(volumes > 0) / safe_divisor(volumes),
        component_viscosity=jax.lax.stop_gradient(mean_viscosities),
    )
