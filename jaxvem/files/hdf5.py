"""This module reads HDF5 files through h5py, with limits on the sizes of their arrays."""

import importlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from jaxvem.errors import MeshError
from jaxvem.files.source import check_count, record_source

SIGNATURE = b"\x89HDF"
# Deflate cannot exceed this ratio, so an array that seems to was declared but never written.
MAX_COMPRESSION = 1100
MAX_UNWRITTEN_BYTES = 2**20  # an unwritten array up to this size is harmless

Hdf5Node = Any  # a group or a dataset of h5py, which has no type annotations


def import_optional(name: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or raise a MeshError that says ``purpose`` needs it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise MeshError(
            f'{purpose} needs the package {name}. Install it with pip install "jaxvem[formats]", '
            f"or pip install {name}."
        ) from None


@contextmanager
def open_hdf5(path: Path, purpose: str) -> Iterator[Hdf5Node]:
    """Open an HDF5 file for reading, and turn h5py's errors within the block into a MeshError.

    ``purpose``, such as "Reading MED", begins the message if h5py is not installed.

    The path is recorded as an input, so that no output overwrites it: see ``recording_sources``.
    """
    h5py = import_optional("h5py", purpose)
    if not path.is_file():
        raise MeshError(f"The file {path} is missing.")
    record_source(path)
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, RuntimeError, KeyError, TypeError, AttributeError) as error:
        message = f"The HDF5 data of {path.name} are incomplete or damaged: {error}"
        raise MeshError(message) from None


def read_dataset(dataset: Hdf5Node) -> np.ndarray:
    """Read a whole dataset, unless it declares far more data than the file stores for it."""
    check_count(math.prod(dataset.shape), f"values in {dataset.name}")
    name, size = dataset.name, dataset.nbytes
    if size > MAX_UNWRITTEN_BYTES + MAX_COMPRESSION * dataset.id.get_storage_size():
        raise MeshError(f"{name} declares {size:,} bytes, but does not hold them.")
    return np.asarray(dataset[()])
