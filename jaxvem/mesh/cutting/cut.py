"""This module cuts a background mesh by a shape, and keeps what is inside.

Cells are split into fragments by one smooth part of the shape at a time. The fragments outside the
shape are then discarded, unless the mesh is only split, and small or inverted ones are agglomerated
with their neighbours.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from jaxvem.arrays.ragged import Indices, Ragged, row_indices, sorted_unique
from jaxvem.errors import MeshError, format_point
from jaxvem.mesh.cutting.agglomeration import agglomerate, measure_fragments
from jaxvem.mesh.cutting.arrangements import classify_cells, classify_fragments
from jaxvem.mesh.cutting.cells import split_cells
from jaxvem.mesh.cutting.inversion import find_inverted_cells
from jaxvem.mesh.cutting.points import CutPoints, cap_origins, require_finite
from jaxvem.mesh.geometry import dot, face_geometry, row_maxima, row_sums
from jaxvem.mesh.locate import MeshLike
from jaxvem.mesh.loops import Faces, split_consistently, strictly_convex
from jaxvem.mesh.steps import DerivationStep, Selection, SideCheck
from jaxvem.shapes.level_set import INSIDE, OUTSIDE, UNDECIDED, LevelSet

# A fragment with less than this fraction of its parent cell's volume joins a neighbour.
SMALL_FRACTION = 0.25
# One with less than this fraction, and no neighbour to join, is dropped.
NEGLIGIBLE_FRACTION = 1e-3
# An inverted cell absorbs neighbours until its volume has grown by the factor REPAIR_GROWTH. It is
# then tested again, up to MAX_REPAIRS times.
REPAIR_GROWTH, MAX_REPAIRS = 1.3, 5
# A fragment whose volume is under this times its area to the power 3/2 is a sliver. A cube has
# 0.07.
MIN_SPHERICITY = 0.02


class Dropped(NamedTuple):
    """This tuple describes the agglomerates that could not serve as cells."""

    points: Float[np.ndarray, "dropped 3"]  # a vertex of each
    parents: Indices  # the background cell that most of each came from
    is_body: Bool[np.ndarray, " dropped"]  # whether it is more than a negligible sliver


class _Fragments(NamedTuple):
    """This tuple describes the fragments that a cut keeps. An uncut cell counts as one."""

    parents: Indices  # their cells in the background
    is_cut: Bool[np.ndarray, " fragments"]
    is_inside: Bool[np.ndarray, " fragments"]


class _Agglomerates(NamedTuple):
    """This tuple holds each fragment's representative, and flags for the representatives."""

    groups: Indices
    is_usable: Bool[np.ndarray, " fragments"]  # whether its agglomerate can serve as a cell
    is_negligible: Bool[np.ndarray, " fragments"]


class CutMesh(NamedTuple):
    """A cut mesh before its boundary faces are named and its periodic sides are joined."""

    points: Float[np.ndarray, "points 3"]
    faces: Faces  # ``cap_origins`` explains their origins
    parents: Indices  # for each cell, the background cell that most of it came from
    steps: list[DerivationStep]  # which recompute the points when the shape moves
    sources: csr_array  # whether each cell overlaps each cell of the background
    is_inside: Bool[np.ndarray, " cells"]
    dropped: Dropped


def cell_widths(mesh: MeshLike) -> Float[np.ndarray, " cells"]:
    """Return 6 V / A for each cell of volume V and surface area A.

    This is the side of a cube, and three times the thickness of a thin slab.
    """
    topology = mesh.topology
    surfaces = row_sums(np.asarray(mesh.face_areas)[topology.cell_faces], topology.cell_offsets)
    return 6 * np.asarray(mesh.cell_volumes) / surfaces


def cell_radii(mesh: MeshLike) -> Float[np.ndarray, " cells"]:
    """Return the distance from each cell's centroid to its furthest vertex."""
    offsets, vertices = mesh.topology.cell_vertices
    spokes = (
        np.asarray(mesh.points)[vertices] - np.asarray(mesh.cell_centroids)[row_indices(offsets)]
    )
    return np.sqrt(row_maxima(dot(spokes, spokes), offsets))


def cut_mesh(
    mesh: MeshLike, level_set: LevelSet, cut: int, regions: Indices, keeps_outside: bool
) -> CutMesh:
    """Return the portion of the mesh that is inside the level set's shape, or both portions.

    ``cut`` is the number of cuts that the mesh has already had. ``regions`` has a label for each
    cell, and cells with different labels are never agglomerated.
    """
    topology = mesh.topology
    points = CutPoints(level_set, cut, np.asarray(mesh.points), _point_widths(mesh))
    offsets, vertices = topology.cell_vertices
    incidence = csr_array((np.ones(len(vertices), dtype=np.float32), vertices, offsets))
    signs = _classify_cells(points, incidence)
    if level_set.arrangements:
        classify_cells(level_set, signs, np.asarray(mesh.cell_centroids), cell_radii(mesh))
    faces = Faces(topology.loops, topology.face_cells, np.arange(topology.n_faces))
    parents = np.arange(topology.n_cells)
    for stage in _schedule_parts(level_set, level_set.must_cut(signs), incidence):
        must_cut = level_set.must_cut(signs)[stage]
        if must_cut.any():
            cell_parts = np.where(must_cut.any(axis=0), stage[must_cut.argmax(axis=0)], -1)
            faces, sources, new_signs = split_cells(points, faces, cell_parts, signs)
            parents, signs, cell_parts = parents[sources], signs[:, sources], cell_parts[sources]
            new = np.flatnonzero(cell_parts >= 0)
            signs[cell_parts[new], new] = new_signs[new]

    classify_fragments(level_set, signs, points.points, faces)
    inside = level_set.combine_signs(signs) == INSIDE
    kept = inside | keeps_outside
    # A fragment counts as cut if its parent cell was split, or if it has a cap.
    fragments = _Fragments(parents[kept], np.bincount(parents)[parents[kept]] > 1, inside[kept])
    faces = faces.renumber_cells(_new_numbers(kept))
    faces = _cap_exposed_faces(points, faces, topology.face_cells, fragments.is_inside)
    capped = faces.cells[faces.origins < 0]
    fragments.is_cut[capped[capped >= 0]] = True
    merged = _merge_fragments(mesh, points, faces, fragments, regions)
    dropped = _describe_dropped(mesh, points.points, faces, fragments, merged)
    if keeps_outside:
        merged = _absorb_unusable(mesh, points.points, faces, fragments, merged)
    if not merged.is_usable.any():
        raise MeshError(
            f"Nothing of the mesh, which spans {format_point(mesh.points.min(axis=0))} to "
            f"{format_point(mesh.points.max(axis=0))}, is inside the shape. Check its units and "
            "its sign: a shape is negative inside. If it is far thinner than the cells, use a "
            "finer mesh."
        )
    return _assemble_mesh(mesh, points, faces, fragments, merged, dropped)


def _new_numbers(keep: Bool[np.ndarray, " n"]) -> Indices:
    """Number the flagged entries consecutively, and give the others -1."""
    return np.where(keep, np.cumsum(keep) - 1, -1)


def _point_widths(mesh: MeshLike) -> Float[np.ndarray, " points"]:
    """Return the width of the thinnest cell at each point or at any of its periodic images.

    Periodic images thus get the same tolerances, so that a cut treats them alike.
    """
    topology, widths = mesh.topology, np.full(mesh.topology.n_points, np.inf)
    vertices, classes = topology.cell_vertices, topology.point_representatives
    np.minimum.at(widths, classes[vertices.values], np.repeat(cell_widths(mesh), vertices.counts))
    return widths[classes]


def _classify_cells(points: CutPoints, incidence: csr_array) -> Int[np.ndarray, "parts cells"]:
    """Return ``INSIDE``, ``OUTSIDE`` or ``UNDECIDED`` for each part and cell, from its vertices.

    ``incidence`` is the cell-vertex incidence matrix. This also records in ``points.steps`` which
    vertices are inside the whole shape, so that a later move of the shape can be checked.
    """
    level_set, x = points.level_set, points.points
    point_signs = np.zeros((len(level_set.parts), len(x)), dtype=np.int8)
    # The parts of an arrangement act only near their triangles, so their signs are set elsewhere.
    for part in np.flatnonzero(~level_set.is_local).tolist():
        point_signs[part] = require_finite(level_set.parts[part].signs(x), x)
    in_shape = level_set.combine_signs(point_signs) <= UNDECIDED
    points.steps.append(SideCheck(points.cut, in_shape, points.widths))
    cell_signs = np.empty((len(point_signs), incidence.shape[0]), dtype=np.int8)
    for part, signs in enumerate(point_signs):
        inside, outside = (incidence @ (signs == sign) > 0 for sign in (INSIDE, OUTSIDE))
        cell_signs[part] = INSIDE * inside + OUTSIDE * outside  # both or neither give UNDECIDED
    return cell_signs


def _schedule_parts(
    level_set: LevelSet, must_cut: Bool[np.ndarray, "parts cells"], incidence: csr_array
) -> list[Indices]:
    """Group the parts greedily into stages, each of which can be cut in one pass.

    The cells that different parts of one stage cut have no vertex in common. Planes go first. They
    leave convex cells convex, so the edge between a plane and a curved part lies on both.
    """
    stages: list[tuple[list[int], np.ndarray]] = []  # the parts, and the vertices that they touch
    for group in level_set.flat, ~level_set.flat:
        first = len(stages)
        for part in np.flatnonzero(group & must_cut.any(axis=1)):
            touched = incidence[must_cut[part]].indices
            stage = next((s for s in stages[first:] if not s[1][touched].any()), None)
            if stage is None:
                stages.append(stage := ([], np.zeros(incidence.shape[1], dtype=bool)))
            stage[0].append(int(part))
            stage[1][touched] = True
    return [np.array(parts) for parts, _ in stages]


def _cap_exposed_faces(
    points: CutPoints,
    faces: Faces,
    old_cells: Int[np.ndarray, "old_faces 2"],
    is_inside: Bool[np.ndarray, " fragments"],
) -> Faces:
    """Turn into caps the interior faces of the background that now bound the shape.

    This happens where the surface runs along old faces. Their vertices are fixed, so each face
    becomes a fan of triangles, whose centre can follow the nearest part of the shape when it moves.
    """
    was_interior = (faces.origins >= 0) & (old_cells[faces.origins.clip(0), 1] >= 0)
    sides = np.append(is_inside, False)[faces.cells]
    exposed = was_interior & (sides[:, 0] != sides[:, 1])
    if not exposed.any():
        return faces
    walls, inward = faces.where(exposed), sides[exposed, 1]
    cells = np.where(inward[:, None], walls.cells[:, ::-1], walls.cells)
    walls = Faces(walls.loops.reverse(inward), cells, walls.origins)
    non_convex = ~strictly_convex(points.points, walls.loops)
    walls = walls.with_loops(*split_consistently(points.points, walls.loops, non_convex))
    geometry = face_geometry(points.points, walls.loops)
    values = [part.on_host(geometry.origins + geometry.centres) for part in points.level_set.parts]
    caps = walls._replace(origins=cap_origins(np.abs(values).argmin(axis=0)))
    return Faces.join(faces.where(~exposed), points.triangulate_caps(caps))


def _merge_fragments(
    mesh: MeshLike, points: CutPoints, faces: Faces, fragments: _Fragments, regions: Indices
) -> _Agglomerates:
    """Agglomerate the small fragments, and enlarge any agglomerate that is partly inverted.

    ``regions`` has a label for each cell of the background ``mesh``.
    """
    parents, is_cut, is_inside = fragments
    # Only the cut fragments and their neighbours take part. The last entry is read by the index -1.
    active = np.append(is_cut, False)
    active[faces.cells[active[faces.cells].any(axis=1)]] = True
    active[-1] = False
    near = faces.where(active[faces.cells].any(axis=1))
    # Every other fragment gets a label of its own, so that it never merges. The exterior has -1.
    regions = np.where(active[:-1], 2 * regions[parents] + is_inside, -2 - np.arange(len(parents)))
    full_volumes = np.asarray(mesh.cell_volumes)[parents]
    areas, volumes = measure_fragments(
        points.points, near, np.asarray(mesh.cell_centroids)[parents]
    )
    volumes, min_volumes = np.where(is_cut, volumes, full_volumes), SMALL_FRACTION * full_volumes
    # Each fragment starts as the representative of its own group, and every cut one is suspect.
    groups, inverted = np.arange(len(parents)), np.flatnonzero(is_cut)
    if points.cut == 0:  # planes alone cannot invert the sound cells of an uncut mesh
        caps = faces.where(faces.origins < 0)
        inverted = np.intersect1d(
            inverted, caps.cells[~points.level_set.flat[cap_origins(caps.origins)]]
        )
    for _ in range(MAX_REPAIRS):
        groups = agglomerate(near, areas, volumes, min_volumes, regions, groups)
        totals = np.bincount(groups, volumes, len(groups))
        suspects = sorted_unique(groups[inverted])
        if not len(
            inverted := find_inverted_cells(points.points, near.renumber_cells(groups), suspects)
        ):
            break
        min_volumes[inverted] = REPAIR_GROWTH * totals[inverted]
    is_negligible = ~(totals > NEGLIGIBLE_FRACTION * full_volumes)
    is_usable = ~is_negligible
    is_usable[inverted] = False
    return _Agglomerates(groups, is_usable, is_negligible)


def _describe_dropped(
    mesh: MeshLike,
    points: Float[np.ndarray, "points 3"],
    faces: Faces,
    fragments: _Fragments,
    merged: _Agglomerates,
) -> Dropped:
    """Return the places and the parents of the agglomerates that are not usable."""
    groups, is_usable, is_negligible = merged
    is_dropped = np.append(~is_usable[groups], False)
    faces = faces.where(is_dropped[faces.cells].any(axis=1)).renumber_cells(groups)
    rows, columns = np.nonzero(is_dropped[faces.cells])
    dropped, first = np.unique(faces.cells[rows, columns], return_index=True)
    apexes = np.asarray(mesh.cell_centroids)[fragments.parents]
    areas, volumes = measure_fragments(points, faces, apexes)
    surfaces = np.bincount(faces.cells[rows, columns], areas[rows], len(groups))
    is_body = ~is_negligible | (volumes > MIN_SPHERICITY * surfaces**1.5)
    corners = points[faces.loops.values[faces.loops.offsets[rows[first]]]]
    return Dropped(corners, fragments.parents[dropped], is_body[dropped])


def _absorb_unusable(
    mesh: MeshLike,
    points: Float[np.ndarray, "points 3"],
    faces: Faces,
    fragments: _Fragments,
    merged: _Agglomerates,
) -> _Agglomerates:
    """Merge the unusable agglomerates across the surface, since a split must leave no hole."""
    groups, is_usable, _ = merged
    if is_usable[groups].all():
        return merged
    apexes = np.asarray(mesh.cell_centroids)[fragments.parents]
    areas, volumes = measure_fragments(points, faces, apexes)
    # An unusable agglomerate counts as empty, so that the one which takes it in represents both.
    volumes, least = np.where(is_usable[groups], volumes, 0), np.where(is_usable, 0, np.inf)
    faces = faces._replace(origins=0 * faces.origins)  # caps get no priority here
    groups = agglomerate(faces, areas, volumes, least, 0 * groups, groups)
    if len(left := np.flatnonzero(~is_usable[groups])):
        raise MeshError(
            f"The split leaves a fragment near {format_point(apexes[left[0]])} that no cell can "
            "take in. Move the shape a little, or use finer cells there."
        )
    return merged._replace(groups=groups)


def _assemble_mesh(
    mesh: MeshLike,
    points: CutPoints,
    faces: Faces,
    fragments: _Fragments,
    merged: _Agglomerates,
    dropped: Dropped,
) -> CutMesh:
    """Make each usable agglomerate a cell, in the background's order, and drop unused points."""
    cells, parents = (
        sorted_unique(merged.groups[merged.is_usable[merged.groups]]),
        fragments.parents,
    )
    cells, numbers = cells[np.argsort(parents[cells], kind="stable")], np.full(len(parents), -1)
    numbers[cells] = np.arange(len(cells))
    numbers = numbers[merged.groups]
    faces = faces.renumber_cells(numbers)
    offsets, vertices = faces.loops
    used = np.bincount(vertices, minlength=len(points.points)) > 0
    faces = faces._replace(loops=Ragged(offsets, _new_numbers(used)[vertices]))
    steps = [*points.steps, Selection(np.flatnonzero(used))]
    kept, shape = numbers >= 0, (len(cells), mesh.topology.n_cells)
    sources = csr_array((kept[kept], (numbers[kept], parents[kept])), shape)
    is_inside = fragments.is_inside[cells]
    return CutMesh(points.points[used], faces, parents[cells], steps, sources, is_inside, dropped)
