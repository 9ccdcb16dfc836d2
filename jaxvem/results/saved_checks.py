"""Checks on the arrays of a saved solution."""

import numpy as np


def check_array(
    arrays: dict[str, np.ndarray], name: str, kind: str, shape: tuple[int, ...], finite: bool = True
) -> None:
    array = arrays[name]
    if array.shape != shape:
        raise ValueError(f"{name} has the shape {array.shape}, not {shape}")
    if array.dtype.kind != kind or (kind == "f" and array.dtype != np.float64):
        raise ValueError(f"{name} cannot have the type {array.dtype}")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} is NaN or infinite")


def check_indices(
    arrays: dict[str, np.ndarray], name: str, shape: tuple[int, ...], least: int, beyond: int
) -> None:
    check_array(arrays, name, "i", shape)
    if ((arrays[name] < least) | (arrays[name] >= beyond)).any():
        raise ValueError(f"{name} is not within {least} to {beyond - 1}")
