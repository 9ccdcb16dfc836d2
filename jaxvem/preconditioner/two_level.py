"""A coarse correction on the cells, then smoothing on the nodes, in single precision.

Inside, matrices are in units of the typical cell's, and lengths in units of its size.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxvem.arrays import AnyArray, Map, Vector, take_or
from jaxvem.discrete.equations import Equations
from jaxvem.element.forms import (
    Convection,
    OseenWeights,
    mean_of,
    stabilisation_scale,
)
from jaxvem.linalg import SINGLE, rounded
from jaxvem.preconditioner.coarse import CoarseProblem
from jaxvem.preconditioner.plan import Structure
from jaxvem.preconditioner.smoother import NodeSmoother
from jaxvem.solvers import multigrid
from jaxvem.space.operator import to_rows

# The smoother's viscosity grows by this share of what convection adds to the stabilisation. That
# moves its spectrum off the imaginary axis, and takes a tenth off the iterations.
ARTIFICIAL_VISCOSITY = 0.1
# A resistance acts on Π⁰ₖv, of which the smoother sees only the fit. This share of it goes into the
# smoother's stabilisation for the rest, and halves the iterations where resistance or inertia rule.
UNSEEN_RESISTANCE = 0.08


class TwoLevel:
    """For the equations of the reduced scheme."""

    def __init__(
        self,
        equations: Equations,
        coarse: CoarseProblem,
        unsmoothed: Bool[AnyArray, " cells"],
        structure: Structure,
    ) -> None:
        self.equations, self.coarse, self.structure = equations, coarse, structure
        self.operator = replace(equations.operator, tables=rounded(equations.system.tables))
        self.at_rest = self._weights(equations.scales, None)
        self.smoother = NodeSmoother(
            equations, self.operator, self.at_rest, unsmoothed, coarse.scale
        )

    def _weights(
        self, scales: Float[Array, " cells"], wind: Float[Array, "cells 3"] | None
    ) -> OseenWeights:
        """For the smoother, from the stabilisation's ``scales`` and each cell's mean velocity."""
        material = self.equations.system.material
        size, viscosity, resistance = material.size, material.viscosity, None
        added = ARTIFICIAL_VISCOSITY * (scales - self.equations.scales)
        if material.drag is not None:
            resistance = jax.vmap(mean_of)(material.drag) * size**3
            scales += UNSEEN_RESISTANCE * resistance
        weights = OseenWeights(
            viscous=jax.vmap(mean_of)(viscosity) * size + added,
            stabilisation=scales,
            resistance=resistance,
            wind=None if wind is None else wind * size[:, None] ** 2,
        )
        return rounded(jax.tree.map(lambda weight: weight / self.coarse.scale, weights))

    def _prolongation(self, scales: Float[Array, " cells"]) -> Map:
        """From a velocity in each cell to the DoFs. A node takes the mean, weighted by scale."""
        operator, tables, dof_map = self.operator, self.operator.tables, self.operator.dof_map
        constant, inside = operator.uniform_flow()
        at_slots = (constant * to_rows(dof_map, scales)[:, None])[..., None]
        inside = inside[:, : operator.scheme.n_interior]
        totals = operator.scatter(
            ((tables.weights > 0) * to_rows(dof_map, scales)[:, None])[..., None]
        )
        share = jnp.where(totals > 0, 1 / totals, 0)

        def prolong(coarse: Float[Array, "cells 3"]) -> Vector:
            velocity = take_or(coarse, dof_map.cells)
            nodes = share * operator.scatter(at_slots * to_rows(dof_map, velocity)[:, None])
            interior = (inside * velocity[:, None]).sum(axis=2)
            return operator.join(self.equations.free_nodes(nodes), interior)

        return prolong

    def at(self, x: Vector, convection: Convection, transposed: bool) -> Map:
        """An approximate inverse of the Jacobian at ``x``, or of its transpose."""
        equations, coarse, weights = self.equations, self.coarse, self.at_rest
        wind = jnp.zeros((len(equations.scales), 3))
        if equations.formulation.convective:
            wind = equations.mean_winds(x, convection)
            scales = jax.vmap(stabilisation_scale)(equations.system.material, wind)
            wind *= equations.system.material.density[:, None]
            # The transpose of convection is convection the other way, but for boundary terms.
            weights = self._weights(scales, -wind if transposed else wind)
        hierarchy = coarse.hierarchy(
            wind, weights.stabilisation, transposed, self.structure.precision
        )
        prolong = self._prolongation(weights.stabilisation)
        smooth = self.smoother.at(weights, self.structure.smoothing)
        sizes = rounded(equations.system.material.size / coarse.length)
        cell_velocities = jax.ShapeDtypeStruct((coarse.n_cells, 3), SINGLE)

        @jax.named_scope("[transfers]")
        def cycle(forces: Vector, sources: Float[Array, " cells"]) -> tuple[Vector, Array]:
            (restricted,) = jax.linear_transpose(prolong, cell_velocities)(forces)
            rhs = jnp.column_stack([self.operator.parts.sum(restricted), coarse.whole(sources)])
            cell_velocity, pressure = jnp.split(multigrid.solve(hierarchy, rhs), [3], axis=1)
            # The cells' Laplacian lacks the ν ∇div u of the strain, which only shifts the pressure.
            shift = self.at_rest.viscous / sizes**4 * sources
            pressure = take_or(pressure[:, 0], self.operator.dof_map.cells) - shift
            velocity = prolong(cell_velocity)
            if self.structure.smoothing:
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
        length = jnp.sqrt(self.operator.parts.sum((forces**2).sum() + (sources**2).sum()))
        length = jnp.where(length > 0, length, 1)
        velocity, pressure = cycle(*rounded((forces / length, sources / length)))
        pressure = pressure.astype(float) * scale / area
        return length * self.operator.join(velocity.astype(float), pressure)
