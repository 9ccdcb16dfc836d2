"""Splitting faces along a surface, so that each lies on one side of it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxvem.arrays.ragged import Indices, Ragged, distinct, offsets_of, owners, spans, successors
from jaxvem.mesh.cutting.pieces import CutPoints
from jaxvem.mesh.geometry import row_maxima
from jaxvem.mesh.loops import (
    EdgePoints,
    Faces,
    strictly_convex,
    triangulated_alike,
    with_edge_points,
)
from jaxvem.mesh.steps import probes

Signs = Int[np.ndarray, " points"]  # of the level set, and 0 on the surface

# A vertex this close to a surface, relative to the width of its cells, lies on it. Hubs make up for
# that, but a plane should still give a flat wall.
ON_CURVED, ON_PLANE = 1e-3, 1e-6
# Only vertices within this many times that distance, by the slopes along their edges, are tested.
SUSPICION, ROUND_OFF = 10, 1e-12


class SplitFaces(NamedTuple):
    chosen: Faces
    others: Faces  # whole, but with the new points on their edges
    signs: Signs


def split_faces_by_parts(points: CutPoints, faces: Faces, face_parts: Indices) -> SplitFaces:
    """Each face by its own part of the shape, or not at all for -1. No point has two parts."""
    chosen, others = faces.where(face_parts >= 0), faces.where(face_parts < 0)
    point_parts = np.full(len(points.points), -1)
    point_parts[chosen.loops.values] = np.repeat(face_parts[face_parts >= 0], chosen.loops.counts)
    signs = _signs(points, chosen.loops.edges(), point_parts)
    awkward = _awkward(points, chosen.loops, signs)
    chosen = chosen.divided(*triangulated_alike(points.points, chosen.loops, awkward))

    edges = chosen.loops.edges()
    edges = edges[signs[edges].prod(axis=1) < 0]
    edges = np.take_along_axis(edges, signs[edges].argsort(axis=1), axis=1)  # from inside to out
    edges = np.column_stack(np.divmod(distinct(edges @ [len(signs), 1]), len(signs)))
    new = points.add_crossings(edges, point_parts[edges[:, 0]])
    crossings, signs = EdgePoints(new, edges, np.zeros(len(new))), np.pad(signs, (0, len(new)))
    return SplitFaces(
        chosen.divided(*_halves(with_edge_points(chosen.loops, crossings), signs)),
        others._replace(loops=with_edge_points(others.loops, crossings)),
        signs,
    )


def _signs(points: CutPoints, edges: Int[np.ndarray, "n 2"], point_parts: Indices) -> Signs:
    used, values = np.flatnonzero(point_parts >= 0), np.zeros(len(point_parts))
    values[used] = points.values(point_parts[used], points.points[used])
    lengths = np.linalg.norm(np.diff(points.points[edges], axis=1)[:, 0], axis=1)
    slopes = np.zeros_like(values)
    np.maximum.at(slopes, edges, abs(np.diff(values[edges])) / lengths[:, None])
    reach = np.where(points.level_set.flat[point_parts], ON_PLANE, ON_CURVED) * points.widths
    # The slopes say nothing where a vertex's neighbours are on the surface too.
    noise = ROUND_OFF * np.maximum(abs(values).max(), points.widths)
    near = used[(abs(values) <= np.maximum(SUSPICION * reach * slopes, noise))[used]]
    around = probes(points.points[near], reach[near]).reshape(-1, 3)
    around = points.values(point_parts[near].repeat(6), around).reshape(-1, 6)
    signs = np.sign(values).astype(np.int64)
    signs[near[(around * signs[near, None] <= 0).any(axis=1)]] = 0
    return signs


def sign_range(loops: Ragged, signs: Signs) -> tuple[Indices, Indices]:
    """The least and the greatest sign in each loop."""
    values = signs[loops.values]
    return -row_maxima(-values, loops.offsets), row_maxima(values, loops.offsets)


def _changes(loops: Ragged, signs: Signs) -> tuple[Indices, Indices]:
    """The corners at which a run of positive ones begins, and those at which one ends.

    Every loop must have both signs. A zero between two positive corners belongs to their run.
    """
    offsets, corners = Ragged(loops.offsets, np.arange(len(loops.values))).keep(
        signs[loops.values] != 0
    )
    following = corners[successors(offsets)]
    here, there = signs[loops.values[corners]], signs[loops.values[following]]
    return following[here < there], corners[here > there]


def _crossed(loops: Ragged, signs: Signs) -> Bool[np.ndarray, " faces"]:
    least, greatest = sign_range(loops, signs)
    return least * greatest < 0


def _awkward(points: CutPoints, loops: Ragged, signs: Signs) -> Bool[np.ndarray, " faces"]:
    """The faces that one chord may not split properly. It always does a triangle."""
    awkward = _crossed(loops, signs) & (loops.counts > 3)
    some = loops.take(np.flatnonzero(awkward))
    runs = np.bincount(owners(some.offsets)[_changes(some, signs)[0]], minlength=some.n_rows)
    awkward[awkward] = (runs > 1) | ~strictly_convex(points.points, some)
    return awkward


def _halves(loops: Ragged, signs: Signs) -> tuple[Ragged, Indices]:
    """Each loop with both signs is cut by the chord between the zeros round its positive run."""
    crossed = _crossed(loops, signs)
    rows, whole = np.flatnonzero(crossed), np.flatnonzero(~crossed)
    some = loops.take(rows)
    first, last = _changes(some, signs)
    starts, ends = np.r_[first - 1, last + 1], np.r_[last + 1, first - 1]
    offsets, sizes = np.tile(some.offsets[:-1], 2), np.tile(some.counts, 2)
    counts = (ends - starts) % sizes + 1
    half = owners(offsets_of(counts))
    corners = offsets[half] + spans(starts - offsets, counts) % sizes[half]
    halves = Ragged(offsets_of(counts), some.values[corners])
    return Ragged.join([loops.take(whole), halves]), np.r_[whole, rows, rows]
