"""Nested dissection: the order in which ``multifrontal`` eliminates the unknowns. Host work.

The cells of a patch are halved again and again, down to leaves of a few cells. The leaves are level
0 of a binary tree, and the whole patch is its root. Each node of the tree has a dense *front*. The
unknowns of a front that no other front of its level touches are its *pivots*, which it eliminates;
the rest are its *boundary*, which it passes to its parent.

Many patches are ordered at once, and all fronts of a level are padded to one size.
"""

from typing import NamedTuple

import numpy as np
import pymetis
from jaxtyping import Bool, Int
from scipy.sparse import csr_array

from jaxvem.arrays.indexing import NOWHERE
from jaxvem.arrays.ragged import Indices, components, distinct, ranks
from jaxvem.arrays.types import AnyArray

# METIS keeps the best of this many cuts. The largest front sets the padding of its level.
BISECTION_TRIES = 4


class Level(NamedTuple):
    """The fronts of one level of every patch's tree."""

    pivots: Int[AnyArray, "*patches fronts pivots"]  # unknowns of the patch, or NOWHERE
    boundary: Int[AnyArray, "*patches fronts boundary"]
    in_parent: Int[
        AnyArray, "*patches fronts boundary"
    ]  # the boundary's places in the parent's front

    @property
    def size(self) -> int:
        return self.pivots.shape[-1] + self.boundary.shape[-1]


class Incidence(NamedTuple):
    """Which unknowns each leaf touches. Pairs may repeat."""

    leaves: Indices  # numbered through all patches
    unknowns: Indices  # likewise


def split_graph(graph: csr_array, weights: Indices, count: int) -> Indices:
    """Labels for ``count`` parts of equal weight, with little of the graph's weight between them.

    They come from recursive bisection, so parts whose labels share leading bits lie together.
    """
    if count == 1 or graph.shape[0] <= count:
        return np.arange(graph.shape[0]) % count
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    edge_weights = np.ceil(graph.data).astype(np.int64)
    result = pymetis.part_graph(
        count,
        adjacency,
        vweights=weights,
        eweights=edge_weights,
        recursive=True,
        options=pymetis.Options(ncuts=BISECTION_TRIES),
    )
    return np.asarray(result.vertex_part, dtype=np.int64)


def common_level(first_leaves: Indices, second_leaves: Indices) -> Indices:
    """The level of the lowest front that holds both leaves."""
    # Leaves are numbered along the tree, so this is the highest bit in which they differ.
    return np.frexp(first_leaves ^ second_leaves)[1]


def pivot_levels(incidence: Incidence, n_unknowns: int) -> Indices:
    """For each unknown, the level of the lowest front that holds all its leaves."""
    lowest, highest = np.full(n_unknowns, NOWHERE), np.zeros(n_unknowns, dtype=np.int64)
    np.minimum.at(lowest, incidence.unknowns, incidence.leaves)
    np.maximum.at(highest, incidence.unknowns, incidence.leaves)
    return common_level(lowest, highest)


def pressure_levels(leaves: Indices, neighbours: Int[np.ndarray, "faces 2"], depth: int) -> Indices:
    """The level at which each cell's pressure can be a pivot.

    The velocities inside a connected group of cells cannot see a constant pressure. So one pressure
    of each group waits for a larger front, and no block of pivots is singular.
    """
    joined_at = common_level(*leaves[neighbours].T)
    levels = np.zeros(len(leaves), dtype=np.int64)
    for level in range(depth):
        groups = components(len(leaves), *neighbours[joined_at <= level].T)
        levels[np.unique(groups, return_index=True)[1]] = level + 1
    return levels


class _Fronts(NamedTuple):
    """One level before padding: an entry for each unknown of each front."""

    keys: Indices  # front × number of unknowns + unknown, ascending
    places: Indices  # in the front, whose boundary follows its padded pivots
    n_pivots: int
    n_boundary: int

    def place_of(self, keys: Indices) -> Indices:
        return self.places[np.searchsorted(self.keys, keys)]


def _fronts(keys: Indices, ready: Bool[np.ndarray, " unknowns"], is_root: bool) -> _Fronts:
    """``ready`` unknowns may be pivots. A front with unusually many passes on its last ones.

    They take the place of padding in its boundary, and save that of every other front's pivots.
    """
    fronts, unknowns = np.divmod(keys, len(ready))
    is_pivot = ready[unknowns]
    if len(keys) and not is_root:
        sizes, counts = np.bincount(fronts), np.bincount(fronts, is_pivot)
        most = max(np.median(counts), sizes.max() - (sizes - counts).max())
        is_pivot[is_pivot] = ranks(fronts[is_pivot]) < most
    pivots, boundary = ranks(fronts[is_pivot]), ranks(fronts[~is_pivot])
    n_pivots, n_boundary = (int(a.max(initial=0)) + 1 for a in (pivots, boundary))
    places = np.zeros_like(keys)
    places[is_pivot], places[~is_pivot] = pivots, n_pivots + boundary
    return _Fronts(keys, places, n_pivots, n_boundary)


def build_tree(
    incidence: Incidence, levels: Indices, numbers: Indices, n_patches: int, depth: int
) -> tuple[tuple[Level, ...], Indices]:
    """The levels from the leaves up, and the place of each pair of ``incidence`` in its leaf.

    ``levels`` says from where on each unknown may be a pivot, and ``numbers`` gives its number in
    its patch. A patch's pressures must come last, so that none is a pivot before its velocities.
    """
    n_unknowns = len(levels)
    leaf_keys = incidence.leaves * n_unknowns + incidence.unknowns
    leaves = fronts = _fronts(distinct(leaf_keys), levels == 0, is_root=depth == 0)
    tree = []
    for level in range(depth + 1):
        passed_on = fronts.places >= fronts.n_pivots
        children, unknowns = np.divmod(fronts.keys[passed_on], n_unknowns)
        keys = children // 2 * n_unknowns + unknowns
        parents = _fronts(distinct(keys), levels <= level + 1, is_root=level + 1 == depth)
        in_parent = np.full((n_patches << (depth - level), fronts.n_boundary), NOWHERE, np.int32)
        in_parent[children, fronts.places[passed_on] - fronts.n_pivots] = parents.place_of(keys)
        tree.append(_level(fronts, numbers, in_parent.reshape(n_patches, -1, fronts.n_boundary)))
        fronts = parents
    return tuple(tree), leaves.place_of(leaf_keys)


def _level(
    fronts: _Fronts, numbers: Indices, in_parent: Int[np.ndarray, "patches fronts boundary"]
) -> Level:
    n_patches, n_fronts, _ = in_parent.shape
    table = np.full(
        (n_patches * n_fronts, fronts.n_pivots + fronts.n_boundary), NOWHERE, dtype=np.int32
    )
    rows, unknowns = np.divmod(fronts.keys, len(numbers))
    table[rows, fronts.places] = numbers[unknowns]
    pivots, boundary = np.split(table.reshape(n_patches, n_fronts, -1), [fronts.n_pivots], axis=2)
    return Level(pivots, boundary, in_parent)


class Cost(NamedTuple):
    """Of one patch, with its padding."""

    flops: float  # of the factorisation
    entries: float  # of the factors
    scratch: float  # entries of the largest level's fronts


def cost_of(tree: tuple[Level, ...]) -> Cost:
    fronts, pivots, boundary = np.array(
        [(*level.pivots.shape[-2:], level.boundary.shape[-1]) for level in tree], dtype=float
    ).T
    # Those of A⁻¹, of A⁻¹ B, and of C times that.
    flops = fronts @ (8 / 3 * pivots**3 + 2 * pivots**2 * boundary + 2 * pivots * boundary**2)
    entries = fronts @ (pivots * (pivots + 2 * boundary))
    return Cost(flops, entries, (fronts * (pivots + boundary) ** 2).max())
