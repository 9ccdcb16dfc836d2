"""The assembled Jacobian, for checks and tiny meshes. Nothing on the main path forms it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import coo_array, csr_array, diags_array

from jaxvem.flow.equations import Equations, Mirrors
from jaxvem.solvers.krylov import LinearResult, Scalar, Vector
from jaxvem.solvers.sparse_lu import solve_saddle
from jaxvem.space.layout import NOWHERE
from jaxvem.space.probing import CellValues, element_matrices, row_owners
from jaxvem.space.space import Space

_MOST_ENTRIES = 4e8


class Blocks(NamedTuple):
    """The element matrices, and what it takes to assemble them."""

    values: Float[Array, "local entries"]  # the response to each local unknown of every cell
    slot_nodes: Any
    row_cells: Any
    free: Any
    mirrors: Mirrors | None
    pieces: Any
    weights: Vector
    held: Scalar


def local_size(space: Space) -> int:
    """The most rows that a cell has, if the matrix is small enough to assemble."""
    if space.parts.devices:
        raise ValueError("assemble and Direct need a space on one device. Leave out devices=.")
    rows = space.layout.most_rows
    entries = 9 * rows * space.links.slot_nodes.shape[1] * space.links.slot_nodes.size
    if entries > _MOST_ENTRIES:
        raise MemoryError(
            f"The element matrices of {space!r} would take {8e-9 * entries:.0f} GB, and their "
            "factors far more. assemble and Direct are for small meshes; use the default solver."
        )
    return rows


def element_blocks(
    equations: Equations, x: Vector, inertia: Scalar | float, most_rows: int
) -> Blocks:
    """Probes all cells at once, one local unknown at a time."""
    operator, system, links = equations.operator, equations.system, equations.system.links
    nodes, interior, pressure = equations.fields(x)
    at = CellValues(operator.gather(nodes), jnp.hstack([interior, pressure]))
    jacobian = equations.cell_jacobian(at, inertia)
    slots, own = element_matrices(jacobian, links, at.own.shape[1], most_rows)
    values = jax.vmap(operator.join)(slots, *jnp.split(own, [interior.shape[1]], axis=2))
    constraints = system.free, system.mirrors, system.pieces
    return Blocks(
        values,
        links.slot_nodes,
        row_owners(links),
        *constraints,
        equations.weights(),
        equations.typical_scale,
    )


def sparse_jacobian(blocks: Blocks, n_interior: int, n_pressure: int) -> csr_array:
    """In the solver's numbering. One pressure of each closed piece is pinned, to keep it sparse."""
    blocks = jax.tree.map(np.asarray, blocks)
    size, n_nodes, n_cells = len(blocks.weights), 3 * len(blocks.free), len(blocks.pieces)
    cells, row_cells = np.arange(n_cells), blocks.row_cells
    slots = (3 * blocks.slot_nodes[:, :, None] + np.arange(3)).reshape(len(row_cells), -1)
    interior = n_nodes + np.arange(n_cells * n_interior).reshape(n_cells, n_interior)
    pressure = size - n_cells * n_pressure + np.arange(n_cells * n_pressure).reshape(n_cells, -1)

    # Padding belongs to the last node, which is held at zero.
    most_rows = (len(blocks.values) - n_interior - n_pressure) // slots.shape[1]
    local = np.full((n_cells, most_rows, slots.shape[1]), n_nodes - 1)
    local[row_cells, np.arange(len(row_cells)) - np.searchsorted(row_cells, row_cells)] = slots
    local = np.hstack([local.reshape(n_cells, -1), interior, pressure]).astype(np.int32)
    rows = np.r_[slots.ravel(), interior.ravel(), pressure.ravel()].astype(np.int32)
    owners = np.r_[
        np.repeat(row_cells, slots.shape[1]),
        np.repeat(cells, n_interior),
        np.repeat(cells, n_pressure),
    ]
    free = np.r_[np.repeat(blocks.free, 3), np.ones(size - n_nodes, dtype=bool)]
    columns = local.T[:, owners]
    kept = free[columns] & free[rows] & (blocks.values != 0)
    entries = blocks.values[kept], (np.broadcast_to(rows, columns.shape)[kept], columns[kept])
    matrix, projector = coo_array(entries, (size, size)).tocsr(), diags_array(free.astype(float))

    if (mirrors := blocks.mirrors) is not None:
        index = 3 * mirrors.nodes[:, None, None] + np.indices((3, 3))[:, None]
        changes = (mirrors.projectors - np.eye(3)).ravel(), (index[0].ravel(), index[1].ravel())
        projector = projector + coo_array(changes, (size, size))
        matrix = projector @ matrix @ projector
    pieces, firsts = np.unique(blocks.pieces, return_index=True)
    pinned = pressure[firsts[pieces != NOWHERE], 0]
    pins = coo_array((-(blocks.weights[pinned] ** -2), (pinned, pinned)), (size, size))
    return csr_array(matrix + blocks.held * (diags_array(np.ones(size)) - projector) + pins)


def direct_solve(
    equations: Equations,
    x: Vector,
    inertia: Scalar | float,
    rhs: Vector,
    transposed: bool,
    most_rows: int,
) -> LinearResult:
    scheme, n_cells = equations.form.scheme, len(equations.system.pieces)

    def on_host(blocks: Blocks, rhs: Vector) -> tuple[np.ndarray, np.ndarray]:
        weights = np.asarray(blocks.weights)
        matrix = sparse_jacobian(blocks, scheme.n_interior, scheme.n_pressure)
        matrix = diags_array(weights) @ (matrix.T if transposed else matrix) @ diags_array(weights)
        solution, residual = solve_saddle(
            matrix, weights * np.asarray(rhs), n_cells * scheme.n_pressure
        )
        return weights * solution, np.array(residual)

    rhs, restore_mean = equations.without_mean(rhs, scheme.n_pressure)
    shapes = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype), jax.ShapeDtypeStruct((), rhs.dtype)
    blocks = element_blocks(equations, x, inertia, most_rows)
    solution, residual = jax.pure_callback(on_host, shapes, blocks, rhs, vmap_method="sequential")
    return LinearResult(restore_mean(solution), jnp.int32(1), residual, jnp.array(False))
