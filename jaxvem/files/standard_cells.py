"""This module defines the standard element types, with their corners numbered as in VTK."""

from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Int

from jaxvem.arrays.ragged import Ragged, offsets_of
from jaxvem.errors import MeshError

FaceCorners = tuple[tuple[int, ...], ...]  # the corners of each face


class ElementType(NamedTuple):
    """An element type lists each face by the columns of its corners in a connectivity table."""

    dimension: int
    faces: FaceCorners  # a polygon, line or point has one face, which is the element itself

    @property
    def n_corners(self) -> int:
        """Return the number of leading columns that contain all the corners."""
        return max(map(max, self.faces)) + 1

    def with_corners_at(self, *columns: int) -> "ElementType":
        """Return this type for a format that stores corner i in the column ``columns[i]``."""
        faces = tuple(tuple(columns[i] for i in face) for face in self.faces)
        return ElementType(self.dimension, faces)


class ElementCodes(dict[int, tuple[ElementType, int]]):
    """This table gives the element type and the number of nodes for each of a format's codes.

    It is built from ``{element type: {code: number of nodes}}``. An unknown code raises MeshError.
    """

    def __init__(self, by_type: dict[ElementType, dict[int, int]]) -> None:
        super().__init__({code: (kind, n) for kind in by_type for code, n in by_type[kind].items()})

    def __missing__(self, code: int) -> NoReturn:
        raise MeshError(f"Element type {code} is not supported. Mesh at order 1 or 2.")


def prism(n: int) -> ElementType:
    """Return the prism over an n-gon. Its faces are the base, the top, and the lateral ones."""
    lateral = ((i, (i + 1) % n, n + (i + 1) % n, n + i) for i in range(n))
    return ElementType(3, (tuple(reversed(range(n))), tuple(range(n, 2 * n)), *lateral))


POINT = ElementType(0, ((0,),))
LINE = ElementType(1, ((0, 1),))
TRIANGLE = ElementType(2, ((0, 1, 2),))
QUADRILATERAL = ElementType(2, ((0, 1, 2, 3),))
TETRAHEDRON = ElementType(3, ((0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)))
PYRAMID = ElementType(3, ((3, 2, 1, 0), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)))
WEDGE = prism(3)
HEXAHEDRON = prism(4)
# These are the corners of the unit cube, in the order of a hexahedron's.
CUBE_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def half_faces_of(faces: FaceCorners, cells: Int[np.ndarray, "cells vertices"]) -> Ragged:
    """Return the half-faces of cells of one type as loops of points, cell after cell."""
    counts = np.tile([len(face) for face in faces], len(cells))
    return Ragged(offsets_of(counts), cells[:, np.concatenate(faces)].ravel().astype(np.int64))


def lattice_corners(
    index: Int[np.ndarray, "*lattice"], corners: Int[np.ndarray, "n dimension"]
) -> Int[np.ndarray, "cubes n"]:
    """Return the connectivity table of the cubes, or in 2D the squares, of a lattice.

    ``index`` holds the number of the point at each lattice position. For the cube at position p,
    column j of the result is ``index[p + corners[j]]``.
    """
    counts = np.array(index.shape) - 1
    views = (index[tuple(map(slice, corner, corner + counts))].ravel() for corner in corners)
    return np.stack(list(views), axis=1)
