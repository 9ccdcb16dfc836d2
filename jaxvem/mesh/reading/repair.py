"""This module builds a valid mesh, with its regions and boundary names, from a ``RawMesh``.

A *half-face* is a face as one cell lists it. A *draft* is a mesh whose faces are not yet planar,
oriented or checked.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from jaxvem.arrays import ragged
from jaxvem.arrays.ragged import Indices, Ragged
from jaxvem.errors import MAX_LISTED, MeshError, format_list
from jaxvem.files.raw_mesh import MAX_CELL_FACES, MAX_FACE_VERTICES, LabelIndex, RawMesh
from jaxvem.mesh.checks import check_coordinates, collapsed_faces
from jaxvem.mesh.connect import check_indices, match_half_faces
from jaxvem.mesh.contacts import contact_notices
from jaxvem.mesh.draft import ROUNDING_FACTOR, Draft, MeshFields, finish_draft, renumber_loops
from jaxvem.mesh.geometry import face_geometry, radius
from jaxvem.mesh.merging import MIN_TOLERANCE, THICKNESS_FRACTION, close_open_cells
from jaxvem.mesh.mesh import Mesh
from jaxvem.mesh.names import Regions, index_of
from jaxvem.mesh.reading import naming
from jaxvem.mesh.reading.baffles import duplicate_baffle_points, find_wall_half_faces
from jaxvem.mesh.reading.extrusion import extrude
from jaxvem.mesh.rounding import rounding_errors


def build_mesh(
    raw: RawMesh, regions: Sequence[str] = (), thickness: float | None = None
) -> tuple[Mesh, list[str]]:
    """Build the mesh of the named regions, or of all cells if none is named.

    A 2D mesh is first extruded by ``thickness``. Also return the notices for the user: a phrase for
    each thing that was repaired or ignored.
    """
    check_coordinates(raw.points)
    if raw.half_faces and thickness is not None:
        raise MeshError("The mesh is 3D, and only a 2D one has a thickness. Leave it out.")
    if not raw.half_faces and not raw.polygons:
        raise MeshError(
            "The file has no 3D cells, and no 2D ones. Mesh the volume (in Gmsh, with -3 and the "
            "volume in a physical group)."
        )
    builder = _Builder(raw if raw.half_faces else extrude(raw, thickness), regions)
    # Rounding can reverse an edge that is shorter than the rounding error, or give it zero length.
    # Collapse such edges only if that is needed, and try the other choice if the first one fails.
    unmerged, merged = np.arange(len(builder.raw.points)), builder.collapse_short_edges()
    if merged is None:
        return builder.build(unmerged)
    must_merge = builder.has_degenerate_faces(merged)
    try:
        return builder.build(merged if must_merge else unmerged)
    except MeshError as error:
        try:
            return builder.build(unmerged if must_merge else merged)
        except MeshError:
            raise error from None


class _Builder:
    """This class holds the data that are common to all attempts at building one mesh.

    An attempt is defined by its ``alias``, which maps each point to the one that it is merged with.

    Attributes:
        half_faces: The faces as each cell lists them for itself.
        cells: The cell of each half-face.
        regions: The cells of each named region.
        wanted: The names of the regions to keep, or none for all.
        selected: Whether each cell is kept.
        errors: The rounding error of each coordinate of each point.
    """

    def __init__(self, raw: RawMesh, wanted: Sequence[str]) -> None:
        # ``ranks`` holds each half-face's element ID. The cells are numbered in that order.
        self.raw, (self.half_faces, ranks) = raw, raw.half_faces.concatenate()
        index = LabelIndex(ragged.sorted_unique(ranks), "cell")
        self.cells, self.n_cells = index(ranks), len(index.labels)
        _check_sizes(self.half_faces, self.cells, len(raw.points))
        members = {name: ragged.concat_indices(parts) for name, parts in raw.groups.items()}
        cells = {name: index(group[index.contains(group)]) for name, group in members.items()}
        self.regions = Regions.of(cells).as_dict()
        self.wanted, self.selected = wanted, np.full(self.n_cells, not wanted)
        for name in wanted:
            index_of(name, list(self.regions), "region", "regions")
            self.selected[self.regions[name]] = True
        used = ragged.sorted_unique(self.half_faces.values)
        self.errors = np.zeros_like(raw.points)
        self.errors[used] = rounding_errors(raw.points[used], raw.single_precision)

    def collapse_short_edges(self) -> Indices | None:
        """Return an alias that collapses any edges shorter than the rounding, or else None."""
        start, end = self.half_faces.edges().T
        lengths = np.linalg.norm(self.raw.points[start] - self.raw.points[end], axis=1)
        uncertainty = ROUNDING_FACTOR * np.linalg.norm(self.errors, axis=1)
        short = (lengths <= uncertainty[start] + uncertainty[end]) & (start != end)
        if not short.any():
            return None
        return ragged.component_roots(len(uncertainty), start[short], end[short])

    def has_degenerate_faces(self, alias: Indices) -> bool:
        """Return whether an unmerged face at a point that ``alias`` would merge is degenerate.

        Such a face has collapsed or intersects itself.
        """
        points, (offsets, vertices) = self.raw.points, self.half_faces
        rows = ragged.sorted_unique(ragged.row_indices(offsets)[alias[vertices] != vertices])
        near, _ = renumber_loops(self.half_faces.take(rows), np.arange(len(alias)))
        return bool(collapsed_faces(points, near, face_geometry(points, near)).any())

    def build(self, alias: Indices) -> tuple[Mesh, list[str]]:
        """Build and check the mesh with its points merged by ``alias``. Also return the notices."""
        notices = list(self.raw.notices)
        if merged := len(alias) - len(ragged.sorted_unique(alias)):
            notices.insert(0, f"merged {merged} points that rounding had made too close")
        if self.raw.merge_points:
            alias = self._weld_blocks()[alias]
        draft = self._name_boundary(self._match_half_faces(alias), alias, notices)
        new_numbers = np.cumsum(self.selected) - 1
        regions = {name: new_numbers[c[self.selected[c]]] for name, c in self.regions.items()}
        fields = duplicate_baffle_points(_finish_draft(self._select_regions(draft), notices))
        mesh = Mesh(*fields, regions=Regions.of(regions)).checked()
        return mesh, notices + self._region_notices() + contact_notices(mesh)

    def _weld_blocks(self) -> Indices:
        """Return an alias that merges the points which adjacent blocks repeat, up to rounding."""
        points, used = self.raw.points, ragged.sorted_unique(self.half_faces.values)
        lengths = np.linalg.norm(np.subtract(*points[self.half_faces.edges().T]), axis=1)
        minimum = MIN_TOLERANCE * radius(points[used])
        maximum = THICKNESS_FRACTION * lengths[lengths > 0].min(initial=np.inf)
        tolerance = min(max(ROUNDING_FACTOR * self.errors.max(), minimum), maximum)
        pairs = used[KDTree(points[used]).query_pairs(tolerance, output_type="ndarray")]
        return ragged.component_roots(len(points), *pairs.T)

    def _match_half_faces(self, alias: Indices) -> Draft:
        """Pair the half-faces of all cells into faces. Those on named walls stay unpaired."""
        raw, half_labels = self.raw, np.full(self.half_faces.n_rows, -1)
        wall_halves = find_wall_half_faces(raw, self.half_faces, alias)
        for label, members in enumerate(wall_halves.values()):
            half_labels[members] = label
        halves, rows = renumber_loops(self.half_faces, alias)
        cells, walls = self.cells[rows], np.flatnonzero(half_labels[rows] >= 0)
        if len(lost := np.flatnonzero(np.bincount(cells, minlength=self.n_cells) == 0)):
            raise MeshError(f"Cell {lost[0]} has zero volume: no face has three different points.")
        loops, face_cells, face_of_half = match_half_faces(raw.points, halves, cells, walls)
        labels = np.full(loops.n_rows, -1)
        labels[face_of_half[walls]] = half_labels[rows[walls]]
        names = tuple(wall_halves)
        return Draft(
            raw.points, self.errors, loops, face_cells, labels, names, raw.types, raw.warp_tolerance
        )

    def _name_boundary(self, draft: Draft, alias: Indices, notices: list[str]) -> Draft:
        """Name the selected cells' boundary faces that are still unnamed after the file's groups.

        A point set is used only if the file calls it a surface, or if no group names any face.
        """
        raw, n_cells = self.raw, np.append(self.selected, False)[draft.face_cells].sum(axis=1)
        nameable = (n_cells == 1) & (draft.labels < 0)
        groups, unmatched = naming.match_face_groups(raw, draft.loops, alias)
        use_all = not any(nameable[faces].any() for faces in groups.values())
        sets = {n: p for n, p in raw.point_sets.items() if use_all or n in raw.explicit_point_sets}
        of_sets = naming.faces_of_point_sets(sets, draft.loops, np.flatnonzero(nameable), alias)
        groups = of_sets | groups
        labels = naming.label_faces(groups, nameable, notices)
        others = {name: faces for name, faces in groups.items() if name not in draft.names}
        # Any remaining group with a name of its own holds only lines or points, or is empty.
        known = {*groups, *self.regions, *raw.walls}
        without_faces = [name for name in raw.groups if name not in known and name[:1] != "#"]
        notices += naming.unused_group_notices(others, unmatched, n_cells, nameable, without_faces)
        if unused := format_list((repr(n) for n in raw.point_sets if n not in groups), MAX_LISTED):
            notices.append(f"ignored node sets, since other groups name the boundary ({unused})")
        labels = np.where(labels >= 0, len(draft.names) + labels, draft.labels)
        return draft._replace(labels=labels, names=(*draft.names, *groups))

    def _select_regions(self, draft: Draft) -> Draft:
        """Remove the cells that are not selected.

        An unnamed face that this exposes is named after the region of the removed cell behind it.
        """
        if self.selected.all():
            return draft
        region_of = np.full(self.n_cells + 1, -1)  # the label of each cell's smallest region
        for label, cells in sorted(enumerate(self.regions.values()), key=lambda r: -len(r[1])):
            region_of[cells] = len(draft.names) + label
        is_selected = np.append(self.selected, False)[draft.face_cells]
        behind = region_of[np.where(is_selected[:, 0], *draft.face_cells.T[::-1])]
        face_cells = np.where(is_selected, (np.cumsum(self.selected) - 1)[draft.face_cells], -1)
        draft = draft._replace(
            face_cells=np.where(is_selected[:, :1], face_cells, face_cells[:, ::-1]),
            labels=np.where(draft.labels >= 0, draft.labels, behind),
            names=(*draft.names, *self.regions),
        )
        faces = np.flatnonzero(is_selected.any(axis=1))
        return draft.with_faces(draft.loops.take(faces), faces)

    def _region_notices(self) -> list[str]:
        """Return a notice if all cells were read although the file divides them into regions."""
        if self.wanted or all(len(cells) == self.n_cells for cells in self.regions.values()):
            return []
        sizes = (f"{name!r} ({len(cells)})" for name, cells in self.regions.items())
        return [
            f"read all {self.n_cells} cells as fluid, with the regions "
            f"{format_list(sizes, MAX_LISTED)}; region= or mesh.region in a case file keeps only "
            "some"
        ]


def _finish_draft(draft: Draft, notices: list[str]) -> MeshFields:
    """Finish the draft. If that fails because hanging nodes leave cells open, insert them first."""
    try:
        return finish_draft(draft, notices)
    except MeshError:
        if (closed := close_open_cells(draft)) is None:
            raise
    notices.append("put hanging nodes into the edges that they lie on, to close some cells")
    return finish_draft(closed, notices)


def _check_sizes(half_faces: Ragged, cells: Indices, n_points: int) -> None:
    """Raise a ``MeshError`` if a point index is invalid, or a face or a cell is too complex."""
    check_indices(half_faces, cells, n_points)
    if half_faces.counts.max() > MAX_FACE_VERTICES or np.bincount(cells).max() > MAX_CELL_FACES:
        raise MeshError(
            f"The mesh has up to {half_faces.counts.max()} vertices in a face and "
            f"{np.bincount(cells).max()} faces in a cell; the limits are {MAX_FACE_VERTICES} and "
            f"{MAX_CELL_FACES}."
        )
