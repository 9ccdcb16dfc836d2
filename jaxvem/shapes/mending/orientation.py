"""This module turns the triangles of a closed surface so that they all face outwards."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxvem.arrays.ragged import Indices
from jaxvem.errors import MeshError, format_point
from jaxvem.files.polygons import label_two_sides
from jaxvem.shapes.mending.triangulation import Triangulation, counted, smallest_of_each
from jaxvem.shapes.triangles import Points, Triangles, dot, unit

# A patch is probed at this fraction of the surface's size on each side, clear of rounding errors.
PROBE_DISTANCE = 1e-6


class ClosedSurface(NamedTuple):
    """A closed surface has labelled triangles, which run anticlockwise as seen from outside.

    Every edge is run through equally often in both directions. The triangles of a cavity face into
    it. Shells that overlap are not intersected with each other.
    """

    points: Points
    triangles: Triangles
    labels: Indices  # each triangle's index into the names
    names: tuple[str, ...]  # distinct and all in use; "" stands for the triangles without a name
    shells: Indices  # the connected component that each triangle belongs to


def orient(surface: Triangulation, notices: list[str]) -> ClosedSurface:
    """Orient a closed surface, without its unused points and names."""
    surface = _flip(surface, _disagrees_with_patch(surface))
    if (surface.valences > 2).any():
        # Several patches meet at some edge, so a patch need not be closed and is probed by rays.
        outward = _probe_patches(surface)[surface.patches]
        if not outward.all() and not len((outer := surface.keep(outward != 0)).odd_sides):
            dropped = counted((outward == 0).sum(), "triangle")
            notices.append(f"dropped {dropped} between solids that touch")
            surface, outward = outer, outward[outward != 0]
    else:
        # Each shell is a single closed patch, which faces outwards if its volume is positive.
        offsets = surface.points[surface.triangles[:, 0]] - surface.points.mean(axis=0)
        outward = np.bincount(surface.shells, dot(offsets, surface.area_vectors))[surface.shells]
    if not outward.any():
        raise MeshError("The surface encloses no volume. Export it as a solid.")
    shells = surface.shells
    if shells.any():
        # There are several shells, and those that are cavities must face the other way.
        outward = outward * surface.caster.signs[shells]
    vertices, triangles = _renumber(_flip(surface, outward < 0).triangles)
    used, labels = _renumber(surface.labels)
    names = tuple(surface.names[label] for label in used)
    return ClosedSurface(surface.points[vertices], triangles, labels, names, shells)


def _renumber(indices: np.ndarray) -> tuple[Indices, np.ndarray]:
    """Return the indices that occur, and the array with each replaced by its place among them."""
    is_used = np.bincount(indices.ravel()) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[indices]


def _flip(surface: Triangulation, flags: Bool[np.ndarray, " triangles"]) -> Triangulation:
    """Reverse the flagged triangles."""
    if not flags.any():
        return surface
    triangles = surface.triangles
    return replace(surface, triangles=np.where(flags[:, None], triangles[:, ::-1], triangles))


def _disagrees_with_patch(surface: Triangulation) -> Bool[np.ndarray, " triangles"]:
    """Flag the triangles that must be reversed for each patch to face one way."""
    first, second = surface.links[:, surface.valences[surface.links[0]] == 2]
    is_opposed = surface.sides[first, 0] == surface.sides[second, 0]
    if not is_opposed.any():
        return np.zeros(len(surface.triangles), dtype=bool)
    front, back = label_two_sides(len(surface.triangles), first // 3, second // 3, is_opposed)
    if (front == back).any():
        place = surface.centroids(np.flatnonzero(front == back)[:1])[0]
        raise MeshError(
            f"The surface through {format_point(place)} passes through itself, so that it has no "
            "inside. Remove its self-intersections."
        )
    return front > back


def _probe_patches(surface: Triangulation) -> Float[np.ndarray, " patches"]:
    """Return 1 for a patch that faces out of its shell, -1 for one that faces in, and otherwise 0.

    The last kind has the shell's interior on both sides, or on neither.
    """
    largest = smallest_of_each(surface.patches, -surface.areas)
    step = PROBE_DISTANCE * surface.size * unit(surface.area_vectors[largest])
    result = np.zeros(len(largest))
    for sign in 1, -1:
        rows, shells = surface.caster.enclosing_shells(surface.centroids(largest) - sign * step)
        result[rows[shells == surface.shells[largest[rows]]]] += sign
    return result
