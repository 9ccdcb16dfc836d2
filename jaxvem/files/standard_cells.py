"""The standard elements, with their corners numbered as in VTK."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxvem.arrays.ragged import Ragged, offsets_of

Shape = tuple[tuple[int, ...], ...]  # the corners of each face


class Kind(NamedTuple):
    dimension: int
    faces: Shape  # of a solid. A polygon or a line is its own only face.

    @property
    def n_corners(self) -> int:
        return max(map(max, self.faces)) + 1

    def with_corners_at(self, *columns: int) -> "Kind":
        """For a format that lists the corners in another order, or among other nodes."""
        return Kind(self.dimension, tuple(tuple(columns[i] for i in face) for face in self.faces))


def prism(n: int) -> Kind:
    walls = ((i, (i + 1) % n, n + (i + 1) % n, n + i) for i in range(n))
    return Kind(3, (tuple(reversed(range(n))), tuple(range(n, 2 * n)), *walls))


POINT = Kind(0, ((0,),))
LINE = Kind(1, ((0, 1),))
TRIANGLE = Kind(2, ((0, 1, 2),))
QUADRILATERAL = Kind(2, ((0, 1, 2, 3),))
TETRAHEDRON = Kind(3, ((0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)))
PYRAMID = Kind(3, ((3, 2, 1, 0), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)))
WEDGE = prism(3)
HEXAHEDRON = prism(4)
# From a lattice cube's first corner to each of a hexahedron's.
CUBE_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def sides_of(shape: Shape, cells: Int[np.ndarray, "cells vertices"]) -> Ragged:
    """The faces of each cell in turn."""
    counts = np.tile([len(face) for face in shape], len(cells))
    return Ragged(offsets_of(counts), cells[:, np.concatenate(shape)].ravel().astype(np.int64))


def lattice_corners(
    index: Int[np.ndarray, "*lattice"], corners: Int[np.ndarray, "n dimension"]
) -> Int[np.ndarray, "cubes n"]:
    """The points at these corners of every cube, or square, of a lattice of points."""
    counts = np.array(index.shape) - 1
    views = (index[tuple(map(slice, corner, corner + counts))].ravel() for corner in corners)
    return np.stack(list(views), axis=1)
