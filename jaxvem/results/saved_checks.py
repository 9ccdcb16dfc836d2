"""This module validates the arrays of a saved solution."""

import numpy as np

Arrays = dict[str, np.ndarray]


def check_array(arrays: Arrays, name: str, kind: str, shape: tuple, finite: bool = True) -> None:
    """Raise ``ValueError`` unless the named array has this shape and NumPy ``dtype.kind``.

    Floats must have double precision, and if ``finite`` is set there must be no NaN or infinity.
    """
    array = arrays[name]
    if array.shape != shape:
        raise ValueError(f"{name} has the shape {array.shape}, not {shape}")
    if array.dtype.kind != kind or (kind == "f" and array.dtype != np.float64):
        raise ValueError(f"{name} cannot have the type {array.dtype}")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} is NaN or infinite")


def check_indices(arrays: Arrays, name: str, shape: tuple, start: int, stop: int) -> None:
    """Raise ``ValueError`` unless the named array has this shape and integers in [start, stop)."""
    check_array(arrays, name, "i", shape)
    if ((arrays[name] < start) | (arrays[name] >= stop)).any():
        raise ValueError(f"{name} is not within {start} to {stop - 1}")
