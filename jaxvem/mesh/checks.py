"""This module finds geometric defects, in the same way for concrete and for traced points.

Many tests are written as ``~(valid)``, so that a NaN counts as a defect.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxvem.arrays.ragged import Ragged, offsets_of, row_indices, successors
from jaxvem.arrays.types import AnyArray
from jaxvem.errors import MeshError, format_point
from jaxvem.mesh.geometry import (
    CellGeometry,
    FaceGeometry,
    Points,
    dot,
    radius,
    row_maxima,
    row_minima,
    row_sums,
)
from jaxvem.mesh.topology import Topology
from jaxvem.tracing.tracers import namespace

PLANARITY = 1e-10  # the largest warp that is allowed, as a fraction of the face's size
MIN_THICKNESS = 1e-13  # the ratio of thickness to length below which a face or cell is degenerate
MAX_COORDINATE = 1e70  # keeps fourth powers of lengths, which the geometry needs, finite
# The round-off allowed in a computed point and in a square's normal, in units in the last place.
POINT_ULPS, NORMAL_ULPS = 32, 8

_SEEDS_MOVED = (
    "The seeds have moved too far for this mesh's topology at cell {}: an edge has flipped, or a "
    "seed or vertex has left the box. Take a smaller step, or build a new mesh with "
    "voronoi_mesh(seeds)."
)
_SHAPE_MOVED = (
    "A shape or the seeds have moved too far for this mesh's topology at cell {}: a surface has "
    "passed a vertex, or an edge has flipped. Take a smaller step, or make the mesh and cut it "
    "afresh."
)
_INVALID = (
    "Cell {} is inverted, has zero volume, passes through itself, has a collapsed or self-crossing "
    "face, or has a NaN coordinate. Move its points less, or remesh there."
)
_WARPED = (
    "Face {} is warped: its vertices do not lie in one plane. Split it into triangles "
    "(mesh.triangulated() before moving points; read_mesh does so by itself)."
)
_PERIODIC_MISMATCH = (
    "Face {} is warped, or no longer matches the face that it is joined to. Move the two sides of "
    "a periodic mesh alike, and keep its shapes periodic."
)


def check_coordinates(points: np.ndarray, noun: str = "point") -> None:
    """Raise MeshError unless the coordinates have the shape (n, 3) and are finite and not huge."""
    if points.ndim != 2 or points.shape[1] != 3:
        raise MeshError(f"The {noun}s must have shape (n, 3), not {points.shape}.")
    if len(bad := np.flatnonzero(~(abs(points) < MAX_COORDINATE).all(axis=1))):
        raise MeshError(
            f"{noun.capitalize()} {bad[0]} is {format_point(points[bad[0]])}. "
            f"Coordinates must be finite (no NaN) and below {MAX_COORDINATE:.0e}."
        )


def warped_faces(
    faces: FaceGeometry, allowance: Float[AnyArray, "*faces"] | float, fraction: float = PLANARITY
) -> Bool[AnyArray, " faces"]:
    """Flag the faces whose warp exceeds ``fraction * size + allowance``, plus round-off."""
    xp = namespace(faces.areas)
    eps = np.finfo(faces.areas.dtype).eps
    # The normal of a sliver is known only to eps times its aspect ratio.
    aspect = faces.sizes**2 / xp.where(faces.areas > 0, faces.areas, xp.inf)
    ulps = POINT_ULPS * xp.abs(faces.origins).max() + NORMAL_ULPS * aspect * faces.sizes
    return faces.warps > fraction * faces.sizes + eps * ulps + allowance


def mismatched_periodic_pairs(
    points: Points, topology: Topology, allowance: Float[AnyArray, ""] | float
) -> Bool[AnyArray, " pairs"]:
    """Flag the periodic pairs whose two faces no longer differ by a translation.

    The shift of each corner to its image is compared with that of the face's first corner.
    """
    offsets = offsets_of(topology.loops.counts[topology.periodic_faces[:, 0]])
    shifts = points[topology.periodic_points[:, 1]] - points[topology.periodic_points[:, 0]]
    gaps = abs(shifts - shifts[offsets[row_indices(offsets)]]).max(axis=1)
    limit = 2 * allowance + PLANARITY * namespace(points).abs(points).max()
    return ~(row_maxima(gaps, offsets) <= limit)


def collapsed_faces(points: Points, loops: Ragged, faces: FaceGeometry) -> Bool[AnyArray, " faces"]:
    """Flag the faces that have no area, have an edge of zero length, or cross themselves.

    A crossing is detected only if it changes the number of turns that the loop makes.
    """
    xp = namespace(points)
    offsets, following = loops.offsets, successors(loops.offsets)
    corners = points[loops.values]
    edge = corners[following] - corners
    next_edge = edge[following]
    sines = dot(xp.cross(edge, next_edge), faces.normals[row_indices(offsets)])
    # A simple polygon, convex or not, turns once about its normal; a bow tie does not.
    turns = row_sums(xp.arctan2(sines, dot(edge, next_edge)), offsets) / (2 * np.pi)
    shortest = row_minima(dot(edge, edge), offsets)
    has_area = faces.areas > MIN_THICKNESS * faces.sizes**2
    return ~((abs(turns - 1) < 0.5) & (shortest > 0) & has_area)


def flat_cells(
    topology: Topology, faces: FaceGeometry, cells: CellGeometry
) -> Bool[AnyArray, " cells"]:
    """Flag the cells whose volume is negative, NaN, or zero to within round-off."""
    areas = row_sums(faces.areas[topology.cell_faces], topology.cell_offsets)
    distances = namespace(areas).abs(cells.centroids).max(axis=1)
    round_off = np.finfo(faces.areas.dtype).eps * distances
    return ~(cells.volumes > areas * (MIN_THICKNESS * areas**0.5 + round_off))


def invalid_cells(
    points: Points, topology: Topology, faces: FaceGeometry, cells: CellGeometry
) -> Bool[AnyArray, " cells"]:
    """Flag the cells that are flat or inverted, or that have a collapsed face."""
    collapsed = collapsed_faces(points, topology.loops, faces)[topology.cell_faces]
    has_collapsed = row_maxima(collapsed.astype(np.int32), topology.cell_offsets) > 0
    return has_collapsed | flat_cells(topology, faces, cells)


def first_true(mask: Bool[AnyArray, " n"]) -> Any:
    """Return the index of the first true entry, or -1 if there is none."""
    xp = namespace(mask)
    return xp.where(mask.any(), mask.argmax(), -1).astype(np.int32)


def first_warped_face(
    points: Points, topology: Topology, faces: FaceGeometry, tolerance: float
) -> Any:
    """Return the first face that does not match its periodic image, or else the first warped one.

    The result is -1 if there is neither. ``tolerance`` is the mesh's ``warp_tolerance``.
    """
    allowance = tolerance * radius(points)
    warped = first_true(warped_faces(faces, allowance))
    if not len(topology.periodic_faces):
        return warped
    pair = first_true(mismatched_periodic_pairs(points, topology, allowance))
    xp = namespace(pair)
    return xp.where(pair < 0, warped, xp.asarray(topology.periodic_faces[:, 1], np.int32)[pair])


def describe_defects(
    defects: np.ndarray, topology: Topology, points: np.ndarray | None, derived: bool
) -> str | None:
    """Return the error message for a result of ``Mesh.defects``, or None if there is no defect.

    The message gives coordinates if ``points`` is not None. ``derived`` says whether the mesh has
    been cut, or has had its periodic sides refined to match.
    """
    face, cell, broken = (int(index) for index in defects)

    def near(faces: np.ndarray) -> str:
        """Return the phrase that locates these faces, or nothing if the points are unknown."""
        if points is None:
            return ""
        return f" near {format_point(points[topology.loops.take(faces).values].mean(axis=0))}"

    def cell_and_place(index: int) -> str:
        """Return a cell's index and location, as text."""
        start, end = topology.cell_offsets[index : index + 2]
        return f"{index}{near(topology.cell_faces[start:end])}"

    # A move that went too far comes first: it is the cause of any other defect that comes with it.
    if broken >= 0:
        return (_SHAPE_MOVED if derived else _SEEDS_MOVED).format(cell_and_place(broken))
    if cell >= 0:
        return _INVALID.format(cell_and_place(cell))
    if face >= 0:
        subject = f"{face} of cell {topology.face_cells[face, 0]}{near(np.array([face]))}"
        return (_PERIODIC_MISMATCH if face in topology.periodic_faces else _WARPED).format(subject)
    return None
