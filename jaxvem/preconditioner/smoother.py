"""Smoothing of the velocity, node by node, on round cells. It runs in single precision.

The smoother's operator is ``cell_oseen``: the momentum equations with each cell's mean velocity
as the wind. Conjugate residuals accelerate a block Jacobi iteration on it. They are optimal where
viscosity rules, stay stable where convection does, and need no bound on the spectrum.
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

# An unweighted fit couples a cell's soft nodes to its stiff ones. This share of a typical weight is
# then added to every node's diagonal, to keep the eigenvalue of that coupling down.
DIAGONAL_FLOOR = 0.3
# A cell's largest eigenvalue only weighs it against its neighbours, so a rough value serves.
# A time step takes too few iterations to repay many steps.
POWER_STEPS, POWER_STEPS_IN_TIME = 7, 3


def _noise(shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Fixed numbers in [-1, 1) from an integer hash, far cheaper to compile than ``jax.random``."""
    bits = jnp.arange(np.prod(shape), dtype=np.uint32) * np.uint32(2654435761)
    bits = (bits ^ (bits >> 15)) * np.uint32(2246822519)
    return ((bits >> 8).astype(SINGLE) / 2**23 - 1).reshape(shape)


class _PowerIteration(NamedTuple):
    slots: Slots
    interior: Float[Array, "cells m"]
    eigenvalues: Float[Array, " cells"]


class CellConstants(NamedTuple):
    """What the smoother keeps of each cell, for any flow."""

    fit_in_basis: Float[Array, "cells n lower_or_n"]
    floor: Float[Array, " cells"] | None  # added to the diagonal of its nodes
    eigenvalues: Float[Array, " cells"]  # its largest, over its diagonal


def in_single_precision(tile: Tile) -> Tile:
    """Round a tile's tables as they are read."""
    return replace(tile, tables=to_precision(tile.tables))


def _slot_blocks(
    tile: Tile, floor: Float[Array, " cells"] | None
) -> Float[Array, "rows width 3 3"]:
    if floor is None:
        return tile.tables.blocks
    floors = (tile.tables.weights > 0) * tile.rows.spread(floor)[:, None]
    return tile.tables.blocks + floors[..., None, None] * np.eye(3, dtype=SINGLE)


def jacobi_blocks(
    tile: Tile, scales: Array, cells: CellConstants
) -> Float[Array, "rows width 3 3"]:
    """Return each slot's share of its node's block, given the scale of each cell's matrix."""
    factors = tile.rows.spread(scales * cells.eigenvalues)
    return _slot_blocks(tile, cells.floor) * factors[:, None, None, None]


def _oseen(
    tile: Tile, fit_in_basis: Array, weights: OseenWeights, slots: Slots, interior: Array
) -> tuple[Slots, Float[Array, "cells m"]]:
    features = tile.features(slots, interior, high=False)
    forces = tile.map_cells(cell_oseen, tile.tables.cell, fit_in_basis, weights, features)
    return tile.expand(forces, weights.stabilisation, slots), forces.interior[
        :, : interior.shape[1]
    ]


@jax.named_scope("[smoother set-up]")
def _cell_constants(tile: Tile, weights: OseenWeights, steps: int) -> CellConstants:
    """Find each cell's largest eigenvalue by the power method. A bad cell then slows no other."""
    (tables, rows), scheme, floor = (tile.tables, tile.rows), tile.scheme, None
    used = tables.enhancement.coefficients[
        :, : scheme.n_basis(-(weights.drag is None and weights.reaction is None))
    ]
    fit_in_basis = jnp.matmul(
        tables.enhancement.fit_moments, used.mT, precision=lax.Precision.HIGHEST
    )
    if not scheme.weighted_fit:
        counts = rows.sum_by_cell((tables.weights > 0).astype(SINGLE).sum(axis=1))
        floor = (
            DIAGONAL_FLOOR
            * (rows.sum_by_cell(jnp.sqrt(tables.weights).sum(axis=1)) / safe_divisor(counts)) ** 2
        )
    inverse, diagonal = (
        inverse_3x3(_slot_blocks(tile, floor)),
        tables.interior_diagonal[:, : scheme.n_interior],
    )
    weights = jax.tree.map(lambda weight: (weight.T / weights.stabilisation).T, weights)

    def power_step(_: Int[Array, ""], last: _PowerIteration) -> _PowerIteration:
        forces, moments = _oseen(tile, fit_in_basis, weights, last.slots, last.interior)
        slots, interior = matvec_3x3(inverse, forces), moments / diagonal
        square = rows.sum_by_cell((slots * forces).sum(axis=(1, 2))) + (interior * moments).sum(
            axis=1
        )
        length = safe_divisor(jnp.sqrt(square))
        slots *= rows.spread(1 / length)[:, None, None]
        return _PowerIteration(slots, interior / length[:, None], eigenvalues=length)

    start = _PowerIteration(_noise((*tables.weights.shape, 3)), _noise(diagonal.shape), tables.size)
    return CellConstants(
        fit_in_basis, floor, lax.fori_loop(0, steps, power_step, start).eigenvalues
    )


class NodeSmoother:
    """Holds the diagonal's shape in each cell, which serves for any flow."""

    def __init__(
        self,
        equations: Equations,
        at_rest: OseenWeights,
        unsmoothed: Bool[AnyArray, " cells"] | None,
        copies_table: bool,
    ) -> None:
        """Matrices are in units of the typical cell's. The ``unsmoothed`` cells are left alone.

        Each step reads the table ``low``. A rounded copy of it saves time, and changes no result.
        """
        self.equations, self.operator, system = equations, equations.operator, equations.system
        self.columns = system.tables.low.shape[2]
        self.face_terms = [
            term._replace(tables=to_precision(term.tables.divided_by(equations.typical_scale)))
            for term in system.face_terms
            if hasattr(term.tables, "diagonal")
        ]
        steps = POWER_STEPS if system.coefficients.inertia is None else POWER_STEPS_IN_TIME

        def kernel(tile: Tile, weights: OseenWeights, flags: Array | None) -> tuple:
            at_slots = None
            if flags is not None:
                at_slots = ((tile.tables.weights > 0) * tile.rows.spread(flags)[:, None]).astype(
                    SINGLE
                )
            tile = in_single_precision(tile)
            copy = tile.tables.low if copies_table else None
            return at_slots, (_cell_constants(tile, weights, steps), copy)

        near, (self.cells, low) = self.operator.over_tiles(
            kernel, at_rest, unsmoothed, columns=self.columns
        )
        if copies_table:
            self.operator = replace(self.operator, tables=system.tables._replace(low=low))
        self.smoothed_nodes, self.smoothed_cells = system.free, equations.real
        if unsmoothed is not None:  # a node that touches such a cell is left to the patches too
            self.smoothed_nodes &= near == 0
            self.smoothed_cells &= ~unsmoothed[:, None]

    @jax.named_scope("[smoother set-up]")
    def _jacobi(
        self, weights: OseenWeights, blocks: Float[Array, "nodes 3 3"]
    ) -> tuple[Array, Array]:
        """Return the inverse of the block diagonal, at the smoothed nodes and interior moments."""
        operator, system = self.operator, self.equations.system
        for term in self.face_terms:
            zeros = jnp.zeros(operator.n_local_nodes, SINGLE)
            extra = scatter_add(zeros, term.places.nodes, term.tables.diagonal)
            blocks += operator.to_owners(extra)[:, None, None] * np.eye(3, dtype=SINGLE)
        inputs = blocks, system.symmetry, self.smoothed_nodes
        inverse = over_tiles(_inverse_blocks, operator.node_tiles, *inputs)
        diagonal = to_precision(system.tables.interior_diagonal[:, : operator.scheme.n_interior])
        factors = weights.stabilisation * self.cells.eigenvalues
        return inverse, jnp.where(self.smoothed_cells, 1 / (factors[:, None] * diagonal), 0)

    def _product(
        self, weights: OseenWeights, velocity: list[Array], with_pressure: Array
    ) -> tuple[Array, Array]:
        operator, (nodes, interior) = self.operator, velocity
        assert weights.pressure is not None
        forces, moments = operator.over_tiles(
            lambda tile, *inputs: _oseen(in_single_precision(tile), *inputs),
            self.cells.fit_in_basis,
            weights._replace(pressure=with_pressure * weights.pressure),
            operator.at_slots(nodes),
            interior,
            columns=self.columns,
        )
        for term in self.face_terms:
            own = Gather(operator.with_ghosts(nodes), term.places.nodes)
            into = Scatter(operator.n_local_nodes, term.places.nodes)
            forces -= operator.to_owners(term.loads(own, into))
        return forces, moments

    def at(
        self,
        weights: OseenWeights,
        blocks: Float[Array, "nodes 3 3"],
        steps: Int[AnyArray, ""] | int,
    ) -> Callable[[Vector, Vector, Array], Vector]:
        """Return a function of the forces, a velocity and each cell's pressure that smooths it."""
        operator, relaxations = self.operator, self._jacobi(weights, blocks)

        @jax.named_scope("[smoother]")
        def smooth(forces: Vector, velocity: Vector, pressure: Float[Array, " cells"]) -> Vector:
            product = partial(self._product, weights._replace(pressure=pressure))
            partitions = operator.split(forces), operator.split(velocity), relaxations
            segments = [*map(Segment, *partitions, (operator.node_tiles, None))]
            return operator.join(
                *conjugate_residuals(product, segments, steps, operator.partitions.sum)
            )

        return smooth


def _inverse_blocks(
    blocks: Float[Array, "nodes 3 3"],
    held: Float[Array, "nodes 3 3"] | None,
    smoothed: Bool[Array, " nodes"],
) -> Float[Array, "nodes 3 3"]:
    # Unit size keeps the determinant in range, whatever the contrast between cells.
    size = safe_divisor(mean_diagonal(blocks))[:, None, None]
    blocks /= size
    inverse = inverse_3x3(blocks) if held is None else _inverse_along(to_precision(held), blocks)
    return materialise(jnp.where(smoothed[:, None, None], inverse / size, 0))


def _inverse_along(
    held: Float[Array, "nodes 3 3"], block: Float[Array, "nodes 3 3"]
) -> Float[Array, "nodes 3 3"]:
    """Return the inverse of a block within the directions that a projector leaves free."""
    free = jnp.eye(3, dtype=SINGLE) - held

    def projected(matrix: Array) -> Array:
        # Each row of a symmetric matrix is one of its columns.
        return matvec_3x3(free[:, None], materialise(matvec_3x3(matrix[:, None], free)))

    return projected(
        materialise(inverse_3x3(materialise(projected(block) + block[:, :1, :1] * held)))
    )
