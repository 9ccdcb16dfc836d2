"""This module stores lists of lists flat: row i is ``values[offsets[i]:offsets[i + 1]]``.

Everything here runs on the host, in NumPy. A *loop* is a row whose last entry is followed by its
first, such as the vertices of a face.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

Indices = Int[np.ndarray, " _"]


def take_flags(flags: Bool[np.ndarray, " n"], index: Int[np.ndarray, "..."]) -> np.ndarray:
    """Return ``flags[index]``, with False where the index is NOWHERE."""
    return np.append(flags, False).take(index, mode="clip")


def offsets_of(counts: Indices) -> Indices:
    """Return the offsets of rows of these lengths: [2, 3] gives [0, 2, 5]."""
    return np.append(0, np.cumsum(counts, dtype=np.int64))


def row_indices(offsets: Indices) -> Indices:
    """Return the row of each entry: the offsets [0, 2, 5] give [0, 0, 1, 1, 1]."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def row_positions(rows: Indices) -> Indices:
    """Return each entry's position in its row: the sorted rows [0, 0, 1, 1] give [0, 1, 0, 1]."""
    return np.arange(len(rows)) - np.searchsorted(rows, rows)


def successors(offsets: Indices) -> Indices:
    """Return the index of the entry after each entry, where every row is a non-empty loop."""
    following = np.arange(1, offsets[-1] + 1)
    following[offsets[1:] - 1] = offsets[:-1]
    return following


def loop_reversal(offsets: Indices) -> Indices:
    """Return the permutation that reverses each loop but keeps its first entry first.

    For example, the offsets [0, 4] give [0, 3, 2, 1].
    """
    rows = row_indices(offsets)
    return offsets[rows] + (offsets[rows] - np.arange(offsets[-1])) % np.diff(offsets)[rows]


def concat_ranges(starts: Indices, counts: Indices) -> Indices:
    """Concatenate ``range(start, start + count)`` over all the starts and counts."""
    offsets = offsets_of(counts)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], counts)


def sorted_unique(keys: Indices) -> Indices:
    """Return ``np.unique(keys)`` by sorting, which beats hashing on millions of integers."""
    keys = np.sort(keys, axis=None)
    return keys[run_starts(keys)]


def run_starts(keys: Indices) -> Bool[np.ndarray, " n"]:
    """Flag the first entry of each run of equal keys: [5, 5, 2] gives [True, False, True]."""
    flags = np.ones(len(keys), dtype=bool)
    np.not_equal(keys[1:], keys[:-1], out=flags[1:])
    return flags


def concat_indices(arrays: Sequence[Indices]) -> Indices:
    """Concatenate arrays of indices. Unlike ``np.concatenate``, this accepts an empty list."""
    return np.concatenate([np.zeros(0, dtype=np.int64), *arrays])


def group_by_key(keys: Indices) -> Iterator[tuple[int, Indices]]:
    """Iterate over the distinct keys in ascending order, each with the indices that hold it."""
    order = np.argsort(keys, kind="stable")
    values, starts = np.unique(keys[order], return_index=True)
    return zip(values.tolist(), np.split(order, starts[1:]), strict=False)


def label_components(n: int, first: Indices, second: Indices) -> Indices:
    """Label the n nodes of a graph by connected component. Edge i joins first[i] to second[i]."""
    graph = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(n, n))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def component_roots(n: int, first: Indices, second: Indices) -> Indices:
    """Return, for each of the n nodes of a graph, the lowest node of its connected component."""
    labels = label_components(n, first, second)
    return np.unique(labels, return_index=True)[1][labels]


class Ragged(NamedTuple):
    """A ragged array holds integer rows of any lengths, such as the vertices of each face."""

    offsets: Indices
    values: Indices

    @classmethod
    def from_table(cls, table: Int[np.ndarray, "rows width"]) -> "Ragged":
        """Build a ragged array from the rows of a two-dimensional one."""
        return cls(np.arange(len(table) + 1) * table.shape[1], table.ravel())

    @classmethod
    def from_pairs(cls, rows: Indices, values: Indices, n_rows: int) -> "Ragged":
        """Build a ragged array from (row, value) pairs. Each row is sorted and has no repeats."""
        base = int(values.max(initial=0)) + 1
        rows, values = np.divmod(sorted_unique(rows * base + values), base)
        return cls(offsets_of(np.bincount(rows, minlength=n_rows)), values)

    @classmethod
    def join(cls, arrays: "list[Ragged]") -> "Ragged":
        """Concatenate the rows of several ragged arrays."""
        counts = concat_indices([part.counts for part in arrays])
        return cls(offsets_of(counts), concat_indices([part.values for part in arrays]))

    @property
    def n_rows(self) -> int:
        """Return the number of rows."""
        return len(self.offsets) - 1

    @property
    def counts(self) -> Indices:
        """Return the length of each row."""
        return np.diff(self.offsets)

    def take(self, rows: Indices) -> "Ragged":
        """Return the rows with these indices, in this order."""
        counts = self.offsets[rows + 1] - self.offsets[rows]
        return Ragged(offsets_of(counts), self.values[concat_ranges(self.offsets[rows], counts)])

    def select(self, rows: Bool[np.ndarray, " _"]) -> "Ragged":
        """Return the rows that are flagged."""
        return self.take(np.flatnonzero(rows))

    def keep(self, entries: Bool[np.ndarray, " _"]) -> "Ragged":
        """Return every row, with only those of its entries that are flagged."""
        return Ragged(offsets_of(entries)[self.offsets], self.values[entries])

    def reverse(self, rows: Bool[np.ndarray, " _"]) -> "Ragged":
        """Return every row, with the entries of the flagged rows in reverse order."""
        row, index = row_indices(self.offsets), np.arange(len(self.values))
        backwards = (self.offsets[:-1] + self.offsets[1:] - 1)[row] - index
        return Ragged(self.offsets, self.values[np.where(rows[row], backwards, index)])

    def edges(self) -> Int[np.ndarray, "entries 2"]:
        """Return each value paired with the next in its row, where every row is a loop."""
        return np.column_stack([self.values, self.values[successors(sorted_unique(self.offsets))]])

    def tables(self) -> Iterator[tuple[Indices, Int[np.ndarray, "rows width"]]]:
        """Yield, for each row length, the indices of those rows and their values as a 2D array."""
        counts = self.counts
        for width in np.flatnonzero(np.bincount(counts)):
            rows = np.flatnonzero(counts == width)
            yield rows, self.values[self.offsets[rows, None] + np.arange(width)]


def match_polygons(loops: Ragged) -> Indices:
    """Return the index of the first loop that is the same polygon as each loop.

    Two loops are the same polygon if they differ only in their starting vertex or their direction.
    """
    result = np.arange(loops.n_rows)
    for rows, table in loops.tables():
        width = table.shape[1]
        # Put each loop in canonical form: from its lowest vertex towards the lower neighbour.
        row, start = np.arange(len(rows)), table.argmin(axis=1)
        step = np.where(table[row, (start + 1) % width] < table[row, start - 1], 1, -1)
        table = table[row[:, None], (start[:, None] + step[:, None] * np.arange(width)) % width]
        # Each row's bytes are its key, which sorts far faster than rows of numbers do.
        keys = table.astype(">u4").view(f"V{4 * width}").ravel()
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        result[rows] = rows[first[inverse]]
    return result
