"""The shapes that arrays are padded to, so that one compiled program serves many meshes.

They follow from the mesh alone. Its *family* of cells fixes the shape of a tile, and its *size
class* the number of tiles and every other length. Spare tiles cost a CPU no time, so its classes
are coarse until memory counts.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxvem.arrays.indexing import NOWHERE
from jaxvem.arrays.ragged import Indices
from jaxvem.compilation.tiles import Extent
from jaxvem.element.scheme import Scheme
from jaxvem.mesh import Topology
from jaxvem.space.batching import stack_parts
from jaxvem.space.parts import Parts

# The tiles on each device in the coarse classes. A GPU visits all its tiles, and so has more.
COARSE_CLASSES, GPU_CLASSES = (10, 60, 360), (10, 60, 96, 144, 192, 264, 360)
# A larger class has this share more tiles than the one before. A CPU's has at least this many more.
GROWTH, LEAST_GROWTH = 1 / 12, 192
# The factors between the lengths that a large mesh's lists may have, by their cost.
NODE_STEP, VOLUME_STEP, SURFACE_STEP = 2 ** (1 / 8), 2 ** (1 / 4), 2.0
# A mesh that fills at most this many polyhedral tiles takes those, whatever its cells.
TINY = 2
# Cells are polyhedra, and not mixed, if their vertices, edges and faces are more than this in all.
MOST_MIXED = 45
# The faces with one kind of condition, as a multiple of the cells to the power 2/3. A box has 6.
OPENINGS, INLETS = 12, 4
FEW = 4  # openings of an inlet, outlets with a resistance, and on a GPU, connected components too


class Family(NamedTuple):
    """A kind of cell. The last seven numbers are the room for each cell of a tile."""

    typical: tuple[float, float, float]  # the vertices, edges and faces that fill one row
    tile: int  # the cells in a tile, at degree 2
    face_width: int  # vertices
    rows: float
    sides: float
    points: float
    faces: float
    links: float
    boundary_faces: float
    cones: float  # rows of them


TETRAHEDRA = Family((4, 6, 4), 320, 3, 1, 4, 0.3, 2.25, 2, 0.75, 1)
HEXAHEDRA = Family((8, 12, 6), 192, 4, 1, 6, 1.5, 3.6, 3, 2.5, 2)
MIXED = Family((8, 12, 6), 128, 10, 1.5, 8, 2.5, 5, 4, 3, 3.5)
# A row holds a fifth of a Voronoi cell. Fewer than one face in a billion has more vertices.
POLYHEDRA = Family((5, 7.5, 2.9), 64, 18, 5.375, 16.5, 7, 9, 8, 4, 8.5)


class TileShape(NamedTuple):
    cells: int
    rows: int
    width: int  # the slots in a row
    sides: int
    face_width: int

    @classmethod
    def of(cls, family: Family, scheme: Scheme) -> "TileShape":
        """Return the usual shape. Each degree up to 5 halves it, to keep its size in bytes."""
        cells, (vertices, edges, faces) = family.tile >> min(scheme.degree - 2, 3), family.typical
        width = math.ceil(vertices + (scheme.degree - 1) * edges + scheme.n_face_moments * faces)
        rows, sides = round(family.rows * cells), round(family.sides * cells)
        return cls(cells, rows, width, sides, family.face_width)

    def holding(self, rows: int, sides: int, face_width: int) -> "TileShape":
        """Return the shape, doubled until it holds the largest cell and the largest face."""
        factor = _doubled(1, max(rows / self.rows, sides / self.sides))
        cells, rows, sides = (factor * count for count in (self.cells, self.rows, self.sides))
        return TileShape(cells, rows, self.width, sides, _doubled(self.face_width, face_width))


def family_of(topology: Topology, scheme: Scheme) -> Family:
    sides, corners = np.diff(topology.cell_offsets), topology.loops.counts
    if topology.n_cells <= TINY * TileShape.of(POLYHEDRA, scheme).cells:
        return POLYHEDRA
    for family in TETRAHEDRA, HEXAHEDRA:
        if sides.max() <= family.sides and corners.max() <= family.face_width:
            return family
    # By Euler's formula, V + E + F = 2 E + 2.
    size = 2 + corners[topology.cell_faces].sum() / topology.n_cells
    return MIXED if size <= MOST_MIXED else POLYHEDRA


def _doubled(length: int, count: float) -> int:
    return length if count <= length else _doubled(2 * length, count)


def _divisible(length: float) -> int:
    """Round a length up by at most 3 %, so that it can be cut into tiles of many sizes."""
    unit = 2 ** max(0, math.ceil(length).bit_length() - 6)
    return unit * math.ceil(length / unit)


@dataclass(frozen=True)
class SizeClass:
    family: Family
    shape: TileShape
    scheme: Scheme
    parts: Parts
    tiles: int  # on each device
    fill: float  # the share of them that is in use

    @classmethod
    def of(
        cls,
        family: Family,
        shape: TileShape,
        scheme: Scheme,
        parts: Parts,
        tiles: int,
        counts: dict[str, int],
    ) -> "SizeClass":
        """Return the first class that holds these tiles on each device, and these whole lists."""
        for length in GPU_CLASSES if parts.tuned_for_gpu else COARSE_CLASSES:
            found = cls(family, shape, scheme, parts, length, tiles / length)
            fits = (n <= parts.count * found._room(name)[0] for name, n in counts.items())
            if tiles <= length and all(fits):
                return found
        while length < tiles:
            growth = max(GROWTH * length, 0 if parts.tuned_for_gpu else LEAST_GROWTH)
            length += 24 * math.ceil(growth / 24)
        return cls(family, shape, scheme, parts, length, tiles / length)

    @property
    def cells(self) -> int:
        """The length of a whole array over the cells."""
        return self.parts.count * self.tiles * self.shape.cells

    def _room(self, name: str) -> tuple[float, float]:
        """Return a list's usual length on one device, and the step between its other lengths."""
        family, scheme, cells = self.family, self.scheme, self.tiles * self.shape.cells
        edges, surface = family.points + family.faces - 1, cells ** (2 / 3)
        nodes = family.points + (scheme.degree - 1) * edges + scheme.n_face_moments * family.faces
        nodes_per_face = 1 + 2 * (scheme.degree - 1) + scheme.n_face_moments
        if name in ("points", "faces", "links", "cones"):
            return getattr(family, name) * cells, VOLUME_STEP
        return {
            "nodes": (nodes * cells, NODE_STEP),
            "boundary_faces": (family.boundary_faces * cells, SURFACE_STEP),
            "boundary_nodes": (nodes_per_face * family.boundary_faces * cells, SURFACE_STEP),
            "openings": (OPENINGS * surface, SURFACE_STEP),
            "inlets": (INLETS * surface, SURFACE_STEP),
            "halo": (nodes * surface, VOLUME_STEP),
        }[name]

    def length(self, name: str, count: int, whole: bool = False) -> int:
        """Return the length for a list of ``count`` entries, on one device or as a whole array.

        In a coarse class that is the usual one, doubled if need be. In a larger class it is the
        least of a geometric series that would hold the list if all the tiles were in use.
        """
        usual, step = self._room(name)
        usual *= self.parts.count if whole else 1
        if self.tiles <= COARSE_CLASSES[-1] or name in ("openings", "inlets"):
            return _doubled(_divisible(usual), count)
        return _divisible(
            usual * step ** math.ceil(math.log(max(count, 1) / self.fill / usual, step))
        )

    def at_least(self, usual: float, count: int) -> int:
        """Return a usual length, doubled until it holds ``count`` entries."""
        return _doubled(_divisible(usual), count)

    def pieces(self, count: int) -> int:
        """Return the length for the connected components."""
        return (
            FEW
            if count <= FEW and self.parts.tuned_for_gpu
            else self.at_least(self.cells / 8, count)
        )

    def extent(self, counts: list[int], length: int) -> Extent:
        """Return the extent of a list with so many entries on each device."""
        return Extent(None if self.parts.tuned_for_gpu else np.array(counts, np.int32), length)

    def stacked(self, name: str, lists: list[Indices]) -> tuple[Indices, Extent]:
        """Return each device's list as one padded split array, with its extent."""
        counts = [*map(len, lists)]
        length = self.length(name, max(counts))
        return stack_parts(lists, NOWHERE, length), self.extent(counts, length)
