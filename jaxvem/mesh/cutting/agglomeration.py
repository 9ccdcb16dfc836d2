"""Merging the pieces that a cut leaves into sound cells.

Pieces of one cell that only another part of the shape had separated become one again. A small piece
joins the neighbour with which it shares most area. Each union must be like a ball.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.ragged import Indices, distinct, owners
from jaxvem.mesh.loops import Faces


class Candidates(NamedTuple):
    """What decides which pieces merge."""

    volumes: Float[np.ndarray, " pieces"]
    least_volumes: Float[np.ndarray, " pieces"]  # a union that one leads is small below this
    kinds: Indices  # pieces of different regions never merge


def agglomerate(
    faces: Faces, areas: Float[np.ndarray, " faces"], pieces: Candidates, leaders: Indices
) -> Indices:
    """For each piece, the one that leads its union. ``leaders`` are those of the unions so far.

    ``faces`` must include all those of the pieces that were cut, and of their neighbours.
    """
    count, volumes = len(leaders), np.bincount(leaders, pieces.volumes, len(leaders))
    kinds = np.append(pieces.kinds, -1)[faces.cells]
    links = np.flatnonzero(kinds[:, 0] == kinds[:, 1])
    refused = np.zeros((0, 2), dtype=np.int64)
    while True:
        small = volumes < pieces.least_volumes
        ends, is_cap = leaders[faces.cells[links]], faces.origins[links] < 0
        wanted = (ends[:, 0] != ends[:, 1]) & (is_cap | small[ends].any(axis=1))
        wanted &= ~np.isin(np.sort(ends) @ [count, 1], refused @ [count, 1])
        if not wanted.any():
            return leaders
        pairs = _best_pairs(ends[wanted], areas[links[wanted]], is_cap[wanted], volumes)
        sound = _are_balls(faces, leaders, pairs)
        smaller, larger = pairs[sound].T
        volumes[larger] += volumes[smaller]
        renamed = np.arange(count)
        renamed[smaller] = larger
        leaders = renamed[leaders]
        # A union that was refused may be sound once either piece has grown.
        refused = np.r_[
            refused[~np.isin(refused, pairs[sound]).any(axis=1)], np.sort(pairs[~sound])
        ]


def _best_pairs(
    ends: Int[np.ndarray, "faces 2"],
    areas: Float[np.ndarray, " faces"],
    is_cap: Bool[np.ndarray, " faces"],
    volumes: Float[np.ndarray, " pieces"],
) -> Int[np.ndarray, "pairs 2"]:
    """Each the smaller piece and then the larger. No piece is in two."""
    ends = np.take_along_axis(ends, volumes[ends].argsort(axis=1, kind="stable"), axis=1)
    keys, link = np.unique(ends @ [len(volumes), 1], return_inverse=True)
    pairs = np.column_stack(np.divmod(keys, len(volumes)))
    pairs = pairs[np.lexsort((-np.bincount(link, areas), np.bincount(link, is_cap) == 0))]
    ranks, best = np.arange(len(pairs)), np.full(len(volumes), len(pairs))
    np.minimum.at(best, pairs, ranks[:, None])
    return pairs[(best[pairs] == ranks[:, None]).all(axis=1)]


def _are_balls(
    faces: Faces, leaders: Indices, pairs: Int[np.ndarray, "pairs 2"]
) -> Bool[np.ndarray, " pairs"]:
    """Whether each union has two faces at every edge, and Euler's number 2."""
    pair_of = np.full(len(leaders), -1)
    pair_of[pairs] = np.arange(len(pairs))[:, None]
    unions = np.append(pair_of[leaders], -1)[faces.cells]
    rows, columns = np.nonzero((unions >= 0) & (unions != unions[:, ::-1]))
    loops, of_faces = faces.loops.take(rows), unions[rows, columns]
    of_corners, base = of_faces[owners(loops.offsets)], faces.loops.values.max() + 1
    _, edges = np.unique(np.sort(loops.edges()) @ [base, 1], return_inverse=True)

    def count(owner: Indices) -> Indices:
        return np.bincount(owner, minlength=len(pairs))

    n_points = count(distinct(of_corners * base + loops.values) // base)
    n_edges = count(distinct(of_corners * len(edges) + edges) // len(edges))
    return (count(of_corners) == 2 * n_edges) & (n_points - n_edges + count(of_faces) == 2)
