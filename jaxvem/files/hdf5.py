"""Bounded reading of HDF5 files, through h5py."""

import importlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from jaxvem.files.source import check_count, record_source
from jaxvem.runtime.errors import MeshError

SIGNATURE = b"\x89HDF"
# Deflate cannot shrink data more than this, so a larger array was declared but never written.
MOST_COMPRESSION = 1100
UNWRITTEN_BYTES = 2**20  # below this, that does no harm

Node = Any  # a group or a dataset of h5py, which has no types


def optional_library(name: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise MeshError(
            f'{purpose} needs the package {name}. Install it with pip install "jaxvem[formats]", '
            f"or pip install {name}."
        ) from None


@contextmanager
def open_hdf5(path: Path, purpose: str) -> Iterator[Node]:
    h5py = optional_library("h5py", purpose)
    if not path.is_file():
        raise MeshError(f"The file {path} is missing.")
    record_source(path)
    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, RuntimeError, KeyError, TypeError, AttributeError) as error:
        raise MeshError(
            f"The HDF5 data of {path.name} are incomplete or damaged: {error}"
        ) from None


def dataset_values(dataset: Node) -> np.ndarray:
    check_count(math.prod(dataset.shape), f"values in {dataset.name}")
    if dataset.nbytes > UNWRITTEN_BYTES + MOST_COMPRESSION * dataset.id.get_storage_size():
        raise MeshError(
            f"{dataset.name} declares {dataset.nbytes:,} bytes, but does not hold them."
        )
    return np.asarray(dataset[()])
