"""This module joins the triangles of a file at their equal or nearly equal vertices."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int, UInt64
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import (
    Indices,
    component_roots,
    offsets_of,
)
from jaxvem.errors import MeshError
from jaxvem.files.surfaces import Triangles
from jaxvem.shapes.mending.triangulation import Triangulation, counted
from jaxvem.shapes.triangles import BATCH, Corners, Points, in_batches, norm

# Vertices of open edges are welded within each of these fractions of the surface's size in turn.
WELDING_TOLERANCES = (1e-7, 1e-5)
MAX_SHIFT = 0.25  # no repair moves a vertex by more than this fraction of the edge that it joins
NEIGHBOURS = 16  # the vertices that are tried near each point, and the edges at each vertex
HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Fibonacci hashing


def weld(soup: Triangles, notices: list[str]) -> Triangulation:
    """Join a file's triangles at equal vertices, and at nearly equal ones where it is open."""
    points, triangles = _join_equal_corners(soup.corners)
    names = {name: label for label, name in enumerate(dict.fromkeys(soup.names))}
    labels = np.array([names[name] for name in soup.names])[soup.solids]
    whole = Triangulation(points, triangles, labels, tuple(names))
    surface, roots = drop_repeats(whole), np.arange(len(points))
    for tolerance in WELDING_TOLERANCES:
        if len(pairs := _close_pairs(surface, tolerance * surface.size)):
            roots = component_roots(len(points), *pairs.T)[roots]
            surface = drop_repeats(replace(whole, triangles=roots[whole.triangles]))
    if not surface.areas.any():
        raise MeshError("No triangle has any area. Export the surface again.")
    if count := (roots != np.arange(len(points))).sum():
        notices.append(f"welded {counted(count, 'pair')} of nearly equal vertices")
    if count := len(whole.triangles) - len(surface.triangles):
        notices.append(f"dropped {counted(count, 'repeated or collapsed triangle')}")
    return surface


def _join_equal_corners(corners: Corners) -> tuple[Points, Int[np.ndarray, "triangles 3"]]:
    """Return the distinct corners, and each triangle's indices into them.

    Most equal corners are near each other in the file, so each batch of it is reduced first.
    """

    def reduce(batch: Corners) -> tuple[np.ndarray, Indices, Indices]:
        """Return the bits of a batch's distinct corners, each corner's index, and their count."""
        bits = (batch.reshape(-1, 3) + 0.0).view(np.uint64)  # adding zero turns -0 into 0
        first, index = _distinct_rows(bits)
        return bits.take(first, axis=0), index, np.array([len(first)])

    bits, local, counts = in_batches(reduce, corners)
    first, index = _distinct_rows(bits)
    local += offsets_of(counts)[:-1].repeat(3 * BATCH)[: len(local)]
    return bits.take(first, axis=0).view(np.float64), index[local].reshape(-1, 3)


def _distinct_rows(table: UInt64[np.ndarray, "n 3"]) -> tuple[Indices, Indices]:
    """Return where each distinct row first occurs, in that order, and each row's index into those.

    Keeping the file's order keeps neighbours close in memory. The rows are sorted by a hash, which
    is several times faster than by their entries, unless two different rows have the same one.
    """

    def scramble(rows: np.ndarray) -> np.ndarray:
        """Return a multiplicative hash of each row."""
        hashes = np.zeros(len(rows), dtype=np.uint64)
        for column in rows.T:
            hashes = (hashes ^ hashes >> 32 ^ column ^ column >> 32) * HASH_FACTOR
        return hashes

    for keys in in_batches(scramble, table), np.ascontiguousarray(table).view("V24").ravel():
        order, earliest = np.argsort(keys), np.empty(len(table), dtype=np.int64)
        ordered = keys[order]
        starts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]][: len(table)])
        earliest[order] = np.minimum.reduceat(order, starts).repeat(
            np.diff(starts, append=len(table))
        )
        if np.array_equal(table.take(earliest, axis=0), table):
            break
    is_first = earliest == np.arange(len(table))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[earliest]


def _close_pairs(surface: Triangulation, tolerance: float) -> np.ndarray:
    """Return the pairs of open vertices within the tolerance, except along a finely divided rim."""
    sides, longest = surface.odd_sides, np.zeros(len(surface.points))
    np.maximum.at(longest, surface.sides[sides], norm(surface.tangents(sides))[:, None])
    vertices = np.flatnonzero(longest)
    x, reaches = surface.points[vertices], np.minimum(tolerance, MAX_SHIFT * longest[vertices])
    rows, nearest = within_reach(x, x, reaches)
    is_mutual = (rows != nearest) & (norm(x[rows] - x[nearest]) < reaches[nearest])
    return vertices[np.c_[rows, nearest][is_mutual]]


def within_reach(
    points: Points, centres: Points, reaches: Float[np.ndarray, " n"]
) -> tuple[Indices, Indices]:
    """Pair each centre with up to ``NEIGHBOURS`` points within its reach, by their indices."""
    tree = KDTree(points)

    def search(rows: Indices) -> tuple[Indices, Indices]:
        """Return the pairs for one batch of the centres."""
        bound = reaches[rows].max(initial=0)
        distances, nearest = tree.query(centres[rows], NEIGHBOURS, distance_upper_bound=bound)
        found = np.nonzero(distances < reaches[rows, None])
        return rows[found[0]], nearest[found]

    return in_batches(search, np.arange(len(centres)))


def drop_repeats(surface: Triangulation) -> Triangulation:
    """Drop the triangles that have a vertex twice, and the repeats of a triangle.

    A triangle that occurs twice is either a duplicate, of which one copy stays, or part of the wall
    between two solids, of which none does. Such a wall meets two other triangles all around.
    """
    a, b, c = surface.triangles.T
    valid = np.flatnonzero((a != b) & (b != c) & (c != a))
    first, index = _distinct_rows(np.sort(surface.triangles.take(valid, axis=0)).astype(np.uint64))
    if len(first) < len(surface.triangles):
        surface = surface.keep(valid[first])
    twice = np.flatnonzero(np.bincount(index) % 2 == 0)
    if not len(twice):
        return surface
    doubled = surface.keep(twice)
    border = doubled.odd_sides
    valences, parts = surface.valences[3 * twice[border // 3] + border % 3], doubled.shells
    is_joint = (valences > 1) & (valences % 2 == 1)
    walls = np.setdiff1d(parts[border // 3], parts[border[~is_joint] // 3])
    return surface.keep(np.delete(np.arange(len(first)), twice[np.isin(parts, walls)]))
