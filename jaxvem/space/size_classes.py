"""This module chooses the padded shapes that let one compiled program serve many meshes.

The shapes depend only on the mesh. Its *family* of cells fixes the shape of a tile. Its *size
class* fixes the number of tiles and every other length. Unused tiles cost a CPU no time, so its
classes are far apart until the meshes are large enough for memory to matter.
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
from jaxvem.space.batching import stack_partitions
from jaxvem.space.partitions import Partitions

# The number of tiles on each device in the classes for small meshes. These are called *coarse*
# because their sizes are far apart. A GPU also computes its unused tiles, so it has more classes,
# closer together.
COARSE_CLASSES, GPU_CLASSES = (10, 60, 360), (10, 60, 96, 144, 192, 264, 360)
# Each larger class adds this fraction of tiles, and on a CPU at least this number of them.
GROWTH, MIN_GROWTH = 1 / 12, 192
# The ratios between a list's possible lengths on a large mesh. Costlier lists have smaller steps.
NODE_STEP, VOLUME_STEP, SURFACE_STEP = 2 ** (1 / 8), 2 ** (1 / 4), 2.0
# A mesh that fits in this many polyhedral tiles uses that family, whatever its cells.
TINY_TILES = 2
# The largest mean number of vertices, edges and faces of a cell, in all, in the mixed family.
MAX_MIXED = 45
# The usual numbers of faces with one kind of condition, as multiples of (cells)^(2/3). The whole
# boundary of a cubic grid has 6 times that.
OPENINGS, INLETS = 12, 4
# The padded length of the shortest lists: an inlet's openings, the outlets with a resistance, and
# on a GPU the connected components.
SHORT_LENGTH = 4


class Family(NamedTuple):
    """A family is a kind of cell. Its last seven fields are the capacity to allow for each cell."""

    typical: tuple[float, float, float]  # the numbers of vertices, edges and faces that fill a row
    tile: int  # the number of cells in a tile, at degree 2
    face_width: int  # the number of vertices that faces are padded to
    rows: float
    half_faces: float
    points: float
    faces: float
    links: float
    boundary_faces: float
    cones: float  # the rows of quadrature tetrahedra, as ``space.cones`` packs them


TETRAHEDRA = Family((4, 6, 4), 320, 3, 1, 4, 0.3, 2.25, 2, 0.75, 1)
HEXAHEDRA = Family((8, 12, 6), 192, 4, 1, 6, 1.5, 3.6, 3, 2.5, 2)
MIXED = Family((8, 12, 6), 128, 10, 1.5, 8, 2.5, 5, 4, 3, 3.5)
# A row holds a fifth of a Voronoi cell. Fewer than one face in a billion has over 18 vertices.
POLYHEDRA = Family((5, 7.5, 2.9), 64, 18, 5.375, 16.5, 7, 9, 8, 4, 8.5)


class TileShape(NamedTuple):
    """A tile's shape is its capacity for cells, rows and half-faces, and the widths of those."""

    cells: int
    rows: int
    width: int  # the number of slots in a row
    half_faces: int
    face_width: int  # the number of vertices that faces are padded to

    @classmethod
    def for_family(cls, family: Family, scheme: Scheme) -> "TileShape":
        """Return a family's usual shape at this degree.

        A cell's tables grow with the degree. To offset that, the number of cells in a tile is
        halved at each of the degrees 3, 4 and 5.
        """
        cells, (vertices, edges, faces) = family.tile >> min(scheme.degree - 2, 3), family.typical
        width = math.ceil(vertices + (scheme.degree - 1) * edges + scheme.n_face_moments * faces)
        rows, half_faces = round(family.rows * cells), round(family.half_faces * cells)
        return cls(cells, rows, width, half_faces, family.face_width)

    def grow_to_fit(self, rows: int, half_faces: int, face_width: int) -> "TileShape":
        """Return the shape, doubled until it holds a cell and a face of these sizes."""
        factor = _double_until(1, max(rows / self.rows, half_faces / self.half_faces))
        cells, rows, half_faces = (factor * n for n in (self.cells, self.rows, self.half_faces))
        face_width = _double_until(self.face_width, face_width)
        return TileShape(cells, rows, self.width, half_faces, face_width)


def choose_family(topology: Topology, scheme: Scheme) -> Family:
    """Return the family whose tiles suit the cells of a mesh.

    A tiny mesh takes ``POLYHEDRA`` whatever its cells, so that tiny meshes share one program.
    """
    n_faces, n_corners = np.diff(topology.cell_offsets), topology.loops.counts
    if topology.n_cells <= TINY_TILES * TileShape.for_family(POLYHEDRA, scheme).cells:
        return POLYHEDRA
    for family in TETRAHEDRA, HEXAHEDRA:
        if n_faces.max() <= family.half_faces and n_corners.max() <= family.face_width:
            return family
    # By Euler's formula, V + E + F = 2 E + 2.
    size = 2 + n_corners[topology.cell_faces].sum() / topology.n_cells
    return MIXED if size <= MAX_MIXED else POLYHEDRA


def _double_until(length: int, count: float) -> int:
    """Double ``length`` until it is at least ``count``."""
    return length if count <= length else _double_until(2 * length, count)


def _round_up(length: float) -> int:
    """Round a length up by at most 3 %, so that it can be cut into tiles of many sizes."""
    # Keep the six leading bits, so that the unit is at most 1/32 of the length.
    unit = 2 ** max(0, math.ceil(length).bit_length() - 6)
    return unit * math.ceil(length / unit)


@dataclass(frozen=True)
class SizeClass:
    """A size class fixes the padded length of every array of a space."""

    family: Family
    shape: TileShape
    scheme: Scheme
    partitions: Partitions
    tiles: int  # the number of tiles on each device
    fill: float  # the fraction of the tiles that are in use, on the fullest device

    @classmethod
    def choose(
        cls,
        family: Family,
        shape: TileShape,
        scheme: Scheme,
        partitions: Partitions,
        tiles: int,
        counts: dict[str, int],
    ) -> "SizeClass":
        """Return the smallest class that has at least this many ``tiles`` on each device.

        A coarse class must also have room for the replicated lists, whose lengths ``counts`` gives
        by name.
        """
        for length in GPU_CLASSES if partitions.tuned_for_gpu else COARSE_CLASSES:
            size = cls(family, shape, scheme, partitions, length, tiles / length)
            room = {name: partitions.count * size._usual_length(name)[0] for name in counts}
            if tiles <= length and all(counts[name] <= room[name] for name in counts):
                return size
        while length < tiles:
            growth = max(GROWTH * length, 0 if partitions.tuned_for_gpu else MIN_GROWTH)
            # A multiple of 24 has many divisors, and ``Extent.tiles`` needs a divisor as the number
            # of tiles to process at once.
            length += 24 * math.ceil(growth / 24)
        return cls(family, shape, scheme, partitions, length, tiles / length)

    @property
    def cells(self) -> int:
        """Return the padded length of a replicated array over the cells."""
        return self.partitions.count * self.tiles * self.shape.cells

    def _usual_length(self, name: str) -> tuple[float, float]:
        """Return a list's usual length on one device, and the ratio between possible lengths."""
        family, scheme, cells = self.family, self.scheme, self.tiles * self.shape.cells
        # By Euler's formula, the mesh has about V + F - 1 edges for each cell, where V and F are
        # its points and faces for each cell.
        edges, surface = family.points + family.faces - 1, cells ** (2 / 3)
        nodes = family.points + (scheme.degree - 1) * edges + scheme.n_face_moments * family.faces
        # A surface of quadrilaterals has one vertex and two edges for each face.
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

    def length(self, name: str, count: int, replicated: bool = False) -> int:
        """Return the padded length for the named list of ``count`` entries.

        The list is that of one device, unless it is replicated. In a coarse class its length is the
        usual one, doubled as often as needed. In a larger class it is the smallest term of a
        geometric series that would hold the list if all the tiles were in use.
        """
        usual, step = self._usual_length(name)
        usual *= self.partitions.count if replicated else 1
        if self.tiles <= COARSE_CLASSES[-1] or name in ("openings", "inlets"):
            return self.double_to_fit(usual, count)
        exponent = math.ceil(math.log(max(count, 1) / self.fill / usual, step))
        return _round_up(usual * step**exponent)

    def double_to_fit(self, usual: float, count: int) -> int:
        """Round up the ``usual`` length, and double it until it holds ``count`` entries."""
        return _double_until(_round_up(usual), count)

    def component_length(self, count: int) -> int:
        """Return the padded length for a list of ``count`` connected components.

        There is room for one to every eight cells, so that a scan with many separate pores shares
        its program with other meshes. A GPU computes on padding too, so it prefers a short list.
        """
        is_short = count <= SHORT_LENGTH and self.partitions.tuned_for_gpu
        return SHORT_LENGTH if is_short else self.double_to_fit(self.cells / 8, count)

    def extent(self, counts: list[int], length: int) -> Extent:
        """Return the extent of a list of this padded length, with ``counts`` entries per device."""
        return Extent(None if self.partitions.tuned_for_gpu else np.array(counts, np.int32), length)

    def stack_lists(self, name: str, lists: list[Indices]) -> tuple[Indices, Extent]:
        """Stack the devices' lists into a padded, sharded array, and return its extent too."""
        counts = [*map(len, lists)]
        length = self.length(name, max(counts))
        return stack_partitions(lists, NOWHERE, length), self.extent(counts, length)
