"""The graphs of the multigrid levels, built on the host by merging strongly coupled cells.

Stretched cells are never merged: relaxation cannot smooth on them, so only the sparse factorisation
of the coarsest level solves for them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.indexing import NOWHERE, padded
from jaxvem.arrays.ragged import Indices, ranks
from jaxvem.arrays.types import AnyArray
from jaxvem.compilation.tiles import Extent

# The coarsest level may have this many more merged cells for each stretched one.
PER_STRETCHED_CELL = 0.5
# Each level is this many rounds of pairing coarser than the last, and so about 8 times smaller.
PAIRINGS = 3
# Cells pair only through a link with this share of the strongest link of both.
STRONG_LINK = 0.11
# Each round of proposals pairs about half the cells that are still single.
PROPOSALS = 8
# Links within this factor are equally strong, so that round-off cannot change the levels. The
# offset keeps the simple ratios of a regular mesh off the borders between classes.
CLASS_RATIO, CLASS_OFFSET = 2 ** (1 / 3), 0.37


class Graph(NamedTuple):
    """One level. Each link between two cells is listed in both directions, sorted by ``rows``."""

    rows: Int[AnyArray, " links"]
    columns: Int[AnyArray, " links"]
    pieces: Int[AnyArray, " cells"]  # the connected piece of each cell
    parents: Int[AnyArray, " finer_cells"]
    link_parents: Int[AnyArray, " finer_links"]  # out of range for a link inside one cell
    merged: Bool[AnyArray, ""]  # whether it has fewer cells than the mesh
    extent: Extent  # of the links
    # Each cell's links, padded with NOWHERE. A product then gathers, and needs no scatter.
    cell_links: Int[AnyArray, "cells width"] | None = None


class _Links(NamedTuple):
    rows: Indices
    columns: Indices
    strengths: Float[np.ndarray, " links"]


def build_graphs(
    pairs: Int[np.ndarray, "faces 2"],
    strengths: Float[np.ndarray, " faces"],
    pieces: Indices,
    stretched: Bool[np.ndarray, " cells"],
    coarsest: int,
    levels: int,
) -> tuple[Graph, ...]:
    """Return at least so many levels, the last of which has at most ``coarsest`` cells if it can.

    The links finer than the first level are ``pairs``, then ``pairs`` reversed. A mesh that needs
    fewer levels repeats its coarsest.
    """
    links = _Links(pairs.T.ravel(), pairs[:, ::-1].T.ravel(), np.tile(strengths, 2))
    most_cells, n_cells = coarsest + int((1 + PER_STRETCHED_CELL) * stretched.sum()), len(pieces)
    parents, graphs = np.arange(n_cells), list[Graph]()
    while len(graphs) < levels or parents.max() + 1 < len(parents):
        links, link_parents = _merge(links, parents)
        pieces, stretched = _of_parents(pieces, parents), _of_parents(stretched, parents)
        arrays = (
            a.astype(np.int32) for a in (links.rows, links.columns, pieces, parents, link_parents)
        )
        merged, extent = np.array(len(pieces) < n_cells), Extent(None, len(links.rows))
        graphs.append(Graph._make([*arrays, merged, extent, None]))
        is_last = len(graphs) == levels - 1 and not stretched.any()
        parents = _aggregate(links, stretched, most_cells, (1 + is_last) * PAIRINGS)
    return tuple(graphs)


def padded_graphs(
    graphs: tuple[Graph, ...], n_pairs: int, cells: list[int], links: list[Extent]
) -> tuple[Graph, ...]:
    """Pad each level to these lengths, given that of the pairs below the first."""
    result, n_finer_cells, n_finer_links = [], cells[0], 2 * n_pairs
    for level, (graph, n_cells, extent) in enumerate(zip(graphs, cells, links, strict=True)):
        link_parents = np.where(graph.link_parents < len(graph.rows), graph.link_parents, NOWHERE)
        if level == 0:  # its finer links are the pairs, and then those reversed
            halves = np.split(link_parents, 2)
            link_parents = np.concatenate([padded(half, n_pairs, NOWHERE) for half in halves])
        graph = graph._replace(
            rows=padded(graph.rows, extent.length, NOWHERE),
            columns=padded(graph.columns, extent.length, NOWHERE),
            pieces=padded(graph.pieces, n_cells, NOWHERE),
            parents=padded(graph.parents, n_finer_cells, NOWHERE),
            link_parents=padded(link_parents, n_finer_links, NOWHERE),
            extent=extent,
        )
        result.append(graph)
        n_finer_cells, n_finer_links = n_cells, extent.length
    return tuple(result)


def with_cell_links(graph: Graph, width: int) -> Graph:
    """Add the table of each cell's links to a padded graph. No cell has more than ``width``."""
    links = np.flatnonzero(graph.rows != NOWHERE)
    rows = np.asarray(graph.rows)[links]
    table = np.full((len(graph.pieces), width), NOWHERE, np.int32)
    table[rows, ranks(rows)] = links
    return graph._replace(cell_links=table)


def _of_parents(values: np.ndarray, parents: Indices) -> np.ndarray:
    """For values that all the children of a cell share."""
    merged = np.zeros(parents.max() + 1, dtype=values.dtype)
    merged[parents] = values
    return merged


def _aggregate(
    links: _Links, stretched: Bool[np.ndarray, " cells"], most_cells: int, rounds: int
) -> Indices:
    """The parent of each cell on the next level."""
    mergeable = ~stretched[links.rows] & ~stretched[links.columns]
    links, parents = _Links(*(array[mergeable] for array in links)), np.arange(len(stretched))
    for _ in range(rounds):
        if parents.max() < most_cells:
            break
        matched = _match(links, int(parents.max()) + 1)
        parents, links = matched[parents], _merge(links, matched)[0]
    return parents


def _merge(links: _Links, parents: Indices) -> tuple[_Links, Indices]:
    """The links between the parents, and which of them each old link has joined."""
    count, rows, columns = parents.max() + 1, parents[links.rows], parents[links.columns]
    between = rows != columns
    keys, merged = np.unique((rows * count + columns)[between], return_inverse=True)
    link_parents = np.full(len(rows), len(keys))
    link_parents[between] = merged
    strengths = np.bincount(merged, links.strengths[between], len(keys))
    return _Links(*np.divmod(keys, count), strengths), link_parents


def _scores(links: _Links, count: int) -> Indices:
    """Higher for a stronger link, and the same from both ends. A hash breaks the ties."""
    rows, columns, strengths = links
    totals = np.bincount(rows, strengths, count)
    relative = strengths / np.sqrt(totals[rows] * totals[columns])
    classes = np.floor(np.log(relative) / np.log(CLASS_RATIO) + CLASS_OFFSET).astype(np.int64)
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    return classes * 2**20 + (low * 2654435761 + high * 40503 + low * high % 7919) % 2**20


def _match(links: _Links, count: int) -> Indices:
    """Pair cells that prefer each other; a cell left over joins its best neighbour."""
    (rows, columns, strengths), scores = links, _scores(links, count)
    cells, every_link = np.arange(count), np.arange(len(rows))

    def favourites(allowed: Indices) -> Indices:
        best, choice = np.full(count, np.iinfo(np.int64).min), np.arange(count)
        np.maximum.at(best, rows[allowed], scores[allowed])
        chosen = allowed[scores[allowed] == best[rows[allowed]]]
        choice[rows[chosen]] = columns[chosen]
        return choice

    strongest = np.zeros(count)
    np.maximum.at(strongest, rows, strengths)
    allowed = every_link[strengths > STRONG_LINK * np.maximum(strongest[rows], strongest[columns])]
    leader, single = cells.copy(), np.ones(count, dtype=bool)
    for _ in range(PROPOSALS):
        choice = favourites(allowed)
        mutual = (choice[choice] == cells) & (choice != cells)
        leader[mutual], single[mutual] = np.minimum(cells, choice)[mutual], False
        allowed = allowed[single[rows[allowed]] & single[columns[allowed]]]
    leader[single] = leader[favourites(every_link)][single]
    return np.unique(leader, return_inverse=True)[1]
