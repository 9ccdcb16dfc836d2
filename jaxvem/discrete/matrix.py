"""This module assembles the sparse Jacobian, for checks and tiny meshes.

Only ``assemble`` and ``Direct`` use it. The default solver never forms the matrix.

A connected component of the mesh is *closed* if it has no open boundary, such as an outlet.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array, csr_array, diags_array

from jaxvem.arrays.indexing import NOWHERE, take
from jaxvem.arrays.ragged import row_positions
from jaxvem.arrays.types import AnyArray, Scalar, Vector
from jaxvem.discrete.equations import Equations
from jaxvem.discrete.slivers import Slivers
from jaxvem.element.scheme import Scheme
from jaxvem.solvers.gmres import LinearResult
from jaxvem.solvers.jacobian import Stage
from jaxvem.solvers.sparse_lu import solve_saddle
from jaxvem.space.probing import CellValues, element_matrices, row_owners
from jaxvem.space.space import Space
from jaxvem.space.subset import Subset, plan_subset
from jaxvem.tracing.checks import require_host

MAX_ENTRIES = 4e8  # the LU factors of more element matrix entries would not fit in memory


class ElementMatrices(NamedTuple):
    """This class holds the element matrices of all cells, and what is needed to assemble them."""

    values: Float[AnyArray, "cell_unknowns entries"]  # all cells' responses to each unknown
    slot_nodes: Int[AnyArray, "rows width"]
    row_cells: Int[AnyArray, " rows"]
    free: Bool[AnyArray, " nodes"]
    cell_mask: Bool[AnyArray, " cells"]  # false for padding
    symmetry: Float[AnyArray, "nodes 3 3"] | None
    slivers: Slivers | None
    cells: Int[AnyArray, " chosen_cells"]  # the indices of the cells that were probed
    components: Int[AnyArray, " cells"]  # as in ``System``, like ``free`` and ``symmetry``
    weights: Vector  # the row weights of the residual's norm
    trivial: Scalar  # the diagonal entry in the row of a constrained unknown


def cells_to_assemble(space: Space) -> tuple[Subset, int]:
    """Return all the cells and the most rows of slots in one, if the matrix is small enough."""
    if space.partitions.devices:
        raise ValueError("assemble and Direct need a space on one device. Leave out devices=.")
    rows, width = space.layout.max_cell_rows, space.dof_map.slot_nodes.shape[1]
    subset = plan_subset(space.layout, np.ones(space.mesh.n_cells, bool))
    # Each pair of a cell's slots is coupled by a 3 × 3 block of 9 entries.
    if (entries := 9 * rows * width**2 * len(subset.rows)) > MAX_ENTRIES:
        raise MemoryError(
            f"The element matrices of {space!r} would take {8e-9 * entries:.0f} GB, and their "
            "factors far more. assemble and Direct are for small meshes; use the default solver."
        )
    return subset, rows


def probe_matrices(
    equations: Equations, x: Vector, stage: Stage, subset: Subset, max_cell_rows: int
) -> ElementMatrices:
    """Compute the element matrices at ``x``, by one Jacobian-vector product per local unknown."""
    chosen, system = equations.of_subset(subset), equations.system
    operator, (nodes, interior, pressure) = chosen.operator, equations.cell_fields(x)
    at = CellValues(operator.gather(nodes), take(jnp.hstack([interior, pressure]), subset.cells))
    jacobian = chosen.cell_jacobian(at, stage)
    slots, inner = element_matrices(jacobian, operator.dof_map, at.inner.shape[1], max_cell_rows)
    values = jax.vmap(operator.join)(slots, *jnp.split(inner, [interior.shape[1]], axis=2))
    return ElementMatrices(
        values=values,
        slot_nodes=operator.dof_map.slot_nodes,
        row_cells=row_owners(operator.dof_map),
        free=system.free,
        cell_mask=equations.cell_mask[:, 0],
        symmetry=system.symmetry,
        slivers=system.slivers,
        cells=subset.cells,
        components=system.components,
        weights=equations.weights(),
        trivial=equations.typical_scale,
    )


def sparse_jacobian(matrices: ElementMatrices, scheme: Scheme) -> csr_array:
    """Assemble the Jacobian in the solver's numbering.

    With P the projector onto the unconstrained unknowns, it is P A P plus a multiple of I - P. One
    pressure in each closed component is pinned, since a condition on the mean would not be sparse.
    """
    matrices = jax.tree.map(np.asarray, matrices)
    size, n_cells = len(matrices.weights), len(matrices.components)
    in_cells = (np.repeat(matrices.cell_mask, n) for n in (scheme.n_interior, scheme.n_pressure))
    free = np.concatenate([np.repeat(matrices.free, 3), *in_cells])
    rows, columns = _entry_indices(matrices, scheme)
    seen = diags_array(free.astype(float)).tocsr()  # maps the unknowns to the cells' velocity
    seen = seen if matrices.slivers is None else matrices.slivers.matrix(size) @ seen
    is_used = abs(seen).sum(axis=1) > 0
    wanted = is_used[columns] & is_used[rows] & (matrices.values != 0)
    indices = np.broadcast_to(rows, columns.shape)[wanted], columns[wanted]
    entries = matrices.values[wanted], indices
    matrix, projector = coo_array(entries, (size, size)).tocsr(), diags_array(free.astype(float))

    if (normal := matrices.symmetry) is not None:
        nodes = np.flatnonzero(normal.any(axis=(1, 2)) & matrices.free)
        i, j = 3 * nodes[:, None, None] + np.indices((3, 3))[:, None]
        changes = -normal[nodes].ravel(), (i.ravel(), j.ravel())
        projector = projector + coo_array(changes, (size, size))
        matrix = (seen @ projector).T @ matrix @ (seen @ projector)
    labels, first_cells = np.unique(matrices.components, return_index=True)
    # The pressures come last, so this is the first pressure of each component's first cell.
    pinned = size - scheme.n_pressure * (n_cells - first_cells[labels != NOWHERE])
    pins = coo_array((-(matrices.weights[pinned] ** -2), (pinned, pinned)), (size, size))
    return csr_array(matrix + matrices.trivial * (diags_array(np.ones(size)) - projector) + pins)


def _entry_indices(
    matrices: ElementMatrices, scheme: Scheme
) -> tuple[Int[np.ndarray, " entries"], Int[np.ndarray, "cell_unknowns entries"]]:
    """Return the global row and column of each entry of ``matrices.values``.

    The row depends only on the second axis. The column is the global index of the probed local
    unknown, in the cell to which the entry belongs.
    """
    n_velocities, n_cells = 3 * len(matrices.free), len(matrices.components)
    row_cells, cells = np.asarray(matrices.row_cells), np.arange(len(matrices.cells))
    # Padding belongs to the last node, which is constrained to zero.
    slot_nodes = np.minimum(matrices.slot_nodes, len(matrices.free) - 1)
    slots = (3 * slot_nodes[:, :, None] + np.arange(3)).reshape(len(row_cells), -1)
    inner = np.split(np.arange(n_velocities, len(matrices.weights)), [n_cells * scheme.n_interior])
    interior, pressure = (a.reshape(n_cells, len(a) // n_cells)[matrices.cells] for a in inner)

    # ``local`` lists each cell's unknowns in the order of probing: slots, moments, pressures.
    n_inner = scheme.n_interior + scheme.n_pressure
    max_cell_rows = (len(matrices.values) - n_inner) // slots.shape[1]
    local = np.full((len(cells), max_cell_rows, slots.shape[1]), n_velocities - 1)
    local[row_cells, row_positions(row_cells)] = slots
    local = np.hstack([local.reshape(len(cells), -1), interior, pressure]).astype(np.int32)
    entry_cells = np.r_[
        np.repeat(row_cells, slots.shape[1]),
        np.repeat(cells, scheme.n_interior),
        np.repeat(cells, scheme.n_pressure),
    ]
    rows = np.r_[slots.ravel(), interior.ravel(), pressure.ravel()].astype(np.int32)
    return rows, local.T[:, entry_cells]


def direct_solve(
    equations: Equations,
    x: Vector,
    stage: Stage,
    rhs: Vector,
    transposed: bool,
    subset: Subset,
    max_cell_rows: int,
) -> LinearResult:
    """Solve with the Jacobian at ``x`` by sparse LU on the host, after scaling by the weights."""
    scheme = equations.scheme
    n_pressures = len(equations.system.components) * scheme.n_pressure

    def on_host(blocks: ElementMatrices, rhs: Vector) -> tuple[np.ndarray, np.ndarray]:
        """Assemble and solve in SciPy, and return the solution and its residual's norm."""
        weights = np.asarray(blocks.weights)
        if not np.isfinite(weights).all():  # under vmap, a skipped time step still reaches here
            return np.full(weights.shape, np.nan), np.array(np.nan)
        matrix = sparse_jacobian(blocks, scheme)
        matrix = diags_array(weights) @ (matrix.T if transposed else matrix) @ diags_array(weights)
        solution, residual_norm = solve_saddle(matrix, weights * np.asarray(rhs), n_pressures)
        return weights * solution, np.array(residual_norm)

    require_host("Direct", "use the default solver")
    rhs, set_mean_pressure = equations.remove_net_source(rhs, scheme.n_pressure)
    shapes = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype), jax.ShapeDtypeStruct((), rhs.dtype)
    blocks = probe_matrices(equations, x, stage, subset, max_cell_rows)
    solution, residual = jax.pure_callback(on_host, shapes, blocks, rhs, vmap_method="sequential")
    return LinearResult(set_mean_pressure(solution), jnp.int32(1), residual, jnp.array(False))
