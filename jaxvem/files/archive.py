"""This module reads uncompressed NumPy archives without trusting the sizes that they declare."""

import math
import os
import zipfile
from typing import BinaryIO

import numpy as np


def read_archive(file: BinaryIO) -> dict[str, np.ndarray]:
    """Return the numeric arrays of an uncompressed ``.npz`` file, by name.

    Unlike ``np.load``, this never allocates more than the file holds, whatever its headers say.
    """
    arrays, remaining = {}, os.fstat(file.fileno()).st_size
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if (remaining := remaining - member.file_size) < 0:
                raise ValueError(f"{member.filename} is larger than the file")
            with archive.open(member) as stream:
                np.lib.format.read_magic(stream)
                shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
                data = stream.read()
            if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != len(data):
                raise ValueError(f"{member.filename} does not hold the numbers that it declares")
            array = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
            arrays[member.filename.removesuffix(".npy")] = array.astype(dtype.newbyteorder("="))
    return arrays
