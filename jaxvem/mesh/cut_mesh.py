"""A mesh after a cut: its walls named, its sides joined again, and what the user is told."""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvem.arrays.ragged import Indices, grouped
from jaxvem.mesh.cutting import notices
from jaxvem.mesh.cutting.cut import CutMesh, cut_mesh
from jaxvem.mesh.cutting.pieces import cap_origins
from jaxvem.mesh.geometry import face_geometry
from jaxvem.mesh.locate import Cells
from jaxvem.mesh.loops import Faces
from jaxvem.mesh.names import Boundary, Regions, check_name
from jaxvem.mesh.periodic.joining import Join, Joiner
from jaxvem.mesh.remeshing import Background, Remeshed, without_twin
from jaxvem.runtime.errors import format_point
from jaxvem.shapes.level_set import LevelSet

# If a cut closes more than this share of two joined sides, the shape is not periodic.
UNLIKE_SIDES = 1e-3


class CutResult(NamedTuple):
    mesh: Remeshed
    regions: Regions
    walls: tuple[str, ...]  # the names that the new faces may have
    notices: list[str]


def with_cut(
    old: Background, regions: Regions, level_set: LevelSet, name: str, number: int
) -> CutResult:
    """``number`` counts the mesh's earlier cuts."""
    cut = cut_mesh(old.cells, level_set, number, _kinds(regions, old.cells.topology.n_cells))
    is_cap = (cut.faces.origins < 0) & (cut.faces.cells[:, 1] < 0)
    caps = face_geometry(cut.points, cut.faces.where(is_cap).loops)
    centres, parts = np.asarray(caps.origins + caps.centres), cap_origins(cut.faces.origins[is_cap])
    walls, wall_labels = _wall_names(level_set, name, centres, parts)
    first_wall, joins = len(old.boundary.names), old.joins
    for wall in walls:
        check_name(wall, tuple((old.boundary.names[a], old.boundary.names[b]) for a, b, _ in joins))
    joiner = old.joiner(cut.points, _labelled(cut, old.boundary, is_cap, wall_labels))
    twins = joiner.twins(joins)
    found = notices.thin_features(old.cells, level_set, centres, parts) + notices.crumbs(cut.crumbs)
    for join in joins:
        single = without_twin(joiner.faces, twins, join.labels)
        unlike = _where_unlike(joiner, single, join, level_set)
        found += _unlike_sides(joiner, unlike, join, old.boundary.names)
        joiner.faces.origins[single] = first_wall
    mesh = old.finished(joiner, twins, (*old.boundary.names, *walls))
    kept = {n: np.flatnonzero(np.isin(cut.parents, c)) for n, c in regions.as_dict().items()}
    return CutResult(mesh._replace(steps=cut.steps + mesh.steps), Regions.of(kept), walls, found)


def _kinds(regions: Regions, n_cells: int) -> Indices:
    """Equal for two cells that are in the same regions."""
    kinds = np.zeros(n_cells, dtype=np.int64)
    for cells in regions.as_dict().values():
        kinds[cells] += kinds.max() + 1
        kinds = np.unique(kinds, return_inverse=True)[1]
    return kinds


def _wall_names(
    level_set: LevelSet, name: str, centres: Float[np.ndarray, "walls 3"], parts: Indices
) -> tuple[tuple[str, ...], Indices]:
    """The cut's name and those of its surfaces' solids, and each wall's index into them."""
    names, labels = [name], np.zeros_like(parts)
    for part, rows in grouped(parts):
        if (own := level_set.parts[part].surface_names(centres[rows])) is not None:
            labels[rows] = len(names) + own[1]
            names += [name if solid in ("", "*") else solid for solid in own[0]]
    return tuple(names), labels


def _labelled(cut: CutMesh, old: Boundary, is_cap: np.ndarray, wall_labels: Indices) -> Faces:
    """With labels for origins. Those of the walls follow the old ones."""
    labels = np.where(cut.faces.origins < 0, -1, old.labels[cut.faces.origins.clip(0)])
    labels[(cut.faces.cells[:, 1] < 0) & (labels < 0)] = len(old.names)
    labels[is_cap] += wall_labels
    return cut.faces._replace(origins=labels)


def _where_unlike(joiner: Joiner, faces: Indices, join: Join, level_set: LevelSet) -> Indices:
    """Those of the ``faces`` without a twin at which the shape differs from one period away.

    A periodic shape leaves such faces too, where its surface runs along the joined side.
    """
    geometry = face_geometry(joiner.points, joiner.faces.loops.take(faces))
    centres = np.asarray(geometry.origins + geometry.centres)
    across = np.where(joiner.faces.origins[faces] == join.first, 1, -1)[:, None] * join.shift
    here, there = (level_set.shape.on_host(x) for x in (centres, centres + across))
    return faces[abs(here - there) > joiner.tolerance]


def _unlike_sides(joiner: Joiner, unlike: Indices, join: Join, names: tuple[str, ...]) -> list[str]:
    faces = face_geometry(joiner.points, joiner.faces.loops.take(unlike))
    sides = joiner.faces.where(np.isin(joiner.faces.origins, join.labels)).loops
    whole = face_geometry(joiner.points, sides).areas.sum()
    if faces.areas.sum() <= UNLIKE_SIDES * whole:
        return []
    return [
        f"the shape differs between the joined sides {names[join.first]!r} and "
        f"{names[join.second]!r}, so {100 * faces.areas.sum() / whole:.2g} % of them face a solid "
        f"and become walls, as at {format_point(faces.origins[faces.areas.argmax()])} (a body that "
        "crosses one side needs its image at the other)"
    ]


def report_cut(name: str, result: CutResult, old: Cells, new: Cells, boundary: Boundary) -> None:
    new_walls = np.isin(
        boundary.labels, [i for i, n in enumerate(boundary.names) if n in result.walls]
    )
    found = result.notices + notices.pockets(new, old.topology.cell_components.max() + 1, new_walls)
    if not new_walls.any():
        found.append("the shape's surface passes through no cell, so no face has that name")
    if found:
        logging.getLogger("jaxvem").warning("Cutting %r: %s.", name, "; ".join(found))
