"""A coarse correction on the cells, then smoothing on the nodes, in single precision.

Inside, matrices are in units of the typical cell's, and lengths in units of its size.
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

# The smoother's viscosity grows by this share of what convection adds to the stabilisation. That
# moves its spectrum off the imaginary axis, and takes a tenth off the iterations.
ARTIFICIAL_VISCOSITY = 0.1
# A resistance acts on Π⁰ₖv, of which the smoother sees only the fit. This share of it goes into the
# smoother's stabilisation for the rest, and halves the iterations where resistance or inertia rule.
UNSEEN_RESISTANCE = 0.08
# The mean velocity of a face, which sets the coarse problem's pressure coupling, feels less of it.
FACE_DRAG = 0.03


class _Transfer(NamedTuple):
    """The DoFs of a uniform flow in each cell."""

    at_slots: Float[Array, "rows width"]  # times the cell's scale
    inside: Float[Array, "cells interior 3"]


def _on_tile(tile: Tile, weights: OseenWeights, cells: CellConstants) -> tuple[Array, _Transfer]:
    """Return, side by side at each slot, its Jacobi block, its cell's scale and its stiffness."""
    tile, scales = in_single_precision(tile), weights.stabilisation
    stiffness = (
        scales if weights.drag is None else scales - (UNSEEN_RESISTANCE - FACE_DRAG) * weights.drag
    )
    (constant, inside), own, tables = (
        tile.uniform_flow(),
        tile.rows.spread(scales)[:, None],
        tile.tables,
    )
    blocks = jacobi_blocks(tile, scales, cells).reshape(*constant.shape, 9)
    others = jnp.stack(
        [own * (tables.weights > 0), tile.rows.spread(stiffness)[:, None] * tables.diagonal], axis=2
    )
    transfer = _Transfer(own * constant, inside[:, : tile.scheme.n_interior])
    return jnp.concatenate([blocks, others], axis=2), transfer


class TwoLevel:
    """For the equations of the reduced scheme."""

    def __init__(self, equations: Equations, plan: PreconditionerPlan) -> None:
        structure, (coarse, measures, _, smoothing) = plan.structure, plan.replicated
        self.equations, self.operator, self.structure = equations, equations.operator, structure
        self.coarse = CoarseProblem(equations, coarse, measures)
        self.steps = smoothing if structure.smoothing is None else structure.smoothing
        self.at_rest, unsmoothed = self._weights(None, False), plan.sharded.unsmoothed
        self.smoother = NodeSmoother(equations, self.at_rest, unsmoothed, structure.copies_table)

    def _weights(self, mass_flux: Float[Array, "cells 3"] | None, transposed: bool) -> OseenWeights:
        """Return the smoother's coefficients for this mean mass flux in each cell."""
        coefficients, size = self.equations.system.coefficients, self.equations.system.geometry.size
        scales = stabilisation_scale(coefficients._replace(mass_flux=mass_flux), size)
        added = ARTIFICIAL_VISCOSITY * (scales - self.equations.scales)
        weights = OseenWeights(coefficients.viscosity * size + added, scales)
        if coefficients.drag is not None:
            drag = coefficients.drag * size**3
            weights = weights._replace(stabilisation=scales + UNSEEN_RESISTANCE * drag, drag=drag)
        if coefficients.reaction is not None:
            reaction = coefficients.reaction * size[:, None, None] ** 3
            weights = weights._replace(reaction=reaction.mT if transposed else reaction)
        if mass_flux is not None:
            # The transpose of convection is convection the other way, but for boundary terms.
            mass_flux = mass_flux * size[:, None] ** 2
            weights = weights._replace(mass_flux=-mass_flux if transposed else mass_flux)
        return to_precision(jax.tree.map(lambda weight: weight / self.coarse.scale, weights))

    def _prolongation(self, transfer: _Transfer, totals: Float[Array, " nodes"]) -> Map:
        """Map a velocity in each cell to the DoFs. A node takes the mean, weighted by scale."""
        operator = self.operator

        def at_slots(tile: Tile, weights: Array, velocity: Array) -> tuple[Array, None]:
            return tile.product(weights[..., None], tile.rows.spread(velocity)[:, None]), None

        def prolong(coarse: Float[Array, "cells 3"]) -> Vector:
            velocity = take_or(coarse, operator.dof_map.cells)
            nodes, _ = operator.over_tiles(at_slots, transfer.at_slots, velocity, columns=4)
            interior = (transfer.inside * velocity[:, None]).sum(axis=2)
            return operator.join(
                self.equations.free_nodes(nodes / safe_divisor(totals)[:, None]), interior
            )

        return prolong

    def at(self, mass_flux: Float[Array, "cells 3"] | None, transposed: bool) -> Map:
        """Approximate the inverse of the Oseen operator with this flux, or of its transpose."""
        equations, coarse, weights = (
            self.equations,
            self.coarse,
            self._weights(mass_flux, transposed),
        )
        wind = jnp.zeros((len(equations.scales), 3)) if mass_flux is None else mass_flux
        with jax.named_scope("[smoother set-up]"):
            inputs = weights, self.smoother.cells
            sums, transfer = self.operator.over_tiles(
                _on_tile, *inputs, columns=self.smoother.columns
            )
        hierarchy = coarse.hierarchy(wind, sums[:, 10], transposed, self.structure.precision)
        prolong = self._prolongation(transfer, sums[:, 9])
        smooth = self.smoother.at(weights, sums[:, :9].reshape(-1, 3, 3), self.steps)
        sizes = to_precision(equations.system.geometry.size / coarse.length)
        cell_velocities = jax.ShapeDtypeStruct((coarse.n_cells, 3), SINGLE)

        @jax.named_scope("[transfers]")
        def cycle(forces: Vector, sources: Float[Array, " cells"]) -> tuple[Vector, Array]:
            (restricted,) = jax.linear_transpose(prolong, cell_velocities)(forces)
            rhs = jnp.column_stack(
                [self.operator.partitions.sum(restricted), coarse.whole(sources)]
            )
            cell_velocity, pressure = jnp.split(multigrid.solve(hierarchy, rhs), [3], axis=1)
            # The cells' Laplacian lacks the ν ∇div u of the strain, which only shifts the pressure.
            shift = self.at_rest.viscous / sizes**4 * sources
            pressure = take_or(pressure[:, 0], self.operator.dof_map.cells) - shift
            velocity = prolong(cell_velocity)
            if self.structure.smoothing != 0:
                velocity = smooth(forces, velocity, pressure * sizes**2)
            return velocity, pressure

        return lambda residual: self._in_single_precision(cycle, residual)

    def _in_single_precision(
        self, cycle: Callable[[Vector, Array], tuple[Vector, Array]], residual: Vector
    ) -> Vector:
        """Apply a cycle to a residual that is brought to the inner units, and to unit length."""
        scale, area = self.coarse.scale, self.coarse.length**2
        forces, sources = jnp.split(residual, [len(residual) - len(self.equations.scales)])
        forces, sources = forces / scale, sources / area
        length = jnp.sqrt(self.operator.partitions.sum((forces**2).sum() + (sources**2).sum()))
        length = jnp.where(length > 0, length, 1)
        velocity, pressure = cycle(*to_precision((forces / length, sources / length)))
        pressure = pressure.astype(float) * scale / area
        return length * self.operator.join(velocity.astype(float), pressure)
