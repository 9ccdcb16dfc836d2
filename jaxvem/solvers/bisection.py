"""This module partitions a graph by recursive multilevel bisection, on the host, in NumPy.

The method is that of METIS. A graph is coarsened by heavy-edge matching, its coarsest version is
bisected, and the bisection is refined on each finer version by the Fiduccia–Mattheyses heuristic.
To suit NumPy, all the subgraphs at one depth of the recursion are bisected at once, as one batch.
"""

import numpy as np
from jaxtyping import Float
from scipy.sparse import block_diag, csr_array

from jaxvem.arrays.ragged import Indices, concat_ranges, row_positions
from jaxvem.solvers.aggregation import WeightedLinks, match_cells, merge_links

TRIES = 6  # the number of independent bisections of each subgraph, of which the best is used
COARSEST = 24  # the number of vertices in a subgraph at which coarsening ends
STALLED = 0.9  # Coarsening also ends when it leaves this fraction of the vertices.
PASSES = 2  # the number of refinement passes on each level
PATIENCE = 20  # A pass ends after this many moves without an improvement.
IMBALANCE = 0.003  # the tolerance on the weight of a half, as a fraction of its subgraph's weight

Weights = Float[np.ndarray, " _"]


def partition_graph(graph: csr_array, weights: Indices, count: int) -> Indices:
    """Label the vertices of a symmetric graph with ``count`` parts of nearly equal weight.

    The total weight of the edges between parts is small. Edge weights are rounded up to integers.
    If ``count`` is a power of two, a label's bits are its path through the tree of bisections.
    """
    n, copies = len(weights), block_diag([graph] * TRIES, "coo")
    edges = copies.row.astype(np.int64), copies.col.astype(np.int64), np.ceil(copies.data)
    # A vertex with the label l will end in one of the parts l, ..., l + n_parts - 1.
    labels, n_parts = np.zeros(n, np.int64), np.full(n, count)
    while n_parts.max(initial=1) > 1:
        _, first, subgraphs = np.unique(labels, return_index=True, return_inverse=True)
        # Each try on each subgraph is one member of the batch, with its own copy of the vertices.
        batch = (subgraphs * TRIES + np.arange(TRIES)[:, None]).ravel()
        links = WeightedLinks(*edges).select(batch[copies.row] == batch[copies.col])
        targets = np.bincount(subgraphs, weights) * (n_parts // 2 / n_parts)[first]
        signs = _bisect(links, np.tile(weights, TRIES), batch, targets.repeat(TRIES))
        is_cut = signs[links.rows] != signs[links.columns]
        cuts = np.bincount(batch[links.rows], is_cut * links.strengths, len(first) * TRIES)
        best = cuts.reshape(-1, TRIES).argmin(axis=1)[subgraphs]
        # A finished subgraph, with one part, counts as a second half, so that it stays as it is.
        is_second = (signs[best * n + np.arange(n)] > 0) | (n_parts == 1)
        labels, n_parts = labels + is_second * (n_parts // 2), (n_parts + is_second) // 2
    return labels


def _bisect(links: WeightedLinks, weights: Weights, batch: Indices, targets: Weights) -> Weights:
    """Return the sign -1 or 1 for each vertex, where ``batch`` says which subgraph it lies in.

    The negative half of subgraph i weighs about ``targets[i]``. On the coarsest level it starts
    empty, so that the first pass of refinement grows it greedily.
    """
    signs = np.ones(len(batch))
    if np.bincount(batch).max() > COARSEST:
        parents = match_cells(links, len(batch))
        children = np.unique(parents, return_index=True)[1]
        if len(children) < STALLED * len(batch):
            coarse = merge_links(links, parents)[0], np.bincount(parents, weights), batch[children]
            signs = _bisect(*coarse, targets)[parents]
    # Renumber the vertices as the entries of a padded table with one row for each subgraph.
    order, width = np.argsort(batch, kind="stable"), np.bincount(batch).max()
    entries = batch * width + row_positions(batch[order])[np.argsort(order)]
    size = len(targets) * width
    graph = csr_array((links.strengths, entries[np.stack(links[:2])]), (size, size))
    table, weights = (np.bincount(entries, a, size).reshape(-1, width) for a in (signs, weights))
    for seed in range(PASSES):
        table = _refine(graph, weights, table, targets, seed)
    return table.ravel()[entries]


def _refine(
    graph: csr_array, weights: Weights, signs: Weights, targets: Weights, seed: int
) -> Weights:
    """Return the signs after one Fiduccia–Mattheyses pass. Rows are subgraphs, padded with zeros.

    Each move takes the vertex with the highest gain, the fall in the weight of the cut, out of the
    overweight half. No vertex moves twice. Gains may be negative, which escapes local minima, and
    the best balanced state along the way is returned.

    ``signs`` says which half each vertex is in, and ``weights`` holds the vertices' weights. The
    negative half of row i should weigh ``targets[i]``. ``graph`` holds the edges' weights, indexed
    by the flattened table.

    The array ``signs`` is overwritten with the result.
    """
    (n_rows, width), best_signs, signs = signs.shape, signs, signs.flatten()
    # The gains are integers, plus a random fraction that breaks ties.
    gains = np.random.default_rng(seed).random(len(signs)) / 2 - signs * (graph @ signs)
    excess = (weights * (best_signs < 0)).sum(axis=1) - targets
    tolerance = np.maximum(weights.max(axis=1) / 2, IMBALANCE * weights.sum(axis=1))
    total, best_total, last_improvement = 0, np.where(abs(excess) <= tolerance, 0, -np.inf), 0
    for move in range(width):
        heavy, table = np.where(excess > 0, -1, 1), signs.reshape(-1, width)
        candidates = np.where(table == heavy[:, None], gains.reshape(-1, width), -np.inf).ravel()
        moved = candidates.reshape(-1, width).argmax(axis=1) + width * np.arange(n_rows)
        total, excess = total + np.floor(candidates[moved]), excess + heavy * weights.take(moved)
        signs[moved], gains[moved] = -heavy, -np.inf
        edges = concat_ranges(graph.indptr[moved], graph.indptr[moved + 1] - graph.indptr[moved])
        ends = graph.indices[edges]
        # A neighbour in the old half now gains by moving too, and one in the new half loses.
        gains[ends] += 2 * graph.data[edges] * signs[ends] * heavy[ends // width]
        improved = (total > best_total) & (abs(excess) <= tolerance)
        best_total[improved], best_signs[improved] = total[improved], table[improved]
        if improved.any() or np.isinf(best_total).any():
            last_improvement = move
        elif move - last_improvement > PATIENCE:
            break
    return best_signs
