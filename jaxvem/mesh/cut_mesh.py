"""This module completes a cut: it names the walls, restores periodic joins and logs warnings.

A level set consists of smooth *parts*, such as the six planes of a box. A *cap* is a face on the
cutting surface, which closes a cut cell.
"""

import logging
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxvem.arrays.ragged import Indices, group_by_key, sorted_unique
from jaxvem.errors import format_point
from jaxvem.mesh.cutting import notices
from jaxvem.mesh.cutting.cut import CutMesh, Dropped, cut_mesh
from jaxvem.mesh.cutting.points import cap_origins
from jaxvem.mesh.geometry import HostPoints, face_geometry
from jaxvem.mesh.locate import MeshLike
from jaxvem.mesh.loops import Faces
from jaxvem.mesh.names import Boundary, Regions, check_name
from jaxvem.mesh.periodic.joining import Join, Joiner
from jaxvem.mesh.remeshing import Background, Remeshed, unpaired_faces
from jaxvem.shapes.level_set import LevelSet
from jaxvem.shapes.voxels import seam_notices

# The user is warned if a non-periodic shape turns more than this fraction of the area of two
# periodic sides into walls.
MAX_BLOCKED_FRACTION = 1e-3


class CutResult(NamedTuple):
    """This tuple holds a mesh after a cut, with its regions and what to report about the cut."""

    mesh: Remeshed
    regions: Regions
    names: tuple[str, ...]  # the shape's names that the faces on it have
    notices: list[str]  # the warnings for the user
    cap_centres: HostPoints  # the centroids of the faces that lie on the shape
    sources: csr_array  # whether each cell overlaps each cell of the mesh before the cut
    dropped: Dropped


def apply_cut(
    old: Background, regions: Regions, level_set: LevelSet, name: str, number: int, splits: bool
) -> CutResult:
    """Cut a mesh by a level set, and carry over its boundary names, regions and periodic joins.

    The new walls are called ``name``, unless the shape names its solids. A face of a periodic side
    that has lost its image becomes a wall too. ``number`` counts the mesh's earlier cuts. If the
    cut only ``splits`` the mesh, it makes no walls, and the inside joins the region ``name``.
    """
    labels = _region_labels(regions, old.mesh.topology.n_cells)
    cut = cut_mesh(old.mesh, level_set, number, labels, splits)
    sides = np.append(cut.is_inside, False)[cut.faces.cells]
    is_cap = (cut.faces.origins < 0) & (sides[:, 0] != sides[:, 1])
    caps = face_geometry(cut.points, cut.faces.where(is_cap).loops)
    centres, parts = np.asarray(caps.origins + caps.centres), cap_origins(cut.faces.origins[is_cap])
    walls, wall_labels = _wall_names(level_set, name, centres, parts)
    faces = _label_faces(cut, old.boundary, is_cap, wall_labels)
    mesh, warnings = _restore_joins(
        old, cut.points, faces, walls[: 1 if splits else None], level_set
    )
    members = regions.inherited(cut.parents).as_dict()
    if splits:
        members[name] = np.union1d(
            members.get(name, cut.parents[:0]), np.flatnonzero(cut.is_inside)
        )
    warnings += notices.report_dropped_fragments(cut.dropped.points, splits)
    names = tuple(walls[label] for label in sorted_unique(wall_labels))
    mesh, regions = mesh._replace(steps=cut.steps + mesh.steps), Regions.of(members)
    return CutResult(mesh, regions, names, warnings, centres, cut.sources, cut.dropped)


def _restore_joins(
    old: Background, points: HostPoints, faces: Faces, walls: tuple[str, ...], level_set: LevelSet
) -> tuple[Remeshed, list[str]]:
    """Build the cut mesh with its periodic sides paired again, and warn of those that are blocked.

    The ``origins`` of the faces are indices into the old boundary names, followed by ``walls``.
    """
    joins, warnings = old.joins, []
    for wall in walls:
        check_name(wall, tuple((old.boundary.names[a], old.boundary.names[b]) for a, b, _ in joins))
    joiner = old.joiner(points, faces)
    pairs = joiner.pair_faces(joins)
    for part in level_set.parts:
        warnings += seam_notices(part)
    for join in joins:
        unpaired = unpaired_faces(joiner.faces, pairs, join.labels)
        blocked = _non_periodic_faces(joiner, unpaired, join, level_set)
        warnings += _non_periodic_notices(joiner, blocked, join, old.boundary.names)
        joiner.faces.origins[unpaired] = len(old.boundary.names)
    return old.finish(joiner, pairs, (*old.boundary.names, *walls)), warnings


def _region_labels(regions: Regions, n_cells: int) -> Indices:
    """Return a label for each cell, which two cells share if they are in the same regions."""
    labels = np.zeros(n_cells, dtype=np.int64)
    for cells in regions.as_dict().values():
        # Shift the region's labels clear of all others, and then make them consecutive again.
        labels[cells] += labels.max() + 1
        labels = np.unique(labels, return_inverse=True)[1]
    return labels


def _wall_names(
    level_set: LevelSet, name: str, centres: HostPoints, parts: Indices
) -> tuple[tuple[str, ...], Indices]:
    """Return the names of the new walls, and each cap's index into those names.

    The first is the name of the cut, and the others are those of the solids in the shape's
    surfaces. ``centres`` and ``parts`` give each cap's centroid and its part of the level set.
    """
    names, labels = [name], np.zeros_like(parts)
    for part, rows in group_by_key(parts):
        if (solids := level_set.surface_names(part, centres[rows])) is not None:
            labels[rows] = len(names) + solids[1]
            names += [name if solid in ("", "*") else solid for solid in solids[0]]
    return tuple(names), labels


def _label_faces(cut: CutMesh, old: Boundary, is_cap: np.ndarray, wall_labels: Indices) -> Faces:
    """Return the cut mesh's faces, with boundary labels as their ``origins``.

    Old boundary faces keep their labels, interior faces get -1, and the labels of the new walls are
    numbered after the old ones.
    """
    labels = np.where(cut.faces.origins < 0, -1, old.labels[cut.faces.origins.clip(0)])
    labels[(cut.faces.cells[:, 1] < 0) & (labels < 0)] = len(old.names)
    labels[is_cap] += wall_labels * (cut.faces.cells[is_cap, 1] < 0)
    return cut.faces._replace(origins=labels)


def _non_periodic_faces(joiner: Joiner, faces: Indices, join: Join, level_set: LevelSet) -> Indices:
    """Return those of the unpaired ``faces`` at which the shape differs from one period away.

    A periodic shape leaves unpaired faces too, where its surface runs along the periodic side.
    """
    geometry = face_geometry(joiner.points, joiner.faces.loops.take(faces))
    centres = np.asarray(geometry.origins + geometry.centres)
    across = np.where(joiner.faces.origins[faces] == join.first, 1, -1)[:, None] * join.shift
    here, there = (level_set.shape.on_host(x) for x in (centres, centres + across))
    return faces[abs(here - there) > joiner.tolerance]


def _non_periodic_notices(
    joiner: Joiner, blocked: Indices, join: Join, names: tuple[str, ...]
) -> list[str]:
    """Return a warning if the ``blocked`` faces cover a significant part of the periodic sides."""
    faces = face_geometry(joiner.points, joiner.faces.loops.take(blocked))
    sides = joiner.faces.where(np.isin(joiner.faces.origins, join.labels)).loops
    total = face_geometry(joiner.points, sides).areas.sum()
    if faces.areas.sum() <= MAX_BLOCKED_FRACTION * total:
        return []
    return [
        f"the shape differs between the joined sides {names[join.first]!r} and "
        f"{names[join.second]!r}, so {100 * faces.areas.sum() / total:.2g} % of them face a solid "
        f"and become walls, as at {format_point(faces.origins[faces.areas.argmax()])} (a body that "
        "crosses one side needs its image at the other)"
    ]


def list_warnings(name: str, result: CutResult, old: MeshLike, new: MeshLike) -> list[str]:
    """Return the warnings about the cut ``name``, given the meshes before and after it."""
    boundary = result.mesh.boundary
    walls = np.flatnonzero(np.isin(boundary.names, [name, *result.names]))
    n_components = old.topology.cell_components.max() + 1
    warnings = result.notices + notices.report_disconnected_components(
        new, n_components, boundary.labels, np.isin(boundary.labels, walls)
    )
    if not result.names:
        warnings.append("the shape's surface passes through no cell, so no face lies on it")
    return warnings


def report_cut(name: str, warnings: list[str]) -> None:
    """Log the warnings about the cut ``name`` in one line, if there are any."""
    if warnings:
        logging.getLogger("jaxvem").warning("Cutting %r: %s.", name, "; ".join(warnings))
