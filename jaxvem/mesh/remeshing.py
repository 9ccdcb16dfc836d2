"""Cuts and periodic joins, from the fields of one mesh to those of the next."""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxvem.errors import MeshError, place
from jaxvem.mesh import checks
from jaxvem.mesh.cutting import notices
from jaxvem.mesh.cutting.cut import CutMesh, cell_widths, cut_mesh
from jaxvem.mesh.cutting.pieces import cap_origins
from jaxvem.mesh.draft import Draft
from jaxvem.mesh.geometry import face_geometry, radius
from jaxvem.mesh.locate import Cells
from jaxvem.mesh.loops import Faces
from jaxvem.mesh.merging import checked_tolerance
from jaxvem.mesh.names import Boundary, Regions, check_name, index_of
from jaxvem.mesh.periodic.joining import Join, Joiner
from jaxvem.mesh.steps import Step
from jaxvem.mesh.topology import Topology
from jaxvem.ragged import Indices, grouped
from jaxvem.shapes.level_set import LevelSet

# If a cut closes more than this share of two joined sides, the shape is not periodic.
UNLIKE_SIDES = 1e-3


class Remeshed(NamedTuple):
    points: Float[np.ndarray, "points 3"]
    topology: Topology
    boundary: Boundary
    warp_tolerance: float
    steps: list[Step]


class Background(NamedTuple):
    """The mesh that is cut or joined."""

    cells: Cells
    boundary: Boundary

    @property
    def joins(self) -> list[Join]:
        twins, centres = self.cells.topology.twins, np.asarray(self.cells.face_centroids)
        labels = self.boundary.labels
        groups = (twins[rows] for _, rows in grouped(labels[twins[:, 0]]))
        largest = (
            pairs[np.asarray(self.cells.face_areas)[pairs[:, 0]].argmax()] for pairs in groups
        )
        return [
            Join(labels[first], labels[second], _tidied(centres[second] - centres[first]))
            for first, second in largest
        ]

    @property
    def periods(self) -> Float[np.ndarray, "joins 3"]:
        return np.array([join.shift for join in self.joins]).reshape(-1, 3)

    @property
    def faces(self) -> Faces:
        topology = self.cells.topology
        return Faces(topology.loops, topology.face_cells, self.boundary.labels)

    @property
    def tolerance(self) -> float:
        """Within which points of joined sides coincide."""
        cells = self.cells
        draft = Draft.of(
            np.asarray(cells.points), cells.topology, self.boundary, cells.warp_tolerance
        )
        return checked_tolerance(None, draft, float(cell_widths(cells).min()) / 3)

    def joiner(self, points: Float[np.ndarray, "points 3"], faces: Faces) -> Joiner:
        return Joiner(points, faces, self.tolerance if len(self.cells.topology.twins) else 0)

    def finished(self, joiner: Joiner, twins: np.ndarray, names: tuple[str, ...]) -> Remeshed:
        points, (loops, face_cells, labels) = joiner.points, joiner.faces
        topology = Topology(len(points), int(face_cells.max()) + 1, *loops, face_cells, twins)
        boundary = Boundary.of(topology, names, labels, dict(self.boundary.types))
        # The same distance is excused as before, and what the joins have added to it.
        excused = self.cells.warp_tolerance * radius(self.cells.points)
        if joiner.steps:
            faces = face_geometry(points, loops)
            warps = faces.warps[np.asarray(checks.warped_faces(faces, excused))]
            excused = max(excused, 2 * np.minimum(warps, joiner.tolerance).max(initial=0))
        return Remeshed(points, topology, boundary, float(excused / radius(points)), joiner.steps)


def _tidied(shift: Float[np.ndarray, "3"], tolerance: float = 0) -> Float[np.ndarray, "3"]:
    """Along an axis, if only rounding says otherwise."""
    return np.where(abs(shift) <= max(tolerance, 1e-12 * abs(shift).max()), 0, shift)


def rejoined(old: Background, faces: Faces) -> Remeshed:
    """With other faces on the same points, whose origins are their labels."""
    joiner = old.joiner(np.asarray(old.cells.points), faces)
    return old.finished(joiner, joiner.twins(old.joins), old.boundary.names)


def with_joins(old: Background, pairs: list[tuple[str, str]]) -> Remeshed:
    joins, tolerance = old.joins, old.tolerance
    for pair in pairs:
        labels = [index_of(name, old.boundary.names, "boundary", "boundaries") for name in pair]
        if labels[0] == labels[1] or set(labels) & {label for j in joins for label in j.labels}:
            raise MeshError(
                f"Cannot join {pair[0]!r} to {pair[1]!r}: give two different boundaries that are "
                "not joined yet."
            )
        joins.append(Join(labels[0], labels[1], _shift(old, labels, tolerance)))
    joiner = Joiner(np.asarray(old.cells.points), old.faces, tolerance)
    twins = joiner.twins(joins)
    for first, second, shift in joins:
        single = _without_twin(joiner.faces, twins, [first, second])
        if len(single):
            corners = joiner.points[joiner.faces.loops.take(single[:1]).values]
            raise MeshError(
                f"The boundaries {old.boundary.names[first]!r} and {old.boundary.names[second]!r} "
                f"do not match by a translation: moved by {place(shift)}, the face at "
                f"{place(corners.mean(axis=0))} meets no other. Flat sides must have the same "
                "outline, and curved ones the same faces. Rotations are not supported."
            )
    return old.finished(joiner, twins, old.boundary.names)


def _shift(old: Background, labels: list[int], tolerance: float) -> Float[np.ndarray, "3"]:
    """Between the middles of the two sides' bounding boxes."""
    loops = (old.faces.where(old.boundary.labels == label).loops for label in labels)
    first, second = (np.asarray(old.cells.points)[side.values] for side in loops)
    shift = (second.min(axis=0) - first.min(axis=0) + second.max(axis=0) - first.max(axis=0)) / 2
    return _tidied(shift, tolerance)


def _without_twin(faces: Faces, twins: np.ndarray, labels: list[int]) -> Indices:
    return np.setdiff1d(np.flatnonzero(np.isin(faces.origins, labels)), twins)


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
        single = _without_twin(joiner.faces, twins, join.labels)
        found += _unlike_sides(joiner, single, join, old.boundary.names)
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


def _unlike_sides(joiner: Joiner, single: Indices, join: Join, names: tuple[str, ...]) -> list[str]:
    faces = face_geometry(joiner.points, joiner.faces.loops.take(single))
    sides = joiner.faces.where(np.isin(joiner.faces.origins, join.labels)).loops
    whole = face_geometry(joiner.points, sides).areas.sum()
    if faces.areas.sum() <= UNLIKE_SIDES * whole:
        return []
    return [
        f"the shape differs between the joined sides {names[join.first]!r} and "
        f"{names[join.second]!r}, so {100 * faces.areas.sum() / whole:.2g} % of them face a solid "
        f"and become walls, as at {place(faces.origins[faces.areas.argmax()])} (a body that "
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
