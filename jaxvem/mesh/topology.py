"""This module describes how the cells, faces, edges and points of a mesh are connected."""

import hashlib
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np
from jaxtyping import Int

from jaxvem.arrays.ragged import (
    Ragged,
    component_roots,
    label_components,
    loop_reversal,
    offsets_of,
    row_indices,
    successors,
)


@dataclass(frozen=True, eq=False, repr=False)
class Static:
    """This base class holds read-only NumPy data, which is hashed and compared by content.

    JAX can therefore use an instance as the static part of a pytree, and key compilations on it.
    """

    def __post_init__(self) -> None:
        """Make the arrays read-only, so that the cached ``digest`` stays true."""
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @cached_property
    def digest(self) -> str:
        """Return the SHA-256 hash of the values of all the fields."""
        state = hashlib.sha256()
        for value in (getattr(self, item.name) for item in fields(self)):
            if isinstance(value, np.ndarray):
                state.update(repr((value.shape, value.dtype.str)).encode())
                state.update(np.ascontiguousarray(value).data)
            else:
                state.update(repr(value).encode())
        return state.hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, type(self)) and self.digest == other.digest)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.digest[:12]})"


@dataclass(frozen=True, eq=False, repr=False)
class Topology(Static):
    """This class holds the connectivity of a mesh, as read-only NumPy arrays.

    Face f is the loop ``face_vertices[face_offsets[f]:face_offsets[f + 1]]``. Its right-hand normal
    points out of ``face_cells[f, 0]`` and into ``face_cells[f, 1]``, which is -1 on the boundary. A
    *corner* is an entry of ``face_vertices``, and a *half-face* is a face as one of its cells sees
    it. All other tables are derived from these on first use.

    Attributes:
        n_points: The number of points.
        n_cells: The number of cells.
        face_offsets: The start of each face's loop in ``face_vertices``, and then the total length.
        face_vertices: The point indices of all the loops, one after another.
        face_cells: The two cells of each face.
        periodic_faces: The periodic pairs of boundary faces. The second face's loop is the
            image of the first's, traversed backwards from the same corner.
    """

    n_points: int
    n_cells: int
    face_offsets: Int[np.ndarray, " faces+1"]
    face_vertices: Int[np.ndarray, " corners"]
    face_cells: Int[np.ndarray, "faces 2"]
    periodic_faces: Int[np.ndarray, "pairs 2"] = field(
        default_factory=lambda: np.zeros((0, 2), np.int64)
    )

    @property
    def n_faces(self) -> int:
        """Return the number of faces, each counted once."""
        return len(self.face_cells)

    @property
    def n_edges(self) -> int:
        """Return the number of edges, each counted once."""
        return len(self.edges)

    @property
    def loops(self) -> Ragged:
        """Return the vertices of each face, in order around it."""
        return Ragged(self.face_offsets, self.face_vertices)

    @cached_property
    def corner_faces(self) -> Int[np.ndarray, " corners"]:
        """Return the face of each entry of ``face_vertices``."""
        return _read_only(row_indices(self.face_offsets))

    @cached_property
    def next_corners(self) -> Int[np.ndarray, " corners"]:
        """Return, for each entry of ``face_vertices``, the index of the next entry in its loop."""
        return _read_only(successors(self.face_offsets))

    @cached_property
    def cell_offsets(self) -> Int[np.ndarray, " cells+1"]:
        """Return the start of each cell's half-faces in ``cell_faces``, and then their total."""
        cells = self.face_cells[self.face_cells >= 0]
        return _read_only(offsets_of(np.bincount(cells, minlength=self.n_cells)))

    @cached_property
    def _half_faces(self) -> Int[np.ndarray, " half_faces"]:
        """Return the index of each half-face in the flattened ``face_cells``, ordered by cell.

        That index is 2 f + j for ``face_cells[f, j]``. The entries of -1 sort first, and are
        skipped.
        """
        order = np.argsort(self.face_cells, axis=None, kind="stable")
        return order[len(self.boundary_faces) :]

    @cached_property
    def cell_faces(self) -> Int[np.ndarray, " half_faces"]:
        """Return the faces of each cell, one cell after another, as ``cell_offsets`` delimits."""
        return _read_only(self._half_faces // 2)

    @cached_property
    def cell_signs(self) -> Int[np.ndarray, " half_faces"]:
        """Return +1 for each of ``cell_faces`` whose normal points out of the cell, or else -1."""
        return _read_only(1 - 2 * (self._half_faces % 2))

    @cached_property
    def cell_vertices(self) -> Ragged:
        """Return the points of each cell, in ascending order."""
        loops = self.loops.take(self.cell_faces)
        cells = row_indices(loops.offsets[self.cell_offsets])
        return Ragged.from_pairs(cells, loops.values, self.n_cells)

    @cached_property
    def _edge_tables(self) -> tuple[np.ndarray, np.ndarray]:
        """Return ``edges`` and ``face_edges``, by keying an edge a < b as a * n_points + b."""
        start, end = self.face_vertices, self.face_vertices[self.next_corners]
        keys = np.minimum(start, end) * self.n_points + np.maximum(start, end)
        keys, face_edges = np.unique(keys, return_inverse=True)
        return _read_only(np.stack(np.divmod(keys, self.n_points), axis=1)), _read_only(face_edges)

    @property
    def edges(self) -> Int[np.ndarray, "edges 2"]:
        """Return the two points of each edge, with the lower index first."""
        return self._edge_tables[0]

    @property
    def face_edges(self) -> Int[np.ndarray, " corners"]:
        """Return the edge from each entry of ``face_vertices`` to the next one in its loop."""
        return self._edge_tables[1]

    @cached_property
    def boundary_faces(self) -> Int[np.ndarray, " boundary"]:
        """Return the faces that have only one cell, including those of periodic pairs."""
        return _read_only(np.flatnonzero(self.face_cells[:, 1] < 0))

    @cached_property
    def links(self) -> Int[np.ndarray, "links 2"]:
        """Return the face on either side of each link, which is an adjacency of two cells.

        An interior face f gives the link (f, f). The periodic pairs follow the interior faces.
        """
        inner = np.flatnonzero(self.face_cells[:, 1] >= 0)
        return _read_only(np.r_[np.column_stack([inner, inner]), self.periodic_faces])

    @cached_property
    def link_cells(self) -> Int[np.ndarray, "links 2"]:
        """Return the two cells of each link, in the order of ``links``."""
        inner = self.face_cells[self.face_cells[:, 1] >= 0]
        return _read_only(np.r_[inner, self.face_cells[self.periodic_faces, 0]])

    @cached_property
    def periodic_points(self) -> Int[np.ndarray, "corners 2"]:
        """Return the point at each corner of each periodic pair's first face, and its image."""
        first, second = (self.loops.take(faces) for faces in self.periodic_faces.T)
        return _read_only(
            np.column_stack([first.values, second.values[loop_reversal(first.offsets)]])
        )

    @cached_property
    def point_representatives(self) -> Int[np.ndarray, " points"]:
        """Return, for each point, the lowest index among itself and its periodic images."""
        return _read_only(component_roots(self.n_points, *self.periodic_points.T))

    @cached_property
    def cell_components(self) -> Int[np.ndarray, " cells"]:
        """Return the connected component of each cell, numbered from 0.

        Cells are connected across interior faces and periodic pairs.
        """
        return _read_only(label_components(self.n_cells, *self.link_cells.T))

    def __repr__(self) -> str:
        return f"Topology({self.n_cells} cells, {self.n_faces} faces, {self.n_points} points)"


def _read_only(array: np.ndarray) -> np.ndarray:
    """Lock an array against writes, since it is cached and shared, and return it."""
    array.flags.writeable = False
    return array
