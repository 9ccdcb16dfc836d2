"""This module solves the finite-volume problem by multigrid, down to a sparse factorisation.

Every level is discretised afresh on merged cells, so all have the same small stencil, and upwinding
keeps each of them stable.
"""

from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import csr_array

from jaxvem.arrays.indexing import NOWHERE, pad_rows, take_or
from jaxvem.arrays.linalg import safe_divisor, to_precision
from jaxvem.arrays.types import AnyArray
from jaxvem.solvers import dissection, finite_volumes, multifrontal
from jaxvem.solvers.aggregation import Graph
from jaxvem.solvers.bisection import partition_graph
from jaxvem.solvers.finite_volumes import Coupling, FiniteVolumeProblem, Matrix, Values, sum_by
from jaxvem.solvers.krylov import orthomin
from jaxvem.solvers.multifrontal import Blocks

# This many sweeps precede and follow each coarse correction. Each relaxes the velocities and then
# the pressures.
SWEEPS = 3
# A solve takes this many cycles. A single cycle's correction can be too large, so the corrections
# are combined with the coefficients that minimise the residual.
CYCLES = 2
# The coarsest level is one dense front up to DENSE_CELLS. Above that, it is dissected into leaves
# of about LEAF_CELLS.
DENSE_CELLS, LEAF_CELLS = 250, 40


class MultigridPlan(NamedTuple):
    """This holds the graphs of the levels, and the elimination order of the coarsest."""

    graphs: tuple[Graph, ...]
    tree: tuple[dissection.Level, ...]
    blocks: Blocks  # one 4 × 4 block for each cell, then one for each link
    first_cells: Int[AnyArray, " components"]  # the first coarsest cell of each connected component


class Hierarchy(NamedTuple):
    """This holds the matrix of each level, and the factorisation of the coarsest."""

    levels: tuple[Matrix, ...]
    tree: tuple[dissection.Level, ...]
    factors: tuple[multifrontal.Factors, ...]


def plan_levels(
    graphs: tuple[Graph, ...], with_padding: tuple[Graph, ...], coarsest: int, n_components: int
) -> MultigridPlan:
    """Order the coarsest level for its factorisation. This runs on the host, in NumPy.

    ``graphs`` and ``with_padding`` are the same levels before and after padding. The coarsest is
    dense if it has at most ``coarsest`` cells. ``n_components`` is the padded number of connected
    components.
    """
    graph, count = graphs[-1], len(graphs[-1].components)
    depth = 0 if count <= max(coarsest, DENSE_CELLS) else round(np.log2(count / LEAF_CELLS))
    adjacency = csr_array((np.ones(len(graph.rows)), (graph.rows, graph.columns)), (count, count))
    leaves = partition_graph(adjacency, np.ones(count, dtype=np.int64), 2**depth)

    # A block couples the four unknowns of two cells, and goes into the lower of their leaves.
    ends = np.stack([np.r_[np.arange(count), cells] for cells in (graph.rows, graph.columns)])
    fronts, unknowns = leaves[ends].min(axis=0), 4 * ends[:, :, None] + np.arange(4)
    incidence = dissection.Incidence(np.tile(fronts.repeat(4), 2), unknowns.ravel())
    levels = dissection.pivot_levels(incidence, 4 * count)
    tree, places = dissection.build_tree(incidence, levels, np.arange(4 * count), 1, depth)
    rows, columns = places.reshape(unknowns.shape).astype(np.int32)
    tree = jax.tree.map(lambda by_patch: by_patch[0], tree)
    n_cells, n_links = len(with_padding[-1].components), len(with_padding[-1].rows)
    # The single dense front is padded, so that its size is that of the padded level.
    if depth == 0:
        tree = (tree[0]._replace(pivots=pad_rows(tree[0].pivots.T, 4 * n_cells, NOWHERE).T),)

    def pad_blocks(values: np.ndarray, fill: int = NOWHERE) -> np.ndarray:
        """Pad the blocks of the cells and those of the links separately."""
        by_cell, by_link = np.split(values, [count])
        return np.r_[pad_rows(by_cell, n_cells, fill), pad_rows(by_link, n_links, fill)]

    blocks = Blocks(pad_blocks(fronts.astype(np.int32), 0), pad_blocks(rows), pad_blocks(columns))
    first_cells = np.unique(graph.components, return_index=True)[1].astype(np.int32)
    return MultigridPlan(with_padding, tree, blocks, pad_rows(first_cells, n_components, NOWHERE))


@jax.named_scope("[multigrid set-up]")
def build_hierarchy(
    plan: MultigridPlan,
    problem: FiniteVolumeProblem,
    closed: Bool[AnyArray, " components"],
    transposed: bool,
    precision: type,
) -> Hierarchy:
    """Discretise the problem, or its transpose, on each level, and factorise the coarsest.

    The problem should be scaled to order one, since the cycle runs in single precision. ``closed``
    flags the connected components whose pressure is defined only up to a constant. The factors are
    stored in ``precision``.
    """
    problem = finite_volumes.merge_faces(problem, plan.graphs[0])
    levels = [finite_volumes.discretise(problem, plan.graphs[0], transposed)]
    for finer, graph in pairwise(plan.graphs):
        problem = finite_volumes.coarsen(problem, finer, graph)
        levels.append(finite_volumes.discretise(problem, graph, transposed))
    factors = multifrontal.factorise(plan.tree, plan.blocks, _entries(levels[-1], plan, closed))
    return Hierarchy(to_precision(tuple(levels)), plan.tree, to_precision(factors, precision))


def _entries(matrix: Matrix, plan: MultigridPlan, closed: AnyArray) -> Float[Array, "n 4 4"]:
    """Return the 4 × 4 blocks of the coarsest matrix: the diagonal ones, then those of the links.

    The pressure of a closed component is made unique by a leak in its first cell: a further
    negative term on that pressure's diagonal.
    """
    diagonal = take_or(matrix.diagonal[:, 3, 3], plan.first_cells)
    pressure_penalty = closed * jnp.where(diagonal < 0, diagonal, -1)
    by_link = jax.vmap(jax.jacfwd(Coupling.times, 1), (0, None))(matrix.couplings, jnp.zeros(4))
    by_cell = matrix.diagonal.at[plan.first_cells, 3, 3].add(pressure_penalty, mode="drop")
    return jnp.concatenate([by_cell, by_link])


def _cycle(hierarchy: Hierarchy, rhs: Values, depth: int) -> Values:
    """Apply one cycle from the level ``depth`` down, starting from zero.

    The finest level makes one coarse correction and the others make two, as in a W-cycle. There is
    smoothing before, between and after them.
    """
    matrix, *coarser = hierarchy.levels[depth:]
    if not coarser:
        x = multifrontal.solve(hierarchy.tree, hierarchy.factors, rhs.ravel(), transposed=False)
        return x.reshape(rhs.shape)
    graph = coarser[0].graph

    def add_correction(x: Values, residual: Values) -> Values:
        """Add the coarse correction for this residual to x."""
        restricted = sum_by(residual, graph.parents, len(graph.components))
        return x + take_or(_cycle(hierarchy, restricted, depth + 1), graph.parents)

    def smooth(x: Values, first: int) -> Values:
        """Apply the half-sweeps from ``first`` on. They are unrolled, which halves the kernels."""
        for half_sweep in range(first, 2 * SWEEPS):
            x += matrix.relax(rhs - matrix.times(x), half_sweep)
        return x

    def correct_and_smooth(_: Int[Array, ""], x: Values) -> Values:
        """Add one coarse correction, and then apply all the sweeps."""
        return smooth(add_correction(x, rhs - matrix.times(x)), 0)

    def step(number: Int[Array, ""], x: Values) -> Values:
        """Apply step ``number`` of the cycle, which is a half-sweep or a coarse correction."""
        phase, residual = number % (2 * SWEEPS + 1), rhs - matrix.times(x)
        swept = x + matrix.relax(residual, phase)
        return lax.cond(phase == 2 * SWEEPS, lambda: add_correction(x, residual), lambda: swept)

    start, corrections = matrix.relax(rhs, 0), 2 if depth else 1
    if matrix.graph.extent.count is None:  # on a GPU, a branch would wait for the host
        return lax.fori_loop(0, corrections, correct_and_smooth, smooth(start, 1))
    # With one loop, the product is compiled once.
    return lax.fori_loop(1, (corrections + 1) * (2 * SWEEPS + 1) - 1, step, start)


@jax.named_scope("[multigrid]")
def solve(hierarchy: Hierarchy, rhs: Values) -> Values:
    """Return an approximate solution, or the exact one if there is only one level."""
    if len(hierarchy.levels) == 1:
        return _cycle(hierarchy, rhs, 0)
    matrix = hierarchy.levels[0]
    # Each equation is scaled by the inverse square root of its diagonal, as the relaxation
    # estimates it, so that momentum and continuity are comparable in the norm that is minimised.
    weights = safe_divisor(jnp.sqrt(jnp.abs(matrix.relaxation.sum(axis=0))))
    return orthomin(
        lambda x: weights * matrix.times(x),
        lambda residual: _cycle(hierarchy, residual / weights, 0),
        weights * rhs,
        CYCLES,
    )
