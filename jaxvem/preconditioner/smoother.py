"""This module smooths the velocity node by node, in single precision.

The smoother's operator is ``cell_oseen``: the momentum equations, with each cell's mean velocity as
the advecting velocity. A block Jacobi iteration on it is accelerated by conjugate residuals. That
method is optimal where viscosity dominates, stays stable where convection does, and needs no bound
on the spectrum. The smoother works well only on cells that are nearly isotropic.

Below, ``OseenWeights`` are a cell's constant coefficients in that operator. Its *scale* is the
factor of its stabilisation, 2ν h in a Stokes flow on a cell of size h. ``Tables.blocks`` holds the
approximate 3 × 3 diagonal blocks of its matrix, divided by that scale.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxvem.arrays.indexing import materialise, scatter_add
from jaxvem.arrays.linalg import (
    SINGLE,
    inverse_3x3,
    matvec_3x3,
    mean_diagonal,
    safe_divisor,
    to_precision,
)
from jaxvem.arrays.types import AnyArray, Vector
from jaxvem.compilation.tiles import Gather, Scatter, over_tiles
from jaxvem.discrete.equations import Equations
from jaxvem.element.forms import OseenWeights, cell_oseen
from jaxvem.solvers.krylov import Segment, conjugate_residuals
from jaxvem.space.tile import Slots, Tile

# An unweighted fit couples a cell's nodes of small weight sᵢ to those of large weight. This
# fraction of a typical weight is then added to every node's diagonal, to limit the eigenvalue that
# the coupling causes.
DIAGONAL_SHIFT = 0.3
# A cell's largest eigenvalue only weights it against its neighbours, so a few steps of the power
# method suffice. A time step takes too few iterations to repay even those, and so uses fewer.
POWER_STEPS, UNSTEADY_POWER_STEPS = 7, 3


def _noise(shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Return fixed pseudo-random numbers in [-1, 1).

    They come from an integer hash, which is far cheaper to compile than ``jax.random``.
    """
    bits = jnp.arange(np.prod(shape), dtype=np.uint32) * np.uint32(2654435761)
    bits = (bits ^ (bits >> 15)) * np.uint32(2246822519)
    # The top 24 bits are as many as single precision holds exactly.
    return ((bits >> 8).astype(SINGLE) / 2**23 - 1).reshape(shape)


class _PowerIteration(NamedTuple):
    """This holds the current estimates of each cell's dominant eigenvector and eigenvalue."""

    slots: Slots
    interior: Float[Array, "cells m"]
    eigenvalues: Float[Array, " cells"]


class CellConstants(NamedTuple):
    """This holds the smoother's data on each cell that do not depend on the advecting velocity."""

    fit_in_basis: Float[Array, "cells n lower_or_n"]  # the fit's basis in the orthonormal basis
    shift: Float[Array, " cells"] | None  # what is added to the diagonal at each of its nodes
    # This is the largest eigenvalue of D⁻¹A, for the cell's matrix A and its block diagonal D.
    eigenvalues: Float[Array, " cells"]


def in_single_precision(tile: Tile) -> Tile:
    """Return the tile with its tables rounded to single precision."""
    return replace(tile, tables=to_precision(tile.tables))


def _slot_blocks(
    tile: Tile, shift: Float[Array, " cells"] | None
) -> Float[Array, "rows width 3 3"]:
    """Return each slot's unscaled diagonal block, plus its cell's shift times the identity."""
    if shift is None:
        return tile.tables.blocks
    at_slots = (tile.tables.weights > 0) * tile.rows.spread(shift)[:, None]
    return tile.tables.blocks + at_slots[..., None, None] * np.eye(3, dtype=SINGLE)


def jacobi_blocks(
    tile: Tile, scales: Array, cells: CellConstants
) -> Float[Array, "rows width 3 3"]:
    """Return each slot's contribution to its node's Jacobi block, given each cell's scale.

    A cell's blocks are weighted by its own largest eigenvalue. So a badly shaped cell is damped
    more strongly, without slowing the smoothing of the others.
    """
    factors = tile.rows.spread(scales * cells.eigenvalues)
    return _slot_blocks(tile, cells.shift) * factors[:, None, None, None]


def _apply_oseen(
    tile: Tile, fit_in_basis: Array, weights: OseenWeights, slots: Slots, interior: Array
) -> tuple[Slots, Float[Array, "cells m"]]:
    """Apply each cell's Oseen operator, and return the forces at its slots and interior moments.

    ``slots`` and ``interior`` hold the velocity's DoFs. ``fit_in_basis`` is that of
    ``CellConstants``.
    """
    features = tile.features(slots, interior, high=False)
    forces = tile.map_cells(cell_oseen, tile.tables.cell, fit_in_basis, weights, features)
    moments = forces.interior[:, : interior.shape[1]]
    return tile.expand(forces, weights.stabilisation, slots), moments


@jax.named_scope("[smoother set-up]")
def _cell_constants(tile: Tile, weights: OseenWeights, steps: int) -> CellConstants:
    """Compute the constants of a tile's cells, with this many steps of the power method."""
    tables, rows, scheme, shift = tile.tables, tile.rows, tile.scheme, None
    # Convection needs the basis only up to degree k - 1, but drag and reaction need degree k.
    n_basis = scheme.n_basis(-1 if weights.drag is None and weights.reaction is None else 0)
    fit_moments, basis = tables.enhancement.fit_moments, tables.enhancement.coefficients
    fit_in_basis = jnp.matmul(fit_moments, basis[:, :n_basis].mT, precision=lax.Precision.HIGHEST)
    if not scheme.weighted_fit:  # The typical weight is the square of the mean of √sᵢ.
        counts = rows.sum_by_cell((tables.weights > 0).astype(SINGLE).sum(axis=1))
        mean_root = rows.sum_by_cell(jnp.sqrt(tables.weights).sum(axis=1)) / safe_divisor(counts)
        shift = DIAGONAL_SHIFT * mean_root**2
    inverse = inverse_3x3(_slot_blocks(tile, shift))
    diagonal = tables.interior_diagonal[:, : scheme.n_interior]
    # The diagonal D is unscaled, so divide each cell's operator A by its scale too.
    weights = jax.tree.map(lambda weight: (weight.T / weights.stabilisation).T, weights)

    def power_step(_: Int[Array, ""], last: _PowerIteration) -> _PowerIteration:
        """Multiply by D⁻¹A, and normalise. The norm √(xᵀ D x) tends to the eigenvalue."""
        forces, moments = _apply_oseen(tile, fit_in_basis, weights, last.slots, last.interior)
        slots, interior = matvec_3x3(inverse, forces), moments / diagonal
        nodal = rows.sum_by_cell((slots * forces).sum(axis=(1, 2)))
        norm = safe_divisor(jnp.sqrt(nodal + (interior * moments).sum(axis=1)))
        slots *= rows.spread(1 / norm)[:, None, None]
        return _PowerIteration(slots, interior / norm[:, None], eigenvalues=norm)

    # The initial eigenvalues are never read, so any array of their shape and type will do.
    start = _PowerIteration(_noise((*tables.weights.shape, 3)), _noise(diagonal.shape), tables.size)
    eigenvalues = lax.fori_loop(0, steps, power_step, start).eigenvalues
    return CellConstants(fit_in_basis, shift, eigenvalues)


class NodeSmoother:
    """This holds the part of the smoother that does not depend on the advecting velocity."""

    def __init__(
        self,
        equations: Equations,
        at_rest: OseenWeights,
        unsmoothed: Bool[AnyArray, " cells"] | None,
        copies_table: bool,
    ) -> None:
        """Compute each cell's constants, and find the unknowns that are to be smoothed.

        Args:
            equations: The equations of the reduced scheme on one partition.
            at_rest: The coefficients without convection, divided by a typical cell's scale.
            unsmoothed: Flags the cells that are left to the patches, if there are any.
            copies_table: Whether to store a single-precision copy of the table ``low``, which each
                step reads. The copy saves time, costs memory and changes no result.
        """
        self.equations, self.operator, system = equations, equations.operator, equations.system
        self.columns = system.tables.low.shape[2]
        # Only the face terms that supply a diagonal, as wall friction does, enter the smoother.
        self.face_terms = [
            term._replace(tables=to_precision(term.tables.divided_by(equations.typical_scale)))
            for term in system.face_terms
            if hasattr(term.tables, "diagonal")
        ]
        steps = POWER_STEPS if system.coefficients.inertia is None else UNSTEADY_POWER_STEPS

        def set_up_tile(tile: Tile, weights: OseenWeights, flags: Array | None) -> tuple:
            """Return 1 at the slots of flagged cells, and then the constants and the copy."""
            flagged_slots = None
            if flags is not None:
                cell_mask = tile.tables.weights > 0
                flagged_slots = (cell_mask * tile.rows.spread(flags)[:, None]).astype(SINGLE)
            tile = in_single_precision(tile)
            copy = tile.tables.low if copies_table else None
            return flagged_slots, (_cell_constants(tile, weights, steps), copy)

        unsmoothed_counts, (self.cells, low) = self.operator.over_tiles(
            set_up_tile, at_rest, unsmoothed, columns=self.columns
        )
        if copies_table:
            self.operator = replace(self.operator, tables=system.tables._replace(low=low))
        self.smoothed_nodes, self.smoothed_cells = system.free, equations.cell_mask
        if unsmoothed is not None:  # Every node of such a cell is left to the patches too.
            self.smoothed_nodes &= unsmoothed_counts == 0
            self.smoothed_cells &= ~unsmoothed[:, None]

    @jax.named_scope("[smoother set-up]")
    def _inverse_diagonal(
        self, weights: OseenWeights, blocks: Float[Array, "nodes 3 3"]
    ) -> tuple[Array, Array]:
        """Return the inverse of the block diagonal, at the nodes and at the interior moments.

        It includes the face terms, and is zero at the unknowns that are not smoothed.

        ``blocks`` is the sum of ``jacobi_blocks`` at each node. An interior moment's diagonal entry
        is likewise multiplied by its cell's scale and largest eigenvalue.
        """
        operator, system = self.operator, self.equations.system
        for term in self.face_terms:
            zeros = jnp.zeros(operator.n_local_nodes, SINGLE)
            extra = scatter_add(zeros, term.indices.nodes, term.tables.diagonal)
            blocks += operator.to_owners(extra)[:, None, None] * np.eye(3, dtype=SINGLE)
        inputs = blocks, system.symmetry, self.smoothed_nodes
        inverse = over_tiles(_invert_blocks, operator.node_tiles, *inputs)
        diagonal = to_precision(system.tables.interior_diagonal[:, : operator.scheme.n_interior])
        factors = weights.stabilisation * self.cells.eigenvalues
        return inverse, jnp.where(self.smoothed_cells, 1 / (factors[:, None] * diagonal), 0)

    def _apply_operator(
        self, weights: OseenWeights, velocity: list[Array], with_pressure: Array
    ) -> tuple[Array, Array]:
        """Apply the Oseen operator and the face terms to a velocity's nodes and interior moments.

        If ``with_pressure`` is true, the force of the fixed pressure in ``weights`` is included.
        """
        operator, (nodes, interior) = self.operator, velocity
        assert weights.pressure is not None
        forces, moments = operator.over_tiles(
            lambda tile, *inputs: _apply_oseen(in_single_precision(tile), *inputs),
            self.cells.fit_in_basis,
            weights._replace(pressure=with_pressure * weights.pressure),
            operator.at_slots(nodes),
            interior,
            columns=self.columns,
        )
        for term in self.face_terms:
            on_faces = Gather(operator.with_ghosts(nodes), term.indices.nodes)
            into = Scatter(operator.n_local_nodes, term.indices.nodes)
            forces -= operator.to_owners(term.loads(on_faces, into))
        return forces, moments

    def build_iteration(
        self,
        weights: OseenWeights,
        blocks: Float[Array, "nodes 3 3"],
        steps: Int[AnyArray, ""] | int,
    ) -> Callable[[Vector, Vector, Array], Vector]:
        """Return a function that takes ``steps`` smoothing steps on the momentum equations.

        It maps their right-hand side, a velocity and each cell's fixed pressure times h² to a
        better velocity. ``blocks`` is the sum of ``jacobi_blocks`` at each node.
        """
        operator, relaxations = self.operator, self._inverse_diagonal(weights, blocks)

        @jax.named_scope("[smoother]")
        def smooth(forces: Vector, velocity: Vector, pressure: Float[Array, " cells"]) -> Vector:
            """Improve the velocity for these forces, with the pressure held fixed."""
            product = partial(self._apply_operator, weights._replace(pressure=pressure))
            # The nodes form one segment of the unknowns, and the interior moments another.
            arrays = operator.split(forces), operator.split(velocity), relaxations
            segments = [*map(Segment, *arrays, (operator.node_tiles, None))]
            solution = conjugate_residuals(product, segments, steps, operator.partitions.sum)
            return operator.join(*solution)

        return smooth


def _invert_blocks(
    blocks: Float[Array, "nodes 3 3"],
    constrained: Float[Array, "nodes 3 3"] | None,
    smoothed: Bool[Array, " nodes"],
) -> Float[Array, "nodes 3 3"]:
    """Invert the block of each ``smoothed`` node, and return zero at the others.

    ``constrained`` projects onto the directions that slip walls constrain, which are left out.
    """
    # Normalising keeps the determinant in range, whatever the contrast between cells.
    size = safe_divisor(mean_diagonal(blocks))[:, None, None]
    blocks /= size
    inverse = inverse_3x3(blocks) if constrained is None else _invert_free(blocks, constrained)
    return materialise(jnp.where(smoothed[:, None, None], inverse / size, 0))


def _invert_free(
    blocks: Float[Array, "nodes 3 3"], constrained: Float[Array, "nodes 3 3"]
) -> Float[Array, "nodes 3 3"]:
    """Invert each symmetric block B within the directions that the projector C leaves free.

    The result is P (P B P + b C)⁻¹ P, where P = I - C. Any b > 0 would make the matrix nonsingular,
    and b = B₀₀ keeps it well scaled.
    """
    constrained = to_precision(constrained)
    free = jnp.eye(3, dtype=SINGLE) - constrained

    def project(matrix: Array) -> Array:
        """Restrict a symmetric matrix M to the free directions."""
        # This gives P M P by matrix-vector products, since a symmetric matrix's rows are columns.
        return matvec_3x3(free[:, None], materialise(matvec_3x3(matrix[:, None], free)))

    regular = materialise(project(blocks) + blocks[:, :1, :1] * constrained)
    return project(materialise(inverse_3x3(regular)))
