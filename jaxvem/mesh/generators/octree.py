"""This module builds the mesh of an octree: a lattice of boxes, of which some are subdivided."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, sorted_unique
from jaxvem.files.standard_cells import CUBE_CORNERS
from jaxvem.mesh.generators.structured import SIDES
from jaxvem.mesh.loops import EdgePoints, insert_edge_points
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.names import Boundary
from jaxvem.mesh.seeds import Box
from jaxvem.mesh.topology import Topology

Positions = Int[np.ndarray, "n 3"]  # integer coordinates
Points = Float[np.ndarray, "n 3"]

MAX_DEPTH = 12  # with a million roots, a vertex's three coordinates still fit into one integer
OCTANTS = np.array(CUBE_CORNERS)
_SQUARE = np.array([[0, 0, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1]])  # anticlockwise about the x axis


class Level(NamedTuple):
    """A level holds some boxes of a uniform lattice."""

    box: Box  # the corners of the whole lattice
    counts: Int[np.ndarray, "3"]  # its number of boxes along each axis
    positions: Positions

    @classmethod
    def covering(cls, box: Box, width: float) -> "Level":
        """Return all the boxes of the lattice whose spacing is nearest to this width."""
        counts = np.maximum(np.round((box[1] - box[0]) / width), 1).astype(np.int64)
        return cls(box, counts, np.indices(counts).reshape(3, -1).T)

    @property
    def spacing(self) -> Float[np.ndarray, "3"]:
        """Return the sides of one box."""
        return (self.box[1] - self.box[0]) / self.counts

    @property
    def radius(self) -> float:
        """Return half the diagonal of one box."""
        return float(np.linalg.norm(self.spacing)) / 2

    @property
    def centres(self) -> Points:
        """Return the centre of each box."""
        return self.box[0] + (self.positions + 0.5) * self.spacing

    def where(self, chosen: Bool[np.ndarray, " n"] | Indices) -> "Level":
        """Return the boxes that are flagged, or that have these indices."""
        return self._replace(positions=self.positions[chosen])

    def children(self) -> "Level":
        """Return the eight children of each box."""
        positions = 2 * self.positions[:, None] + OCTANTS
        return Level(self.box, 2 * self.counts, positions.reshape(-1, 3))

    def find(self, positions: Positions) -> Indices:
        """Return the index of the box at each position of the lattice, or -1 if there is none."""
        strides = np.array([self.counts[1] * self.counts[2], self.counts[2], 1])
        order = np.argsort(keys := self.positions @ strides)
        found = np.append(order, -1)[_search(keys[order], positions @ strides)]
        return np.where(((positions >= 0) & (positions < self.counts)).all(axis=1), found, -1)


def _search(keys: Indices, wanted: Indices) -> Indices:
    """Return the index of each wanted number among the ascending keys, or -1 if it is missing."""
    found = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -1)[found] == wanted, found, -1)


def grow_octree(roots: Level, divides: Callable[[Level], Bool[np.ndarray, " n"]]) -> list[Level]:
    """Return the leaves of each level, given the function that flags the boxes to subdivide."""
    leaves, level = list[Level](), roots
    while len(leaves) < MAX_DEPTH and (flags := divides(level)).any():
        leaves.append(level.where(~flags))
        level = level.where(flags).children()
    return [*leaves, level]


def octree_mesh(leaves: list[Level]) -> Mesh:
    """Build the mesh of an octree's leaves. Its sides are named as those of ``cube_mesh`` are."""
    finest, depth = leaves[-1], len(leaves) - 1
    sizes = np.concatenate(
        [[2 ** (depth - i)] * len(one.positions) for i, one in enumerate(leaves)]
    )
    sizes = sizes.astype(np.int64)
    lower = np.concatenate([level.positions for level in leaves]) * sizes[:, None]
    sides = [_side_faces(leaves, lower, sizes, side) for side in range(len(SIDES))]
    corners, face_cells, labels = map(np.concatenate, zip(*sides, strict=True))
    shape = tuple(finest.counts + 1)
    corner_keys = np.ravel_multi_index(tuple(corners.reshape(-1, 3).T), shape)
    keys, vertices = np.unique(corner_keys, return_inverse=True)
    positions = np.column_stack(np.unravel_index(keys, shape))
    loops = _add_hanging_nodes(Ragged.from_table(vertices.reshape(-1, 4)), keys, positions)
    # Neighbours get nearby numbers, with z varying fastest. The last entry is read by the index -1.
    numbers = np.append(np.argsort(np.lexsort(lower.T[::-1])), -1)
    topology = Topology(len(keys), len(lower), *loops, numbers[face_cells])
    fractions = positions / finest.counts
    points = (1 - fractions) * finest.box[0] + fractions * finest.box[1]
    return Mesh(points, topology, Boundary.of(topology, SIDES, labels)).checked()


def _side_faces(
    leaves: list[Level], lower: Positions, sizes: Indices, side: int
) -> tuple[Int[np.ndarray, "faces 4 3"], Int[np.ndarray, "faces 2"], Indices]:
    """Return the corners, the two cells and the label of the faces on one side of the leaves.

    ``lower`` and ``sizes`` give each leaf's corner and width, in units of the finest level. A face
    between two leaves belongs to the smaller, or to the lower of two equal ones.
    """
    axis, is_upper = divmod(side, 2)
    across = lower + np.eye(3, dtype=np.int64)[axis] * (sizes[:, None] if is_upper else -1)
    neighbours, first = np.full(len(lower), -1), 0
    for height, level in zip(range(len(leaves))[::-1], leaves, strict=True):
        found = level.find(across >> height)
        neighbours[found >= 0], first = first + found[found >= 0], first + len(level.positions)
    cells = np.flatnonzero((neighbours < 0) | (sizes[neighbours] + is_upper > sizes))
    square = np.roll(np.add(_SQUARE, [is_upper, 0, 0]), axis, axis=1)[:: 1 if is_upper else -1]
    corners = lower[cells, None] + sizes[cells, None, None] * square
    return corners, np.column_stack([cells, neighbours[cells]]), np.full(len(cells), side)


def _add_hanging_nodes(loops: Ragged, keys: Indices, positions: Positions) -> Ragged:
    """Insert into each edge the vertices that lie on it, by halving it while its middle is one.

    The ``keys`` of the vertices are ascending, and linear in their ``positions``.
    """
    while True:
        edges = np.column_stack(
            np.divmod(sorted_unique(np.sort(loops.edges()) @ [len(keys), 1]), len(keys))
        )
        edges = edges[np.diff(positions[edges], axis=1).sum(axis=(1, 2)) > 1]
        middles = _search(keys, keys[edges].sum(axis=1) // 2)
        if not (found := middles >= 0).any():
            return loops
        loops = insert_edge_points(
            loops, EdgePoints(middles[found], edges[found], np.zeros(found.sum()))
        )
