"""Recognising two sets of boundary faces that are subdivisions of the same polygons.

Reading splits a warped face along diagonals or as a fan about its vertex mean. Rounding can make it
choose differently for the two faces of a periodic pair.
"""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from jaxvem.arrays.ragged import Indices, Ragged, owners


def are_fan_centres(
    points: Float[np.ndarray, "points 3"], loops: Ragged, chosen: Indices, tolerance: float
) -> bool:
    """Return whether each chosen point is the mean of its neighbours in the loops."""
    start, end = loops.edges().T
    sums = np.zeros_like(points)
    np.add.at(sums, start, points[end] - points[start])
    counts = np.bincount(start, minlength=len(points))
    return bool((np.linalg.norm(sums[chosen], axis=1) <= tolerance * counts[chosen]).all())


def replaced_faces(old: Ragged, cells: Indices, new: Ragged) -> Indices | None:
    """Return an old face of the cell that each new face belongs to.

    The result is None unless, on every cell, the new faces have the same outline as the old ones.
    """
    _, examples, cells = np.unique(cells, return_index=True, return_inverse=True)
    old_edges, new_edges = old.edges(), new.edges()
    old_cells, new_faces = cells[owners(old.offsets)], owners(new.offsets)
    # A new face belongs to the cell with which it shares the most vertices and directed edges.
    shared = _shared(old.values, old_cells, new.values, new_faces)
    keys = [max(old.values.max(), new.values.max()) + 1, 1]
    shared += _shared(old_edges @ keys, old_cells, new_edges @ keys, new_faces)
    new_cells = shared.argmax(axis=1)
    # The outlines agree if each cell runs through each edge equally often in both directions.
    edges = np.r_[old_edges, new_edges[:, ::-1]]
    labelled = np.column_stack([np.r_[old_cells, new_cells[new_faces]], np.sort(edges) @ keys])
    groups = np.unique(labelled, axis=0, return_inverse=True)[1].ravel()
    balance = np.bincount(groups, np.sign(edges[:, 1] - edges[:, 0]))
    return None if balance.any() else examples[new_cells]


def _shared(old_keys: Indices, cells: Indices, new_keys: Indices, faces: Indices) -> csr_array:
    """Count the distinct keys that each new face has in common with each cell."""
    known, columns = np.unique(np.r_[old_keys, new_keys], return_inverse=True)
    of_cells, of_faces = (
        csr_array((np.ones(len(rows)), (rows, own)), (rows.max() + 1, len(known))).sign()
        for rows, own in zip((cells, faces), np.split(columns, [len(cells)]), strict=True)
    )
    return of_faces @ of_cells.T
