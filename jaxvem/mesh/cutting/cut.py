"""The part of a mesh inside a shape."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from jaxvem.arrays.ragged import Indices, Ragged, distinct
from jaxvem.mesh.cutting.agglomeration import Candidates, agglomerate
from jaxvem.mesh.cutting.cells import split_cells
from jaxvem.mesh.cutting.pieces import CutPoints, cap_origins
from jaxvem.mesh.cutting.soundness import unsound_cells
from jaxvem.mesh.geometry import dot, face_geometry, row_sums
from jaxvem.mesh.locate import Cells
from jaxvem.mesh.loops import Faces, strictly_convex, triangulated_alike
from jaxvem.mesh.steps import DerivationStep, Kept, Sides
from jaxvem.runtime.errors import MeshError, format_point
from jaxvem.shapes.level_set import INSIDE, OUTSIDE, UNDECIDED, LevelSet

# A piece with less than the first share of its cell's volume joins a neighbour. With less than the
# second, and no neighbour to join, it is left out.
SMALL, CRUMB = 0.25, 1e-3
# An unsound cell takes in neighbours until it has grown by this factor, and is tested this often.
GROWTH, REPAIRS = 1.3, 5


class CutMesh(NamedTuple):
    points: Float[np.ndarray, "points 3"]
    faces: Faces  # see ``cap_origins``
    parents: Indices  # for each cell, that of the background which most of it came from
    steps: list[DerivationStep]
    crumbs: Float[np.ndarray, "crumbs 3"]  # the places of those left out


class _Parents(NamedTuple):
    """For each piece, of the cell that it came from."""

    centres: Float[np.ndarray, "pieces 3"]
    volumes: Float[np.ndarray, " pieces"]
    kinds: Indices


def cell_widths(mesh: Cells) -> Float[np.ndarray, " cells"]:
    """Six times the volume over the surface: the side of a cube, or thrice a slab's thickness."""
    topology = mesh.topology
    surfaces = row_sums(np.asarray(mesh.face_areas)[topology.cell_faces], topology.cell_offsets)
    return 6 * np.asarray(mesh.cell_volumes) / surfaces


def cut_mesh(mesh: Cells, level_set: LevelSet, cut: int, kinds: Indices) -> CutMesh:
    """``cut`` counts the mesh's earlier cuts, and cells of different ``kinds`` never merge."""
    topology = mesh.topology
    points = CutPoints(level_set, cut, np.asarray(mesh.points), _point_widths(mesh))
    offsets, vertices = topology.cell_vertices
    incidence = csr_array((np.ones(len(vertices), dtype=np.float32), vertices, offsets))
    sides = _first_sides(points, incidence)
    faces = Faces(topology.loops, topology.face_cells, np.arange(topology.n_faces))
    parents = np.arange(topology.n_cells)
    for stage in _stages(level_set, level_set.relevant(sides), incidence):
        relevant = level_set.relevant(sides)[stage]
        if relevant.any():
            cell_parts = np.where(relevant.any(axis=0), stage[relevant.argmax(axis=0)], -1)
            faces, split, new_sides = split_cells(points, faces, cell_parts)
            parents, sides, cell_parts = parents[split], sides[:, split], cell_parts[split]
            pieces = np.flatnonzero(cell_parts >= 0)
            sides[cell_parts[pieces], pieces] = new_sides[pieces]

    kept = level_set.combined(sides) == INSIDE
    changed, parents = np.bincount(parents)[parents[kept]] > 1, parents[kept]
    faces = _with_movable_walls(points, faces.between(_numbered(kept)), topology.face_cells)
    changed[faces.cells[faces.origins < 0, 0]] = True
    measures = np.asarray(mesh.cell_centroids), np.asarray(mesh.cell_volumes), kinds
    leaders, usable = _unions(
        points.points, faces, changed, _Parents(*(a[parents] for a in measures))
    )
    if not usable.any():
        raise MeshError(
            f"Nothing of the mesh, which spans {format_point(mesh.points.min(axis=0))} to "
            f"{format_point(mesh.points.max(axis=0))}, is inside the shape. Check its units and its sign: "
            "a shape is negative inside. If it is thinner than the cells, use a finer mesh."
        )
    return _finished(points, faces, parents, leaders, usable)


def _numbered(kept: Bool[np.ndarray, " n"]) -> Indices:
    return np.where(kept, np.cumsum(kept) - 1, -1)


def _point_widths(mesh: Cells) -> Float[np.ndarray, " points"]:
    """The same for the points that joined sides share, so that a cut treats them alike."""
    topology, widths = mesh.topology, np.full(mesh.topology.n_points, np.inf)
    vertices, leaders = topology.cell_vertices, topology.point_leaders
    np.minimum.at(widths, leaders[vertices.values], np.repeat(cell_widths(mesh), vertices.counts))
    return widths[leaders]


def _first_sides(points: CutPoints, incidence: csr_array) -> Int[np.ndarray, "parts cells"]:
    """Of each part, by the cells' vertices. It also records the vertices' own, for later moves."""
    level_set, x = points.level_set, points.points
    signs = np.array(
        [np.sign(points.checked(part.on_host(x), x)).astype(np.int8) for part in level_set.parts]
    )
    points.steps.append(Sides(points.cut, level_set.combined(signs) <= UNDECIDED, points.widths))
    sides = np.empty((len(signs), incidence.shape[0]), dtype=np.int8)
    for of_cells, of_points in zip(sides, signs, strict=True):
        inside, outside = (incidence @ (of_points == side) > 0 for side in (INSIDE, OUTSIDE))
        of_cells[:] = INSIDE * inside + OUTSIDE * outside
    return sides


def _stages(
    level_set: LevelSet, relevant: Bool[np.ndarray, "parts cells"], incidence: csr_array
) -> list[Indices]:
    """Groups of parts whose cells have no point in common, and which can so be cut at once.

    Planes go first. They leave convex cells convex, so edges with curved parts lie on both.
    """
    stages: list[tuple[list[int], np.ndarray]] = []
    for group in level_set.flat, ~level_set.flat:
        first = len(stages)
        for part in np.flatnonzero(group & relevant.any(axis=1)):
            touched = incidence[relevant[part]].indices
            stage = next((s for s in stages[first:] if not s[1][touched].any()), None)
            if stage is None:
                stages.append(stage := ([], np.zeros(incidence.shape[1], dtype=bool)))
            stage[0].append(int(part))
            stage[1][touched] = True
    return [np.array(parts) for parts, _ in stages]


def _nearest_parts(points: CutPoints, loops: Ragged) -> Indices:
    faces = face_geometry(points.points, loops)
    values = [abs(part.on_host(faces.origins + faces.centres)) for part in points.level_set.parts]
    return np.argmin(values, axis=0)


def _with_movable_walls(
    points: CutPoints, faces: Faces, old_cells: Int[np.ndarray, "old_faces 2"]
) -> Faces:
    """Where the surface runs along old faces, they become caps, whose hubs can follow a move."""
    bared = (
        (faces.cells[:, 1] < 0) & (faces.origins >= 0) & (old_cells[faces.origins.clip(0), 1] >= 0)
    )
    if not bared.any():
        return faces
    walls = faces.where(bared)
    awkward = ~strictly_convex(points.points, walls.loops)
    walls = walls.divided(*triangulated_alike(points.points, walls.loops, awkward))
    walls = walls._replace(origins=cap_origins(_nearest_parts(points, walls.loops)))
    return Faces.join(faces.where(~bared), points.as_fans(walls))


def _unions(
    points: Float[np.ndarray, "points 3"],
    faces: Faces,
    changed: Bool[np.ndarray, " pieces"],
    parents: _Parents,
) -> tuple[Indices, Bool[np.ndarray, " pieces"]]:
    """The leader of each piece's union, and the leaders of those that can serve as cells."""
    # Only the changed pieces and their neighbours take part.
    flags = np.append(changed, False)
    flags[faces.cells[flags[faces.cells].any(axis=1)]] = True
    flags[-1] = False
    near = faces.where(flags[faces.cells].any(axis=1))
    areas, volumes = _measures(points, near, parents.centres)
    volumes = np.where(changed, volumes, parents.volumes)
    kinds = np.where(flags[:-1], parents.kinds, -2 - np.arange(len(changed)))
    pieces, leaders = Candidates(volumes, SMALL * parents.volumes, kinds), np.arange(len(changed))
    suspects = np.flatnonzero(changed)
    for _ in range(REPAIRS):
        leaders = agglomerate(near, areas, pieces, leaders)
        totals = np.bincount(leaders, volumes, len(leaders))
        suspects = unsound_cells(points, near.between(leaders), distinct(leaders[suspects]))
        if not len(suspects):
            break
        pieces.least_volumes[suspects] = GROWTH * totals[suspects]
    usable = totals > CRUMB * parents.volumes
    usable[suspects] = False
    return leaders, usable


def _finished(
    points: CutPoints, faces: Faces, parents: Indices, leaders: Indices, usable: np.ndarray
) -> CutMesh:
    """With the cells in the order of the background's, and only the points that they use."""
    cells = np.flatnonzero(usable)
    cells, numbers = cells[np.argsort(parents[cells], kind="stable")], np.full(len(usable), -1)
    numbers[cells] = np.arange(len(cells))
    lost = faces.where(numbers[leaders[faces.cells[:, 0]]] < 0)
    examples = np.unique(leaders[lost.cells[:, 0]], return_index=True)[1]
    crumbs = points.points[lost.loops.values[lost.loops.offsets[examples]]]
    faces = faces.between(numbers[leaders])
    used = np.bincount(faces.loops.values, minlength=len(points.points)) > 0
    faces = faces._replace(loops=Ragged(faces.loops.offsets, _numbered(used)[faces.loops.values]))
    steps = [*points.steps, Kept(np.flatnonzero(used))]
    return CutMesh(points.points[used], faces, parents[cells], steps, crumbs)


def _measures(
    points: Float[np.ndarray, "points 3"], faces: Faces, centres: Float[np.ndarray, "pieces 3"]
) -> tuple[Float[np.ndarray, " faces"], Float[np.ndarray, " pieces"]]:
    """The faces' areas, and the volumes of their cones from each piece's centre."""
    geometry, (rows, columns) = face_geometry(points, faces.loops), np.nonzero(faces.cells >= 0)
    cells = faces.cells[rows, columns]
    heights = dot(geometry.origins[rows] - centres[cells], geometry.normals[rows])
    cones = (1 - 2 * columns) * geometry.areas[rows] * heights / 3
    return np.asarray(geometry.areas), np.bincount(cells, cones, len(centres))
