"""Multigrid for the problem of ``finite_volumes``, down to a sparse factorisation.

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

from jaxvem.arrays.indexing import NOWHERE, padded, take_or
from jaxvem.arrays.linalg import rounded
from jaxvem.arrays.types import AnyArray
from jaxvem.solvers import dissection, finite_volumes, multifrontal
from jaxvem.solvers.aggregation import Graph
from jaxvem.solvers.finite_volumes import Coupling, FiniteVolumeProblem, Matrix, Values, sum_by
from jaxvem.solvers.krylov import minimal_residuals

# Of the velocities and then the pressures, before and after each coarse correction.
SWEEPS = 3
# Cycles in a solve. Combined by least squares, they cannot overshoot as one alone can.
CYCLES = 2
# Up to this many cells, the coarsest level is one dense front. Above it, its leaves have this many.
DENSE_CELLS, LEAF_CELLS = 250, 40


class MultigridPlan(NamedTuple):
    """The levels, and the order in which the coarsest is factorised."""

    graphs: tuple[Graph, ...]
    tree: tuple[dissection.Level, ...]
    blocks: multifrontal.Blocks  # 4 × 4: one for each cell, then one for each link
    first_cells: Int[AnyArray, " pieces"]  # of each connected piece


class Hierarchy(NamedTuple):
    levels: tuple[Matrix, ...]
    tree: tuple[dissection.Level, ...]
    factors: tuple[multifrontal.Factors, ...]


def plan_levels(
    graphs: tuple[Graph, ...], with_padding: tuple[Graph, ...], coarsest: int, n_pieces: int
) -> MultigridPlan:
    """Order the coarsest level, given the levels without and with their padding. Host work.

    It is dense if it has at most ``coarsest`` cells. ``n_pieces`` is a length with padding.
    """
    graph, count = graphs[-1], len(graphs[-1].pieces)
    depth = 0 if count <= max(coarsest, DENSE_CELLS) else round(np.log2(count / LEAF_CELLS))
    adjacency = csr_array((np.ones(len(graph.rows)), (graph.rows, graph.columns)), (count, count))
    leaves = dissection.split_graph(adjacency, np.ones(count, dtype=np.int64), 2**depth)

    ends = np.stack([np.r_[np.arange(count), cells] for cells in (graph.rows, graph.columns)])
    fronts, unknowns = leaves[ends].min(axis=0), 4 * ends[:, :, None] + np.arange(4)
    incidence = dissection.Incidence(np.tile(fronts.repeat(4), 2), unknowns.ravel())
    levels = dissection.pivot_levels(incidence, 4 * count)
    tree, places = dissection.build_tree(incidence, levels, np.arange(4 * count), 1, depth)
    rows, columns = places.reshape(unknowns.shape).astype(np.int32)
    tree = jax.tree.map(lambda by_patch: by_patch[0], tree)
    n_cells, n_links = len(with_padding[-1].pieces), len(with_padding[-1].rows)
    if depth == 0:
        tree = (tree[0]._replace(pivots=padded(tree[0].pivots.T, 4 * n_cells, NOWHERE).T),)

    def of_blocks(values: np.ndarray, fill: int) -> np.ndarray:
        return np.r_[padded(values[:count], n_cells, fill), padded(values[count:], n_links, fill)]

    blocks = (
        of_blocks(fronts.astype(np.int32), 0),
        of_blocks(rows, NOWHERE),
        of_blocks(columns, NOWHERE),
    )
    return MultigridPlan(
        with_padding,
        tree,
        multifrontal.Blocks(*blocks),
        first_cells=padded(
            np.unique(graph.pieces, return_index=True)[1].astype(np.int32), n_pieces, NOWHERE
        ),
    )


@jax.named_scope("[multigrid set-up]")
def build_hierarchy(
    plan: MultigridPlan,
    problem: FiniteVolumeProblem,
    closed: Bool[AnyArray, " pieces"],
    transposed: bool,
    precision: type,
) -> Hierarchy:
    """The problem's numbers should be of order one, since the cycle is in single precision.

    ``precision`` is that in which the coarsest level's factors are kept.
    """
    problem = finite_volumes.on_graph(problem, plan.graphs[0])
    levels = [finite_volumes.discretise(problem, plan.graphs[0], transposed)]
    for finer, graph in pairwise(plan.graphs):
        problem = finite_volumes.coarsened(problem, finer, graph)
        levels.append(finite_volumes.discretise(problem, graph, transposed))
    factors = multifrontal.factorise(plan.tree, plan.blocks, _blocks(levels[-1], plan, closed))
    return Hierarchy(rounded(tuple(levels)), plan.tree, rounded(factors, precision))


def _blocks(
    matrix: Matrix, plan: MultigridPlan, closed: Bool[AnyArray, " pieces"]
) -> Float[Array, "n 4 4"]:
    """The pressure of a closed piece is fixed by letting its first cell leak."""
    own = take_or(matrix.diagonal[:, 3, 3], plan.first_cells)
    leak = closed * jnp.where(own < 0, own, -1)
    by_link = jax.vmap(jax.jacfwd(Coupling.times, 1), (0, None))(matrix.couplings, jnp.zeros(4))
    return jnp.concatenate(
        [matrix.diagonal.at[plan.first_cells, 3, 3].add(leak, mode="drop"), by_link]
    )


def _cycle(hierarchy: Hierarchy, rhs: Values, depth: int) -> Values:
    """Smoothing round one coarse correction on the first level, and round two below it."""
    matrix, *coarser = hierarchy.levels[depth:]
    if not coarser:
        x = multifrontal.solve(hierarchy.tree, hierarchy.factors, rhs.ravel(), transposed=False)
        return x.reshape(rhs.shape)
    graph = coarser[0].graph

    def corrected(x: Values, residual: Values) -> Values:
        restricted = sum_by(residual, graph.parents, len(graph.pieces))
        return x + take_or(_cycle(hierarchy, restricted, depth + 1), graph.parents)

    def relaxed(x: Values, first: int) -> Values:
        """Take the half-sweeps from ``first`` on. A loop's counter would double the kernels."""
        for half_sweep in range(first, 2 * SWEEPS):
            x += matrix.relaxation[half_sweep % 2] * (rhs - matrix.times(x))
        return x

    def correct(_: Int[Array, ""], x: Values) -> Values:
        return relaxed(corrected(x, rhs - matrix.times(x)), 0)

    def any_step(number: Int[Array, ""], x: Values) -> Values:
        phase, residual = number % (2 * SWEEPS + 1), rhs - matrix.times(x)
        swept = x + matrix.relaxation[phase % 2] * residual
        return lax.cond(phase == 2 * SWEEPS, lambda: corrected(x, residual), lambda: swept)

    start, corrections = matrix.relaxation[0] * rhs, 2 if depth else 1
    if matrix.graph.extent.count is None:  # on a GPU, a branch would wait for the host
        return lax.fori_loop(0, corrections, correct, relaxed(start, 1))
    # With one loop, the product is compiled once.
    return lax.fori_loop(1, (corrections + 1) * (2 * SWEEPS + 1) - 1, any_step, start)


@jax.named_scope("[multigrid]")
def solve(hierarchy: Hierarchy, rhs: Values) -> Values:
    """An approximate solution, or the exact one if there is only one level."""
    if len(hierarchy.levels) == 1:
        return _cycle(hierarchy, rhs, 0)
    matrix = hierarchy.levels[0]
    weights = jnp.sqrt(jnp.abs(matrix.relaxation.sum(axis=0)))
    weights = jnp.where(weights > 0, weights, 1)
    return minimal_residuals(
        lambda x: weights * matrix.times(x),
        lambda residual: _cycle(hierarchy, residual / weights, 0),
        weights * rhs,
        CYCLES,
    )
