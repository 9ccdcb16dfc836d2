"""This module stitches the open edges of a surface that face each other.

Stitching closes T-junctions, sliver gaps, and the seams between differently faceted patches.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxvem.arrays.ragged import (
    Indices,
    Ragged,
    component_roots,
    row_indices,
    row_positions,
    sorted_unique,
)
from jaxvem.errors import format_point
from jaxvem.files.polygons import edge_keys
from jaxvem.shapes.mending.triangulation import Triangulation, counted, smallest_of_each
from jaxvem.shapes.mending.welding import (
    MAX_SHIFT,
    NEIGHBOURS,
    WELDING_TOLERANCES,
    drop_repeats,
    within_reach,
)
from jaxvem.shapes.triangles import Points, dot, norm, unit

SLIVER_WIDTH = 1e-3  # a gap is a sliver if it is narrower than this fraction of the surface's size
# An outline that turns by more than this angle has a corner, and is not a faceted curve.
MAX_FACET_ANGLE = np.radians(65)
# Two edges face each other if they are parallel to within this angle, unless their triangles also
# leave them in the same direction to within it, as the two walls of a narrow channel do.
FACING_ANGLE = np.radians(35)
MAX_ROUNDS = 12  # each round of stitching closes most of what is left


class _Contacts(NamedTuple):
    """Each contact is an open vertex, with the nearest open side that it faces."""

    vertices: Indices
    sides: Indices
    fractions: Float[np.ndarray, " n"]  # where along the side the vertex projects
    feet: Points  # the side's nearest point
    tolerances: Float[np.ndarray, " n"]


def stitch(surface: Triangulation, notices: list[str]) -> Triangulation:
    """Join open edges that face each other, by giving both the same vertices.

    Where the two differ, the larger patch keeps its shape, so a cap is fitted to its wall.
    """
    weights = np.zeros(len(surface.points))  # the area of the largest patch at each vertex
    patch_areas = np.bincount(surface.patches, surface.areas)[surface.patches]
    np.maximum.at(weights, surface.triangles, patch_areas[:, None])
    n_open, widest, place = len(surface.odd_sides), -1.0, surface.points[0]
    for _ in range(MAX_ROUNDS):
        if not len(surface.odd_sides) or not len((contacts := _find_contacts(surface)).sides):
            break
        if (result := _join(surface, contacts, weights)) is None:
            break
        gaps = norm(surface.points[result[1].vertices] - result[1].feet)
        if gaps.max() > widest:
            widest, place = gaps.max(), result[1].feet[gaps.argmax()]
        surface = result[0]
    if (count := n_open - len(surface.odd_sides)) > 0:
        notices.append(
            f"stitched {counted(count, 'open edge')} at T-junctions or gaps, of which the widest "
            f"is {widest:.2g} at {format_point(place)}"
        )
    return surface


def _join(
    surface: Triangulation, contacts: _Contacts, weights: Float[np.ndarray, " points"]
) -> tuple[Triangulation, _Contacts] | None:
    """Close the contacts, except those that would give an edge more than two triangles.

    Return the new surface and the contacts that were used, or None if none can be closed.

    ``weights`` holds the area of the largest patch at each vertex, which decides which vertices
    move.
    """
    earlier = surface.sides[surface.valences > 2]
    for _ in range(MAX_ROUNDS):
        joined = _merge_ends(surface, contacts, weights) or _insert(surface, contacts, weights)
        if joined is None:
            break
        joined = drop_repeats(joined)
        if not len(branching := np.setdiff1d(joined.sides[joined.valences > 2], earlier)):
            return joined, contacts
        touched = np.c_[contacts.vertices, surface.sides[contacts.sides]]
        is_safe = ~np.isin(touched, branching).any(axis=1)
        contacts = _Contacts(*(array[is_safe] for array in contacts))
    return None


def _incident(
    surface: Triangulation, sides: Indices, vertices: Indices
) -> tuple[Indices, Indices, Indices]:
    """List which of the sides meet each vertex.

    Return, for each meeting, the index into the vertices, the side, and the side's other vertex.
    """
    ends = surface.sides[sides].ravel()
    at_vertices = Ragged.from_pairs(ends, np.repeat(sides, 2), len(surface.points))
    few = row_positions(row_indices(at_vertices.offsets)) < NEIGHBOURS
    offsets, found = at_vertices.keep(few).take(vertices)
    rows = row_indices(offsets)
    return rows, found, surface.sides[found].sum(axis=1) - vertices[rows]


def _tolerances(surface: Triangulation, sides: Indices) -> Float[np.ndarray, " sides"]:
    """Return how far a vertex may be from each open side, and still belong to the same seam.

    A chord of length L on a curve that turns by θ from chord to chord has the sagitta L θ / 8.
    Another faceting of the curve is allowed twice that distance.
    """
    vertices, tangents = surface.sides[sides].ravel(), surface.tangents(sides)
    rows, _, beyond = _incident(surface, sides, vertices)
    onward = surface.points[beyond] - surface.points[vertices[rows]]
    cosines = dot(unit(onward), unit(tangents)[rows // 2]) * np.where(rows % 2, 1, -1)
    angles, lengths = np.arccos(cosines.clip(-1, 1)), norm(tangents)
    chords = np.minimum(lengths[rows // 2], 2 * norm(onward))
    tolerances = np.full(len(sides), SLIVER_WIDTH * surface.size)
    np.maximum.at(tolerances, rows // 2, chords * angles / 4 * (angles < MAX_FACET_ANGLE))
    return np.minimum(tolerances, MAX_SHIFT * lengths)


def _nearby_vertices(
    surface: Triangulation, sides: Indices, tolerances: Float[np.ndarray, " sides"]
) -> tuple[Indices, Indices]:
    """Return pairs of an index into ``sides`` and a vertex that lies near that side.

    The vertex is an end of any of the given open sides, not necessarily of the one that it is
    paired with. These are only candidates: a pair may repeat, and the caller measures its gap.
    """
    vertices, tangents = sorted_unique(surface.sides[sides]), surface.tangents(sides)
    # Search around pieces of at most the mean length, so that a long side gets more neighbours.
    counts = np.ceil(norm(tangents) / max(norm(tangents).mean(), 1e-300)).astype(int).clip(1)
    rows = np.repeat(np.arange(len(sides)), counts)
    fractions = (row_positions(rows) + 0.5) / counts[rows]
    middles = surface.points[surface.sides[sides[rows], 0]] + fractions[:, None] * tangents[rows]
    reaches = norm(tangents) / counts / 2 + tolerances
    pieces, nearest = within_reach(surface.points[vertices], middles, reaches[rows])
    return rows[pieces], vertices[nearest]


def _find_contacts(surface: Triangulation) -> _Contacts:
    """Find the open vertices that lie within the tolerance of an open side, and face it."""
    open_sides = surface.odd_sides
    tolerances = _tolerances(surface, open_sides)
    rows, vertices = _nearby_vertices(surface, open_sides, tolerances)
    sides, tolerances = open_sides[rows], tolerances[rows]
    starts, tangents = surface.points[surface.sides[sides, 0]], surface.tangents(sides)
    offsets = surface.points[vertices] - starts
    fractions = dot(offsets, tangents) / np.maximum(dot(tangents, tangents), 1e-300)
    feet = starts + fractions.clip(0, 1)[:, None] * tangents
    gaps = norm(surface.points[vertices] - feet)
    is_foreign = (surface.triangles[sides // 3] != vertices[:, None]).all(axis=1)
    near = np.flatnonzero(is_foreign & (gaps < tolerances))
    # The two sides of a narrow strip of triangles are close, but have no gap between them.
    bridges = [edge_keys(np.c_[vertices[near], ends]) for ends in surface.sides[sides[near]].T]
    from_open = np.isin(surface.sides[:, 0], surface.sides[open_sides], kind="table")
    inner = surface.sides[from_open & (surface.valences == 2)]
    near = near[~np.isin(bridges, edge_keys(inner)).any(axis=0)]
    near = near[_faces(surface, vertices[near], sides[near], fractions[near], gaps[near])]
    best = near[smallest_of_each(vertices[near], gaps[near])]
    return _Contacts(vertices[best], sides[best], fractions[best], feet[best], tolerances[best])


def _faces(
    surface: Triangulation,
    vertices: Indices,
    sides: Indices,
    fractions: Float[np.ndarray, " n"],
    gaps: Float[np.ndarray, " n"],
) -> Bool[np.ndarray, " n"]:
    """Return whether each vertex has an open side that runs beside the given side, and faces it.

    ``fractions`` says where along the given side each vertex projects, and ``gaps`` how far it is
    from that side.
    """
    rows, own, beyond = _incident(surface, surface.odd_sides, vertices)
    tangents = surface.tangents(sides[rows])
    onward = surface.points[beyond] - surface.points[vertices[rows]]
    start, step = fractions[rows], dot(onward, tangents) / dot(tangents, tangents)
    overlap = abs((start + step).clip(0, 1) - start.clip(0, 1))
    is_beside = overlap > MAX_SHIFT * np.minimum(1, abs(step))
    is_beside &= abs(dot(unit(onward), unit(tangents))) > np.cos(FACING_ANGLE)
    is_channel = dot(surface.conormals(own), surface.conormals(sides[rows])) > np.cos(FACING_ANGLE)
    is_channel &= gaps[rows] > WELDING_TOLERANCES[-1] * surface.size
    return np.bincount(rows, is_beside & ~is_channel, len(vertices)) > 0


def _merge_ends(
    surface: Triangulation, contacts: _Contacts, weights: Float[np.ndarray, " points"]
) -> Triangulation | None:
    """Merge each vertex with the end of its side, if that is close. Return None if none is.

    ``weights`` holds the area of the largest patch at each vertex. Of the vertices that merge, the
    one with the largest weight keeps its position.
    """
    ends = surface.sides[contacts.sides, (contacts.fractions > 0.5).astype(int)]
    pairs = np.c_[contacts.vertices, ends]
    shortest, sides = np.full(len(surface.points), np.inf), surface.odd_sides
    np.minimum.at(shortest, surface.sides[sides], norm(surface.tangents(sides))[:, None])
    distances = norm(surface.points[ends] - surface.points[contacts.vertices])
    is_close = distances < np.minimum(contacts.tolerances, MAX_SHIFT * shortest[pairs].min(axis=1))
    if not is_close.any():
        return None
    clusters = component_roots(len(surface.points), *pairs[is_close].T)
    heaviest = smallest_of_each(clusters, -weights)[np.unique(clusters, return_inverse=True)[1]]
    return replace(surface, triangles=heaviest[surface.triangles])


def _insert(
    surface: Triangulation, contacts: _Contacts, weights: Float[np.ndarray, " points"]
) -> Triangulation | None:
    """Insert each vertex that lies along its side into that side. Return None if none does.

    A vertex of the smaller patch also moves onto the side, unless that would fold a triangle.

    ``weights`` holds the area of the largest patch at each vertex.
    """
    if not (along := (contacts.fractions > 0) & (contacts.fractions < 1)).any():
        return None
    vertices, sides, feet = contacts.vertices[along], contacts.sides[along], contacts.feet[along]
    moves = weights[vertices] < weights[surface.triangles[sides // 3]].max(axis=1)
    for _ in range(MAX_ROUNDS):
        points = surface.points.copy()
        points[vertices[moves]] = feet[moves]
        moved = replace(surface, points=points)
        is_folded = dot(moved.area_vectors, surface.area_vectors) < 0
        if not (blocked := moves & np.isin(vertices, surface.triangles[is_folded])).any():
            return moved.split_sides(sides, vertices)
        moves &= ~blocked
    return surface.split_sides(sides, vertices)
