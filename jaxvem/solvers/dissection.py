"""This module orders the unknowns for ``multifrontal`` by nested dissection, in NumPy.

The cells of a patch are bisected recursively, down to leaves of a few cells. The leaves are level 0
of a binary tree, and the entire patch is its root. Each node of the tree has a dense frontal
matrix, or *front*. The unknowns of a front that no other front of its level touches are its
*pivots*, which it eliminates; the rest are its *boundary*, which it passes to its parent.

Many patches are ordered at once, and all fronts of a level are padded to one size.

A *patch* is a group of cells whose matrix is factorised on its own: one of the preconditioner's
patches, or the coarsest level of multigrid.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays.indexing import NOWHERE
from jaxvem.arrays.ragged import Indices, label_components, row_positions, sorted_unique
from jaxvem.arrays.types import AnyArray


class Level(NamedTuple):
    """This lists the unknowns of each front on one level of every patch's tree."""

    pivots: Int[AnyArray, "*patches fronts pivots"]  # unknowns of the patch, or NOWHERE
    boundary: Int[AnyArray, "*patches fronts boundary"]
    in_parent: Int[AnyArray, "*patches fronts boundary"]  # the boundary's rows in the parent

    @property
    def size(self) -> int:
        """Return the number of rows of each padded front."""
        return self.pivots.shape[-1] + self.boundary.shape[-1]


class Incidence(NamedTuple):
    """This lists the (leaf, unknown) pairs in which the leaf touches the unknown, with repeats."""

    leaves: Indices  # numbered consecutively through all patches
    unknowns: Indices  # also numbered through all patches


def common_level(first_leaves: Indices, second_leaves: Indices) -> Indices:
    """Return the level of the lowest common ancestor of each pair of leaves."""
    # Leaves are numbered along the tree, so this is the highest bit in which they differ.
    return np.frexp(first_leaves ^ second_leaves)[1]


def pivot_levels(incidence: Incidence, n_unknowns: int) -> Indices:
    """Return, for each unknown, the level of the lowest front that contains all its leaves."""
    lowest, highest = np.full(n_unknowns, NOWHERE), np.zeros(n_unknowns, dtype=np.int64)
    np.minimum.at(lowest, incidence.unknowns, incidence.leaves)
    np.maximum.at(highest, incidence.unknowns, incidence.leaves)
    return common_level(lowest, highest)


def pressure_levels(leaves: Indices, neighbours: Int[np.ndarray, "faces 2"], depth: int) -> Indices:
    """Return the lowest level at which each cell's pressure can be a pivot.

    A constant pressure exerts no force on the velocities inside a connected group of cells. So one
    pressure of each group is delayed to a larger front, which keeps every pivot block regular.

    ``leaves`` gives each cell's leaf, ``neighbours`` lists the pairs of cells that share a face,
    and ``depth`` is the level of the root.
    """
    joined_at = common_level(*leaves[neighbours].T)
    levels = np.zeros(len(leaves), dtype=np.int64)
    for level in range(depth):
        groups = label_components(len(leaves), *neighbours[joined_at <= level].T)
        levels[np.unique(groups, return_index=True)[1]] = level + 1
    return levels


class _Fronts(NamedTuple):
    """This holds one level before padding, with an entry for each unknown of each front."""

    keys: Indices  # front × number of unknowns + unknown, ascending
    positions: Indices  # each entry's row in its front; the boundary follows the padded pivots
    n_pivots: int
    n_boundary: int

    def row_of(self, keys: Indices) -> Indices:
        """Return the row, in its front, of the entry with each of these keys."""
        return self.positions[np.searchsorted(self.keys, keys)]


def _split_fronts(keys: Indices, ready: Bool[np.ndarray, " unknowns"], is_root: bool) -> _Fronts:
    """Divide each front's unknowns into pivots and boundary. Only ``ready`` ones may be pivots.

    A front with unusually many pivots delays the last of them to its parent. They fill what would
    be padding in its boundary, and so reduce the padding of every other front's pivots.
    """
    fronts, unknowns = np.divmod(keys, len(ready))
    is_pivot = ready[unknowns]
    if len(keys) and not is_root:
        sizes, counts = np.bincount(fronts), np.bincount(fronts, is_pivot)
        # The second term is the lowest limit with which no boundary outgrows the widest one.
        max_pivots = max(np.median(counts), sizes.max() - (sizes - counts).max())
        is_pivot[is_pivot] = row_positions(fronts[is_pivot]) < max_pivots
    pivots, boundary = row_positions(fronts[is_pivot]), row_positions(fronts[~is_pivot])
    n_pivots, n_boundary = (int(a.max(initial=0)) + 1 for a in (pivots, boundary))
    positions = np.zeros_like(keys)
    positions[is_pivot], positions[~is_pivot] = pivots, n_pivots + boundary
    return _Fronts(keys, positions, n_pivots, n_boundary)


def build_tree(
    incidence: Incidence, levels: Indices, numbers: Indices, n_patches: int, depth: int
) -> tuple[tuple[Level, ...], Indices]:
    """Return the levels from the leaves up, and each ``incidence`` pair's row in its leaf.

    ``levels`` gives the lowest level at which each unknown may be a pivot, and ``numbers`` its
    number within its patch. A patch's pressures must come last, so that none is eliminated before
    its velocities.
    """
    n_unknowns = len(levels)
    leaf_keys = incidence.leaves * n_unknowns + incidence.unknowns
    leaves = fronts = _split_fronts(sorted_unique(leaf_keys), levels == 0, is_root=depth == 0)
    tree = []
    for level in range(depth + 1):
        passed_on = fronts.positions >= fronts.n_pivots
        children, unknowns = np.divmod(fronts.keys[passed_on], n_unknowns)
        keys = children // 2 * n_unknowns + unknowns
        is_root = level + 1 == depth
        parents = _split_fronts(sorted_unique(keys), levels <= level + 1, is_root)
        in_parent = np.full((n_patches << (depth - level), fronts.n_boundary), NOWHERE, np.int32)
        in_parent[children, fronts.positions[passed_on] - fronts.n_pivots] = parents.row_of(keys)
        by_patch = in_parent.reshape(n_patches, -1, fronts.n_boundary)
        tree.append(_pad_level(fronts, numbers, by_patch))
        fronts = parents
    return tuple(tree), leaves.row_of(leaf_keys)


def _pad_level(fronts: _Fronts, numbers: Indices, in_parent: np.ndarray) -> Level:
    """Convert one level's entries to padded tables of unknowns, numbered within each patch."""
    n_patches, n_fronts, _ = in_parent.shape
    table = np.full((n_patches * n_fronts, fronts.n_pivots + fronts.n_boundary), NOWHERE, np.int32)
    rows, unknowns = np.divmod(fronts.keys, len(numbers))
    table[rows, fronts.positions] = numbers[unknowns]
    pivots, boundary = np.split(table.reshape(n_patches, n_fronts, -1), [fronts.n_pivots], axis=2)
    return Level(pivots, boundary, in_parent)


class Cost(NamedTuple):
    """This is the cost of factorising one patch, including its padding."""

    flops: float  # the floating-point operations of the factorisation
    entries: float  # the number of entries in the factors
    scratch: float  # the number of entries in the fronts of the largest level


def factorisation_cost(tree: tuple[Level, ...]) -> Cost:
    """Return the cost of factorising one patch with this tree.

    The preconditioner's plan compares it with its budget, to choose the number of patches.
    """
    shapes = [(*level.pivots.shape[-2:], level.boundary.shape[-1]) for level in tree]
    fronts, pivots, boundary = np.array(shapes, dtype=float).T
    # With a front [[A, B], [C, D]], the terms are for A⁻¹, A⁻¹ B and C A⁻¹ B.
    flops = fronts @ (8 / 3 * pivots**3 + 2 * pivots**2 * boundary + 2 * pivots * boundary**2)
    entries = fronts @ (pivots * (pivots + 2 * boundary))
    return Cost(flops, entries, (fronts * (pivots + boundary) ** 2).max())
