"""From loose faces to a checked, outward-oriented topology."""

import numpy as np
from jaxtyping import Float, Int

from jaxvem.arrays.ragged import Indices, Ragged, components, first_equal, owners, successors
from jaxvem.mesh.checks import flat_cells
from jaxvem.mesh.geometry import cell_geometry, face_geometry
from jaxvem.mesh.topology import Topology
from jaxvem.runtime.errors import MeshError, format_point

HostPoints = Float[np.ndarray, "points 3"]


def check_indices(loops: Ragged, cells: Indices, n_points: int) -> None:
    bad = np.flatnonzero((loops.values < 0) | (loops.values >= n_points))
    if len(bad):
        raise MeshError(
            f"Cell {cells[owners(loops.offsets)[bad[0]]]} uses point {loops.values[bad[0]]}, which "
            f"is out of range: there are {n_points} points, counted from 0."
        )


def check_loops(loops: Ragged, cells: Indices, n_points: int) -> None:
    """Refuse loops that are no polygons; ``cells`` has the cell to blame for each loop."""
    short = np.flatnonzero(loops.counts < 3)
    if len(short):
        raise MeshError(
            f"Cell {cells[short[0]]} has a face with {loops.counts[short[0]]} vertices. "
            "A face needs at least 3."
        )
    check_indices(loops, cells, n_points)
    for rows, table in loops.tables():
        table.sort(axis=1)
        row, column = np.nonzero(table[:, 1:] == table[:, :-1])
        if len(row):
            raise MeshError(
                f"A face of cell {cells[rows[row[0]]]} visits point {table[row[0], column[0]]} "
                "twice. List each vertex of a face once."
            )


def match_sides(
    points: HostPoints, sides: Ragged, cells: Indices, walls: Indices | None = None
) -> tuple[Ragged, Int[np.ndarray, "faces 2"], Indices]:
    """Pair the faces that cells list for themselves: the loops, their cells, each side's face.

    The sides in ``walls`` stay unpaired, as the two sides of a baffle must.
    """
    check_loops(sides, cells, len(points))
    equal = first_equal(sides)
    if walls is not None:
        equal = np.where(np.isin(equal, walls), np.arange(len(equal)), equal)
        equal[walls] = walls
    is_first = equal == np.arange(len(equal))
    face = (np.cumsum(is_first) - 1)[equal]
    loops = sides.take(np.flatnonzero(is_first))
    face_cells = np.stack([cells[is_first], np.full(loops.n_rows, -1)], axis=1)
    face_cells[face[~is_first], 1] = cells[~is_first]
    bad = np.flatnonzero((np.bincount(face) > 2) | (face_cells[:, 0] == face_cells[:, 1]))
    if len(bad):
        centre = points[loops.take(bad[:1]).values].mean(axis=0)
        raise MeshError(
            f"The mesh is non-manifold: the face near {format_point(centre)} is listed by cells "
            f"{cells[face == bad[0]][:8].tolist()}. A face belongs to one cell or to two different "
            "ones; remove the repeated cell or face."
        )
    return loops, face_cells, face


def connect(
    points: HostPoints, loops: Ragged, face_cells: Int[np.ndarray, "faces 2"], n_cells: int
) -> tuple[HostPoints, Topology]:
    """Orient the faces and drop unused points. Faces, cells and points keep their order."""
    if n_cells == 0:
        raise MeshError("The mesh has no cells. It needs at least one polyhedron.")
    used = np.bincount(loops.values, minlength=len(points)) > 0
    points, loops = points[used], Ragged(loops.offsets, (np.cumsum(used) - 1)[loops.values])
    face_cells = face_cells.astype(np.int64)
    draft = Topology(len(points), n_cells, *loops, face_cells)
    few = np.flatnonzero(np.diff(draft.cell_offsets) < 4)
    if len(few):
        raise MeshError(
            f"Cell {few[0]} is open or flat: it has {np.diff(draft.cell_offsets)[few[0]]} faces. "
            "A polyhedron needs at least 4."
        )
    signs = _consistent_signs(points, draft)
    faces = face_geometry(points, loops)
    cells = cell_geometry(faces, draft.cell_offsets, draft.cell_faces, signs)
    flat = np.flatnonzero(flat_cells(draft, faces, cells._replace(volumes=np.abs(cells.volumes))))
    if len(flat):
        corner = faces.origins[draft.cell_faces[draft.cell_offsets[flat[0]]]]
        raise MeshError(
            f"Cell {flat[0]} at {format_point(corner)} has zero volume. Remove it, or remesh there."
        )
    signs = signs * np.sign(cells.volumes).astype(np.int64)[owners(draft.cell_offsets)]
    outward = np.zeros_like(face_cells)
    outward[draft.cell_faces, (1 - draft.cell_signs) // 2] = signs
    folded = np.flatnonzero(outward[:, 0] == outward[:, 1])
    if len(folded):
        # An inverted cell disagrees with all its neighbours, and each of them with it alone.
        cell = np.bincount(face_cells[folded].ravel()).argmax()
        pair = face_cells[folded[(face_cells[folded] == cell).any(axis=1).argmax()]]
        raise MeshError(
            f"Cell {cell} near {format_point(cells.centroids[cell])} is inverted (tangled): it and cell "
            f"{pair.sum() - cell} lie on the same side of the face they share. Move its points "
            "back, or remesh there."
        )
    return points, Topology(len(points), n_cells, *loops.reverse(outward[:, 0] < 0), face_cells)


def _consistent_signs(points: HostPoints, draft: Topology) -> Indices:
    """A sign for each side of each cell, such that its faces all point out or all point in."""
    sides = draft.loops.take(draft.cell_faces)
    side, cell_of_side = owners(sides.offsets), owners(draft.cell_offsets)
    start, end = sides.values, sides.values[successors(sides.offsets)]
    edge = Ragged(draft.face_offsets, draft.face_edges).take(draft.cell_faces).values
    keys = cell_of_side[side] * draft.n_edges + edge
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    runs = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1], True])
    bad = np.flatnonzero(np.diff(runs) != 2)
    if len(bad):
        entry, count = order[runs[bad[0]]], np.diff(runs)[bad[0]]
        fault, remedy = (
            ("open", "Add the missing face, and list hanging vertices in every face they touch.")
            if count == 1
            else ("non-manifold", "Split the cell there, or remove the extra face.")
        )
        raise MeshError(
            f"Cell {cell_of_side[side[entry]]} is {fault}: its edge from "
            f"{format_point(points[start[entry]])} to {format_point(points[end[entry]])} belongs to {count} of "
            f"its faces instead of 2. {remedy}"
        )
    # Node 2s is side s as listed and 2s + 1 is its reverse. Joining the choices that run through
    # a shared edge in opposite senses leaves two pieces per cell: all out, and all in.
    one, other = order[::2], order[1::2]
    a, b = 2 * side[one], 2 * side[other] + (start[one] == start[other])
    piece = components(2 * sides.n_rows, np.r_[a, a ^ 1], np.r_[b, b ^ 1]).reshape(-1, 2)
    agrees = piece == piece[draft.cell_offsets[:-1], 0][cell_of_side, None]
    bad = np.flatnonzero(agrees[:, 0] == agrees[:, 1])
    if len(bad):
        raise MeshError(
            f"Cell {cell_of_side[bad[0]]} at {format_point(points[start[sides.offsets[bad[0]]]])} is "
            "non-manifold: its faces do not form one two-sided surface. Split a cell that has "
            "a cavity or several parts."
        )
    return np.where(agrees[:, 0], 1, -1)
