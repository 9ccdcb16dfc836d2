"""Geometric defects, found in the same way for concrete and for traced points."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxvem.arrays.ragged import Ragged, offsets_of, owners, successors
from jaxvem.arrays.types import AnyArray
from jaxvem.mesh.geometry import (
    CellGeometry,
    FaceGeometry,
    Points,
    dot,
    radius,
    row_maxima,
    row_sums,
)
from jaxvem.mesh.topology import Topology
from jaxvem.runtime.errors import MeshError, format_point
from jaxvem.tracing.tracers import namespace

PLANARITY = 1e-10  # of the face's size
THINNESS = 1e-13  # a face or cell this much thinner than it is long has no measure
LARGEST_COORDINATE = 1e70  # keeps fourth powers of lengths, which the geometry needs, finite
# Units in the last place that a computed point, and the normal of a square, may be off by.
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
_PARTED = (
    "Face {} is warped, or no longer matches the face that it is joined to. Move the two sides of "
    "a periodic mesh alike, and keep its shapes periodic."
)


def check_coordinates(points: np.ndarray, noun: str = "point") -> None:
    if points.ndim != 2 or points.shape[1] != 3:
        raise MeshError(f"The {noun}s must have shape (n, 3), not {points.shape}.")
    bad = np.flatnonzero(~(abs(points) < LARGEST_COORDINATE).all(axis=1))
    if len(bad):
        raise MeshError(
            f"{noun.capitalize()} {bad[0]} is {format_point(points[bad[0]])}. "
            f"Coordinates must be finite (no NaN) and below {LARGEST_COORDINATE:.0e}."
        )


def warped_faces(
    faces: FaceGeometry, allowance: Float[AnyArray, "*faces"] | float, share: float = PLANARITY
) -> Bool[AnyArray, " faces"]:
    """Flag the faces whose warp exceeds round-off, the allowance and a share of their size."""
    xp = namespace(faces.areas)
    eps = np.finfo(faces.areas.dtype).eps
    # The normal of a sliver is known only to eps times its aspect ratio.
    aspect = faces.sizes**2 / xp.where(faces.areas > 0, faces.areas, xp.inf)
    round_off = eps * (
        POINT_ULPS * xp.abs(faces.origins).max() + NORMAL_ULPS * aspect * faces.sizes
    )
    return faces.warps > share * faces.sizes + round_off + allowance


def parted_twins(
    points: Points, topology: Topology, allowance: Float[AnyArray, ""] | float
) -> Bool[AnyArray, " pairs"]:
    """The joined faces that no longer differ by a translation."""
    offsets = offsets_of(topology.loops.counts[topology.twins[:, 0]])
    shifts = points[topology.twin_points[:, 1]] - points[topology.twin_points[:, 0]]
    gaps = abs(shifts - shifts[offsets[owners(offsets)]]).max(axis=1)
    return ~(
        row_maxima(gaps, offsets) <= 2 * allowance + PLANARITY * namespace(points).abs(points).max()
    )


def collapsed_faces(points: Points, loops: Ragged, faces: FaceGeometry) -> Bool[AnyArray, " faces"]:
    """Faces without area, with an edge of no length, or whose loop crosses itself."""
    xp = namespace(points)
    offsets, following = loops.offsets, successors(loops.offsets)
    corners = points[loops.values]
    edge = corners[following] - corners
    after = edge[following]
    sines = dot(xp.cross(edge, after), faces.normals[owners(offsets)])
    # A simple polygon, convex or not, turns once about its normal; a bow tie does not.
    turns = row_sums(xp.arctan2(sines, dot(edge, after)), offsets) / (2 * np.pi)
    shortest = -row_maxima(-dot(edge, edge), offsets)
    return ~((abs(turns - 1) < 0.5) & (shortest > 0) & (faces.areas > THINNESS * faces.sizes**2))


def flat_cells(
    topology: Topology, faces: FaceGeometry, cells: CellGeometry
) -> Bool[AnyArray, " cells"]:
    """Cells whose volume is negative, NaN, or zero to round-off."""
    surfaces = row_sums(faces.areas[topology.cell_faces], topology.cell_offsets)
    distances = namespace(surfaces).abs(cells.centroids).max(axis=1)
    round_off = np.finfo(faces.areas.dtype).eps * distances
    return ~(cells.volumes > surfaces * (THINNESS * surfaces**0.5 + round_off))


def invalid_cells(
    points: Points, topology: Topology, faces: FaceGeometry, cells: CellGeometry
) -> Bool[AnyArray, " cells"]:
    collapsed = collapsed_faces(points, topology.loops, faces)[topology.cell_faces]
    has_collapsed = row_maxima(collapsed.astype(np.int32), topology.cell_offsets) > 0
    return has_collapsed | flat_cells(topology, faces, cells)


def first(mask: Bool[AnyArray, " n"]) -> Any:
    """The index of the first true entry, or -1."""
    xp = namespace(mask)
    return xp.where(mask.any(), mask.argmax(), -1).astype(np.int32)


def first_warped(points: Points, topology: Topology, faces: FaceGeometry, tolerance: float) -> Any:
    """The first face that is not planar or has parted from its twin, or -1."""
    allowance, twins = tolerance * radius(points), topology.twins
    warped = first(warped_faces(faces, allowance))
    if not len(twins):
        return warped
    pair = first(parted_twins(points, topology, allowance))
    xp = namespace(pair)
    return xp.where(pair < 0, warped, xp.asarray(twins[:, 1], np.int32)[pair])


def describe(
    defects: np.ndarray,
    topology: Topology,
    points: Float[np.ndarray, "points 3"] | None,
    derived: bool,
) -> str | None:
    """The message for the result of ``Mesh.defects``, with coordinates if the points are known.

    A ``derived`` mesh has been cut, or had its sides refined to join them.
    """
    face, cell, moved = (int(index) for index in defects)

    def near(faces: np.ndarray) -> str:
        if points is None:
            return ""
        return f" near {format_point(points[topology.loops.take(faces).values].mean(axis=0))}"

    def named(index: int) -> str:
        return (
            f"{index}{near(topology.cell_faces[slice(*topology.cell_offsets[index : index + 2])])}"
        )

    # A move that went too far comes first: it is the cause of any other defect that comes with it.
    if moved >= 0:
        return (_SHAPE_MOVED if derived else _SEEDS_MOVED).format(named(moved))
    if cell >= 0:
        return _INVALID.format(named(cell))
    if face >= 0:
        subject = f"{face} of cell {topology.face_cells[face, 0]}{near(np.array([face]))}"
        return (_PARTED if face in topology.twins else _WARPED).format(subject)
    return None
