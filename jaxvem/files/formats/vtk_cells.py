"""VTK's cell types, which the XML and the legacy format share."""

import numpy as np

from jaxvem.errors import MeshError
from jaxvem.files import standard_cells
from jaxvem.files.raw_mesh import RawMesh
from jaxvem.files.vtu import POLYHEDRON
from jaxvem.ragged import Indices, Ragged, offsets_of, spans

_VOXEL = tuple(
    tuple((0, 1, 3, 2, 4, 5, 7, 6)[i] for i in face) for face in standard_cells.HEXAHEDRON
)
_SOLIDS = {
    **dict.fromkeys((10, 24, 71, 78), standard_cells.TETRAHEDRON),
    **dict.fromkeys((12, 25, 29, 33, 72, 79), standard_cells.HEXAHEDRON),
    **dict.fromkeys((13, 26, 31, 32, 73, 80), standard_cells.WEDGE),
    **dict.fromkeys((14, 27, 37, 74, 81), standard_cells.PYRAMID),
    11: _VOXEL,
    15: standard_cells.prism(5),
    16: standard_cells.prism(6),
}
_LOWER_DIMENSIONAL = (*range(10), 21, 22, 23, 28, 30, 34, 35, 36, 68, 69, 70, 75, 76, 77)


def add_standard_cells(raw: RawMesh, cells: Ragged, types: Indices) -> None:
    """Add every solid that is no general polyhedron."""
    if len(types) != cells.n_rows:
        raise MeshError(f"There are {cells.n_rows} cells but {len(types)} cell types.")
    for code in np.unique(types).tolist():
        members = np.flatnonzero(types == code)
        if code in _SOLIDS:
            for rows, table in cells.take(members).tables():
                raw.add_cells(_SOLIDS[code], table, members[rows])
        elif code != POLYHEDRON and code not in _LOWER_DIMENSIONAL:
            raise MeshError(f"Cell {members[0]} has VTK type {code}, which is not supported.")


def unpack_faces(streams: Ragged) -> tuple[Ragged, Indices]:
    """The faces, and their number per cell, from rows of ``n_faces, n, vertex..., n, ...``."""
    stream, position, end = streams.values, streams.offsets[:-1] + 1, streams.offsets[1:]

    def require(sound: np.ndarray) -> None:
        if not sound.all():
            raise MeshError("The face list of a polyhedron does not agree with its own counts.")

    require(position <= end)
    face_counts = stream[position - 1]
    require((face_counts >= 0) & (face_counts <= end - position))
    first = offsets_of(face_counts)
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
    counts = stream[starts - 1]
    return Ragged(offsets_of(counts), stream[spans(starts, counts)]), face_counts
