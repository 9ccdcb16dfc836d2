"""This module combines a coarse correction on the cells with smoothing on the nodes.

The cycle runs in single precision. To stay within its range, matrices are divided by the magnitude
of a typical cell's matrix, and lengths by a typical cell's size.

The *reduced scheme* has one pressure in each cell, and no divergence moments.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvem.arrays.indexing import take_or
from jaxvem.arrays.linalg import SINGLE, safe_divisor, to_precision
from jaxvem.arrays.types import Map, Vector
from jaxvem.discrete.equations import Equations
from jaxvem.element.forms import OseenWeights, stabilisation_scale
from jaxvem.preconditioner.coarse import CoarseProblem
from jaxvem.preconditioner.plan import PreconditionerPlan
from jaxvem.preconditioner.smoother import (
    CellConstants,
    NodeSmoother,
    in_single_precision,
    jacobi_blocks,
)
from jaxvem.solvers import multigrid
from jaxvem.space.tile import Tile

# The smoother's viscosity is raised by this fraction of what convection adds to the stabilisation.
# That moves its spectrum away from the imaginary axis, and saves a tenth of the iterations.
ARTIFICIAL_VISCOSITY = 0.1
# Drag acts on Π⁰ₖv, but the smoother applies it only to the fit Πv. To stand in for the difference,
# this fraction of the drag is added to the smoother's stabilisation. That halves the iterations
# where resistance or inertia dominates.
SMOOTHER_DRAG = 0.08
# This smaller fraction is used for the stiffness of a face's mean velocity, which sets the coarse
# problem's pressure stabilisation.
FACE_DRAG = 0.03


class _Transfer(NamedTuple):
    """This holds the DoFs of a unit uniform flow in each cell, which define the prolongation."""

    at_slots: Float[Array, "rows width"]  # the DoF at each slot, times the scale of its cell
    interior: Float[Array, "cells interior 3"]  # the interior moments, for each direction of flow


def _set_up_tile(
    tile: Tile, weights: OseenWeights, cells: CellConstants
) -> tuple[Float[Array, "rows width 11"], _Transfer]:
    """Return 11 values at each slot, which are to be summed at the nodes, and the transfer.

    Columns 0 to 8 are the slot's contribution to its node's Jacobi block. Column 9 is the scale of
    its cell's matrix, and column 10 its diagonal stiffness for the coarse problem.
    """
    tile, scales = in_single_precision(tile), weights.stabilisation
    drag = 0 if weights.drag is None else (SMOOTHER_DRAG - FACE_DRAG) * weights.drag
    constant, interior = tile.uniform_flow()
    slot_scales = tile.rows.spread(scales)[:, None]
    blocks = jacobi_blocks(tile, scales, cells).reshape(*constant.shape, 9)
    stiffness = tile.rows.spread(scales - drag)[:, None] * tile.tables.diagonal
    scalars = jnp.stack([slot_scales * (tile.tables.weights > 0), stiffness], axis=2)
    transfer = _Transfer(slot_scales * constant, interior[:, : tile.scheme.n_interior])
    return jnp.concatenate([blocks, scalars], axis=2), transfer


class TwoLevel:
    """This builds the two-level cycle for the equations of the reduced scheme."""

    def __init__(self, equations: Equations, plan: PreconditionerPlan) -> None:
        structure, (coarse, geometry, _, smoothing) = plan.structure, plan.replicated
        self.equations, self.operator, self.structure = equations, equations.operator, structure
        self.coarse = CoarseProblem(equations, coarse, geometry)
        self.steps = smoothing if structure.smoothing is None else structure.smoothing
        self.at_rest, unsmoothed = self._weights(None, False), plan.sharded.unsmoothed
        self.smoother = NodeSmoother(equations, self.at_rest, unsmoothed, structure.copies_table)

    def _weights(self, mass_flux: Float[Array, "cells 3"] | None, transposed: bool) -> OseenWeights:
        """Return the smoother's coefficients, given each cell's mean mass flux ρū, if any."""
        coefficients, size = self.equations.system.coefficients, self.equations.system.geometry.size
        scales = stabilisation_scale(coefficients._replace(mass_flux=mass_flux), size)
        artificial = ARTIFICIAL_VISCOSITY * (scales - self.equations.scales)
        weights = OseenWeights(coefficients.viscosity * size + artificial, scales)
        if coefficients.drag is not None:
            drag = coefficients.drag * size**3
            weights = weights._replace(stabilisation=scales + SMOOTHER_DRAG * drag, drag=drag)
        if coefficients.reaction is not None:
            reaction = coefficients.reaction * size[:, None, None] ** 3
            weights = weights._replace(reaction=reaction.mT if transposed else reaction)
        if mass_flux is not None:
            # Apart from boundary terms, the transpose of convection is convection in reverse.
            mass_flux = mass_flux * size[:, None] ** 2
            weights = weights._replace(mass_flux=-mass_flux if transposed else mass_flux)
        return to_precision(jax.tree.map(lambda weight: weight / self.coarse.scale, weights))

    def _prolongation(self, transfer: _Transfer, scale_sums: Float[Array, " nodes"]) -> Map:
        """Return the linear map from a constant velocity in each cell to the free velocity DoFs.

        A node takes the mean over its cells, weighted by the scales of their matrices.
        ``scale_sums`` is the sum of those weights at each node.
        """
        operator = self.operator

        def at_slots(tile: Tile, weights: Array, velocity: Array) -> tuple[Array, None]:
            """Return each cell's velocity times the weights at its slots, to sum at the nodes."""
            return tile.product(weights[..., None], tile.rows.spread(velocity)[:, None]), None

        def prolong(coarse: Float[Array, "cells 3"]) -> Vector:
            """Average the cells' velocities at the nodes, and set the interior moments to match."""
            velocity = take_or(coarse, operator.dof_map.cells)
            sums, _ = operator.over_tiles(at_slots, transfer.at_slots, velocity, columns=4)
            nodes = self.equations.free_nodes(sums / safe_divisor(scale_sums)[:, None])
            return operator.join(nodes, (transfer.interior * velocity[:, None]).sum(axis=2))

        return prolong

    def build_cycle(self, mass_flux: Float[Array, "cells 3"] | None, transposed: bool) -> Map:
        """Return an approximate inverse of the Oseen operator, or of its transpose.

        The map restricts a residual to the cells, solves the coarse problem by multigrid, prolongs
        the velocity and smooths it at fixed pressure. ``mass_flux`` is each cell's mean of ρu, or
        None without convection.
        """
        equations, operator, coarse = self.equations, self.operator, self.coarse
        weights = self._weights(mass_flux, transposed)
        advection = jnp.zeros((len(equations.scales), 3)) if mass_flux is None else mass_flux
        with jax.named_scope("[smoother set-up]"):
            cells, columns = self.smoother.cells, self.smoother.columns
            sums, transfer = operator.over_tiles(_set_up_tile, weights, cells, columns=columns)
        blocks, scale_sums, stiffness = sums[:, :9].reshape(-1, 3, 3), sums[:, 9], sums[:, 10]
        hierarchy = coarse.hierarchy(advection, stiffness, transposed, self.structure.precision)
        prolong = self._prolongation(transfer, scale_sums)
        smooth = self.smoother.build_iteration(weights, blocks, self.steps)
        sizes = to_precision(equations.system.geometry.size / coarse.length)
        coarse_shape = jax.ShapeDtypeStruct((coarse.n_cells, 3), SINGLE)

        @jax.named_scope("[transfers]")
        def cycle(forces: Vector, sources: Float[Array, " cells"]) -> tuple[Vector, Array]:
            """Solve the coarse problem, prolong its solution, and smooth the velocity."""
            (restricted,) = jax.linear_transpose(prolong, coarse_shape)(forces)
            rhs = jnp.column_stack([operator.partitions.sum(restricted), coarse.replicate(sources)])
            cell_velocity, pressure = jnp.split(multigrid.solve(hierarchy, rhs), [3], axis=1)
            # The coarse problem has ν Δu in place of div 2ν ε(u). The missing term ν ∇div u is a
            # gradient, so it only shifts the pressure, by ν times the source per unit volume.
            shift = self.at_rest.viscous / sizes**4 * sources
            pressure = take_or(pressure[:, 0], operator.dof_map.cells) - shift
            velocity = prolong(cell_velocity)
            if self.structure.smoothing != 0:
                velocity = smooth(forces, velocity, pressure * sizes**2)
            return velocity, pressure

        return lambda residual: self._apply_scaled(cycle, residual)

    def _apply_scaled(
        self, cycle: Callable[[Vector, Array], tuple[Vector, Array]], residual: Vector
    ) -> Vector:
        """Apply a single-precision cycle to a double-precision residual.

        The residual is made dimensionless and normalised first, and the result is scaled back.
        """
        scale, area = self.coarse.scale, self.coarse.length**2
        forces, sources = jnp.split(residual, [len(residual) - len(self.equations.scales)])
        forces, sources = forces / scale, sources / area
        norm = jnp.sqrt(self.operator.partitions.sum((forces**2).sum() + (sources**2).sum()))
        norm = jnp.where(norm > 0, norm, 1)
        velocity, pressure = cycle(*to_precision((forces / norm, sources / norm)))
        pressure = pressure.astype(float) * scale / area
        return norm * self.operator.join(velocity.astype(float), pressure)
