"""The graphs of the multigrid levels, built on the host by merging strongly coupled cells."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

Indices = Int[np.ndarray, " _"]

COARSEST = 160  # cells on the level that is inverted densely


class Graph(NamedTuple):
    """One level. Each link between two cells is listed in both directions, sorted by ``rows``."""

    rows: Int[Any, " links"]
    columns: Int[Any, " links"]
    pieces: Int[Any, " cells"]  # the connected piece of each cell
    parents: Int[Any, " finer_cells"]
    link_parents: Int[Any, " finer_links"]  # out of range for a link inside one cell


def build_graphs(
    pairs: Int[np.ndarray, "faces 2"],
    strengths: Float[np.ndarray, " faces"],
    pieces: Indices,
    pairings: int,
) -> tuple[Graph, ...]:
    """Each level is ``pairings`` rounds of matching coarser than the last.

    The links finer than the first level are ``pairs``, then ``pairs`` reversed.
    """
    rows, columns = np.r_[pairs[:, 0], pairs[:, 1]], np.r_[pairs[:, 1], pairs[:, 0]]
    strengths, parents, graphs = np.tile(strengths, 2), np.arange(len(pieces)), []
    while True:
        rows, columns, strengths, links = _merge(rows, columns, strengths, parents)
        merged = np.zeros(parents.max() + 1, dtype=np.int64)
        merged[parents] = pieces
        pieces = merged
        graphs.append(Graph(*(a.astype(np.int32) for a in (rows, columns, pieces, parents, links))))
        if len(pieces) <= COARSEST or not len(rows):
            return tuple(graphs)
        parents, graph = np.arange(len(pieces)), (rows, columns, strengths)
        for _ in range(pairings):
            matched = _match(*graph, int(parents.max()) + 1)
            parents, graph = matched[parents], _merge(*graph, matched)[:3]
            if parents.max() < COARSEST:
                break


def _merge(
    rows: Indices, columns: Indices, strengths: np.ndarray, parents: Indices
) -> tuple[Indices, Indices, np.ndarray, Indices]:
    count, rows, columns = parents.max() + 1, parents[rows], parents[columns]
    between = rows != columns
    keys, merged = np.unique((rows * count + columns)[between], return_inverse=True)
    links = np.full(len(rows), len(keys))
    links[between] = merged
    return *np.divmod(keys, count), np.bincount(merged, strengths[between], len(keys)), links


def _match(rows: Indices, columns: Indices, strengths: np.ndarray, count: int) -> Indices:
    """Pair cells that prefer each other; a cell left over joins its best neighbour."""
    totals = np.bincount(rows, strengths, count)
    relative = strengths / np.sqrt(totals[rows] * totals[columns])
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    # Coarse classes and a hash break the ties, so that round-off cannot change the levels.
    scrambled = (low * 2654435761 + high * 40503 + low * high % 7919) % 2**20
    score = np.floor(3 * np.log2(relative) + 0.37).astype(np.int64) * 2**20 + scrambled

    def favourites(allowed: np.ndarray) -> Indices:
        best, choice = np.full(count, np.iinfo(np.int64).min), np.arange(count)
        np.maximum.at(best, rows[allowed], score[allowed])
        chosen = allowed[score[allowed] == best[rows[allowed]]]
        choice[rows[chosen]] = columns[chosen]
        return choice

    cells, everything = np.arange(count), np.arange(len(rows))
    strongest = np.zeros(count)
    np.maximum.at(strongest, rows, strengths)
    allowed = everything[strengths > 0.11 * np.maximum(strongest[rows], strongest[columns])]
    leader, single = cells.copy(), np.ones(count, dtype=bool)
    for _ in range(8):
        choice = favourites(allowed)
        mutual = (choice[choice] == cells) & (choice != cells)
        leader[mutual], single[mutual] = np.minimum(cells, choice)[mutual], False
        allowed = allowed[single[rows[allowed]] & single[columns[allowed]]]
    leader[single] = leader[favourites(everything)][single]
    return np.unique(leader, return_inverse=True)[1]
