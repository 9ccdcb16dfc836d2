"""This module builds the graphs of the multigrid levels by pairwise aggregation, in NumPy.

Strongly coupled cells are merged. Stretched cells never are: relaxation cannot smooth on them, so
only the sparse factorisation of the coarsest level solves for them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.indexing import NOWHERE, pad_rows
from jaxvem.arrays.ragged import Indices, row_positions
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import Extent

# The coarsest level may have this many more merged cells for each stretched one.
PER_STRETCHED_CELL = 0.5
# Each level is this many rounds of matching coarser than the last, and so about 8 times smaller.
PAIRINGS = 3
# Two cells are matched only if their link has this fraction of the strongest link of either.
STRONG_LINK = 0.11
# Each round of proposals matches about half of the cells that are still unmatched.
PROPOSALS = 8
# Strengths are binned by this ratio, so that round-off cannot change the levels. The offset keeps
# the simple ratios of a regular mesh away from the edges of the bins.
BIN_RATIO, BIN_OFFSET = 2 ** (1 / 3), 0.37


class Graph(NamedTuple):
    """A graph says how the cells of one level are linked, and how the finer level merges into it.

    Each link between two cells is listed in both directions, sorted by ``rows``.
    """

    rows: Int[AnyArray, " links"]
    columns: Int[AnyArray, " links"]
    components: Int[AnyArray, " cells"]  # the connected component of each cell
    parents: Int[AnyArray, " finer_cells"]  # the cell into which each finer cell is merged
    link_parents: Int[AnyArray, " finer_links"]  # out of range for a link inside one parent
    merged: Bool[AnyArray, ""]  # whether the level has fewer cells than the mesh
    extent: Extent  # the padded and used lengths of the list of links
    # Each cell's links, padded with NOWHERE. A product then gathers, and needs no scatter.
    cell_links: Int[AnyArray, "cells width"] | None = None


class WeightedLinks(NamedTuple):
    """This lists a graph's links, each in both directions, with their strengths."""

    rows: Indices
    columns: Indices
    strengths: Float[np.ndarray, " links"]

    def select(self, flags: Bool[np.ndarray, " links"]) -> "WeightedLinks":
        """Return the flagged links."""
        return WeightedLinks(*(array[flags] for array in self))


def build_graphs(
    pairs: Int[np.ndarray, "faces 2"],
    strengths: Float[np.ndarray, " faces"],
    components: Indices,
    stretched: Bool[np.ndarray, " cells"],
    coarsest: int,
    levels: int,
) -> tuple[Graph, ...]:
    """Return at least ``levels`` graphs, the last with about ``coarsest`` cells or fewer.

    The stretched cells add to that limit. A mesh that needs fewer levels repeats its coarsest. The
    first graph has the mesh's own cells, and its finer links are ``pairs``, then ``pairs``
    reversed.

    ``pairs`` holds the two cells of each link, and ``strengths`` says how strongly it couples them.
    ``components`` gives each cell's connected component, and ``stretched`` flags the cells that
    must stay unmerged.
    """
    links = WeightedLinks(pairs.T.ravel(), pairs[:, ::-1].T.ravel(), np.tile(strengths, 2))
    max_cells, n_cells = coarsest + int((1 + PER_STRETCHED_CELL) * stretched.sum()), len(components)
    parents, graphs = np.arange(n_cells), list[Graph]()
    while len(graphs) < levels or parents.max() + 1 < len(parents):
        links, link_parents = merge_links(links, parents)
        children = np.unique(parents, return_index=True)[1]  # one child of each parent
        components, stretched = components[children], stretched[children]
        indices = links.rows, links.columns, components, parents, link_parents
        merged, extent = np.array(len(components) < n_cells), Extent(None, len(links.rows))
        graphs.append(Graph._make([*(a.astype(np.int32) for a in indices), merged, extent, None]))
        # Without stretched cells, the last of the ``levels`` may take twice as many matchings to
        # get down to ``max_cells``. If it does not get there, the loop adds a further level.
        is_last = len(graphs) == levels - 1 and not stretched.any()
        parents = _aggregate(links, stretched, max_cells, (1 + is_last) * PAIRINGS)
    return tuple(graphs)


def pad_graphs(
    graphs: tuple[Graph, ...], n_pairs: int, cells: list[int], links: list[Extent]
) -> tuple[Graph, ...]:
    """Pad each level to the given numbers of cells and links.

    ``n_pairs`` is the padded length of the pairs that the first level was built from.
    """
    result, n_finer_cells, n_finer_links = [], cells[0], 2 * n_pairs
    for level, (graph, n_cells, extent) in enumerate(zip(graphs, cells, links, strict=True)):
        link_parents = np.where(graph.link_parents < len(graph.rows), graph.link_parents, NOWHERE)
        if level == 0:  # its finer links are the pairs, then the reversed pairs
            halves = np.split(link_parents, 2)
            link_parents = np.concatenate([pad_rows(half, n_pairs, NOWHERE) for half in halves])
        graph = graph._replace(
            rows=pad_rows(graph.rows, extent.length, NOWHERE),
            columns=pad_rows(graph.columns, extent.length, NOWHERE),
            components=pad_rows(graph.components, n_cells, NOWHERE),
            parents=pad_rows(graph.parents, n_finer_cells, NOWHERE),
            link_parents=pad_rows(link_parents, n_finer_links, NOWHERE),
            extent=extent,
        )
        result.append(graph)
        n_finer_cells, n_finer_links = n_cells, extent.length
    return tuple(result)


def add_cell_links(graph: Graph, width: int) -> Graph:
    """Add the table of each cell's links to a padded graph. No cell has more than ``width``.

    With it, a GPU can multiply by the level's matrix by gathering, and needs no scatter.
    """
    links = np.flatnonzero(graph.rows != NOWHERE)
    rows = np.asarray(graph.rows)[links]
    table = np.full((len(graph.components), width), NOWHERE, np.int32)
    table[rows, row_positions(rows)] = links
    return graph._replace(cell_links=table)


def _aggregate(
    links: WeightedLinks, stretched: Bool[np.ndarray, " cells"], max_cells: int, rounds: int
) -> Indices:
    """Return each cell's parent on the next level, after at most ``rounds`` matchings.

    Matching ends early once there are at most ``max_cells`` parents.
    """
    links = links.select(~stretched[links.rows] & ~stretched[links.columns])
    parents = np.arange(len(stretched))
    for _ in range(rounds):
        if parents.max() < max_cells:
            break
        matched = match_cells(links, int(parents.max()) + 1)
        parents, links = matched[parents], merge_links(links, matched)[0]
    return parents


def merge_links(links: WeightedLinks, parents: Indices) -> tuple[WeightedLinks, Indices]:
    """Return the links between the parents, and the new link that each old one is part of.

    The strengths of merged links are summed. A link inside one parent gets an index out of range.
    """
    count, rows, columns = parents.max() + 1, parents[links.rows], parents[links.columns]
    between = rows != columns
    keys, merged = np.unique((rows * count + columns)[between], return_inverse=True)
    link_parents = np.full(len(rows), len(keys))
    link_parents[between] = merged
    strengths = np.bincount(merged, links.strengths[between], len(keys))
    return WeightedLinks(*np.divmod(keys, count), strengths), link_parents


def _scores(links: WeightedLinks, count: int) -> Indices:
    """Score each link by the bin of sᵢⱼ / √(dᵢ dⱼ), where dᵢ is the sum of cell i's strengths.

    Both directions of a link get the same score. A hash in the low 20 bits breaks ties.
    """
    rows, columns, strengths = links
    totals = np.bincount(rows, strengths, count)
    relative = strengths / np.sqrt(totals[rows] * totals[columns])
    bins = np.floor(np.log(relative) / np.log(BIN_RATIO) + BIN_OFFSET).astype(np.int64)
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    # The multipliers and the modulus 7919 serve only to scramble the cells' numbers.
    return bins * 2**20 + (low * 2654435761 + high * 40503 + low * high % 7919) % 2**20


def match_cells(links: WeightedLinks, count: int) -> Indices:
    """Return the parent of each of ``count`` cells, by handshake matching on strong links.

    Two cells are matched if each is the other's best unmatched neighbour. A cell that remains
    unmatched joins the parent of its best neighbour.
    """
    (rows, columns, strengths), scores = links, _scores(links, count)
    cells, every_link = np.arange(count), np.arange(len(rows))

    def best_neighbours(allowed: Indices) -> Indices:
        """Return each cell's best neighbour over the allowed links, or itself if it has none."""
        best, choice = np.full(count, np.iinfo(np.int64).min), np.arange(count)
        np.maximum.at(best, rows[allowed], scores[allowed])
        chosen = allowed[scores[allowed] == best[rows[allowed]]]
        choice[rows[chosen]] = columns[chosen]
        return choice

    strongest = np.zeros(count)
    np.maximum.at(strongest, rows, strengths)
    allowed = every_link[strengths > STRONG_LINK * np.maximum(strongest[rows], strongest[columns])]
    root, unmatched = cells.copy(), np.ones(count, dtype=bool)
    for _ in range(PROPOSALS):
        choice = best_neighbours(allowed)
        mutual = (choice[choice] == cells) & (choice != cells)
        root[mutual], unmatched[mutual] = np.minimum(cells, choice)[mutual], False
        allowed = allowed[unmatched[rows[allowed]] & unmatched[columns[allowed]]]
    root[unmatched] = root[best_neighbours(every_link)][unmatched]
    return np.unique(root, return_inverse=True)[1]
