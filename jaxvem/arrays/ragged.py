"""Lists of lists as flat arrays: row i is ``values[offsets[i]:offsets[i + 1]]``."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

Indices = Int[np.ndarray, " _"]


def flags_at(flags: Bool[np.ndarray, " n"], index: Int[np.ndarray, "..."]) -> np.ndarray:
    """``flags[index]``, and false for NOWHERE."""
    return np.append(flags, False).take(index, mode="clip")


def offsets_of(counts: Indices) -> Indices:
    offsets = np.zeros(len(counts) + 1, dtype=np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def owners(offsets: Indices) -> Indices:
    """The row of each entry."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def ranks(rows: Indices) -> Indices:
    """The place of each entry in its row, given the row of each in ascending order."""
    return np.arange(len(rows)) - np.searchsorted(rows, rows)


def successors(offsets: Indices) -> Indices:
    """The next entry of each entry, where every row is a non-empty closed loop."""
    following = np.arange(1, offsets[-1] + 1)
    following[offsets[1:] - 1] = offsets[:-1]
    return following


def mirrored(offsets: Indices) -> Indices:
    """The entries of each loop backwards, from the same first one."""
    rows = owners(offsets)
    return offsets[rows] + (offsets[rows] - np.arange(offsets[-1])) % np.diff(offsets)[rows]


def spans(starts: Indices, counts: Indices) -> Indices:
    """The ranges ``start, ..., start + count - 1``, one after another."""
    offsets = offsets_of(counts)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], counts)


def distinct(keys: Indices) -> Indices:
    """``np.unique`` by sorting, which on millions of integers is far faster than by hashing."""
    keys = np.sort(keys, axis=None)
    return keys[np.r_[True, keys[1:] != keys[:-1]]] if len(keys) else keys


def joined(parts: Sequence[Indices]) -> Indices:
    """``np.concatenate``, also of no arrays."""
    return np.concatenate([np.zeros(0, dtype=np.int64), *parts])


def grouped(keys: Indices) -> Iterator[tuple[int, Indices]]:
    """Each distinct key, ascending, with the places that hold it."""
    order = np.argsort(keys, kind="stable")
    values, starts = np.unique(keys[order], return_index=True)
    return zip(values.tolist(), np.split(order, starts[1:]), strict=False)


def components(n: int, first: Indices, second: Indices) -> Indices:
    """A label for the connected piece of each of the n nodes of a graph."""
    graph = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(n, n))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def leaders(n: int, first: Indices, second: Indices) -> Indices:
    """For each of the n nodes of a graph, the lowest one that it is connected to."""
    pieces = components(n, first, second)
    return np.unique(pieces, return_index=True)[1][pieces]


class Ragged(NamedTuple):
    """Rows of integers of any lengths, such as the vertices of each face."""

    offsets: Indices
    values: Indices

    @classmethod
    def from_table(cls, table: Int[np.ndarray, "rows width"]) -> "Ragged":
        return cls(np.arange(len(table) + 1) * table.shape[1], table.ravel())

    @classmethod
    def from_pairs(cls, rows: Indices, values: Indices, n_rows: int) -> "Ragged":
        """The distinct values of each row, ascending."""
        base = int(values.max(initial=0)) + 1
        rows, values = np.divmod(distinct(rows * base + values), base)
        return cls(offsets_of(np.bincount(rows, minlength=n_rows)), values)

    @classmethod
    def join(cls, parts: "list[Ragged]") -> "Ragged":
        counts = joined([part.counts for part in parts])
        return cls(offsets_of(counts), joined([part.values for part in parts]))

    @property
    def n_rows(self) -> int:
        return len(self.offsets) - 1

    @property
    def counts(self) -> Indices:
        return np.diff(self.offsets)

    def take(self, rows: Indices) -> "Ragged":
        counts = self.offsets[rows + 1] - self.offsets[rows]
        return Ragged(offsets_of(counts), self.values[spans(self.offsets[rows], counts)])

    def keep(self, entries: Bool[np.ndarray, " _"]) -> "Ragged":
        """Every row, with only the flagged entries."""
        return Ragged(offsets_of(entries)[self.offsets], self.values[entries])

    def reverse(self, rows: Bool[np.ndarray, " _"]) -> "Ragged":
        """With the flagged rows backwards."""
        row, index = owners(self.offsets), np.arange(len(self.values))
        backwards = (self.offsets[:-1] + self.offsets[1:] - 1)[row] - index
        return Ragged(self.offsets, self.values[np.where(rows[row], backwards, index)])

    def edges(self) -> Int[np.ndarray, "entries 2"]:
        """Each entry and the one after it, where every row is a closed loop."""
        return np.column_stack([self.values, self.values[successors(distinct(self.offsets))]])

    def tables(self) -> Iterator[tuple[Indices, Int[np.ndarray, "rows width"]]]:
        """The rows of each length: their indices, and their values as a dense table."""
        counts = self.counts
        for width in np.flatnonzero(np.bincount(counts)):
            rows = np.flatnonzero(counts == width)
            yield rows, self.values[self.offsets[rows, None] + np.arange(width)]


def first_equal(loops: Ragged) -> Indices:
    """For each loop, the first loop that is the same polygon, from any start and in any sense."""
    result = np.arange(loops.n_rows)
    for rows, table in loops.tables():
        width = table.shape[1]
        # Start at the least vertex, and go towards the lesser of its neighbours.
        row, start = np.arange(len(rows)), table.argmin(axis=1)
        step = np.where(table[row, (start + 1) % width] < table[row, start - 1], 1, -1)
        table = table[row[:, None], (start[:, None] + step[:, None] * np.arange(width)) % width]
        # Each row's bytes are its key, which sorts far faster than rows of numbers do.
        keys = table.astype(">u4").view(f"V{4 * width}").ravel()
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        result[rows] = rows[first[inverse]]
    return result
