"""A mesh in the making: faces with their cells and names, before they are oriented and checked.

Reading, merging and choosing regions all work on a draft, and end in ``finished``.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, distinct, owners
from jaxvem.mesh.checks import warped_faces
from jaxvem.mesh.connect import connect
from jaxvem.mesh.geometry import dot, face_geometry, radius, row_maxima
from jaxvem.mesh.names import Boundary
from jaxvem.mesh.planarisation import TARGET, planarised
from jaxvem.mesh.rounding import rounding_errors
from jaxvem.mesh.topology import Topology
from jaxvem.mesh.warped import FaceFlags, split_warped_faces

# However coarse the rounding, it does not explain a warp this large, relative to the cell's size.
MAX_WARP = 1e-3
# Rounding moves a vertex and its face's plane, and tilts the plane too.
ROUNDING_FACTOR = 4


class Draft(NamedTuple):
    points: Float[np.ndarray, "points 3"]
    errors: Float[np.ndarray, "points 3"]  # how far each coordinate may be from the true one
    loops: Ragged
    face_cells: Int[np.ndarray, "faces 2"]  # the second is -1 on the boundary
    labels: Int[np.ndarray, " faces"]  # into the names, or -1
    names: tuple[str, ...]
    types: Mapping[str, str]
    warp_tolerance: float

    @classmethod
    def of(
        cls,
        points: Float[np.ndarray, "points 3"],
        topology: Topology,
        boundary: Boundary,
        warp_tolerance: float,
    ) -> "Draft":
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
        """Other faces, each with the cells and the name of the face that it comes from."""
        return self._replace(
            loops=loops, face_cells=self.face_cells[parents], labels=self.labels[parents]
        )


class Finished(NamedTuple):
    points: Float[np.ndarray, "points 3"]
    topology: Topology
    boundary: Boundary
    warp_tolerance: float


def finished(draft: Draft, notices: list[str]) -> Finished:
    """Make every face planar, by moving points within their rounding or by splitting the face.

    The faces are then oriented. The ``warp_tolerance`` of the result records the rounding, which
    later cuts and joins allow for.
    """
    warped, rounded, largest_warp = _warps(draft)
    original, (draft, warped) = draft.points, _planarised(draft, warped, rounded)
    if largest_move := np.linalg.norm(draft.points - original, axis=1).max():
        notices.append(f"moved points by up to {largest_move:.1e} to make rounded faces planar")
    if warped.any():
        points, loops, parents = split_warped_faces(
            draft.points, draft.loops, warped, draft.face_cells
        )
        draft = draft.with_faces(loops, parents)._replace(points=points)
    n_cells = int(draft.face_cells.max(initial=-1)) + 1
    points, topology = connect(draft.points, draft.loops, draft.face_cells, n_cells)
    if warped.any():
        notices.append(f"split {warped.sum()} warped faces of {len(warped)} into triangles")
    # Rounding seldom warps a face by as much as it moves a point, hence the factor of two.
    tolerance = max(draft.warp_tolerance, max(2 * largest_warp, largest_move) / radius(points))
    boundary = Boundary.of(topology, draft.names, draft.labels, draft.types)
    return Finished(points.copy(), topology, boundary, float(tolerance))


def without_repeats(loops: Ragged, alias: Indices) -> tuple[Ragged, Indices]:
    """With each point replaced by its alias, and the places of the loops that remain polygons.

    Repeated corners, as in a wedge stored as a hexahedron, are dropped.
    """
    loops = Ragged(loops.offsets, alias[loops.values])
    loops = loops.keep(np.not_equal(*loops.edges().T))
    kept = np.flatnonzero(loops.counts >= 3)
    return (loops if len(kept) == loops.n_rows else loops.take(kept)), kept


def _warps(draft: Draft) -> tuple[FaceFlags, FaceFlags, float]:
    """Return the warped faces, those of them that rounding explains, and their largest warp."""
    loops, face_cells = draft.loops, draft.face_cells
    faces = face_geometry(draft.points, loops)
    warped = np.asarray(warped_faces(faces, 0.0)) & (loops.counts > 3)
    if not warped.any():
        return warped, warped, 0.0
    across = dot(draft.errors[loops.values], np.abs(faces.normals)[owners(loops.offsets)])
    largest = np.zeros(face_cells.max() + 2)
    np.maximum.at(largest, face_cells, faces.sizes[:, None])
    largest[-1] = np.inf  # what the -1 of a boundary face reads
    rounding = ROUNDING_FACTOR * row_maxima(across, loops.offsets)
    allowance = np.minimum(rounding, MAX_WARP * largest[face_cells].min(axis=1))
    inherited = draft.warp_tolerance * radius(draft.points[distinct(loops.values)])
    explained = ~np.asarray(warped_faces(faces, np.maximum(allowance, inherited)))
    if (warped & explained).any():  # then the warps that the checks allow are rounding too
        warped = np.asarray(warped_faces(faces, 0.0, TARGET)) & (loops.counts > 3)
    rounded = warped & explained
    return warped, rounded, float(faces.warps[rounded].max(initial=0))


def _planarised(draft: Draft, warped: FaceFlags, rounded: FaceFlags) -> tuple[Draft, FaceFlags]:
    """Move the points if that leaves fewer triangles. Also return the faces that remain warped."""
    if not rounded.any():
        return draft, warped
    loops = draft.loops
    errors = np.minimum(draft.errors, MAX_WARP * radius(draft.points[distinct(loops.values)]))
    points = planarised(draft.points, errors, loops, rounded, ~warped)
    added = loops.counts - 3  # the number of faces that splitting each one adds
    remaining = np.asarray(warped_faces(face_geometry(points, loops), 0.0, TARGET)) & (added > 0)
    if added[remaining].sum() >= added[warped].sum():
        return draft, warped
    return draft._replace(points=points), remaining
