"""From what a file holds to a valid mesh, with its regions and the names of its boundary."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Indices, Ragged, distinct, joined, leaders, owners
from jaxvem.files.raw_mesh import MAX_CELL_FACES, MAX_FACE_VERTICES, Numbering, RawMesh
from jaxvem.mesh.checks import check_coordinates, collapsed_faces
from jaxvem.mesh.connect import check_indices, match_sides
from jaxvem.mesh.contacts import contact_notices
from jaxvem.mesh.draft import ROUNDING_FACTOR, Draft, Finished, finished, without_repeats
from jaxvem.mesh.geometry import face_geometry, radius
from jaxvem.mesh.merging import LEAST_TOLERANCE, THICKNESS_SHARE, with_closed_cells
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.names import Regions, index_of
from jaxvem.mesh.reading.baffles import walls_and_baffles, with_sides_apart
from jaxvem.mesh.reading.extrusion import extruded
from jaxvem.mesh.reading.naming import (
    face_groups,
    faces_of_point_sets,
    label_faces,
    unused_group_notices,
)
from jaxvem.mesh.rounding import rounding_errors
from jaxvem.runtime.errors import MOST_LISTED, MeshError, listing


def build_mesh(
    raw: RawMesh, regions: Sequence[str] = (), thickness: float | None = None
) -> tuple[Mesh, list[str]]:
    """The mesh of these regions, or of all, and a phrase for each thing its user should know."""
    check_coordinates(raw.points)
    if raw.sides and thickness is not None:
        raise MeshError("The mesh is 3D, and only a 2D one has a thickness. Leave it out.")
    if not raw.sides and not raw.polygons:
        raise MeshError(
            "The file has no 3D cells, and no 2D ones. Mesh the volume (in Gmsh, with -3 and the "
            "volume in a physical group)."
        )
    builder = _Builder(raw if raw.sides else extruded(raw, thickness), regions)
    # Rounding can reverse an edge shorter than itself, or leave it no length at all.
    apart, merged = np.arange(len(builder.raw.points)), builder.without_short_edges()
    if merged is None:
        return builder.build(apart)
    first, second = (merged, apart) if builder.spoils_faces(merged) else (apart, merged)
    try:
        return builder.build(first)
    except MeshError as error:
        try:
            return builder.build(second)
        except MeshError:
            raise error from None


class _Builder:
    def __init__(self, raw: RawMesh, wanted: Sequence[str]) -> None:
        self.raw, (self.sides, side_ranks) = raw, raw.sides.joined()
        index = Numbering(distinct(side_ranks), "cell")
        self.cells, self.n_cells = index(side_ranks), len(index.labels)
        _check_sizes(self.sides, self.cells, len(raw.points))
        members = {name: joined(parts) for name, parts in raw.groups.items()}
        self.regions = Regions.of(
            {n: index(m[index.knows(m)]) for n, m in members.items()}
        ).as_dict()
        self.wanted, self.kept = wanted, np.full(self.n_cells, not wanted)
        for name in wanted:
            index_of(name, list(self.regions), "region", "regions")
            self.kept[self.regions[name]] = True
        used = distinct(self.sides.values)
        self.errors = np.zeros_like(raw.points)
        self.errors[used] = rounding_errors(raw.points[used], raw.single_precision)

    def without_short_edges(self) -> Indices | None:
        """The point that stands for each, if any edge is no longer than the rounding."""
        start, end = self.sides.edges().T
        lengths = np.linalg.norm(self.raw.points[start] - self.raw.points[end], axis=1)
        slack = ROUNDING_FACTOR * np.linalg.norm(self.errors, axis=1)
        short = (lengths <= slack[start] + slack[end]) & (start != end)
        return leaders(len(slack), start[short], end[short]) if short.any() else None

    def spoils_faces(self, alias: Indices) -> bool:
        """Return whether a face at one of the short edges has collapsed or crosses itself."""
        points, sides = self.raw.points, self.sides
        replaced = alias[sides.values] != sides.values
        near = sides.take(distinct(owners(sides.offsets)[replaced]))
        near, _ = without_repeats(near, np.arange(len(alias)))
        return bool(collapsed_faces(points, near, face_geometry(points, near)).any())

    def build(self, alias: Indices) -> tuple[Mesh, list[str]]:
        notices = list(self.raw.notices)
        if merged := len(alias) - len(distinct(alias)):
            notices.insert(0, f"merged {merged} points that rounding had made too close")
        if self.raw.in_blocks:
            alias = self._common_points()[alias]
        draft = self._chosen(self._named(self._matched(alias), alias, notices))
        new_numbers = np.cumsum(self.kept) - 1
        regions = {name: new_numbers[c[self.kept[c]]] for name, c in self.regions.items()}
        parts = with_sides_apart(_closed_and_finished(draft, notices))
        mesh = Mesh(*parts, regions=Regions.of(regions)).checked()
        return mesh, notices + self._region_notices() + contact_notices(mesh)

    def _common_points(self) -> Indices:
        """Blocks repeat the points of their joins, to within the rounding."""
        points, used = self.raw.points, distinct(self.sides.values)
        lengths = np.linalg.norm(np.subtract(*points[self.sides.edges().T]), axis=1)
        reach = max(ROUNDING_FACTOR * self.errors.max(), LEAST_TOLERANCE * radius(points[used]))
        reach = min(reach, THICKNESS_SHARE * lengths[lengths > 0].min(initial=np.inf))
        return leaders(
            len(points), *used[KDTree(points[used]).query_pairs(reach, output_type="ndarray")].T
        )

    def _matched(self, alias: Indices) -> Draft:
        """The faces of all the file's cells, with the names of its walls."""
        raw = self.raw
        side_labels = np.full(self.sides.n_rows, -1)
        named_sides = walls_and_baffles(raw, self.sides, alias)
        for label, members in enumerate(named_sides.values()):
            side_labels[members] = label
        sides, kept = without_repeats(self.sides, alias)
        if len(lost := np.setdiff1d(np.arange(self.n_cells), distinct(self.cells[kept]))):
            raise MeshError(f"Cell {lost[0]} has zero volume: no face has three different points.")
        walls = np.flatnonzero(side_labels[kept] >= 0)
        loops, face_cells, face_of_side = match_sides(raw.points, sides, self.cells[kept], walls)
        labels = np.full(loops.n_rows, -1)
        labels[face_of_side[walls]] = side_labels[kept[walls]]
        names = tuple(named_sides)
        return Draft(
            raw.points, self.errors, loops, face_cells, labels, names, raw.types, raw.warp_tolerance
        )

    def _named(self, draft: Draft, alias: Indices, notices: list[str]) -> Draft:
        """With the names of the other groups, on the faces that will be the boundary."""
        raw, n_sides = self.raw, np.append(self.kept, False)[draft.face_cells].sum(axis=1)
        nameable = (n_sides == 1) & (draft.labels < 0)
        groups, unmatched = face_groups(raw, draft.loops, alias)
        named = any(nameable[faces].any() for faces in groups.values())
        used = {
            n: p for n, p in raw.point_sets.items() if n in raw.explicit_point_sets or not named
        }
        groups = faces_of_point_sets(used, draft.loops, np.flatnonzero(nameable), alias) | groups
        labels = label_faces(groups, nameable, notices)
        others = {name: faces for name, faces in groups.items() if name not in draft.names}
        notices += unused_group_notices(
            others, unmatched, n_sides, nameable, self._other_groups(groups)
        )
        if unused := [repr(name) for name in raw.point_sets if name not in groups]:
            notices.append(
                "ignored node sets, since other groups name the boundary "
                f"({listing(unused, MOST_LISTED)})"
            )
        labels = np.where(labels >= 0, len(draft.names) + labels, draft.labels)
        return draft._replace(labels=labels, names=(*draft.names, *groups))

    def _other_groups(self, of_faces: Collection[str]) -> list[str]:
        """Named groups of lines or points, or of nothing."""
        known = {*of_faces, *self.regions, *self.raw.walls}
        return [name for name in self.raw.groups if name not in known and name[:1] != "#"]

    def _chosen(self, draft: Draft) -> Draft:
        """The wanted regions alone. An open face without a name gets that of the one behind it."""
        if self.kept.all():
            return draft
        region_of = np.full(self.n_cells + 1, -1)  # the smallest that holds each cell
        for label, cells in sorted(enumerate(self.regions.values()), key=lambda r: -len(r[1])):
            region_of[cells] = len(draft.names) + label
        stays = np.append(self.kept, False)[draft.face_cells]
        behind = region_of[np.where(stays[:, 0], draft.face_cells[:, 1], draft.face_cells[:, 0])]
        face_cells = np.where(stays, (np.cumsum(self.kept) - 1)[draft.face_cells], -1)
        draft = draft._replace(
            face_cells=np.where(stays[:, :1], face_cells, face_cells[:, ::-1]),
            labels=np.where(draft.labels >= 0, draft.labels, behind),
            names=(*draft.names, *self.regions),
        )
        faces = np.flatnonzero(stays.any(axis=1))
        return draft.with_faces(draft.loops.take(faces), faces)

    def _region_notices(self) -> list[str]:
        if self.wanted or all(len(cells) == self.n_cells for cells in self.regions.values()):
            return []
        sizes = (f"{name!r} ({len(cells)})" for name, cells in self.regions.items())
        return [
            f"read all {self.n_cells} cells as fluid, with the regions "
            f"{listing(sizes, MOST_LISTED)}; region= or mesh.region in a case file keeps only some"
        ]


def _closed_and_finished(draft: Draft, notices: list[str]) -> Finished:
    try:
        return finished(draft, notices)
    except MeshError:
        if (closed := with_closed_cells(draft)) is None:
            raise
    notices.append("put hanging nodes into the edges that they lie on, to close some cells")
    return finished(closed, notices)


def _check_sizes(sides: Ragged, cells: Indices, n_points: int) -> None:
    check_indices(sides, cells, n_points)
    if sides.counts.max() > MAX_FACE_VERTICES or np.bincount(cells).max() > MAX_CELL_FACES:
        raise MeshError(
            f"The mesh has up to {sides.counts.max()} vertices in a face and "
            f"{np.bincount(cells).max()} faces in a cell; the limits are {MAX_FACE_VERTICES} and "
            f"{MAX_CELL_FACES}."
        )
