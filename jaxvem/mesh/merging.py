"""This module joins cells that touch without sharing a face. It runs on the host, in NumPy.

First, coincident points are welded, which joins the faces that then become equal. Next, boundary
faces that still lie against each other are cut into their intersections and the remainder. Last,
every point that lies on an edge is inserted into it, so that no hanging node is left.

A *draft* is a mesh whose faces are not yet planar, oriented or checked.
"""

import numpy as np
from jaxtyping import Int
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import (
    Indices,
    Ragged,
    component_roots,
    concat_indices,
    group_by_key,
    match_polygons,
    offsets_of,
    row_indices,
    sorted_unique,
    successors,
)
from jaxvem.errors import MeshError
from jaxvem.mesh.clipping import Polygons, differences, intersections
from jaxvem.mesh.draft import ROUNDING_FACTOR, Draft, renumber_loops
from jaxvem.mesh.geometry import HostPoints, dot, face_geometry, radius, row_maxima, row_minima
from jaxvem.mesh.triangulate import split_faces

FacePairs = Int[np.ndarray, "pairs 2"]

# The default tolerance is the rounding of the coordinates, but at least MIN_TOLERANCE times the
# mesh's radius. No tolerance exceeds THICKNESS_FRACTION of the thickness of the thinnest cell at
# the boundary.
MIN_TOLERANCE, THICKNESS_FRACTION = 1e-9, 0.2
# Two faces oppose each other if the dot product of their normals is below this.
OPPOSED = -0.99


def merge_cells(draft: Draft, tolerance: float) -> Draft:
    """Join the cells of a draft that touch to within ``tolerance``, which is a length."""
    draft = _weld_points(draft, tolerance)
    touching = sorted_unique(_touching_pairs(draft, tolerance))
    if not len(touching):
        return draft
    draft = _overlay_faces(_split_non_convex(draft, touching, tolerance), tolerance)
    # Points that were put on an edge or a plane may be this far from it, like rounded ones.
    return draft._replace(errors=np.maximum(draft.errors, tolerance / ROUNDING_FACTOR))


def merge_tolerance(requested: float | None, draft: Draft, thinnest: float) -> float:
    """Return the tolerance for merging: the requested length, or else the coordinates' rounding.

    ``thinnest`` is the smallest thickness of a cell at the boundary. The result is clamped to the
    range that the mesh allows, but a request that would collapse cells raises MeshError.
    """
    size, limit = float(radius(draft.points)), THICKNESS_FRACTION * thinnest
    if requested is not None and requested > limit:
        raise MeshError(
            f"A tolerance of {requested:g} would collapse cells, of which the thinnest is "
            f"{thinnest:.3g} thick. Give at most {limit:.3g}."
        )
    rounding = max(float(draft.errors.max()), draft.warp_tolerance * size)
    tolerance = ROUNDING_FACTOR * rounding if requested is None else requested
    return min(max(tolerance, MIN_TOLERANCE * size), limit)


def close_open_cells(draft: Draft) -> Draft | None:
    """Close the cells that list a hanging node in only some of their faces, by inserting it.

    Such a cell has edges that only one of its faces uses. Return None if no node was inserted.
    """
    faces, column = np.nonzero(draft.face_cells >= 0)
    loops = draft.loops.take(faces)
    cells = np.repeat(draft.face_cells[faces, column], loops.counts)
    edges, counts = np.unique(np.c_[cells, np.sort(loops.edges())], axis=0, return_counts=True)
    if not len(loose_ends := sorted_unique(edges[counts == 1, 1:])):
        return None
    minimum = MIN_TOLERANCE * float(radius(draft.points))
    tolerance = max(ROUNDING_FACTOR * float(draft.errors.max()), minimum)
    closed = _insert_hanging_nodes(draft, loose_ends, tolerance)
    return closed if len(closed.loops.values) > len(draft.loops.values) else None


def _boundary_faces(draft: Draft) -> Indices:
    """Return the faces that have only one cell."""
    return np.flatnonzero(draft.face_cells[:, 1] < 0)


def _weld_points(draft: Draft, tolerance: float) -> Draft:
    """Merge the coincident boundary points, and join the faces that then coincide."""
    points = sorted_unique(draft.loops.take(_boundary_faces(draft)).values)
    pairs = points[KDTree(draft.points[points]).query_pairs(tolerance, output_type="ndarray")]
    draft = draft.with_faces(
        *renumber_loops(draft.loops, component_roots(len(draft.points), *pairs.T))
    )
    return _join_split_quadrilaterals(_join_equal_faces(draft))


def _make_interior(draft: Draft, faces: Indices, cells: Indices, dropped: Indices) -> Draft:
    """Give the boundary ``faces`` these second ``cells``, and remove the ``dropped`` faces."""
    face_cells = draft.face_cells.copy()
    face_cells[faces, 1] = cells
    rest = np.delete(np.arange(len(face_cells)), dropped)
    return draft._replace(face_cells=face_cells).with_faces(draft.loops.take(rest), rest)


def _join_equal_faces(draft: Draft) -> Draft:
    """Turn each pair of boundary faces with the same loop into one interior face."""
    faces = _boundary_faces(draft)
    first, cells = faces[match_polygons(draft.loops.take(faces))], draft.face_cells[:, 0]
    is_copy = cells[first] != cells[faces]
    return _make_interior(draft, first[is_copy], cells[faces[is_copy]], faces[is_copy])


def _join_split_quadrilaterals(draft: Draft) -> Draft:
    """Join two cells that have split their common quadrilateral along different diagonals.

    The triangles of the first cell become interior faces, and those of the second are dropped.
    """
    triangles = _boundary_faces(draft)
    triangles = triangles[draft.loops.counts[triangles] == 3]
    loops = draft.loops.take(triangles)
    corners, edges = loops.values.reshape(-1, 3), np.sort(loops.edges())
    # Two triangles of one cell that share an edge form a quadrilateral.
    keys = np.column_stack([draft.face_cells[triangles, 0].repeat(3), edges])
    order = np.lexsort(keys.T)
    adjacent = (np.diff(keys[order], axis=0) == 0).all(axis=1)
    one, other = order[:-1][adjacent], order[1:][adjacent]
    apexes = np.roll(corners, -2, axis=1).ravel()  # the vertex opposite each edge
    quadrilaterals = np.column_stack([edges[one, 0], apexes[one], edges[one, 1], apexes[other]])
    first = match_polygons(Ragged.from_table(np.sort(quadrilaterals, axis=1)))
    halves = triangles[np.column_stack([one, other]) // 3]
    cells = draft.face_cells[halves[:, 0], 0]
    copies = np.flatnonzero(cells[first] != cells)
    originals = halves[first[copies]].ravel()
    return _make_interior(draft, originals, cells[copies].repeat(2), halves[copies].ravel())


def _touching_pairs(draft: Draft, tolerance: float) -> FacePairs:
    """Return the pairs of coplanar, opposed boundary faces whose bounding boxes overlap.

    The larger face of each pair comes first.
    """
    faces = _boundary_faces(draft)
    loops = draft.loops.take(faces)
    geometry, corners = face_geometry(draft.points, loops), draft.points[loops.values]
    lower, upper = row_minima(corners, loops.offsets), row_maxima(corners, loops.offsets)
    centres, radii = (lower + upper) / 2, np.linalg.norm(upper - lower, axis=1) / 2
    # Of two boxes that overlap, the smaller has its centre within twice the larger one's radius.
    large, small = _points_in_balls(centres, 2 * radii + tolerance, centres)
    size_rank = np.argsort(np.argsort(radii, kind="stable"))
    normals = np.asarray(geometry.normals)
    near = (size_rank[large] > size_rank[small]) & (dot(normals[large], normals[small]) < OPPOSED)
    overlap_end = np.minimum(upper[large], upper[small]) + tolerance
    near &= (np.maximum(lower[large], lower[small]) <= overlap_end).all(axis=1)
    large, small = large[near], small[near]
    if not len(large):
        return np.zeros((0, 2), dtype=np.int64)
    others = loops.take(small)
    pair = row_indices(others.offsets)
    heights = dot(draft.points[others.values] - geometry.origins[large[pair]], normals[large[pair]])
    coplanar = row_maxima(abs(heights), others.offsets) <= tolerance
    pairs = faces[np.column_stack([large, small])[coplanar]]
    return pairs[np.not_equal(*draft.face_cells[pairs, 0].T)]


def _points_in_balls(
    centres: HostPoints, radii: np.ndarray, points: HostPoints
) -> tuple[Indices, Indices]:
    """Return the indices of the ball and the point, for each point that lies in a ball.

    Balls of similar size are searched with their largest radius, so a few further pairs may appear.
    """
    tree, found = KDTree(points), []
    # The radii in one group differ by less than a factor of √2.
    for _, balls in group_by_key(np.ceil(2 * np.log2(radii)).astype(np.int64)):
        pairs = KDTree(centres[balls]).sparse_distance_matrix(
            tree, radii[balls].max(), output_type="ndarray"
        )
        found.append((balls[pairs["i"]], pairs["j"]))
    return concat_indices([balls for balls, _ in found]), concat_indices(
        [inside for _, inside in found]
    )


def _split_non_convex(draft: Draft, faces: Indices, tolerance: float) -> Draft:
    """Triangulate those of the ``faces`` that are not convex."""
    loops = draft.loops.take(faces)
    start, end = draft.points[loops.edges()].swapaxes(0, 1)
    edges, normals = (
        end - start,
        face_geometry(draft.points, loops).normals[row_indices(loops.offsets)],
    )
    turns = dot(np.cross(edges, edges[successors(loops.offsets)]), normals)
    reflex = turns < -tolerance * np.linalg.norm(edges, axis=1)
    chosen = np.zeros(draft.loops.n_rows, dtype=bool)
    chosen[faces] = row_maxima(reflex, loops.offsets)
    return draft.with_faces(*split_faces(draft.points, draft.loops, chosen))


def _overlay_faces(draft: Draft, tolerance: float) -> Draft:
    """Replace touching boundary faces by their intersections and their uncovered parts.

    The intersections become interior faces, and the uncovered parts stay on the boundary.
    """
    pairs, faces = _touching_pairs(draft, tolerance), Polygons.of(draft.points, draft.loops)
    normals = np.asarray(face_geometry(draft.points, draft.loops).normals)
    large, small = pairs.T
    common = intersections(faces.take(small), faces.take(large), normals[large], tolerance)
    overlap = np.flatnonzero(common.counts >= 3)
    if not len(overlap):
        return draft
    pairs, common = pairs[overlap], common.take(overlap)
    rest, parents = _uncovered_parts(faces, normals, pairs, common, tolerance)
    parts, touched = Polygons.join([common, rest]), sorted_unique(pairs)
    others, parents = np.delete(np.arange(draft.loops.n_rows), touched), np.r_[pairs[:, 1], parents]
    new_loops = Ragged(parts.offsets, len(draft.points) + np.arange(len(parts.corners)))
    on_seams = np.r_[sorted_unique(draft.loops.take(touched).values), new_loops.values]
    neighbours = draft.face_cells[pairs[:, 0], 0]
    loops = Ragged.join([new_loops, draft.loops.take(others)])
    draft = draft.with_faces(loops, np.r_[parents, others])
    draft.face_cells[: len(pairs), 1] = neighbours  # the intersections come first, and are interior
    # Each new polygon has its own corners, so weld them to each other and to the old points.
    points, errors = np.r_[draft.points, parts.corners], np.r_[draft.errors, 0 * parts.corners]
    close = KDTree(points[on_seams]).query_pairs(2 * tolerance, output_type="ndarray")
    alias = component_roots(len(points), *on_seams[close].T)
    draft = draft._replace(points=points, errors=errors)
    draft = draft.with_faces(*renumber_loops(draft.loops, alias))
    return _insert_hanging_nodes(draft, sorted_unique(alias[on_seams]), 2 * tolerance)


def _uncovered_parts(
    faces: Polygons, normals: HostPoints, pairs: FacePairs, common: Polygons, tolerance: float
) -> tuple[Polygons, Indices]:
    """Return the parts of the paired faces that no other face covers, and the face of each part.

    The parts are convex. ``common`` holds the intersection of each pair.
    """
    areas = face_geometry(common.corners, common.loops).areas
    covered = np.bincount(pairs.ravel(), np.repeat(areas, 2), len(normals))
    geometry = face_geometry(faces.corners, faces.loops)
    is_exposed = geometry.areas - covered > tolerance * geometry.sizes
    parents = np.flatnonzero((covered > 0) & is_exposed)
    covers = Ragged.from_pairs(pairs.ravel(), pairs[:, ::-1].ravel(), len(normals))
    parts = faces.take(parents)
    # Each turn subtracts one covering face from the fragments of every face.
    for turn in range(covers.counts[parents].max(initial=0)):
        active = np.flatnonzero(covers.counts[parents] > turn)
        cover = covers.values[covers.offsets[parents[active]] + turn]
        overlaps = intersections(parts.take(active), faces.take(cover), normals[cover], tolerance)
        if not (hit := overlaps.counts >= 3).any():
            continue
        active, cover = active[hit], cover[hit]
        idle = np.delete(np.arange(len(parents)), active)
        rest, rows = differences(parts.take(active), faces.take(cover), normals[cover], tolerance)
        parts = Polygons.join([parts.take(idle), rest])
        parents = np.r_[parents[idle], parents[active[rows]]]
    return parts, parents


def _insert_hanging_nodes(draft: Draft, candidates: Indices, tolerance: float) -> Draft:
    """Insert each candidate point into every edge that it lies on, if both ends are candidates."""
    loops, points, edges = draft.loops, draft.points, draft.loops.edges()
    entries = np.flatnonzero(np.isin(edges, candidates).all(axis=1))
    start, end = points[edges[entries]].swapaxes(0, 1)
    lengths = np.linalg.norm(end - start, axis=1)
    edge, point = _points_in_balls((start + end) / 2, lengths / 2, points[candidates])
    point, directions = candidates[point], ((end - start) / lengths[:, None])[edge]
    offsets = points[point] - start[edge]
    along = dot(offsets, directions)
    on_edge = np.linalg.norm(offsets - along[:, None] * directions, axis=1) <= tolerance
    on_edge &= (along > 0) & (along < lengths[edge])
    on_edge &= (point[:, None] != edges[entries[edge]]).all(axis=1)
    corner, point, along = entries[edge[on_edge]], point[on_edge], along[on_edge]
    order = np.lexsort((along, corner))
    added = np.bincount(row_indices(loops.offsets)[corner], minlength=loops.n_rows)
    values = np.insert(loops.values, corner[order] + 1, point[order])
    return draft._replace(loops=Ragged(offsets_of(loops.counts + added), values))
