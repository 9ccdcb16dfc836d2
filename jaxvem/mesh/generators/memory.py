"""This module refuses a mesh that would not fit in memory, before any of it is generated."""

import math
from collections.abc import Sequence

import numpy as np

from jaxvem.mesh.seeds import Box
from jaxvem.runtime.host_memory import free_host_memory

# The peak memory of each generator, in bytes, fitted to meshes of 15,000 to 400,000 cells in cubic,
# flat and slender boxes. For a lattice, they are the bytes per cube and per boundary square.
HEXAHEDRA_BYTES, TETRAHEDRA_BYTES = (4400, 470), (14_100, 250)
# For a Voronoi mesh, they are the bytes per seed and per mirror image of a seed in a wall.
SEED_BYTES, IMAGE_BYTES = 13_700, 3000
# The seeds within about this many spacings of a wall have an image in it.
IMAGE_RANGE = 2


def lattice_bytes(counts: Sequence[int], tetrahedra: bool) -> int:
    """Estimate the peak memory of generating a lattice with ``counts`` cubes along the axes."""
    x, y, z = counts
    per_cube, per_square = TETRAHEDRA_BYTES if tetrahedra else HEXAHEDRA_BYTES
    return per_cube * x * y * z + per_square * 2 * (x * y + y * z + z * x)


def voronoi_bytes(n_cells: int, box: Box) -> int:
    """Estimate the peak memory of generating ``n_cells`` Voronoi cells in the box."""
    sides = box[1] - box[0]
    spacing = math.exp((np.log(sides).sum() - math.log(max(n_cells, 1))) / 3)
    images_per_seed = 2 * np.minimum(IMAGE_RANGE * spacing / sides, 1).sum()
    return n_cells * int(SEED_BYTES + IMAGE_BYTES * images_per_seed)


def check_memory(n_cells: int, needed: int) -> None:
    """Raise a ``MemoryError`` if a mesh needs more bytes than are available to this process."""
    if needed > (free := free_host_memory()):
        raise MemoryError(
            f"Making a mesh of {n_cells:,} cells needs about {needed / 1e9:,.1f} GB, but this "
            f"process has only {free / 1e9:.1f} GB left, which is enough for about "
            f"{int(n_cells * free / needed):,}. Use fewer cells, or more memory."
        )
