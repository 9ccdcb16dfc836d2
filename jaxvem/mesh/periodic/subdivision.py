"""This module recognises two sets of boundary faces that subdivide the same polygons.

Reading a mesh splits a warped face along diagonals, or as a fan about the mean of its vertices.
Rounding can make it choose differently for the two faces of a periodic pair.
"""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from jaxvem.arrays.ragged import Indices, Ragged, row_indices


def are_fan_centres(
    points: Float[np.ndarray, "points 3"], loops: Ragged, candidates: Indices, tolerance: float
) -> bool:
    """Return whether every candidate point is the mean of its neighbours in the loops.

    The candidates are the points that only one side of a periodic join has. If splitting faces into
    fans explains them all, one side can take over the other's faces.
    """
    start, end = loops.edges().T
    sums = np.zeros_like(points)
    np.add.at(sums, start, points[end] - points[start])
    counts = np.bincount(start, minlength=len(points))
    return bool((np.linalg.norm(sums[candidates], axis=1) <= tolerance * counts[candidates]).all())


def match_replacement_faces(old: Ragged, cells: Indices, new: Ragged) -> Indices | None:
    """Assign each new face to a cell, and return one old face of that cell for each.

    ``cells`` holds the cell of each old face. The result is None unless, on every cell, the new
    faces have the same outline as the old ones.

    The new faces are the images of those on the opposite periodic side. Each replaces old faces,
    and inherits its cell and its name from the one that is returned.
    """
    _, first_faces, cells = np.unique(cells, return_index=True, return_inverse=True)
    old_edges, new_edges = old.edges(), new.edges()
    old_cells, new_faces = cells[row_indices(old.offsets)], row_indices(new.offsets)
    # A new face belongs to the cell with which it shares the most vertices and directed edges.
    shared = _count_shared(old.values, old_cells, new.values, new_faces)
    strides = [max(old.values.max(), new.values.max()) + 1, 1]
    shared += _count_shared(old_edges @ strides, old_cells, new_edges @ strides, new_faces)
    new_cells = shared.argmax(axis=1)
    # The outlines agree if each cell runs through each edge equally often in both directions.
    edges = np.r_[old_edges, new_edges[:, ::-1]]
    labelled = np.column_stack([np.r_[old_cells, new_cells[new_faces]], np.sort(edges) @ strides])
    groups = np.unique(labelled, axis=0, return_inverse=True)[1].ravel()
    balance = np.bincount(groups, np.sign(edges[:, 1] - edges[:, 0]))
    return None if balance.any() else first_faces[new_cells]


def _count_shared(old: Indices, cells: Indices, new: Indices, faces: Indices) -> csr_array:
    """Count the distinct keys that each new face has in common with each cell.

    The key ``old[i]`` belongs to ``cells[i]``, and ``new[j]`` belongs to ``faces[j]``.
    """
    keys, columns = np.unique(np.r_[old, new], return_inverse=True)
    cell_keys, face_keys = (
        csr_array((np.ones(len(rows)), (rows, key_columns)), (rows.max() + 1, len(keys))).sign()
        for rows, key_columns in zip((cells, faces), np.split(columns, [len(cells)]), strict=True)
    )
    return face_keys @ cell_keys.T
