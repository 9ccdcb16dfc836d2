"""This module closes the rims of a surface. It caps and names open ends, and fills other holes."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.spatial import KDTree

from jaxvem.arrays.ragged import Indices, Ragged, concat_indices, offsets_of
from jaxvem.errors import MeshError, format_point
from jaxvem.files.polygons import Triangulation as Cap
from jaxvem.files.polygons import encloses, plane_axes, triangulate
from jaxvem.shapes.mending.triangulation import Triangulation, counted
from jaxvem.shapes.mending.welding import WELDING_TOLERANCES
from jaxvem.shapes.triangles import Points, Triangles, dot, norm, unit

# The rim of an end is within this fraction of its radius from a plane.
MAX_WARP = 0.3
# Nested rims bound one end if their planes are within COPLANARITY times the outer one's radius, and
# within the angle MAX_TILT.
COPLANARITY, MAX_TILT = 0.02, np.radians(20)
# The wall at the end of a tube meets the cap at an angle whose mean sine is above this value.
STEEPNESS = 0.7
# A port in a wall is round, with at least ROUND_EDGES edges and no turn above ROUND_ANGLE, or else
# it has more than LARGE_AREA times the surface's area. A ragged hole of that size is not filled.
ROUND_EDGES, ROUND_ANGLE, LARGE_AREA = 10, np.radians(50), 0.01
# A rim is a slit if its isoperimetric quotient 4π A / P², which is 1 for a circle, is below this.
SLIT_QUOTIENT = 0.25
# A jagged rim is capped by a fan if it turns back by less than MAX_BACKTRACK about its centre. So
# is any rim whose radius is under TINY_RADIUS times the surface's size.
MAX_BACKTRACK, TINY_RADIUS = np.radians(45), 0.02
# A fan is pleated if its area is more than this many times that of its projection.
PLEATED = 1.02
NESTING_SAMPLES = 8  # about this many vertices of a rim are tested for lying inside another
MAX_LISTED = 8  # the number of ends that the notice describes


class Rim(NamedTuple):
    """A rim is a loop of open edges, in which side i joins vertex i to the next."""

    vertices: Indices
    sides: Indices
    centre: Float[np.ndarray, "3"]
    normal: Float[np.ndarray, "3"]
    area: float  # of its projection along the normal
    radius: float
    warp: float  # the greatest distance of a vertex from the plane


class End(NamedTuple):
    """An end is a cap, with the triangles of the wall that it adjoins."""

    area: float
    centre: Float[np.ndarray, "3"]
    wall: Indices


def close_rims(surface: Triangulation, notices: list[str]) -> tuple[Triangulation, list[End]]:
    """Close every rim, and return the ends. They are named end1, end2 and so on by falling area."""
    if not len(surface.odd_sides):
        return surface, []
    groups = _group_nested(surface, [_measure(surface, *loop) for loop in _trace_loops(surface)])
    n_rims = np.bincount(concat_indices([rim.vertices for group in groups for rim in group]))
    caps, total = [_triangulate_cap(surface, group) for group in groups], surface.areas.sum()
    is_end = np.array([_is_end(surface, group[0], total, n_rims) for group in groups])
    areas = np.array([Triangulation(*cap[:2], cap.edges, ()).areas.sum() for cap in caps])
    # Areas that differ only by rounding are ordered by position, along x first.
    centres = np.array([group[0].centre for group in groups])
    centres[abs(centres) < 1e-9 * surface.size] = 0
    places = ((centres - centres.min(axis=0)) / surface.size).round(5)
    order = np.lexsort((*places.T[::-1], _rank_descending(areas)))
    ends, holes = order[is_end[order]], order[~is_end[order]]
    labels = np.array([_adjoining_label(surface, group[0]) for group in groups])
    labels[ends] = len(surface.names) + np.arange(len(ends))
    unused = (name for n in count(1) if (name := f"end{n}") not in surface.names)
    names = [next(unused) for _ in ends]
    if len(holes):
        notices.append(
            f"filled {counted(len(holes), 'hole')} as part of the wall, of which the largest has "
            f"the area {areas[holes[0]]:.3g} at {format_point(centres[holes[0]])}"
        )
    if len(ends):
        listed = [
            f"{name} of area {areas[i]:.5g} at {format_point(centres[i])}"
            for name, i in zip(names, ends[:MAX_LISTED], strict=False)
        ]
        more = ", …" * (len(ends) > MAX_LISTED)
        notices.append(f"capped {counted(len(ends), 'open end')}: {', '.join(listed)}{more}")
    closed = replace(_attach(surface, groups, caps, labels), names=(*surface.names, *names))
    return closed, [End(areas[i], centres[i], groups[i][0].sides // 3) for i in ends]


def _rank_descending(areas: Float[np.ndarray, " n"]) -> Indices:
    """Rank areas from the largest. Those equal to the precision of an STL file share a rank."""
    order, ranks = np.argsort(-areas), np.zeros(len(areas), dtype=np.int64)
    ranks[order[1:]] = np.cumsum(areas[order[1:]] < (1 - 1e-5) * areas[order[:-1]])
    return ranks


def _trace_loops(surface: Triangulation) -> Iterator[tuple[Indices, Indices]]:
    """Yield the vertices and sides of loops of open edges, none of which visits a vertex twice."""
    unused: dict[int, dict[int, int]] = defaultdict(dict)  # the side from a vertex to a neighbour
    sides = surface.odd_sides
    for side, (a, b) in zip(sides.tolist(), surface.sides[sides].tolist(), strict=True):
        unused[a][b] = unused[b][a] = side
    for start in list(unused):
        path, steps, positions = [start], list[int](), {start: 0}
        while unused[path[-1]]:
            vertex, side = unused[path[-1]].popitem()
            del unused[vertex][path[-1]]
            steps.append(side)
            if (first := positions.setdefault(vertex, len(path))) == len(path):
                path.append(vertex)
                continue
            yield np.array(path[first:]), np.array(steps[first:])
            for visited in path[first + 1 :]:
                del positions[visited]
            del path[first + 1 :], steps[first:]


def _measure(surface: Triangulation, vertices: Indices, sides: Indices) -> Rim:
    """Return the rim through these vertices. Its centre is the centroid of its outline."""
    x = surface.points[vertices]
    following = np.roll(x, -1, axis=0)
    centre = np.average((x + following) / 2, axis=0, weights=norm(following - x) + 1e-300)
    vector = np.cross(x - centre, following - centre).sum(axis=0) / 2
    normal, radius = unit(vector), norm(x - centre).max()
    warp = abs((x - centre) @ normal).max()
    return Rim(vertices, sides, centre, normal, float(norm(vector)), radius, warp)


def _group_nested(surface: Triangulation, rims: list[Rim]) -> list[list[Rim]]:
    """Group each outer rim with the rims directly inside it in its plane, as in an annulus."""
    rims = sorted(rims, key=lambda rim: -rim.area)
    centres, parents = np.array([rim.centre for rim in rims]), np.full(len(rims), -1)
    nearby = KDTree(centres).query_ball_point(centres, [rim.radius for rim in rims])
    for i, outer in enumerate(rims):
        for j in nearby[i]:
            if j > i and _contains(surface, outer, rims[j]):
                parents[j] = i  # the last to be found is the smallest
    groups: dict[int, list[Rim]] = {}
    for j, rim in enumerate(rims):
        groups.setdefault(parents[j] if parents[j] in groups else j, []).append(rim)
    return list(groups.values())


def _contains(surface: Triangulation, outer: Rim, inner: Rim) -> bool:
    """Return whether one rim lies inside another, and in its plane."""
    x = surface.points[inner.vertices] - outer.centre
    tolerance = COPLANARITY * outer.radius + outer.warp + min(inner.warp, outer.warp)
    if outer.warp > MAX_WARP * outer.radius or abs(x @ outer.normal).max() > tolerance:
        return False
    if abs(inner.normal @ outer.normal) < np.cos(MAX_TILT):
        return False
    axes = plane_axes(outer.normal)
    outline = (surface.points[surface.sides[outer.sides]] - outer.centre) @ axes
    is_inside = encloses(outline, x[:: len(x) // NESTING_SAMPLES + 1] @ axes).all()
    return bool(is_inside) and not np.isin(inner.vertices, outer.vertices).any()


def _is_end(surface: Triangulation, rim: Rim, total_area: float, n_rims: Indices) -> bool:
    """Return whether a rim is an opening, as opposed to an accidental hole.

    An opening is about planar, and is the end of a tube, or a round or large port in a wall. Raise
    an error for a large rim that is neither. ``n_rims`` counts the rims at each vertex.
    """
    x = surface.points[rim.vertices]
    tangents = np.roll(x, -1, axis=0) - x
    lengths, directions = norm(tangents), unit(tangents)
    is_slit = 4 * np.pi * rim.area < SLIT_QUOTIENT * lengths.sum() ** 2
    # A crack's mean width, 2 A / P, is within the tolerance for welding.
    is_crack = 2 * rim.area < WELDING_TOLERANCES[-1] * surface.size * lengths.sum()
    if is_crack or (is_slit and (n_rims[rim.vertices] > 1).any()):
        return False
    is_large = rim.area > LARGE_AREA * total_area
    if rim.warp > MAX_WARP * rim.radius:
        if is_large:
            raise _not_closed(rim, "is far from planar")
        return False
    sines = norm(np.cross(unit(surface.area_vectors[rim.sides // 3]), rim.normal))
    is_smooth = dot(directions, np.roll(directions, 1, axis=0)).min() > np.cos(ROUND_ANGLE)
    is_port = (is_smooth and len(x) >= ROUND_EDGES) or (is_large and len(x) > 3 and not is_slit)
    return bool(is_port or sines @ lengths > STEEPNESS * lengths.sum())


def _not_closed(rim: Rim, reason: str) -> MeshError:
    """Return the error for a rim that cannot be capped."""
    return MeshError(
        f"The surface is not closed, and the rim of {len(rim.sides):,} open edges around "
        f"{format_point(rim.centre)} cannot be capped, because it {reason}. Clip that end by a "
        "plane, or add the part of the surface that is missing."
    )


def _adjoining_label(surface: Triangulation, rim: Rim) -> int:
    """Return the label of the triangles around a hole, preferring those that lie in its plane."""
    cosines = unit(surface.area_vectors[rim.sides // 3]) @ rim.normal
    # The small constant lets the lengths decide if every triangle is perpendicular to the plane.
    weights = norm(surface.tangents(rim.sides)) * (cosines**2 + 1e-6)
    return int(np.bincount(surface.labels[rim.sides // 3], weights).argmax())


def _triangulate_cap(surface: Triangulation, rims: list[Rim]) -> Cap:
    """Triangulate a cap: around its centre if it is star-shaped, and otherwise by Delaunay.

    Its new points begin with any that lie on its edges.

    ``rims`` holds the outer rim, and then any inside it. Two rims are first tried as an annulus. If
    Delaunay fails too, a single rim that is only jagged, or tiny, still gets a fan.
    """
    outer, x = rims[0], surface.points[concat_indices([rim.vertices for rim in rims])]
    counts = np.array([len(rim.sides) for rim in rims])
    edges = Ragged(offsets_of(counts), np.arange(len(x))).edges()
    if len(x) == 3:
        return Cap(x, np.arange(3)[None], edges[:0, 0])
    offsets = (x - rims[-1].centre) @ plane_axes(outer.normal) @ [1, 1j]  # as complex numbers
    turns = np.angle(offsets[edges[:, 1]] * offsets.conj())
    winds_once = len(rims) == 1 and np.pi < abs(turns.sum()) < 3 * np.pi
    # A point's backtrack is how far its angle is behind the furthest yet, on a second lap.
    angles = np.cumsum(np.tile(np.roll(turns, 1), 2)) * np.sign(turns.sum())
    backtracks = (np.maximum.accumulate(angles) - angles)[len(x) :]
    if winds_once and (turns * turns.sum() > 0).all():
        return _fan(outer, x, backtracks == 0)
    if len(rims) == 2 and (triangles := _zip_annulus(offsets, counts[0])) is not None:
        return Cap(x, triangles, edges[:0, 0])
    if outer.area > 0 and (cap := triangulate(x, edges, outer.normal)) is not None:
        return cap
    if winds_once and backtracks.max() < MAX_BACKTRACK:
        return _fan(outer, x, backtracks == 0)
    if len(rims) == 1 and outer.radius < TINY_RADIUS * surface.size:
        return _fan(outer, x, np.ones(len(x), dtype=bool))
    raise _not_closed(outer, "crosses itself or another rim")


def _fan(rim: Rim, x: Points, advances: Bool[np.ndarray, " n"]) -> Cap:
    """Join a rim's points to its centre, or if the rim is jagged, to a flat fan just inside it.

    The flat fan has a corner for each point that advances around the centre.
    """
    n, offsets = len(x), x - rim.centre
    a, b, on_edges = np.arange(n), np.roll(np.arange(n), -1), np.arange(0)
    is_pleated = norm(np.cross(offsets, offsets[b])).sum() > 2 * PLEATED * rim.area
    if not is_pleated or advances.sum() < 3 or rim.warp > MAX_WARP * rim.radius:
        return Cap(np.r_[x, [rim.centre]], np.c_[a, b, np.full(n, n)], on_edges)
    flat = (offsets - np.outer(offsets @ rim.normal, rim.normal))[advances]
    points = np.r_[x, rim.centre + (1 - rim.warp / rim.radius) * flat, [rim.centre]]
    inner = n + (np.cumsum(advances) - 1) % len(flat)
    steps = np.c_[inner[b], inner][advances[b]]
    band = np.r_[np.c_[a, b, inner[b]], np.c_[a[advances[b]], steps]]
    return Cap(points, np.r_[band, np.c_[steps, np.full(len(steps), len(points) - 1)]], on_edges)


def _zip_annulus(z: Complex[np.ndarray, " n"], n_outer: int) -> Triangles | None:
    """Join two loops in the order of their angles about zero. Return None if that folds over."""
    angles = np.argsort(np.argsort(np.angle(z)))  # ranks, so that no two are equal
    outer, inner = (
        part[np.argsort(angles[part])] for part in np.split(np.arange(len(z)), [n_outer])
    )
    triangles = []
    for own, other in (outer, inner), (inner, outer):
        if not np.isin(abs(np.diff(own)), [1, len(own) - 1]).all():
            return None
        apexes = other[np.searchsorted(angles[other], angles[own]) - 1]
        triangles.append(np.c_[np.roll(own, 1), own, apexes])
    a, b, c = z[(result := np.r_[triangles[0], triangles[1][:, ::-1]]).T]
    return result if (((b - a).conj() * (c - a)).imag > 0).all() else None


def _attach(
    surface: Triangulation, groups: list[list[Rim]], caps: list[Cap], labels: Indices
) -> Triangulation:
    """Append the caps to the surface, and insert their new points on the rims into the wall."""
    points, triangles, sides, vertices = [surface.points], [surface.triangles], [], []
    n_points = len(surface.points)
    for rims, cap in zip(groups, caps, strict=True):
        old = concat_indices([rim.vertices for rim in rims])
        new = n_points + np.arange(len(cap.points) - len(old))
        n_points += len(new)
        points.append(cap.points[len(old) :])
        triangles.append(np.r_[old, new][cap.triangles])
        sides.append(concat_indices([rim.sides for rim in rims])[cap.edges])
        vertices.append(new[: len(cap.edges)])
    labels = np.r_[surface.labels, np.repeat(labels, [len(cap.triangles) for cap in caps])]
    joined = Triangulation(np.concatenate(points), np.concatenate(triangles), labels, surface.names)
    return joined.split_sides(concat_indices(sides), concat_indices(vertices))
