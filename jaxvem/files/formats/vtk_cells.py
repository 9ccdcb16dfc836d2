"""This module interprets VTK's cell types, which the XML and the legacy formats share."""

import numpy as np

from jaxvem.arrays import ragged
from jaxvem.arrays.ragged import Indices, Ragged
from jaxvem.errors import MeshError
from jaxvem.files import standard_cells as standard
from jaxvem.files.raw_mesh import RawMesh, slice_rows
from jaxvem.files.vtu import POLYGON, POLYHEDRON

_TYPES = {
    **dict.fromkeys((0, 1, 2), standard.POINT),
    **dict.fromkeys((3, 21, 35, 68, 75), standard.LINE),
    **dict.fromkeys((5, 22, 34, 69, 76), standard.TRIANGLE),
    **dict.fromkeys((9, 23, 28, 30, 70, 77), standard.QUADRILATERAL),
    **dict.fromkeys((10, 24, 71, 78), standard.TETRAHEDRON),
    **dict.fromkeys((12, 25, 29, 33, 72, 79), standard.HEXAHEDRON),
    **dict.fromkeys((13, 26, 31, 32, 73, 80), standard.WEDGE),
    **dict.fromkeys((14, 27, 37, 74, 81), standard.PYRAMID),
    8: standard.QUADRILATERAL.with_corners_at(0, 1, 3, 2),  # a pixel
    11: standard.HEXAHEDRON.with_corners_at(0, 1, 3, 2, 4, 5, 7, 6),  # a voxel
    15: standard.prism(5),
    16: standard.prism(6),
}
_QUADRATIC_POLYGON, _POLYLINE, _STRIP = 36, 4, 6
# Converters store an element's group number in these cell arrays, listed in order of preference.
MARKERS = ("gmsh:physical", "CellEntityIds", "medit:ref", "ModelRegionID", "MaterialIDs", "su2:tag")


def add_standard_cells(raw: RawMesh, cells: Ragged, types: Indices) -> None:
    """Add all cells except general polyhedra, with their positions in the file as element IDs."""
    if len(types) != cells.n_rows:
        raise MeshError(f"There are {cells.n_rows} cells but {len(types)} cell types.")
    for code, members in ragged.group_by_key(types):
        if code in (POLYGON, _QUADRATIC_POLYGON):
            loops = cells.take(members)
            # The corners of a quadratic polygon are the first half of its nodes.
            positions = ragged.row_positions(ragged.row_indices(loops.offsets))
            corners = positions < np.repeat(loops.counts, loops.counts) // 2
            raw.polygons.add(loops if code == POLYGON else loops.keep(corners), members)
        elif code in (_POLYLINE, _STRIP):
            raw.notices.append(f"ignored {len(members)} polylines or strips of triangles")
        elif code in _TYPES and _TYPES[code].dimension:
            for rows, table in cells.take(members).tables():
                raw.add_elements(_TYPES[code], table, members[rows])
        elif code != POLYHEDRON and code not in _TYPES:
            raise MeshError(f"Cell {members[0]} has VTK type {code}, which is not supported.")


def unpack_faces(streams: Ragged) -> tuple[Ragged, Indices]:
    """Return the half-faces of polyhedra, and the number of faces of each.

    Each row of ``streams`` describes one cell, as ``n_faces, n, vertex..., n, vertex..., ...``.
    """
    stream, position, end = streams.values, streams.offsets[:-1] + 1, streams.offsets[1:]

    def require(valid: np.ndarray) -> None:
        """Raise MeshError unless the condition holds for every cell."""
        if not valid.all():
            raise MeshError("The face list of a polyhedron does not agree with its own counts.")

    require(position <= end)
    face_counts = stream[position - 1]
    require((face_counts >= 0) & (face_counts <= end - position))
    first = ragged.offsets_of(face_counts)
    starts = np.empty(first[-1], dtype=np.int64)
    active = np.arange(streams.n_rows)
    for face in range(face_counts.max(initial=0)):  # this face of every cell at once
        active = active[face_counts[active] > face]
        here = position[active]
        require(here < end[active])
        require((stream[here] >= 0) & (stream[here] < end[active] - here))
        starts[first[active] + face] = here + 1
        position[active] = here + 1 + stream[here]
    require(position == end)
    return slice_rows(stream, starts, stream[starts - 1]), face_counts
