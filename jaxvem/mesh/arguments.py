"""This module checks and converts the arrays that a user passes to a ``Mesh``."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxvem.arrays.ragged import Indices, sorted_unique
from jaxvem.arrays.types import AnyArray
from jaxvem.errors import MeshError
from jaxvem.mesh import checks
from jaxvem.mesh.geometry import as_floats
from jaxvem.tracing.tracers import is_traced


def as_coordinates_like(values: ArrayLike, old: AnyArray, noun: str) -> Float[AnyArray, "n 3"]:
    """Return a checked copy of new coordinates, which must have the shape of the ``old`` ones.

    Traced values are checked only for their shape. ``noun`` is "point" or "seed", for the messages.
    """
    new = as_floats(values)
    if new.shape != old.shape:
        raise MeshError(f"The mesh needs {noun}s of shape {old.shape}, not {new.shape}.")
    if is_traced(new):
        return new
    checks.check_coordinates(new, noun)
    return new.copy()


def as_cells(cells: ArrayLike, n_cells: int) -> Indices:
    """Return the distinct cells that are given by their indices, or by one flag for each cell."""
    array = np.asarray(cells)
    if array.dtype == bool and array.shape == (n_cells,):
        return np.flatnonzero(array)
    if array.size and (array.dtype.kind not in "iu" or array.ndim > 1):
        raise MeshError(
            f"Give the cells as a list of indices or as {n_cells} booleans, not as an array of "
            f"{array.dtype} with the shape {array.shape}."
        )
    indices = sorted_unique(array.astype(np.int64))
    if len(bad := indices[(indices < 0) | (indices >= n_cells)]):
        raise MeshError(f"There is no cell {bad[0]}: the cells run from 0 to {n_cells - 1}.")
    return indices


def as_indices(values: ArrayLike) -> Indices:
    """Return the values as an int64 array, or raise MeshError unless they are flat integers."""
    array = np.asarray(values)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise MeshError(f"Indices must be a flat list of integers, not {array.dtype}{array.shape}.")
    return array.astype(np.int64)


def as_offsets(values: ArrayLike, total: int) -> Indices:
    """Return the values as row offsets, or raise MeshError unless they rise from 0 to ``total``."""
    offsets = as_indices(values)
    if not len(offsets) or offsets[0] != 0 or offsets[-1] != total or (np.diff(offsets) < 0).any():
        raise MeshError(f"Offsets must rise from 0 to the number of entries, {total}.")
    return offsets
