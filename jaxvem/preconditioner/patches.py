"""Exact solves for the velocity and the pressure on patches of cells, one colour after another.

This is a multiplicative Schwarz method, or a Vanka smoother with large patches. Each patch's matrix
is the true Jacobian, with convection and the boundary conditions, except that cells in no patch add
only their diagonal.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxvem.arrays.indexing import NOWHERE, take_or
from jaxvem.arrays.linalg import matvec_3x3, to_precision
from jaxvem.arrays.types import Map, Vector
from jaxvem.discrete.equations import Equations
from jaxvem.element.forms import stabilisation_scale
from jaxvem.preconditioner.patch_plan import PatchIndices
from jaxvem.solvers import multifrontal
from jaxvem.solvers.dissection import Level
from jaxvem.solvers.jacobian import Stage
from jaxvem.solvers.multifrontal import Blocks, Factors
from jaxvem.space.exchange import Exchange, fetch
from jaxvem.space.probing import CellValues, element_matrices
from jaxvem.space.subset import Subset, subset_dof_map
from jaxvem.space.tile import Tile

Sweep = Callable[[Vector, Vector], Vector]  # improves a solution, given the right-hand side


class _Colour(NamedTuple):
    """The patches that are solved at once."""

    unknowns: Exchange
    tree: tuple[Level, ...]
    factors: tuple[Factors, ...]


class PatchSolver:
    """For the equations of the reduced scheme. Only the cells of the patches are worked on."""

    def __init__(self, equations: Equations, indices: PatchIndices, precision: type) -> None:
        self.equations, self.indices, self.precision = equations, indices, precision
        self._rounded = partial(to_precision, precision=precision)
        self.patch_equations = equations.of_subset(indices.subset)
        self.partitions = equations.partitions
        # Scaled by these, the matrices have entries of order one, whatever the units.
        self.weights = equations.weights()

    def _to_cells(self, subset: Subset, nodes: Array, interior: Array, own: Array) -> CellValues:
        operator = self.equations.operator
        slots = replace(operator, dof_map=subset_dof_map(operator.dof_map, subset)).gather(nodes)
        return CellValues(slots, take_or(jnp.hstack([interior, own]), subset.cells))

    def _cell_jacobian(
        self, subset: Subset, x: Vector, stage: Stage
    ) -> Callable[[CellValues], CellValues]:
        """It works in the precision of the factors."""
        equations = self.equations.of_subset(subset)
        at = self._to_cells(subset, *self.equations.fields(x))
        system, at, stage = self._rounded((equations.system, at, jax.tree.map(jnp.asarray, stage)))
        # Users' functions are traced in double precision, so what they close over stays in it.
        shared = equations.system.cell_terms.shared
        system = system._replace(cell_terms=system.cell_terms._replace(shared=shared))
        jacobian = replace(equations, system=system).cell_jacobian(at, stage)
        return lambda values: jacobian(self._rounded(values))

    def _outside_stiffness(self, x: Vector, stage: Stage) -> Float[Array, "rows width 3 3"]:
        """The diagonal blocks of the cells in no patch, shared among a node's patch cells."""
        whole, inside = self.equations.operator, self.patch_equations.operator
        outside = self.indices.subset.cell_indices == NOWHERE
        # The scales include convection, or else a patch would overshoot in a fast stream.
        sizes = self.equations.system.geometry.size
        scales = stabilisation_scale(self.equations.linearise(x, stage), sizes)

        def blocks(tile: Tile, scales: Float[Array, " cells"]) -> tuple[Array, None]:
            own = tile.tables.blocks.reshape(*tile.tables.weights.shape, 9)
            return tile.rows.spread(scales)[:, None, None] * own, None

        totals, _ = whole.over_tiles(blocks, outside * scales, columns=9)
        sharing = inside.scatter((inside.tables.weights > 0).astype(float)[..., None])
        shares = inside.gather(totals / jnp.maximum(sharing, 1))
        return shares.reshape(*shares.shape[:2], 3, 3)

    @jax.named_scope("[factorisation]")
    def factorise(self, x: Vector, stage: Stage) -> tuple[Factors, ...]:
        """The factors of the Jacobian at ``x``, by colour and patch."""
        indices, matrices = self.indices, self._matrices(x, stage)
        seats = indices.blocks.leaves.shape[:2]

        def of_one_patch(
            patch: tuple[Exchange, tuple[tuple[Level, ...], Blocks]],
        ) -> tuple[Factors, ...]:
            exchange, (tree, blocks) = patch
            values = fetch(exchange, self.partitions, matrices)
            return multifrontal.factorise(tree, blocks, values)

        flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), (indices.tree, indices.blocks))
        factors = lax.map(of_one_patch, (indices.matrices, flat))
        return jax.tree.map(lambda a: a.reshape(*seats, *a.shape[1:]), factors)

    @jax.named_scope("[element matrices]")
    def _matrices(self, x: Vector, stage: Stage) -> Float[Array, "rows 3*width+own local"]:
        """The scaled element matrices, as a block for each row of slots."""
        operator, subset = self.patch_equations.operator, self.indices.subset
        jacobian, outside = (
            self._cell_jacobian(subset, x, stage),
            self._outside_stiffness(x, stage),
        )
        weights = self._to_cells(subset, *self.equations.operator.split(self.weights))
        along_symmetry_walls = self._along_symmetry_walls()

        def scaled(unit: CellValues) -> CellValues:
            kept = along_symmetry_walls(unit.slots)
            image = jacobian(CellValues(weights.slots * kept, weights.inner * unit.inner))
            forces = image.slots + matvec_3x3(outside, weights.slots * kept)
            # A direction that a symmetry wall holds gets a trivial equation.
            slots = along_symmetry_walls(weights.slots * forces) + unit.slots - kept
            own = weights.inner * image.inner
            return CellValues(slots.astype(self.precision), own.astype(self.precision))

        n_own, width = weights.inner.shape[1], weights.slots.shape[1]
        max_cell_rows = (self.indices.blocks.columns.shape[-1] - n_own) // (3 * width)
        slots, own = element_matrices(scaled, operator.dof_map, n_own, max_cell_rows)
        slots, own = slots.reshape(*slots.shape[:2], -1).transpose(1, 2, 0), own.transpose(1, 2, 0)
        return jnp.concatenate([slots, operator.as_tile.rows.spread(own)], axis=1)

    def _along_symmetry_walls(self) -> Callable[[Array], Array]:
        if (held := self.equations.system.symmetry) is None:
            return lambda slots: slots
        at_slots = self.patch_equations.operator.gather(held.reshape(-1, 9))
        return lambda slots: slots - matvec_3x3(at_slots.reshape(*slots.shape[-3:], 3), slots)

    def _jacobian(self, x: Vector, stage: Stage, transposed: bool) -> Map:
        """The Jacobian of the patches' surroundings alone, which is the true one in the patches."""
        equations, subset = self.equations, self.indices.surroundings
        cell_jacobian = self._cell_jacobian(subset, x, stage)

        def to_cells(vector: Vector) -> CellValues:
            nodes, interior, pressure = equations.operator.split(vector)
            return self._to_cells(
                subset, *self._rounded((equations.free_nodes(nodes), interior, pressure))
            )

        def jacobian(direction: Vector) -> Vector:
            return jax.linear_transpose(to_cells, x)(cell_jacobian(to_cells(direction)))[0]

        return (lambda v: jax.linear_transpose(jacobian, x)(v)[0]) if transposed else jacobian

    def _colours(self, factors: tuple[Factors, ...]) -> _Colour:
        return _Colour(self.indices.unknowns, self.indices.tree, factors)

    def sweep(
        self,
        factors: tuple[Factors, ...],
        x: Vector,
        stage: Stage,
        transposed: bool,
    ) -> Sweep:
        jacobian = self._jacobian(x, stage, transposed)

        def sweep(solution: Vector, rhs: Vector) -> Vector:
            def relax(solution: Vector, colour: _Colour) -> tuple[Vector, None]:
                return solution + self._solve(colour, rhs - jacobian(solution), transposed), None

            return lax.scan(relax, solution, self._colours(factors))[0]

        return sweep

    def solve_whole(self, factors: tuple[Factors, ...], rhs: Vector, transposed: bool) -> Vector:
        """A sweep from zero, where one patch is all there is."""
        return self._solve(jax.tree.map(lambda a: a[0], self._colours(factors)), rhs, transposed)

    @jax.named_scope("[patch solves]")
    def _solve(self, colour: _Colour, residual: Vector, transposed: bool) -> Vector:
        def to_patches(vector: Vector) -> Float[Array, "patches unknowns"]:
            return fetch(colour.unknowns, self.partitions, self.weights * vector)

        solve = jax.vmap(partial(multifrontal.solve, transposed=transposed))
        solutions = solve(colour.tree, colour.factors, to_patches(residual))
        return jax.linear_transpose(to_patches, residual)(solutions)[0]
