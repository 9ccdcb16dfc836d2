"""The faces of the standard cells, with vertices numbered as in VTK."""

import numpy as np
from jaxtyping import Int

from jaxvem.ragged import Ragged, offsets_of

Shape = tuple[tuple[int, ...], ...]


def prism(n: int) -> Shape:
    walls = ((i, (i + 1) % n, n + (i + 1) % n, n + i) for i in range(n))
    return (tuple(reversed(range(n))), tuple(range(n, 2 * n)), *walls)


TETRAHEDRON: Shape = ((0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3))
PYRAMID: Shape = ((3, 2, 1, 0), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4))
WEDGE = prism(3)
HEXAHEDRON = prism(4)


def sides_of(shape: Shape, cells: Int[np.ndarray, "cells vertices"]) -> Ragged:
    """The faces of each cell in turn."""
    counts = np.tile([len(face) for face in shape], len(cells))
    return Ragged(offsets_of(counts), cells[:, np.concatenate(shape)].ravel().astype(np.int64))
