"""This module holds a draft mesh, whose faces are not yet planar, oriented or checked.

Reading, merging and choosing regions all edit a draft, and end by calling ``finish_draft``.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxvem.arrays.ragged import Indices, Ragged, row_indices, sorted_unique
from jaxvem.mesh.checks import warped_faces
from jaxvem.mesh.connect import build_topology
from jaxvem.mesh.geometry import (
    FaceCells,
    FaceFlags,
    HostPoints,
    dot,
    face_geometry,
    radius,
    row_maxima,
)
from jaxvem.mesh.names import Boundary
from jaxvem.mesh.planarisation import TARGET_WARP, planarise
from jaxvem.mesh.rounding import rounding_errors
from jaxvem.mesh.topology import Topology
from jaxvem.mesh.warped import split_warped_faces

# A warp above this fraction of the cell's size is never put down to rounding.
MAX_WARP = 1e-3
# A warp may be this many rounding errors: rounding moves a vertex, and shifts and tilts the plane.
ROUNDING_FACTOR = 4


class Draft(NamedTuple):
    """This tuple holds the points and faces of a draft mesh, with the faces' cells and names."""

    points: HostPoints
    errors: HostPoints  # how far each coordinate may be from the true one
    loops: Ragged
    face_cells: FaceCells
    labels: Indices  # each face's index into the names, or -1 if it has no name
    names: tuple[str, ...]
    types: Mapping[str, str]  # the type of patch for each name that has one
    warp_tolerance: float

    @classmethod
    def of(
        cls, points: HostPoints, topology: Topology, boundary: Boundary, warp_tolerance: float
    ) -> "Draft":
        """Build a draft from the fields of a mesh, and estimate the rounding of its points."""
        return cls(
            points=points,
            errors=rounding_errors(points, single_precision=False),
            loops=topology.loops,
            face_cells=topology.face_cells,
            labels=boundary.labels,
            names=boundary.names,
            types=dict(boundary.types),
            warp_tolerance=warp_tolerance,
        )

    def with_faces(self, loops: Ragged, parents: Indices) -> "Draft":
        """Return a draft with new faces, each with the cells and the name of its parent face."""
        face_cells, labels = self.face_cells[parents], self.labels[parents]
        return self._replace(loops=loops, face_cells=face_cells, labels=labels)


class MeshFields(NamedTuple):
    """This tuple holds the first four arguments of ``Mesh``, as made from a draft."""

    points: HostPoints
    topology: Topology
    boundary: Boundary
    warp_tolerance: float


def finish_draft(draft: Draft, notices: list[str]) -> MeshFields:
    """Make every face of a draft planar, and then orient the faces.

    A face is made planar by moving points within their rounding errors, or else by splitting it.
    What was changed is appended to ``notices``. The ``warp_tolerance`` of the result records the
    rounding, which later cuts and joins allow for.
    """
    warped, rounded, largest_warp = _classify_warps(draft)
    original, (draft, warped) = draft.points, _planarise(draft, warped, rounded)
    if largest_move := np.linalg.norm(draft.points - original, axis=1).max():
        notices.append(f"moved points by up to {largest_move:.1e} to make rounded faces planar")
    if warped.any():
        split = split_warped_faces(draft.points, draft.loops, warped, draft.face_cells)
        draft = draft.with_faces(split.loops, split.parents)._replace(points=split.points)
    n_cells = int(draft.face_cells.max(initial=-1)) + 1
    points, topology = build_topology(draft.points, draft.loops, draft.face_cells, n_cells)
    if warped.any():
        notices.append(f"split {warped.sum()} warped faces of {len(warped)} into triangles")
    # Rounding seldom warps a face by as much as it moves a point, hence the factor of two.
    tolerance = max(draft.warp_tolerance, max(2 * largest_warp, largest_move) / radius(points))
    boundary = Boundary.of(topology, draft.names, draft.labels, draft.types)
    return MeshFields(points.copy(), topology, boundary, float(tolerance))


def renumber_loops(loops: Ragged, alias: Indices) -> tuple[Ragged, Indices]:
    """Replace each point p of the loops by ``alias[p]``, and drop what collapses.

    Consecutive equal corners, as in a wedge stored as a hexahedron, become one. The result is the
    loops that still have at least three corners, and their former indices.
    """
    loops = Ragged(loops.offsets, alias[loops.values])
    loops = loops.keep(np.not_equal(*loops.edges().T))
    remaining = np.flatnonzero(loops.counts >= 3)
    return (loops if len(remaining) == loops.n_rows else loops.take(remaining)), remaining


def _classify_warps(draft: Draft) -> tuple[FaceFlags, FaceFlags, float]:
    """Flag the warped faces, and the subset whose warp is explained by rounding.

    Also return the largest warp in that subset.
    """
    loops, face_cells = draft.loops, draft.face_cells
    faces = face_geometry(draft.points, loops)
    warped = np.asarray(warped_faces(faces, 0.0)) & (loops.counts > 3)
    if not warped.any():
        return warped, warped, 0.0
    # The rounding error of each corner along its face's normal, and each cell's largest face.
    normal_errors = dot(
        draft.errors[loops.values], np.abs(faces.normals)[row_indices(loops.offsets)]
    )
    largest = np.zeros(face_cells.max() + 2)
    np.maximum.at(largest, face_cells, faces.sizes[:, None])
    largest[-1] = np.inf  # the missing cell of a boundary face, -1, sets no limit
    rounding = ROUNDING_FACTOR * row_maxima(normal_errors, loops.offsets)
    allowance = np.minimum(rounding, MAX_WARP * largest[face_cells].min(axis=1))
    inherited = draft.warp_tolerance * radius(draft.points[sorted_unique(loops.values)])
    explained = ~np.asarray(warped_faces(faces, np.maximum(allowance, inherited)))
    if (warped & explained).any():  # then even smaller warps are due to rounding
        warped = np.asarray(warped_faces(faces, 0.0, TARGET_WARP)) & (loops.counts > 3)
    rounded = warped & explained
    return warped, rounded, float(faces.warps[rounded].max(initial=0))


def _planarise(draft: Draft, warped: FaceFlags, rounded: FaceFlags) -> tuple[Draft, FaceFlags]:
    """Move points to make the rounded faces planar, if that leaves fewer triangles to add.

    Return the draft, and flags for the faces that remain warped.
    """
    if not rounded.any():
        return draft, warped
    loops = draft.loops
    errors = np.minimum(draft.errors, MAX_WARP * radius(draft.points[sorted_unique(loops.values)]))
    points = planarise(draft.points, errors, loops, rounded, ~warped)
    added = loops.counts - 3  # the number of faces that splitting each one adds
    faces = face_geometry(points, loops)
    remaining = np.asarray(warped_faces(faces, 0.0, TARGET_WARP)) & (added > 0)
    if added[remaining].sum() >= added[warped].sum():
        return draft, warped
    return draft._replace(points=points), remaining
