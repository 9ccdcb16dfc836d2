"""How the cells, faces, edges and points of a mesh are connected."""

import hashlib
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np
from jaxtyping import Int

from jaxvem.arrays.ragged import (
    Ragged,
    components,
    leaders,
    mirrored,
    offsets_of,
    owners,
    successors,
)


@dataclass(frozen=True, eq=False, repr=False)
class Static:
    """Read-only host data, compared by content, so that JAX can key compilations on it."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @cached_property
    def digest(self) -> str:
        state = hashlib.sha256()
        for value in (getattr(self, one.name) for one in fields(self)):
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
    """The faces of a mesh, and everything that follows from them.

    Face f is the loop ``face_vertices[face_offsets[f]:face_offsets[f + 1]]``. Its right-hand
    normal points out of ``face_cells[f, 0]``, into ``face_cells[f, 1]`` (-1 on the boundary).

    On a periodic mesh, ``twins`` pairs the boundary faces that are joined. The second's loop is the
    image of the first's, backwards from the same corner.
    """

    n_points: int
    n_cells: int
    face_offsets: Int[np.ndarray, " faces+1"]
    face_vertices: Int[np.ndarray, " corners"]
    face_cells: Int[np.ndarray, "faces 2"]
    twins: Int[np.ndarray, "pairs 2"] = field(default_factory=lambda: np.zeros((0, 2), np.int64))

    @property
    def n_faces(self) -> int:
        return len(self.face_cells)

    @property
    def n_edges(self) -> int:
        return len(self.edges)

    @property
    def loops(self) -> Ragged:
        return Ragged(self.face_offsets, self.face_vertices)

    @cached_property
    def corner_faces(self) -> Int[np.ndarray, " corners"]:
        """The face of each entry of ``face_vertices``."""
        return _read_only(owners(self.face_offsets))

    @cached_property
    def next_corners(self) -> Int[np.ndarray, " corners"]:
        """The entry of ``face_vertices`` that follows each entry in its loop."""
        return _read_only(successors(self.face_offsets))

    @cached_property
    def cell_offsets(self) -> Int[np.ndarray, " cells+1"]:
        cells = self.face_cells[self.face_cells >= 0]
        return _read_only(offsets_of(np.bincount(cells, minlength=self.n_cells)))

    @cached_property
    def _sides(self) -> Int[np.ndarray, " sides"]:
        """Places in the flat ``face_cells``, cell by cell. A side is a face as one cell sees it."""
        order = np.argsort(self.face_cells, axis=None, kind="stable")
        return order[len(self.boundary_faces) :]

    @cached_property
    def cell_faces(self) -> Int[np.ndarray, " sides"]:
        return _read_only(self._sides // 2)

    @cached_property
    def cell_signs(self) -> Int[np.ndarray, " sides"]:
        """+1 where the normal of the entry of ``cell_faces`` points out of the cell, else -1."""
        return _read_only(1 - 2 * (self._sides % 2))

    @cached_property
    def cell_vertices(self) -> Ragged:
        """The points of each cell, ascending."""
        sides = self.loops.take(self.cell_faces)
        cells = owners(sides.offsets[self.cell_offsets])
        return Ragged.from_pairs(cells, sides.values, self.n_cells)

    @cached_property
    def _edge_tables(self) -> tuple[np.ndarray, np.ndarray]:
        start, end = self.face_vertices, self.face_vertices[self.next_corners]
        keys = np.minimum(start, end) * self.n_points + np.maximum(start, end)
        keys, face_edges = np.unique(keys, return_inverse=True)
        return _read_only(np.stack(np.divmod(keys, self.n_points), axis=1)), _read_only(face_edges)

    @property
    def edges(self) -> Int[np.ndarray, "edges 2"]:
        """The two points of each edge, the lower index first."""
        return self._edge_tables[0]

    @property
    def face_edges(self) -> Int[np.ndarray, " corners"]:
        """The edge from each entry of ``face_vertices`` to the next in its loop."""
        return self._edge_tables[1]

    @cached_property
    def boundary_faces(self) -> Int[np.ndarray, " boundary"]:
        return _read_only(np.flatnonzero(self.face_cells[:, 1] < 0))

    @cached_property
    def links(self) -> Int[np.ndarray, "links 2"]:
        """The faces by which two cells meet: each inner one twice, and then the twins."""
        inner = np.flatnonzero(self.face_cells[:, 1] >= 0)
        return _read_only(np.r_[np.column_stack([inner, inner]), self.twins])

    @cached_property
    def link_cells(self) -> Int[np.ndarray, "links 2"]:
        inner = self.face_cells[self.face_cells[:, 1] >= 0]
        return _read_only(np.r_[inner, self.face_cells[self.twins, 0]])

    @cached_property
    def twin_points(self) -> Int[np.ndarray, "corners 2"]:
        """The point at each corner of the first twins, and its image."""
        first, second = (self.loops.take(faces) for faces in self.twins.T)
        return _read_only(np.column_stack([first.values, second.values[mirrored(first.offsets)]]))

    @cached_property
    def point_leaders(self) -> Int[np.ndarray, " points"]:
        """For each point, the lowest one that it is joined to."""
        return _read_only(leaders(self.n_points, *self.twin_points.T))

    @cached_property
    def cell_components(self) -> Int[np.ndarray, " cells"]:
        """For each cell, a label 0, 1, ... of the face-connected piece that it belongs to."""
        return _read_only(components(self.n_cells, *self.link_cells.T))

    def __repr__(self) -> str:
        return f"Topology({self.n_cells} cells, {self.n_faces} faces, {self.n_points} points)"


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
