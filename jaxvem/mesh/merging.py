"""Joining cells that touch without sharing a face. Host work.

First, points that coincide become one, which joins the faces that are then the same. Boundary faces
that still lie against each other are cut into their common parts and the rest. Last, every point
that lies on an edge is put into it, so that no node is left hanging.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import (
    Indices,
    Ragged,
    distinct,
    first_equal,
    grouped,
    joined,
    leaders,
    offsets_of,
    owners,
    successors,
)
from jaxvem.mesh.clipping import Polygons, differences, intersections
from jaxvem.mesh.draft import ROUNDING_FACTOR, Draft, without_repeats
from jaxvem.mesh.geometry import dot, face_geometry, radius, row_maxima
from jaxvem.mesh.triangulate import split_faces
from jaxvem.runtime.errors import MeshError

# The default tolerance is the rounding of the coordinates, but at least this share of the mesh's
# radius. No tolerance exceeds this share of the thinnest cell at the boundary.
LEAST_TOLERANCE, THICKNESS_SHARE = 1e-9, 0.2
# Faces whose normals have a product below this face each other.
FACING = -0.99


def merged_draft(draft: Draft, tolerance: float) -> Draft:
    draft = _welded(draft, tolerance)
    touching = distinct(_touching_pairs(draft, tolerance))
    if not len(touching):
        return draft
    draft = _overlaid(_convex(draft, touching, tolerance), tolerance)
    # Points that were put on an edge or a plane may be this far from it, like rounded ones.
    return draft._replace(errors=np.maximum(draft.errors, tolerance / ROUNDING_FACTOR))


def checked_tolerance(given: float | None, draft: Draft, thinnest: float) -> float:
    """``thinnest`` is the least depth of a cell behind a boundary face."""
    size, most = float(radius(draft.points)), THICKNESS_SHARE * thinnest
    if given is not None and given > most:
        raise MeshError(
            f"A tolerance of {given:g} would collapse cells, of which the thinnest is "
            f"{thinnest:.3g} thick. Give at most {most:.3g}."
        )
    rounding = max(float(draft.errors.max()), draft.warp_tolerance * size)
    wanted = ROUNDING_FACTOR * rounding if given is None else given
    return min(max(wanted, LEAST_TOLERANCE * size), most)


def with_closed_cells(draft: Draft) -> Draft | None:
    """With the hanging nodes that a cell lists in only some of its faces, if there are any."""
    faces, sides = np.nonzero(draft.face_cells >= 0)
    loops = draft.loops.take(faces)
    edges = np.column_stack(
        [np.repeat(draft.face_cells[faces, sides], loops.counts), np.sort(loops.edges())]
    )
    edges, counts = np.unique(edges, axis=0, return_counts=True)
    if not len(loose_ends := distinct(edges[counts == 1, 1:])):
        return None
    least = LEAST_TOLERANCE * float(radius(draft.points))
    tolerance = max(ROUNDING_FACTOR * float(draft.errors.max()), least)
    closed = _with_hanging_nodes(draft, loose_ends, tolerance)
    return closed if len(closed.loops.values) > len(draft.loops.values) else None


def _boundary(draft: Draft) -> Indices:
    return np.flatnonzero(draft.face_cells[:, 1] < 0)


def _welded(draft: Draft, tolerance: float) -> Draft:
    """With the boundary points that coincide made one, and the faces that then do."""
    points = distinct(draft.loops.take(_boundary(draft)).values)
    pairs = points[KDTree(draft.points[points]).query_pairs(tolerance, output_type="ndarray")]
    draft = _renumbered(draft, leaders(len(draft.points), *pairs.T))
    return _retriangulated(_paired(draft))


def _renumbered(draft: Draft, alias: Indices) -> Draft:
    return draft.with_faces(*without_repeats(draft.loops, alias))


def _joined(draft: Draft, faces: Indices, cells: Indices, dropped: Indices) -> Draft:
    """With these cells behind these faces, in place of the dropped ones."""
    face_cells = draft.face_cells.copy()
    face_cells[faces, 1] = cells
    kept = np.delete(np.arange(len(face_cells)), dropped)
    return draft._replace(face_cells=face_cells).with_faces(draft.loops.take(kept), kept)


def _paired(draft: Draft) -> Draft:
    faces = _boundary(draft)
    first, cells = faces[first_equal(draft.loops.take(faces))], draft.face_cells[:, 0]
    twin = cells[first] != cells[faces]
    return _joined(draft, first[twin], cells[faces[twin]], faces[twin])


def _retriangulated(draft: Draft) -> Draft:
    """Two cells may each have split their common warped quadrilateral along its own diagonal."""
    triangles = _boundary(draft)
    triangles = triangles[draft.loops.counts[triangles] == 3]
    corners, cells = (
        draft.loops.take(triangles).values.reshape(-1, 3),
        draft.face_cells[triangles, 0],
    )
    edges = np.sort(np.stack([corners, np.roll(corners, -1, axis=1)], axis=2), axis=2).reshape(
        -1, 2
    )
    keys = np.column_stack([cells.repeat(3), edges])
    order = np.lexsort(keys.T)
    adjacent = (np.diff(keys[order], axis=0) == 0).all(axis=1)
    one, other = order[:-1][adjacent], order[1:][adjacent]
    apexes = np.roll(corners, -2, axis=1).ravel()  # opposite each edge
    quadrilaterals = np.column_stack([edges[one, 0], apexes[one], edges[one, 1], apexes[other]])
    first = first_equal(Ragged.from_table(np.sort(quadrilaterals, axis=1)))
    halves = triangles[np.column_stack([one, other]) // 3]
    cells = draft.face_cells[halves[:, 0], 0]
    twins = np.flatnonzero(cells[first] != cells)
    return _joined(
        draft, halves[first[twins]].ravel(), cells[twins].repeat(2), halves[twins].ravel()
    )


def _touching_pairs(draft: Draft, tolerance: float) -> Int[np.ndarray, "pairs 2"]:
    """Boundary faces that lie in one plane and face each other, with overlapping bounding boxes."""
    faces = _boundary(draft)
    loops = draft.loops.take(faces)
    geometry, corners = face_geometry(draft.points, loops), draft.points[loops.values]
    lower, upper = -row_maxima(-corners, loops.offsets), row_maxima(corners, loops.offsets)
    middles, radii = (lower + upper) / 2, np.linalg.norm(upper - lower, axis=1) / 2
    # Of two boxes that overlap, the smaller has its middle within twice the larger one's radius.
    large, small = _within(middles, 2 * radii + tolerance, middles)
    order = np.argsort(np.argsort(radii, kind="stable"))
    normals = np.asarray(geometry.normals)
    near = (order[large] > order[small]) & (dot(normals[large], normals[small]) < FACING)
    near &= (
        np.maximum(lower[large], lower[small]) <= np.minimum(upper[large], upper[small]) + tolerance
    ).all(axis=1)
    large, small = large[near], small[near]
    if not len(large):
        return np.zeros((0, 2), dtype=np.int64)
    others = loops.take(small)
    pair = owners(others.offsets)
    heights = dot(draft.points[others.values] - geometry.origins[large[pair]], normals[large[pair]])
    coplanar = row_maxima(abs(heights), others.offsets) <= tolerance
    pairs = faces[np.column_stack([large, small])[coplanar]]
    return pairs[np.not_equal(*draft.face_cells[pairs, 0].T)]


def _within(
    centres: Float[np.ndarray, "balls 3"],
    radii: Float[np.ndarray, " balls"],
    points: Float[np.ndarray, "n 3"],
) -> tuple[Indices, Indices]:
    """Each pair of a ball and a point in it, and a few more, since radii are rounded up."""
    tree, found = KDTree(points), []
    for _, balls in grouped(np.ceil(2 * np.log2(radii)).astype(np.int64)):
        pairs = KDTree(centres[balls]).sparse_distance_matrix(
            tree, radii[balls].max(), output_type="ndarray"
        )
        found.append((balls[pairs["i"]], pairs["j"]))
    return joined([balls for balls, _ in found]), joined([inside for _, inside in found])


def _convex(draft: Draft, faces: Indices, tolerance: float) -> Draft:
    """With those of these faces that are not convex cut into triangles."""
    loops = draft.loops.take(faces)
    start, end = draft.points[loops.edges()].swapaxes(0, 1)
    edges, normals = end - start, face_geometry(draft.points, loops).normals[owners(loops.offsets)]
    turns = dot(np.cross(edges, edges[successors(loops.offsets)]), normals)
    reflex = turns < -tolerance * np.linalg.norm(edges, axis=1)
    chosen = np.zeros(draft.loops.n_rows, dtype=bool)
    chosen[faces] = row_maxima(reflex, loops.offsets)
    return draft.with_faces(*split_faces(draft.points, draft.loops, chosen))


def _overlaid(draft: Draft, tolerance: float) -> Draft:
    """With the faces that lie against each other replaced by their common parts, and the rest."""
    pairs, faces = _touching_pairs(draft, tolerance), Polygons.of(draft.points, draft.loops)
    normals = np.asarray(face_geometry(draft.points, draft.loops).normals)
    large, small = pairs.T
    common = intersections(faces.take(small), faces.take(large), normals[large], tolerance)
    overlap = np.flatnonzero(common.counts >= 3)
    if not len(overlap):
        return draft
    pairs, common = pairs[overlap], common.take(overlap)
    rest, parents = _uncovered(faces, normals, pairs, common, tolerance)
    pieces, touched = Polygons.join([common, rest]), distinct(pairs)
    kept, parents = np.delete(np.arange(draft.loops.n_rows), touched), np.r_[pairs[:, 1], parents]
    new_loops = Ragged(pieces.offsets, len(draft.points) + np.arange(len(pieces.corners)))
    on_seams = np.r_[distinct(draft.loops.take(touched).values), new_loops.values]
    behind = draft.face_cells[pairs[:, 0], 0]
    draft = draft.with_faces(Ragged.join([new_loops, draft.loops.take(kept)]), np.r_[parents, kept])
    draft.face_cells[: len(pairs), 1] = behind
    points, errors = np.r_[draft.points, pieces.corners], np.r_[draft.errors, 0 * pieces.corners]
    close = KDTree(points[on_seams]).query_pairs(2 * tolerance, output_type="ndarray")
    alias = leaders(len(points), *on_seams[close].T)
    draft = _renumbered(draft._replace(points=points, errors=errors), alias)
    return _with_hanging_nodes(draft, distinct(alias[on_seams]), 2 * tolerance)


def _uncovered(
    faces: Polygons,
    normals: Float[np.ndarray, "faces 3"],
    pairs: Int[np.ndarray, "pairs 2"],
    common: Polygons,
    tolerance: float,
) -> tuple[Polygons, Indices]:
    """What stays on the boundary of the paired faces, as convex pieces, and the face of each."""
    areas = face_geometry(
        common.corners, Ragged(common.offsets, np.arange(len(common.corners)))
    ).areas
    covered = np.bincount(pairs.ravel(), np.repeat(areas, 2), len(normals))
    whole = face_geometry(faces.corners, Ragged(faces.offsets, np.arange(len(faces.corners))))
    parents = np.flatnonzero((covered > 0) & (whole.areas - covered > tolerance * whole.sizes))
    covers = Ragged.from_pairs(pairs.ravel(), pairs[:, ::-1].ravel(), len(normals))
    pieces = faces.take(parents)
    for turn in range(covers.counts[parents].max(initial=0)):  # one cover of every face at once
        active = np.flatnonzero(covers.counts[parents] > turn)
        cover = covers.values[covers.offsets[parents[active]] + turn]
        hit = (
            intersections(pieces.take(active), faces.take(cover), normals[cover], tolerance).counts
            >= 3
        )
        if hit.any():
            active, cover, idle = (
                active[hit],
                cover[hit],
                np.delete(np.arange(len(parents)), active[hit]),
            )
            left, of = differences(
                pieces.take(active), faces.take(cover), normals[cover], tolerance
            )
            pieces = Polygons.join([pieces.take(idle), left])
            parents = np.r_[parents[idle], parents[active[of]]]
    return pieces, parents


def _with_hanging_nodes(draft: Draft, candidates: Indices, tolerance: float) -> Draft:
    """With each of these points put into every edge between two of them that it lies on."""
    loops, points, edges = draft.loops, draft.points, draft.loops.edges()
    entries = np.flatnonzero(np.isin(edges, candidates).all(axis=1))
    start, end = points[edges[entries]].swapaxes(0, 1)
    lengths = np.linalg.norm(end - start, axis=1)
    edge, point = _within((start + end) / 2, lengths / 2, points[candidates])
    point, directions = candidates[point], ((end - start) / lengths[:, None])[edge]
    offsets = points[point] - start[edge]
    along = dot(offsets, directions)
    on_edge = np.linalg.norm(offsets - along[:, None] * directions, axis=1) <= tolerance
    on_edge &= (
        (along > 0) & (along < lengths[edge]) & (point[:, None] != edges[entries[edge]]).all(axis=1)
    )
    after, point, along = entries[edge[on_edge]], point[on_edge], along[on_edge]
    order = np.lexsort((along, after))
    added = np.bincount(owners(loops.offsets)[after], minlength=loops.n_rows)
    values = np.insert(loops.values, after[order] + 1, point[order])
    return draft._replace(loops=Ragged(offsets_of(loops.counts + added), values))
