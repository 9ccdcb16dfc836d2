"""This module splits faces along a surface, so that each lies on one side of it."""

import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays.ragged import (
    Indices,
    Ragged,
    concat_ranges,
    offsets_of,
    row_indices,
    sorted_unique,
    successors,
)
from jaxvem.mesh.cutting.chords import bend_chords, may_be_boundary
from jaxvem.mesh.cutting.points import CURVED_TOLERANCE, PLANAR_TOLERANCE, CutPoints
from jaxvem.mesh.geometry import row_maxima, row_minima
from jaxvem.mesh.loops import (
    MIN_TURN,
    EdgePoints,
    Faces,
    corner_turns,
    insert_edge_points,
    split_consistently,
)
from jaxvem.mesh.steps import axis_probes

Signs = Int[np.ndarray, " points"]  # the sign of the level set, which is 0 on the surface

# Only the vertices whose estimated distance is within this many tolerances are tested.
SAFETY_FACTOR = 10
# So are those whose value is this small, relative to the largest value or to the cells' width.
ROUND_OFF = 1e-12


def split_faces_by_parts(
    points: CutPoints, faces: Faces, face_parts: Indices, cell_signs: Int[np.ndarray, "parts cells"]
) -> tuple[Faces, Faces, Signs]:
    """Split each face along the part of the shape that ``face_parts`` names, or not at all for -1.

    Faces with different parts must share no vertex. The points where edges cross the surface are
    added to ``points``, and so are the bends of the chords on the boundary. ``cell_signs`` has each
    cell's sign for the parts that have cut it so far.

    Returns:
        The faces that have a part, now split; the other faces, with the new points inserted into
        their edges; and the sign of the level set at each point.
    """
    active, others = faces.where(face_parts >= 0), faces.where(face_parts < 0)
    point_parts = np.full(len(points.points), -1)
    point_parts[active.loops.values] = np.repeat(face_parts[face_parts >= 0], active.loops.counts)
    signs = _vertex_signs(points, active.loops.edges(), point_parts)
    to_triangulate = _needs_triangulation(points, active.loops, signs)
    active = active.with_loops(*split_consistently(points.points, active.loops, to_triangulate))
    face_parts = point_parts[active.loops.values[active.loops.offsets[:-1]]]

    # List each edge that crosses the surface once, directed from inside to outside.
    edges = active.loops.edges()
    edges = edges[signs[edges].prod(axis=1) < 0]
    edges = np.take_along_axis(edges, signs[edges].argsort(axis=1), axis=1)
    edges = np.column_stack(np.divmod(sorted_unique(edges @ [len(signs), 1]), len(signs)))
    new = points.add_crossings(edges, point_parts[edges[:, 0]])
    # Each edge has one crossing, so no fractions are needed to order them along it.
    crossings, signs = EdgePoints(new, edges, np.zeros(len(new))), np.pad(signs, (0, len(new)))
    loops, parents, halves = split_along_chords(insert_edge_points(active.loops, crossings), signs)
    parts, active = face_parts[parents[halves[:, 0]]], active.with_loops(loops, parents)
    bent = ~points.level_set.flat[parts] & may_be_boundary(active.cells[halves[:, 0]], cell_signs)
    active = active._replace(loops=bend_chords(points, loops, halves[bent], parts[bent]))
    signs = np.pad(signs, (0, len(points.points) - len(signs)))
    return active, others._replace(loops=insert_edge_points(others.loops, crossings)), signs


def _vertex_signs(points: CutPoints, edges: Int[np.ndarray, "n 2"], point_parts: Indices) -> Signs:
    """Return the sign of each vertex's part of the level set, snapped to 0 near the surface.

    A vertex is on the surface if the sign changes within the tolerance along some axis. The level
    set need not be a distance, so the vertices worth testing are found by dividing its value by its
    steepest difference quotient along their ``edges``.
    """
    used, values = np.flatnonzero(point_parts >= 0), np.zeros(len(point_parts))
    values[used] = points.evaluate(point_parts[used], points.points[used])
    lengths = np.linalg.norm(np.diff(points.points[edges], axis=1)[:, 0], axis=1)
    gradients = np.zeros_like(values)
    np.maximum.at(gradients, edges, abs(np.diff(values[edges])) / lengths[:, None])
    on_plane = points.level_set.flat[point_parts]
    tolerances = np.where(on_plane, PLANAR_TOLERANCE, CURVED_TOLERANCE) * points.widths
    # The gradient's estimate vanishes where a vertex's neighbours are on the surface too.
    noise = ROUND_OFF * np.maximum(abs(values).max(), points.widths)
    near = used[(abs(values) <= np.maximum(SAFETY_FACTOR * tolerances * gradients, noise))[used]]
    stencil = axis_probes(points.points[near], tolerances[near]).reshape(-1, 3)
    nearby_values = points.evaluate(point_parts[near].repeat(6), stencil).reshape(-1, 6)
    signs = np.sign(values).astype(np.int64)
    signs[near[(nearby_values * signs[near, None] <= 0).any(axis=1)]] = 0
    return signs


def sign_range(loops: Ragged, signs: Signs) -> tuple[Indices, Indices]:
    """Return the minimum and the maximum of the signs at each loop's vertices."""
    values = signs[loops.values]
    return -row_maxima(-values, loops.offsets), row_maxima(values, loops.offsets)


def _positive_runs(loops: Ragged, signs: Signs) -> tuple[Indices, Indices]:
    """Return the first and the last corner of each run of positive vertices.

    Corners are indices into ``loops.values``. Every loop must have both signs. A zero between two
    positive vertices belongs to their run.
    """
    all_corners = Ragged(loops.offsets, np.arange(len(loops.values)))
    offsets, corners = all_corners.keep(signs[loops.values] != 0)
    following = corners[successors(offsets)]
    sign, next_sign = signs[loops.values[corners]], signs[loops.values[following]]
    return following[sign < next_sign], corners[sign > next_sign]


def _is_crossed(loops: Ragged, signs: Signs) -> Bool[np.ndarray, " faces"]:
    """Return whether each loop has vertices on both sides of the surface."""
    return np.multiply(*sign_range(loops, signs)) < 0


def _needs_triangulation(
    points: CutPoints, loops: Ragged, signs: Signs
) -> Bool[np.ndarray, " faces"]:
    """Flag the crossed faces that a single chord may not split properly.

    These are not convex, or have several runs of positive vertices, or have only hanging nodes on
    one side of the chord. A triangle is always split properly.
    """
    flags = _is_crossed(loops, signs) & (loops.counts > 3)
    crossed = loops.take(np.flatnonzero(flags))
    run_faces = row_indices(crossed.offsets)[_positive_runs(crossed, signs)[0]]
    n_runs = np.bincount(run_faces, minlength=crossed.n_rows)
    turns = corner_turns(points.points, crossed)
    lowest, highest = (
        extreme(signs[crossed.values] * (turns > MIN_TURN), crossed.offsets)
        for extreme in (row_minima, row_maxima)
    )
    is_convex = row_minima(turns, crossed.offsets) > -MIN_TURN
    flags[flags] = (n_runs > 1) | ~is_convex | (lowest * highest >= 0)
    return flags


def split_along_chords(
    loops: Ragged, signs: Signs
) -> tuple[Ragged, Indices, Int[np.ndarray, "chords 2"]]:
    """Split each crossed loop in two, along the chord between the zeros around its positive run.

    Returns:
        The new loops, including the uncrossed ones; the old loop that each comes from; and the
        indices of the negative and the positive half at each chord.
    """
    is_crossed = _is_crossed(loops, signs)
    rows, uncrossed = np.flatnonzero(is_crossed), np.flatnonzero(~is_crossed)
    crossed = loops.take(rows)
    first, last = _positive_runs(crossed, signs)
    # The positive half runs from the zero before the run to the zero after it, and the negative
    # half from there back to the start. Positions wrap around within each loop.
    starts, ends = np.r_[first - 1, last + 1], np.r_[last + 1, first - 1]
    offsets, sizes = np.tile(crossed.offsets[:-1], 2), np.tile(crossed.counts, 2)
    counts = (ends - starts) % sizes + 1
    half = row_indices(offsets_of(counts))
    corners = offsets[half] + concat_ranges(starts - offsets, counts) % sizes[half]
    halves = Ragged(offsets_of(counts), crossed.values[corners])
    pairs = len(uncrossed) + np.arange(len(rows))[:, None] + [len(rows), 0]
    return Ragged.join([loops.take(uncrossed), halves]), np.r_[uncrossed, rows, rows], pairs
