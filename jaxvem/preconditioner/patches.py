"""This module solves exactly for the velocity and pressure on patches of cells, colour by colour.

This is a multiplicative Schwarz method, or a Vanka smoother with large patches. Each patch's matrix
is the true Jacobian, with convection and the boundary conditions, except that the cells in no patch
add only their diagonal blocks.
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

# A sweep maps an approximate solution and the right-hand side to a better solution.
Sweep = Callable[[Vector, Vector], Vector]


class _Colour(NamedTuple):
    """This holds the patches of one colour, which are solved at once, or those of every colour."""

    unknowns: Exchange
    tree: tuple[Level, ...]
    factors: tuple[Factors, ...]


class PatchSolver:
    """This factorises the patches and solves on them, for the equations of the reduced scheme.

    It evaluates the Jacobian only on the cells that lie in a patch or touch one.
    """

    def __init__(self, equations: Equations, indices: PatchIndices, precision: type) -> None:
        self.equations, self.indices, self.precision = equations, indices, precision
        self._round = partial(to_precision, precision=precision)
        self.patch_equations = equations.of_subset(indices.subset)
        self.partitions = equations.partitions
        # With W = diag(weights), the matrix W J W has entries of order one, whatever the units.
        self.weights = equations.weights()

    def _to_cells(
        self, subset: Subset, nodes: Array, interior: Array, pressure: Array
    ) -> CellValues:
        """Give each cell of the subset its own copy of its unknowns."""
        operator = self.equations.operator
        slots = replace(operator, dof_map=subset_dof_map(operator.dof_map, subset)).gather(nodes)
        return CellValues(slots, take_or(jnp.hstack([interior, pressure]), subset.cells))

    def _cell_jacobian(
        self, subset: Subset, x: Vector, stage: Stage
    ) -> Callable[[CellValues], CellValues]:
        """Return the product with each cell's Jacobian at ``x``, in the factors' precision."""
        equations = self.equations.of_subset(subset)
        at = self._to_cells(subset, *self.equations.fields(x))
        system, at, stage = self._round((equations.system, at, jax.tree.map(jnp.asarray, stage)))
        # Users' functions were traced in double precision, so the arrays that they close over must
        # not be rounded.
        shared = equations.system.cell_terms.shared
        system = system._replace(cell_terms=system.cell_terms._replace(shared=shared))
        jacobian = replace(equations, system=system).cell_jacobian(at, stage)
        return lambda values: jacobian(self._round(values))

    def _outside_stiffness(self, x: Vector, stage: Stage) -> Float[Array, "rows width 3 3"]:
        """Return the diagonal blocks that the cells in no patch add at the patches' slots.

        Each node's block is divided equally among its slots, so that assembly counts it once.
        """
        operator, inside = self.equations.operator, self.patch_equations.operator
        outside = self.indices.subset.cell_indices == NOWHERE
        # The scales include convection, or else a patch would overshoot in a fast stream.
        sizes = self.equations.system.geometry.size
        scales = stabilisation_scale(self.equations.linearise(x, stage), sizes)

        def scale_blocks(tile: Tile, scales: Float[Array, " cells"]) -> tuple[Array, None]:
            """Multiply each slot's 3 × 3 block by the scale of its cell."""
            blocks = tile.tables.blocks.reshape(*tile.tables.weights.shape, 9)
            return tile.rows.spread(scales)[:, None, None] * blocks, None

        totals, _ = operator.over_tiles(scale_blocks, outside * scales, columns=9)
        slot_counts = inside.scatter((inside.tables.weights > 0).astype(float)[..., None])
        at_slots = inside.gather(totals / jnp.maximum(slot_counts, 1))
        return at_slots.reshape(*at_slots.shape[:2], 3, 3)

    @jax.named_scope("[factorisation]")
    def factorise(self, x: Vector, stage: Stage) -> tuple[Factors, ...]:
        """Factorise this partition's patches of the Jacobian at ``x``, one after another.

        The result has an entry for each level of the tree, with leading axes for colour and patch.
        """
        indices, matrices = self.indices, self._element_matrices(x, stage)
        batch_shape = indices.blocks.leaves.shape[:2]

        def factorise_patch(patch: tuple[Exchange, tuple[Level, ...], Blocks]) -> tuple:
            """Fetch one patch's element matrices, and factorise their sum."""
            exchange, tree, blocks = patch
            return multifrontal.factorise(tree, blocks, fetch(exchange, self.partitions, matrices))

        flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), (indices.tree, indices.blocks))
        factors = lax.map(factorise_patch, (indices.matrices, *flat))
        return jax.tree.map(lambda a: a.reshape(*batch_shape, *a.shape[1:]), factors)

    @jax.named_scope("[element matrices]")
    def _element_matrices(self, x: Vector, stage: Stage) -> Float[Array, "rows block_rows local"]:
        """Return the element matrices of W J W, cut into one block for each row of slots.

        A block has the equations at its row's slots, followed by those of its cell's interior
        moments and pressure. It has a column for each unknown of its cell.
        """
        operator, subset = self.patch_equations.operator, self.indices.subset
        jacobian = self._cell_jacobian(subset, x, stage)
        outside = self._outside_stiffness(x, stage)
        weights = self._to_cells(subset, *self.equations.operator.split(self.weights))
        project = self._slip_projection()

        def column(unit: CellValues) -> CellValues:
            """Apply each cell's matrix W J W to a unit vector, which gives one column."""
            free = project(unit.slots)
            image = jacobian(CellValues(weights.slots * free, weights.inner * unit.inner))
            forces = image.slots + matvec_3x3(outside, weights.slots * free)
            # A direction that a slip wall constrains gets a row of the identity matrix.
            slots = project(weights.slots * forces) + unit.slots - free
            inner = weights.inner * image.inner
            return CellValues(slots.astype(self.precision), inner.astype(self.precision))

        n_inner, width = weights.inner.shape[1], weights.slots.shape[1]
        max_cell_rows = (self.indices.blocks.columns.shape[-1] - n_inner) // (3 * width)
        slots, inner = element_matrices(column, operator.dof_map, n_inner, max_cell_rows)
        # Move the axis over the columns from first to last.
        slots = slots.reshape(*slots.shape[:2], -1).transpose(1, 2, 0)
        inner = operator.as_tile.rows.spread(inner.transpose(1, 2, 0))
        return jnp.concatenate([slots, inner], axis=1)

    def _slip_projection(self) -> Callable[[Array], Array]:
        """Return the map that removes from each slot the components that slip walls constrain."""
        if (projectors := self.equations.system.symmetry) is None:
            return lambda slots: slots
        at_slots = self.patch_equations.operator.gather(projectors.reshape(-1, 9))
        return lambda slots: slots - matvec_3x3(at_slots.reshape(*slots.shape[-3:], 3), slots)

    def _jacobian(self, x: Vector, stage: Stage, transposed: bool) -> Map:
        """Return the product with the Jacobian at ``x``, or its transpose, near the patches.

        Only the cells that lie in a patch or touch one contribute. That is enough to make the
        product exact at the patches' unknowns.
        """
        equations, subset = self.equations, self.indices.surroundings
        cell_jacobian = self._cell_jacobian(subset, x, stage)

        def to_cells(vector: Vector) -> CellValues:
            """Copy a vector's free DoFs to the cells of the subset."""
            nodes, *inner = equations.operator.split(vector)
            return self._to_cells(subset, *self._round((equations.free_nodes(nodes), *inner)))

        def jacobian(direction: Vector) -> Vector:
            """Copy a vector to the cells, apply their Jacobians, and sum the results back."""
            return jax.linear_transpose(to_cells, x)(cell_jacobian(to_cells(direction)))[0]

        return (lambda v: jax.linear_transpose(jacobian, x)(v)[0]) if transposed else jacobian

    def _colours(self, factors: tuple[Factors, ...]) -> _Colour:
        """Return the patches of every colour, with a leading axis over the colours."""
        return _Colour(self.indices.unknowns, self.indices.tree, factors)

    def build_sweep(
        self, factors: tuple[Factors, ...], x: Vector, stage: Stage, transposed: bool
    ) -> Sweep:
        """Return a sweep that, for each colour in turn, updates the residual and solves for it.

        The residual uses the Jacobian at ``x``, even if the factors come from an earlier point.
        """
        jacobian = self._jacobian(x, stage, transposed)

        def sweep(solution: Vector, rhs: Vector) -> Vector:
            """Improve the solution by one multiplicative Schwarz sweep over the colours."""

            def relax(solution: Vector, colour: _Colour) -> tuple[Vector, None]:
                """Correct the solution on the patches of one colour, for its current residual."""
                return solution + self._solve(colour, rhs - jacobian(solution), transposed), None

            return lax.scan(relax, solution, self._colours(factors))[0]

        return sweep

    def solve_single_patch(
        self, factors: tuple[Factors, ...], rhs: Vector, transposed: bool
    ) -> Vector:
        """Solve with the factors of a patch that holds every cell, which needs no sweep."""
        return self._solve(jax.tree.map(lambda a: a[0], self._colours(factors)), rhs, transposed)

    @jax.named_scope("[patch solves]")
    def _solve(self, colour: _Colour, residual: Vector, transposed: bool) -> Vector:
        """Return the sum of the corrections W Rᵀ A⁻¹ R W r over the patches of one colour.

        R restricts a vector to a patch, and A is the patch's scaled matrix, or its transpose.
        """

        def restrict(vector: Vector) -> Float[Array, "patches unknowns"]:
            """Apply R W: weight a vector, and gather each patch's unknowns from it."""
            return fetch(colour.unknowns, self.partitions, self.weights * vector)

        solve = jax.vmap(partial(multifrontal.solve, transposed=transposed))
        solutions = solve(colour.tree, colour.factors, restrict(residual))
        return jax.linear_transpose(restrict, residual)(solutions)[0]
