"""This module holds the vector algebra of many triangles. It runs on the host, in NumPy.

NumPy is slow along an axis of length 3, and on arrays that exceed the processor's cache. Long lists
are therefore worked on in batches, which are transposed so that the long axis comes last.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

Corners = Float[np.ndarray, "triangles 3 3"]
Points = Float[np.ndarray, "n 3"]
Triangles = Int[np.ndarray, "triangles 3"]
Columns = Float[np.ndarray, "coordinates *corners n"]  # points or corners, transposed

BATCH = 4000  # this many triangles, with their intermediate results, stay in the processor's cache
TINY = 1e-300  # the smallest divisor


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the scalar products along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def norm(vectors: Float[np.ndarray, "*n 3"]) -> Float[np.ndarray, "*n"]:
    """Return the length of each vector."""
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: Float[np.ndarray, "*n 3"]) -> Float[np.ndarray, "*n 3"]:
    """Scale each vector to length 1. A zero vector stays zero."""
    return vectors / np.maximum(norm(vectors), TINY)[..., None]


def bounding_box(points: Float[np.ndarray, "*n d"]) -> Float[np.ndarray, "2 d"]:
    """Return the lower and the upper corner of the box around some points."""
    return np.array([(x.min(), x.max()) for x in points.reshape(-1, points.shape[-1]).T]).T


def extent(points: Float[np.ndarray, "*n d"]) -> float:
    """Return the longest side of the box around some points."""
    return float(np.ptp(bounding_box(points), axis=0).max())


def in_batches(function: Callable[..., Any], *arrays: np.ndarray, size: int = BATCH) -> Any:
    """Apply a function to batches of the arrays' rows, and join its array or tuple of arrays."""
    starts = range(0, max(len(arrays[0]), 1), size)
    results = [function(*(array[start : start + size] for array in arrays)) for start in starts]
    if isinstance(results[0], tuple):
        return tuple(map(_join, zip(*results, strict=True)))
    return _join(results)


def _join(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate arrays in C order, since ``take`` copies the whole of any other array."""
    shape = sum(map(len, arrays)), *arrays[0].shape[1:]
    return np.concatenate(arrays, out=np.empty(shape, arrays[0].dtype))


def columns(array: np.ndarray) -> Columns:
    """Return a contiguous copy of the array, with its axes reversed."""
    return np.ascontiguousarray(array.T)


def dot_columns(a: Columns, b: Columns) -> np.ndarray:
    """Return the scalar products along the first axis."""
    return np.einsum("i...,i...->...", a, b)


def cross_columns(a: Columns, b: Columns) -> Columns:
    """Return the vector products along the first axis."""
    return np.stack([a[j] * b[k] - a[k] * b[j] for j, k in ((1, 2), (2, 0), (0, 1))])


def edge_columns(corners: Columns) -> Columns:
    """Return the vector from each corner of each triangle to the next."""
    return corners[:, [1, 2, 0]] - corners


def area_vectors(corners: Corners) -> Points:
    """Return each triangle's unit normal times its area."""
    return in_batches(lambda c: np.cross(c[:, 1] - c[:, 0], c[:, 2] - c[:, 0]) / 2, corners)


def centroids(corners: Corners) -> Points:
    """Return the centroid of each triangle."""
    return np.einsum("nij->nj", corners) / 3


def longest_edges(corners: Corners) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
    """Return the length of each triangle's longest edge, and the corner at which that starts."""

    def measure(batch: Corners) -> tuple[np.ndarray, np.ndarray]:
        """Measure one batch."""
        squares = dot_columns(edges := edge_columns(columns(batch)), edges)
        return np.sqrt(squares.max(axis=0)), squares.argmax(axis=0)

    return in_batches(measure, corners)
