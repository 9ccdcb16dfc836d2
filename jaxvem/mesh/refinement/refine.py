"""This module refines chosen cells of a mesh, and carries over its names and periodic joins."""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Indices, Ragged, concat_indices, row_indices, sorted_unique
from jaxvem.errors import MeshError, format_point
from jaxvem.mesh import checks
from jaxvem.mesh.cutting.agglomeration import agglomerate, measure_fragments
from jaxvem.mesh.cutting.inversion import find_inverted_cells
from jaxvem.mesh.derivation import Derivation
from jaxvem.mesh.geometry import HostPoints, face_geometry, radius, row_maxima
from jaxvem.mesh.loops import MIN_TURN, Faces, split_consistently
from jaxvem.mesh.refinement.bisection import FRAGILE, INTERIOR, Bisector, colour_cells
from jaxvem.mesh.refinement.planes import Planes, choose_planes
from jaxvem.mesh.remeshing import Background, Remeshed, unpaired_faces
from jaxvem.mesh.warped import split_warped_faces
from jaxvem.shapes.triangles import unit

# A child with less than this fraction of its parent's volume joins a sibling.
SMALL_FRACTION = 1 / 40
# A non-convex cell may have invalid children. It is then tried without snapping, with only these of
# its planes.
FALLBACKS = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1], *np.eye(3), [0, 0, 0]])
EMPTY_TYPES = ("empty", "wedge")  # the types of the front and back of a two-dimensional mesh


class Motion(NamedTuple):
    """This tuple says how the points of a mesh can move after it is refined."""

    can_move: bool  # whether seeds or shapes determine any of the points
    follows_shape: Bool[np.ndarray, " points"]  # the points that a cut may have made

    @classmethod
    def of(cls, points: HostPoints, has_seeds: bool, derivation: Derivation) -> "Motion":
        """Return the motion of a mesh with these points and this derivation."""
        if not derivation.cuts:
            return cls(has_seeds, np.zeros(len(points), dtype=bool))
        return cls(True, KDTree(derivation.background).query(points)[0] > 0)


def refine_cells(old: Background, cells: Indices, motion: Motion) -> tuple[Remeshed, Indices]:
    """Divide each of the ``cells``, which are distinct, into up to eight children.

    Return the new mesh and the parent of each of its cells, which are in the order of the parents.
    """
    boundary = old.boundary
    empty = [boundary.names.index(name) for name, kind in boundary.types if kind in EMPTY_TYPES]
    planes = choose_planes(old.mesh, cells, np.isin(boundary.labels, empty))
    allowed, attempts = planes.is_used.copy(), np.zeros(len(cells), dtype=np.int64)
    while True:
        bisector, faces = _divide(old, cells, planes, motion)
        faces, parents, failed = _finish_children(old, cells, bisector, faces)
        if not len(failed := failed[attempts[failed] < len(FALLBACKS)]):
            break
        planes.is_used[failed] = allowed[failed] & (FALLBACKS[attempts[failed]] > 0)
        planes.is_prismatic[failed], attempts[failed] = False, attempts[failed] + 1
    if len(whole := cells[np.bincount(parents)[cells] == 1]):
        logging.getLogger("jaxvem").warning(
            "Refining: %d cells are too far from convex to be divided and stay whole, as at %s.",
            len(whole),
            format_point(old.mesh.cell_centroids[whole[0]]),
        )
    mesh = _rejoin(old, bisector, faces)
    return mesh._replace(steps=bisector.steps + mesh.steps), parents


def _divide(
    old: Background, cells: Indices, planes: Planes, motion: Motion
) -> tuple[Bisector, Faces]:
    """Bisect the cells by each of their planes, one colour at a time, and return all the faces."""
    topology = old.mesh.topology
    rows = np.full(topology.n_cells, -1)
    rows[cells] = np.arange(len(cells))
    points = np.asarray(old.mesh.points)
    bisector = Bisector(points, planes, rows, not motion.can_move, motion.follows_shape)
    colours = colour_cells(topology.cell_vertices.take(cells))
    faces, far = _faces_at(bisector, old.faces, colours >= 0)
    for colour in range(colours.max() + 1):
        near, rest = _faces_at(bisector, faces, colours == colour)
        for axis in range(3):
            near = bisector.bisect(near, (colours == colour) & planes.is_used[:, axis], axis)
        faces = Faces.join(rest, near)
    return bisector, Faces.join(far, faces)


def _faces_at(
    bisector: Bisector, faces: Faces, chosen: Bool[np.ndarray, " rows"]
) -> tuple[Faces, Faces]:
    """Return the faces that share a vertex with a cell of the chosen rows, and then the others."""
    is_chosen = np.append(np.append(chosen, False)[bisector.rows], False)
    offsets, vertices = faces.loops
    is_marked = np.zeros(len(bisector.points), dtype=bool)
    is_marked[vertices[np.repeat(is_chosen[faces.cells].any(axis=1), faces.loops.counts)]] = True
    is_near = row_maxima(is_marked[vertices], offsets)
    return faces.where(is_near), faces.where(~is_near)


def _finish_children(
    old: Background, cells: Indices, bisector: Bisector, faces: Faces
) -> tuple[Faces, Indices, Indices]:
    """Merge the small children, make the faces planar, and number the cells by their parents.

    Returns:
        The faces, each cell's parent, and the positions in ``cells`` of those with an invalid
        child.
    """
    mesh, rows = old.mesh, bisector.rows
    parents = np.where(rows < 0, np.arange(len(rows)), cells[rows])
    is_child = np.append(rows >= 0, False)
    near = faces.where(is_child[faces.cells].any(axis=1))
    centroids, volumes = np.asarray(mesh.cell_centroids), np.asarray(mesh.cell_volumes)
    areas, sizes = measure_fragments(bisector.points, near, centroids[parents])
    near = near._replace(origins=0 * near.origins)  # none of these faces is a cap
    least = SMALL_FRACTION * volumes[parents]
    groups = agglomerate(near, areas, sizes, least, parents, np.arange(len(rows)))
    used = sorted_unique(groups[faces.cells[faces.cells >= 0]])
    used, numbers = used[np.argsort(parents[used], kind="stable")], np.full(len(rows), -1)
    numbers[used] = np.arange(len(used))
    faces = _make_planar(old, bisector, faces.renumber_cells(numbers[groups]))
    invalid = _invalid_cells(bisector, faces, rows[used] >= 0, centroids[parents[used]])
    failed = sorted_unique(concat_indices([rows[used[invalid]], *bisector.failed]))
    return faces, parents[used], failed


def _make_planar(old: Background, bisector: Bisector, faces: Faces) -> Faces:
    """Triangulate the faces that snapping has warped, and those that a move could warp."""
    if (is_fragile := faces.origins == FRAGILE).any():
        faces = faces.with_loops(*split_consistently(bisector.points, faces.loops, is_fragile))
    allowance = old.mesh.warp_tolerance * radius(old.mesh.points)
    warped = np.asarray(checks.warped_faces(face_geometry(bisector.points, faces.loops), allowance))
    if (warped := warped & (faces.loops.counts > 3)).any():
        if bisector.may_snap:
            split = split_warped_faces(bisector.points, faces.loops, warped, faces.cells)
            bisector.points, faces = split.points, faces.with_loops(split.loops, split.parents)
        else:
            faces = faces.with_loops(*split_consistently(bisector.points, faces.loops, warped))
    return faces._replace(origins=np.maximum(faces.origins, INTERIOR))


def _invalid_cells(
    bisector: Bisector, faces: Faces, is_child: Bool[np.ndarray, " cells"], apexes: np.ndarray
) -> Indices:
    """Return the children that are inverted or pinched along an edge, or have a collapsed face."""
    is_child, points = np.append(is_child, False), bisector.points
    faces = faces.where(is_child[faces.cells].any(axis=1))
    is_invalid = np.append(~(measure_fragments(points, faces, apexes)[1] > 0), False)
    collapsed = checks.collapsed_faces(points, faces.loops, face_geometry(points, faces.loops))
    is_invalid[faces.cells[collapsed]] = True
    is_invalid[faces.cells[_overlapping(points, faces.loops, concat_indices(bisector.snapped))]] = (
        True
    )
    # Each edge of a cell must belong to exactly two of its faces.
    rows, columns = np.nonzero(is_child[faces.cells])
    loops: Ragged = faces.loops.take(rows)
    edges = np.unique(np.sort(loops.edges()) @ [len(points), 1], return_inverse=True)[1]
    owners = faces.cells[rows, columns][row_indices(loops.offsets)]
    keys, uses = np.unique(owners * len(edges) + edges, return_counts=True)
    is_invalid[keys[uses != 2] // len(edges)] = True
    is_invalid[find_inverted_cells(points, faces, np.flatnonzero(is_child & ~is_invalid))] = True
    return np.flatnonzero(is_child & is_invalid)


def _overlapping(points: HostPoints, loops: Ragged, vertices: Indices) -> Indices:
    """Return the faces with an edge that runs along another edge from one of these vertices."""
    edges, faces = loops.edges(), np.tile(row_indices(loops.offsets), 2)
    edges = np.r_[edges, edges[:, ::-1]]
    rows = np.flatnonzero(np.isin(edges[:, 0], vertices))
    starts, ends = edges[rows].T
    directions = unit(points[ends] - points[starts])
    pairs = KDTree(np.c_[starts, directions]).query_pairs(MIN_TURN, output_type="ndarray")
    return faces[rows[pairs[np.not_equal(*ends[pairs].T)]]].ravel()


def _rejoin(old: Background, bisector: Bisector, faces: Faces) -> Remeshed:
    """Divide the faces of the periodic sides until they match again, and build the mesh."""
    joiner, joins = old.joiner(bisector.points, faces), old.joins
    pairs = joiner.pair_faces(joins)
    for join in joins:
        if len(unpaired := unpaired_faces(joiner.faces, pairs, join.labels)):
            first, second = (old.boundary.names[label] for label in join.labels)
            place = joiner.points[joiner.faces.loops.take(unpaired[:1]).values].mean(axis=0)
            raise MeshError(
                f"The periodic sides {first!r} and {second!r} are curved, so the cells at them "
                f"cannot be refined, as near {format_point(place)}. Leave those cells out, or use "
                "flat sides."
            )
    return old.finish(joiner, pairs, old.boundary.names)
