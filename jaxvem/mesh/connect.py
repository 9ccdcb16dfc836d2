"""This module builds a checked, outward-oriented topology from faces of any orientation.

A *half-face* is a face as one cell lists it, so an interior face has two.
"""

import numpy as np

from jaxvem.arrays.ragged import (
    Indices,
    Ragged,
    label_components,
    match_polygons,
    row_indices,
    successors,
)
from jaxvem.errors import MeshError, format_point
from jaxvem.mesh.checks import flat_cells
from jaxvem.mesh.geometry import FaceCells, HostPoints, cell_geometry, face_geometry
from jaxvem.mesh.topology import Topology


def check_indices(loops: Ragged, cells: Indices, n_points: int) -> None:
    """Raise MeshError if a loop uses a point index that is out of range.

    ``cells`` gives the cell of each loop, for the message.
    """
    if len(bad := np.flatnonzero((loops.values < 0) | (loops.values >= n_points))):
        raise MeshError(
            f"Cell {cells[row_indices(loops.offsets)[bad[0]]]} uses point "
            f"{loops.values[bad[0]]}, which is out of range: there are {n_points} points, "
            "counted from 0."
        )


def check_loops(loops: Ragged, cells: Indices, n_points: int) -> None:
    """Raise MeshError unless each loop has at least three vertices, all valid and distinct.

    ``cells`` gives the cell of each loop, for the message.
    """
    if len(short := np.flatnonzero(loops.counts < 3)):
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


def match_half_faces(
    points: HostPoints, half_faces: Ragged, cells: Indices, walls: Indices | None = None
) -> tuple[Ragged, FaceCells, Indices]:
    """Pair the half-faces that have the same loop of vertices, to form the faces of a mesh.

    Args:
        points: The coordinates, which are used only for checks and messages.
        half_faces: The loops that the cells list, so that an interior face appears twice.
        cells: The cell of each half-face.
        walls: The half-faces to leave unpaired, such as the two sides of a baffle.

    Returns:
        The loop of each face, the two cells of each face, and the face of each half-face.
    """
    check_loops(half_faces, cells, len(points))
    equal = match_polygons(half_faces)
    if walls is not None:
        # A wall, and any half-face that matches one, is made equal only to itself.
        equal = np.where(np.isin(equal, walls), np.arange(len(equal)), equal)
        equal[walls] = walls
    is_first = equal == np.arange(len(equal))
    face = (np.cumsum(is_first) - 1)[equal]
    loops = half_faces.take(np.flatnonzero(is_first))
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


def build_topology(
    points: HostPoints, loops: Ragged, face_cells: FaceCells, n_cells: int
) -> tuple[HostPoints, Topology]:
    """Orient each face out of its first cell, and return the points in use and the topology.

    Faces, cells and points keep their order. An open, non-manifold, flat or inverted cell raises
    MeshError.
    """
    if n_cells == 0:
        raise MeshError("The mesh has no cells. It needs at least one polyhedron.")
    used = np.bincount(loops.values, minlength=len(points)) > 0
    points, loops = points[used], Ragged(loops.offsets, (np.cumsum(used) - 1)[loops.values])
    face_cells = face_cells.astype(np.int64)
    unoriented = Topology(len(points), n_cells, *loops, face_cells)
    counts = np.diff(unoriented.cell_offsets)
    if len(too_few := np.flatnonzero(counts < 4)):
        raise MeshError(
            f"Cell {too_few[0]} is open or flat: it has {counts[too_few[0]]} faces. "
            "A polyhedron needs at least 4."
        )
    signs = _consistent_signs(points, unoriented)
    faces = face_geometry(points, loops)
    cells = cell_geometry(faces, unoriented, signs)
    unsigned = cells._replace(volumes=np.abs(cells.volumes))
    if len(flat := np.flatnonzero(flat_cells(unoriented, faces, unsigned))):
        corner = faces.origins[unoriented.cell_faces[unoriented.cell_offsets[flat[0]]]]
        raise MeshError(
            f"Cell {flat[0]} at {format_point(corner)} has zero volume. Remove it, or remesh there."
        )
    signs = signs * np.sign(cells.volumes).astype(np.int64)[row_indices(unoriented.cell_offsets)]
    # For each face and each of its cells: +1 if the face's loop points out of that cell, else -1.
    outward = np.zeros_like(face_cells)
    outward[unoriented.cell_faces, (1 - unoriented.cell_signs) // 2] = signs
    if len(conflicts := np.flatnonzero(outward[:, 0] == outward[:, 1])):
        # An inverted cell disagrees with all its neighbours, and each of them with it alone.
        cell = np.bincount(face_cells[conflicts].ravel()).argmax()
        pair = face_cells[conflicts[(face_cells[conflicts] == cell).any(axis=1).argmax()]]
        raise MeshError(
            f"Cell {cell} near {format_point(cells.centroids[cell])} is inverted (tangled): it and "
            f"cell {pair.sum() - cell} lie on the same side of the face they share. Move its "
            "points back, or remesh there."
        )
    return points, Topology(len(points), n_cells, *loops.reverse(outward[:, 0] < 0), face_cells)


def _consistent_signs(points: HostPoints, topology: Topology) -> Indices:
    """Return a sign for each half-face, such that each cell's faces all point out or all point in.

    Raise MeshError for a cell whose faces do not form one closed, orientable surface.
    """
    loops = topology.loops.take(topology.cell_faces)
    half_face, cell = row_indices(loops.offsets), row_indices(topology.cell_offsets)
    start, end = loops.values, loops.values[successors(loops.offsets)]
    edge = Ragged(topology.face_offsets, topology.face_edges).take(topology.cell_faces).values
    # Sort the corners by cell and edge. In a closed manifold cell, each such key occurs twice.
    keys = cell[half_face] * topology.n_edges + edge
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    runs = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1], True])
    if len(bad := np.flatnonzero(np.diff(runs) != 2)):
        entry, count = order[runs[bad[0]]], np.diff(runs)[bad[0]]
        fault, remedy = (
            ("open", "Add the missing face, and list hanging vertices in every face they touch.")
            if count == 1
            else ("non-manifold", "Split the cell there, or remove the extra face.")
        )
        raise MeshError(
            f"Cell {cell[half_face[entry]]} is {fault}: its edge from "
            f"{format_point(points[start[entry]])} to {format_point(points[end[entry]])} belongs "
            f"to {count} of its faces instead of 2. {remedy}"
        )
    # Build a graph in which node 2s is half-face s as listed, and 2s + 1 is its reverse. Join the
    # orientations that traverse a shared edge in opposite directions. A valid cell then has two
    # connected components: all outward, and all inward.
    one, other = order[::2], order[1::2]
    a, b = 2 * half_face[one], 2 * half_face[other] + (start[one] == start[other])
    component = label_components(2 * loops.n_rows, np.r_[a, a ^ 1], np.r_[b, b ^ 1]).reshape(-1, 2)
    agrees = component == component[topology.cell_offsets[:-1], 0][cell, None]
    if len(bad := np.flatnonzero(agrees[:, 0] == agrees[:, 1])):
        raise MeshError(
            f"Cell {cell[bad[0]]} at {format_point(points[start[loops.offsets[bad[0]]]])} "
            "is non-manifold: its faces do not form one two-sided surface. Split a cell that has "
            "a cavity or several parts."
        )
    return np.where(agrees[:, 0], 1, -1)
